"""Operators alone, on ranges from the tiny to the huge, and the accuracy that they assume."""

import onnx
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from lightning_patchpro.bounds.backward import relax
from lightning_patchpro.bounds.capture import capture
from tests.helpers import Apply

ERROR = 2.0**-18


def linear_in_x(x, y):
    return ERROR * (1 + x.abs())


# Each function, and its error at x, where its value is y, as docs/operators.md states it.
FUNCTIONS = {
    "sigmoid": (torch.sigmoid, lambda x, y: ERROR),
    "tanh": (torch.tanh, lambda x, y: ERROR),
    "erf": (torch.erf, lambda x, y: ERROR),
    "gelu": (F.gelu, linear_in_x),
    "gelu, tanh": (nn.GELU("tanh"), linear_in_x),
    "silu": (F.silu, linear_in_x),
    "hardswish": (F.hardswish, linear_in_x),
    "sin": (torch.sin, lambda x, y: linear_in_x(x, y).clamp(max=2)),
    "cos": (torch.cos, lambda x, y: linear_in_x(x, y).clamp(max=2)),
    "softplus": (F.softplus, linear_in_x),
    "softplus, steep": (nn.Softplus(7, 15), lambda x, y: ERROR * (1 / 7 + x.abs())),
    "elu": (F.elu, lambda x, y: ERROR * (1 + y.relu())),
    "elu, negative": (nn.ELU(-2.0), lambda x, y: ERROR * (2 + x.relu())),
    "celu": (nn.CELU(0.3), lambda x, y: ERROR * (0.3 + y.relu())),
    "exp": (torch.exp, lambda x, y: ERROR * y + 2.0**-101),
    "reciprocal": (torch.reciprocal, lambda x, y: ERROR * y.abs() + 2.0**-101),
    "tan": (torch.tan, lambda x, y: ERROR * (1 + y.abs())),
    "square": (torch.square, lambda x, y: 2.0**-22 * y + 2.0**-101),
}
OTHERS = {
    "abs": torch.abs,
    "hardsigmoid": F.hardsigmoid,
    "product": lambda x: x[:, :1] * x[:, 1:],
    "cube": lambda x: x**3,
    "quotient": lambda x: x[:, :1] / x[:, 1:],
    "maximum": lambda x: x[:, :1].maximum(x[:, 1:]),
    "minimum with constants": lambda x: x.minimum(torch.tensor([-1e-20, 1e9])),
}
ALL = {name: entry[0] for name, entry in FUNCTIONS.items()} | OTHERS


def session(write_nodes):
    """onnxruntime's default session, which fuses what it can."""
    nodes, constants, helper = [], [], onnx.helper

    def name_of(value):
        if isinstance(value, str):
            return value
        array = torch.as_tensor(value).detach().numpy()
        constants.append(onnx.numpy_helper.from_array(array, f"c{len(constants)}"))
        return constants[-1].name

    def write(kind, *inputs, **attributes):
        nodes.append(helper.make_node(kind, map(name_of, inputs), [f"n{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    ends = ([helper.make_tensor_value_info(n, 1, None)] for n in ("x", write_nodes(write, "x")))
    graph = helper.make_graph(nodes, "g", *ends, constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=9)
    running = onnxruntime.InferenceSession(model.SerializeToString())
    return lambda x: torch.from_numpy(running.run(None, {"x": x.numpy()})[0])


NODES = {"tan": ("Tan", {}), "gelu": ("Gelu", {}), "gelu, tanh": ("Gelu", {"approximate": "tanh"})}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_pytorch_and_onnxruntime_are_as_accurate_as_assumed(name):
    function, error = FUNCTIONS[name]
    sizes = torch.cat([torch.logspace(-44, 37, 20_000), 30 * torch.rand(80_000)])
    x = torch.stack([sizes, -sizes], 1)
    exact = (nn.Softplus(7, 99) if name == "softplus, steep" else function)(x.double())
    graph = capture(Apply(function), torch.rand(8, 2))
    runs = [function, lambda x: function(x.repeat(1, 2)[:, ::3]), graph, session(graph.to_onnx)]
    if name == "tan":  # its graph is a sine over a cosine, which have allowances of their own
        runs = runs[:2]
    if name in NODES:
        runs.append(session(lambda write, x: write(NODES[name][0], x, **NODES[name][1])))
    for run in runs:
        share = (run(x) - exact).abs() / error(x.double(), exact)
        assert share[exact.abs() < 1e38].max() <= 1


def assert_enclosed(model, graph, lower, upper, points):
    """At `points [boxes, points, inputs]`, by the linear bounds and by the intervals."""
    relaxed = relax(graph, lower, upper, rounding=True)
    rows = torch.cat([torch.eye(graph.sizes[-1]), -torch.eye(graph.sizes[-1])])
    bound, reach = relaxed.bound(rows.expand(len(lower), -1, -1)), relaxed.ranges[-1]
    deviations = points.double() - relaxed.ranges[0].centre.double()[:, None]
    lines = deviations @ bound.coefficients.double().mT + bound.offset[:, None]
    outputs = model(points.flatten(0, 1)).double().view(*points.shape[:2], -1)
    bounded = bound.offset.isfinite().all(1)
    assert (outputs @ rows.double().T <= lines)[bounded].all()
    assert ((reach.lower[:, None] <= outputs) & (outputs <= reach.upper[:, None]))[bounded].all()
    return bounded


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_the_bounds_enclose_the_float32_function_at_every_scale(name, seed):
    torch.manual_seed(seed)
    powers = torch.cat(
        [torch.empty(2, 60, 2).uniform_(*r) for r in ((-44, 38), (-8, 9), (-2, 1.5))], 1
    )
    centre, radius = torch.randn(180, 2).sign() * 10 ** powers[0], 10 ** powers[1]
    radius[::9] = 0
    lower, upper = centre - radius, centre + radius
    share = torch.cat([torch.rand(180, 200, 2), torch.rand(180, 16, 2).round()], 1)
    points = lower[:, None] * (1 - share) + upper[:, None] * share
    points = torch.cat([points, 3 * torch.randn(180, 100, 2)], 1).clamp(
        lower[:, None], upper[:, None]
    )
    model = Apply(ALL[name])
    bounded = assert_enclosed(model, capture(model, torch.rand(8, 2)), lower, upper, points)
    assert bounded[120:].sum() >= (5 if name in ("reciprocal", "quotient", "tan") else 60)


@pytest.mark.parametrize("name", ["gelu", "gelu, tanh", "silu", "hardswish", "elu", "sin", "erf"])
def test_no_line_is_nearer_to_a_curve_at_the_middle(name):
    """The nearest lies as high as the highest chord across the middle."""
    lower = 4 * torch.randn(50, 1)
    upper = lower + 9 * torch.rand(50, 1)
    x = lower + (upper - lower) * torch.linspace(0, 1, 201)
    bound = relax(capture(Apply(ALL[name]), lower[:8]), lower, upper, rounding=False).bound(
        torch.tensor([[1.0], [-1.0]]).expand(50, 2, 1)
    )
    share = torch.arange(100.0, 0, -1)[:, None] / (
        torch.arange(101, 201) - torch.arange(100)[:, None]
    )
    for row, y in enumerate([ALL[name](x), -ALL[name](x)]):
        best = torch.lerp(y[:, :100, None], y[:, None, 101:], share).amax((1, 2)).maximum(y[:, 100])
        torch.testing.assert_close(bound.offset[:, row], best, atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize("scale", [1e-30, 30])
@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: Apply(lambda x, lstm: lstm(x)[0], nn.LSTM(40, 2, batch_first=True)), (2, 40)),
        (lambda: Apply(lambda x, a: a(x)[0], nn.LSTM(4, 3, 1, True, True, proj_size=2)), (2, 4)),
        (lambda: Apply(lambda x, gru: gru(x)[0], nn.GRU(40, 2, batch_first=True)), (2, 40)),
        (lambda: nn.Upsample(scale_factor=1.37, mode="linear"), (1, 200)),
        (lambda: nn.Upsample((2, 301), mode="bilinear", align_corners=True), (1, 1, 151)),
        (lambda: nn.ConvTranspose2d(9, 2, 3, 2), (9, 2, 2)),
        (lambda: nn.Conv3d(9, 2, 2), (9, 2, 3, 3)),
    ],
)
@torch.no_grad()
def test_on_a_point_the_allowance_alone_covers_the_real_kernel(layer, shape, scale):
    model = nn.Sequential(nn.Unflatten(1, shape), layer(), nn.Flatten()).eval()
    x = scale * torch.randn(8, torch.Size(shape).numel()) ** 5
    assert assert_enclosed(model, capture(model, x), x, x, x[:, None]).all()


def test_fused_lstm_kernels_are_as_accurate_as_assumed():
    """With x in all four sums, one step has three library calls and two products."""
    x = torch.cat([torch.linspace(-30, 30, 50_000), torch.logspace(-30, 30, 999)])[None, :, None]
    exact = x.double().sigmoid() * (x.double().sigmoid() * x.double().tanh()).tanh()
    layer = nn.LSTM(1, 1, bias=False).requires_grad_(False)
    layer.weight_ih_l0.fill_(1)
    ones = torch.ones(1, 4, 1)
    fused = session(lambda write, x: write("LSTM", x, ones, ones, hidden_size=1))
    for got in (layer(x)[0], fused(x)[0]):
        assert (got - exact).abs().max() < ERROR / 2
