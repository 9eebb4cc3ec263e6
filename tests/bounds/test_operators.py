"""Each rule has a case worked by hand, and a line in the seeded soundness test."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from lightning_patchpro import DeepPoly
from tests.helpers import Apply, linear, probes


def batch_norm():
    layer = nn.BatchNorm1d(1, eps=1.0)
    layer.running_mean.fill_(1), layer.running_var.fill_(3)
    layer.weight.data.fill_(-4), layer.bias.data.fill_(5)
    return layer


def convolve(x):
    return F.conv1d(x[:, None], torch.tensor([[[1.0, -2.0]]]), torch.ones(1), stride=2, padding=1)


def upsample(**options):
    return Apply(lambda x: F.interpolate(x[:, None], scale_factor=2, **options))


def cell(kind, *biases):
    """One unit, whose candidate is tanh(x) and whose gates have only these biases."""
    layer = kind(1, 1)
    for parameter in layer.parameters():
        parameter.data.zero_()
    layer.weight_ih.data[2], layer.bias_ih.data[: len(biases)] = 1, torch.tensor(biases)
    return Apply(lambda x, layer: layer(x)[1] if kind is nn.LSTMCell else layer(x), layer)


SIGMOID = 1 / (1 + math.exp(-1))
E, TANH, SOFT = math.e, math.tanh(1), math.log(1 + math.e)
GELU = (1 + math.erf(0.5**0.5)) / 2
TANH_GELU = (1 + math.tanh(1.044715 * (2 / math.pi) ** 0.5)) / 2
TAPS = torch.tensor([[[1.0, -2.0]]])

# The function, its box, a row, and the linear bound: slopes, intercept, and its maximum.
BY_HAND = {
    "linear": (linear([[2, -3]], [1.0]), [0, -1], [1, 2], [1], [2, -3], 1, 6),
    "relu above": (nn.ReLU(), [-1], [3], [1], [0.75], 0.75, 3),
    "relu below, mostly on": (nn.ReLU(), [-1], [3], [-1], [-1], 0, 1),
    "relu below, mostly off": (nn.ReLU(), [-3], [1], [-1], [0], 0, 0),
    "relu stable": (nn.ReLU(), [1, -2], [2, -1], [1, 1], [1, 0], 0, 2),
    "leaky above": (nn.LeakyReLU(0.5), [-2], [2], [1], [0.75], 0.5, 2),
    "leaky below": (nn.LeakyReLU(0.5), [-3], [1], [-1], [-0.5], 0, 1.5),
    "prelu, concave": (nn.PReLU(init=3.0), [-1], [1], [-1], [-2], 1, 3),
    "relu6 above": (nn.ReLU6(), [-2], [8], [1], [0.75], 1.5, 7.5),
    "clip below": (Apply(lambda x: x.clamp(max=1)), [0], [4], [-1], [-0.25], 0, 0),
    "sigmoid tangent": (
        nn.Sigmoid(),
        [0],
        [2],
        [1],
        [0.196612],
        SIGMOID - 0.196612,
        SIGMOID + 0.196612,
    ),
    "reciprocal, chord": (Apply(lambda x: 1 / x), [1], [4], [1], [-0.25], 1.25, 1),
    "reciprocal, tangent": (Apply(torch.reciprocal), [1], [3], [-1], [0.25], -1, -0.25),
    "reciprocal below zero": (
        Apply(lambda x: torch.tensor(2) / x),
        [-3],
        [-1],
        [1],
        [-0.5],
        -2,
        -0.5,
    ),
    "quotient": (Apply(lambda x: x[:, :1] / x[:, 1:]), [3, 1], [3, 4], [1], [1, -0.75], 0.75, 3),
    "tan": (Apply(torch.tan), [0], [0], [1], [1], 0, 0),
    "tanh chord": (nn.Tanh(), [0], [1], [-1], [-math.tanh(1)], 0, 0),
    "convolution": (Apply(convolve), [0, 0, 0], [1, 1, 1], [1, 1], [-2, 1, -2], 2, 3),
    "batch norm": (batch_norm(), [0], [2], [1], [-2], 7, 7),
    "constants": (Apply(lambda x: (1 - x) * 3 / -2 + 1), [0], [2], [1], [1.5], -0.5, 2.5),
    "residual": (Apply(lambda x: x.relu() - x), [-1], [3], [1], [-0.25], 0.75, 1),
    "concat and pad": (
        Apply(lambda x: F.pad(torch.cat([x, -x], 1), (1, 0), value=4)),
        [0],
        [1],
        [1, 3, 1],
        [2],
        4,
        6,
    ),
    "slice and flip": (
        Apply(lambda x: x[:, 1:].flip(1)),
        [0, 0, 0],
        [1, 1, 1],
        [1, 2],
        [0, 2, 1],
        0,
        3,
    ),
    "average pool": (
        Apply(lambda x: F.avg_pool1d(x[:, None], 2, 1)),
        [0, 0, 0],
        [1, 1, 1],
        [1, 1],
        [0.5, 1, 0.5],
        0,
        2,
    ),
    "sum and mean": (
        Apply(lambda x: x.sum(1) + x.mean(1)),
        [0, 0],
        [1, 2],
        [1],
        [1.5, 1.5],
        0,
        4.5,
    ),
    "max above": (
        Apply(lambda x: F.max_pool1d(x[:, None], 2)),
        [1, 0],
        [5, 2],
        [1],
        [0.75, 0],
        1.25,
        5,
    ),
    "max below": (
        Apply(lambda x: F.max_pool1d(x[:, None], 2)),
        [1, 0],
        [5, 2],
        [-1],
        [-1, 0],
        0,
        -1,
    ),
    # On [-1, 1] these three are convex, and x / 2 plus an even function.
    "gelu above": (nn.GELU(), [-1], [1], [1], [0.5], GELU - 0.5, GELU),
    "gelu below": (nn.GELU(), [-1], [1], [-1], [-0.5], 0, 0.5),
    "tanh gelu": (nn.GELU("tanh"), [-1], [1], [1], [0.5], TANH_GELU - 0.5, TANH_GELU),
    "silu": (nn.SiLU(), [-1], [1], [1], [0.5], SIGMOID - 0.5, SIGMOID),
    "silu, written out": (Apply(lambda x: x * x.sigmoid()), [-1], [1], [-1], [-0.5], 0, 0.5),
    "elu above": (nn.ELU(), [-1], [1], [1], [1 - 0.5 / E], 0.5 / E, 1),
    "elu below": (nn.ELU(), [-2], [0], [-1], [-1 / E], 1 - 2 / E, 1),
    "softplus above": (nn.Softplus(), [-1], [1], [1], [0.5], SOFT - 0.5, SOFT),
    "softplus below": (nn.Softplus(2), [-1], [1], [-1], [-0.5], -math.log(2) / 2, 0.153426),
    "hardswish above": (nn.Hardswish(), [-3], [3], [1], [0.5], 1.5, 3),
    "hardswish below": (nn.Hardswish(), [-3], [0], [-1], [0], 0.375, 0.375),
    "hardsigmoid": (nn.Hardsigmoid(), [-9], [3], [1], [1 / 12], 0.75, 1),
    "abs": (Apply(torch.abs), [-1], [3], [1], [0.5], 1.5, 3),
    "exp above": (Apply(torch.exp), [0], [1], [1], [E - 1], 1, E),
    "exp below": (Apply(torch.exp), [-1], [1], [-1], [-1], -1, 0),
    "erf": (Apply(torch.erf), [0], [1], [-1], [-math.erf(1)], 0, 0),
    "sine above": (Apply(torch.sin), [0], [math.pi], [1], [0], 1, 1),
    "sine below": (Apply(torch.sin), [0], [1], [-1], [-math.sin(1)], 0, 0),
    "cosine, many periods": (Apply(torch.cos), [-50], [90], [-1], [0], 1, 1),
    "square above": (Apply(torch.square), [-1], [3], [1], [2], 3, 9),
    "square below": (Apply(lambda x: x * x), [-1], [3], [-1], [-2], 1, 3),
    "product": (Apply(lambda x: x[:, 0] * x[:, 1]), [0, 1], [2, 5], [1], [1, 2], -2, 10),
    "product below": (Apply(lambda x: x[:, 0] * x[:, 1]), [2, -1], [3, 1], [-1], [1, -2], -2, 3),
    "maximum": (
        Apply(lambda x: x[:, 0].maximum(x[:, 1])),
        [0, 1],
        [4, 1],
        [1],
        [0.75, 0.25],
        0.75,
        4,
    ),
    "minimum with constants": (
        Apply(lambda x: x.minimum(torch.tensor([1, math.inf]))),
        [0, 0],
        [4, 4],
        [-1, 1],
        [-0.25, 1],
        0,
        4,
    ),
    "lstm cell": (cell(nn.LSTMCell, 0.0), [0], [1], [-1], [-TANH / 2], 0, 0),
    "gru cell": (cell(nn.GRUCell, 0, math.log(3)), [0], [1], [-1], [-TANH / 4], 0, 0),
    "transposed convolution": (
        Apply(lambda x: F.conv_transpose1d(x[:, None], TAPS)),
        [0, 0],
        [1, 1],
        [1, 2, 0],
        [-3, 2],
        0,
        2,
    ),
    "3-d convolution": (
        Apply(lambda x: F.conv3d(x.view(-1, 1, 3, 1, 1), TAPS[..., None, None])),
        [0, 0, 0],
        [1, 1, 1],
        [1, 1],
        [1, -1, -2],
        0,
        1,
    ),
    "nearest": (upsample(), [0, 0], [1, 1], [1, 2, 3, 4], [3, 7], 0, 10),
    "linear upsampling": (upsample(mode="linear"), [0, 0], [1, 1], [1, 4, 0, 0], [4, 1], 0, 5),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_by_hand(name):
    model, lower, upper, row, slopes, intercept, highest = BY_HAND[name]
    bound = DeepPoly(model)([lower], [upper], [[row]])
    assert bound.coefficients.flatten().tolist() == pytest.approx(slopes, abs=1e-5)
    assert (bound.bias.item(), bound.upper.item()) == pytest.approx((intercept, highest), abs=1e-5)


def written_into_zeros(x):
    out = torch.zeros(len(x), 9)
    out[:, 2:5] = x[:, 0, 0, :3]
    out[:, 3:] += 1
    return out


def through_an_alias(x):
    x[:, :2].relu_()
    x[:, 3] = 0.5
    return x


def random_norm():
    layer = nn.BatchNorm2d(4)
    for tensor in (layer.weight, layer.bias, layer.running_mean):
        tensor.data.normal_()
    return layer


def of(function):
    return lambda: Apply(function)


def volume(layer):
    return nn.Sequential(nn.Unflatten(1, (2, 2)), layer)


def sequence(kind, **options):
    """Two steps. The layer behind it meets time on the first axis, unless `batch_first`."""

    def run(x, layer, head):
        x = x[:, 0, :2]
        outputs, last = layer(x if layer.batch_first else x.transpose(0, 1))
        outputs = head(outputs).tanh()
        last = last[1] if kind is nn.LSTM else last
        outputs = outputs if layer.batch_first else outputs.transpose(0, 1)
        return torch.cat([outputs.flatten(1), last.transpose(0, 1).flatten(1)], 1)

    width = 3 * (1 + options.get("bidirectional", 0))
    return lambda: Apply(run, kind(6, 3, **options), nn.Linear(width, 2))


def two_steps(kind):
    def run(x, layer):
        state = layer(x[:, 0, 1], layer(x[:, 0, 0]))
        return state[0] if kind is nn.LSTMCell else state

    return lambda: Apply(run, kind(6, 3))


LIMITS = torch.tensor([-math.inf, -1, -0.1, 0, 0.3, 2])

# Each takes [4, 5, 6]. The affine ones come first, and must be exact.
AFFINE = {
    "linear on the last axis": lambda: nn.Linear(6, 3),
    "conv": lambda: nn.Conv2d(4, 3, 3, padding=1),
    "conv, strided": lambda: nn.Conv2d(4, 3, (3, 2), (2, 3), (2, 0)),
    "conv, stride past kernel": lambda: nn.Conv2d(4, 3, 1, 3, 1),
    "conv, pixels left over": lambda: nn.Conv2d(4, 3, 4, 3),
    "conv, groups and dilation": lambda: nn.Conv2d(4, 6, 2, 2, 1, dilation=2, groups=2),
    "conv, reflected": lambda: nn.Conv2d(4, 2, 3, padding="same", padding_mode="reflect"),
    "conv, circular": lambda: nn.Conv2d(4, 2, 3, padding=1, padding_mode="circular"),
    "conv 1-d": lambda: nn.Sequential(nn.Flatten(2), nn.Conv1d(4, 4, 3, 2, dilation=3, groups=4)),
    "conv, transposed": lambda: nn.ConvTranspose2d(4, 2, 3, 2, 1, 1, groups=2),
    "conv, transposed 1-d": lambda: nn.Sequential(
        nn.Flatten(2), nn.ConvTranspose1d(4, 2, 2, output_padding=2, dilation=3)
    ),
    "conv 3-d": lambda: volume(nn.Conv3d(2, 3, 2, (1, 2, 3), (1, 0, 1))),
    "conv 3-d, transposed": lambda: volume(nn.ConvTranspose3d(2, 1, 2, (2, 1, 1), (0, 1, 1))),
    "nearest": lambda: nn.Upsample(scale_factor=(1.7, 0.6)),
    "nearest 3-d, exact": lambda: volume(nn.Upsample((3, 4, 7), mode="nearest-exact")),
    "bilinear": lambda: nn.Upsample(scale_factor=(1.7, 0.6), mode="bilinear"),
    "trilinear": lambda: volume(nn.Upsample((3, 1, 8), mode="trilinear", align_corners=True)),
    "batch in the middle": of(lambda x: (x.transpose(0, 2) * torch.arange(6)).transpose(0, 2)),
    "batch norm": random_norm,
    "dropout": nn.Dropout,
    "average pool": lambda: nn.AvgPool2d(3, 2, 1, ceil_mode=True, count_include_pad=False),
    "average pool, divisor": lambda: nn.AvgPool2d(2, divisor_override=3),
    "adaptive pool": lambda: nn.AdaptiveAvgPool2d((2, 4)),
    "global pool": lambda: nn.AdaptiveAvgPool2d(1),
    "sum": of(lambda x: x.sum((1, 3))),
    "constants": of(lambda x: (2 - x) / torch.arange(1, 7) * -3 + torch.ones(5, 1)),
    "transposes": of(lambda x: x.permute(0, 3, 1, 2).mT.contiguous()[:, ::2, 1:]),
    "constant on the left": of(lambda x: torch.arange(10.0).view(2, 5) @ x),
    "batch last": of(lambda x: (torch.arange(240.0).view(2, 120) / 99 @ x.flatten(1).T).T),
    "vector": of(lambda x: x @ torch.arange(6.0)),
    "concat": of(lambda x: torch.cat([x * 2, torch.ones_like(x), x], 1)),
    "stack and split": of(lambda x: torch.stack(x.chunk(2, 1)[::-1], 2)),
    "index": of(lambda x: x[:, [3, 0, 0]].roll(1, 2)),
    "pad": lambda: nn.ConstantPad2d((1, -1, 0, 2), 0.5),
    "broadcast sum": of(lambda x: x - x.mean(1, keepdim=True)),
    "written into zeros": of(written_into_zeros),
}
NONLINEAR = {
    "relu in place": lambda: nn.ReLU(inplace=True),
    "alias": of(through_an_alias),
    "leaky": lambda: nn.LeakyReLU(0.1),
    "leaky, negative": lambda: nn.LeakyReLU(-0.7),
    "prelu": lambda: nn.PReLU(4, init=2.5),
    "relu6": nn.ReLU6,
    "clip": of(lambda x: x.clip(-0.3, 0.2)),
    "sigmoid": nn.Sigmoid,
    "tanh": nn.Tanh,
    **{name: of(getattr(torch, name)) for name in ("abs", "erf", "sin", "cos", "square")},
    "exp": of(lambda x: x.clamp(max=4).exp()),
    "gelu": nn.GELU,
    "gelu, tanh": lambda: nn.GELU("tanh"),
    "silu": nn.SiLU,
    "elu": lambda: nn.ELU(2.5),
    "selu": nn.SELU,
    "celu": lambda: nn.CELU(0.3),
    "softplus": lambda: nn.Softplus(0.4),
    "hardswish": nn.Hardswish,
    "hardsigmoid": nn.Hardsigmoid,
    "cube": of(lambda x: x**3),
    "product": of(lambda x: x * x[:, :1].flip(2)),
    "quotient": of(lambda x: x / (2 + x[:, :1].sin() * 0.3)),
    "tan": of(lambda x: x.clamp(-1.2, 1.2).tan()),
    "maximum": of(lambda x: x.maximum(x.flip(1))),
    "minimum": of(lambda x: x.minimum(x[:, :1])),
    "maximum with constants": of(lambda x: LIMITS.maximum(x)),
    "clip with constants": of(lambda x: x.clip(LIMITS, LIMITS.abs())),
    "lstm": sequence(nn.LSTM, batch_first=True),
    "gru": sequence(nn.GRU),
    "rnn": sequence(nn.RNN, nonlinearity="relu"),
    "lstm cell": two_steps(nn.LSTMCell),
    "gru cell": two_steps(nn.GRUCell),
    "max pool": lambda: nn.MaxPool2d(2),
    "max pool, overlapping": lambda: nn.MaxPool2d(3, 2, 1, ceil_mode=True),
    "max pool, dilated": lambda: nn.MaxPool2d(2, 1, dilation=2),
    "adaptive max pool": lambda: nn.AdaptiveMaxPool2d(2),
    "global max": of(lambda x: x.amax((2, 3))),
    "residual": lambda: Apply(
        lambda x, conv: (x + conv(x.relu())).relu(), nn.Conv2d(4, 4, 3, padding=1)
    ),
}


@pytest.mark.parametrize("name", AFFINE | NONLINEAR)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 999),
    radius=st.sampled_from([0, 1e-6, 0.02, 0.5, 30]),
    scale=st.sampled_from([1, 1e-8, 1e8]),
)
def test_the_bound_holds_for_the_float32_forward_pass(name, seed, radius, scale):
    torch.manual_seed(seed)
    body = nn.Sequential(
        nn.Linear(3, 120), nn.Unflatten(1, (4, 5, 6)), (AFFINE | NONLINEAR)[name](), nn.Flatten()
    ).eval()
    model = nn.Sequential(
        body, nn.Linear(body(torch.zeros(1, 3)).shape[1], 4), nn.ReLU(), nn.Linear(4, 2)
    )
    centre, rows = scale * torch.randn(2, 3), torch.randn(2, 5, 2)
    lower, upper = centre - scale * radius, centre + scale * radius
    with torch.no_grad():
        bound = DeepPoly(model, rounding=True)(lower, upper, rows).upper
        assert bound.isfinite().all()
        for box in range(2):
            outputs = model(probes(lower[box], upper[box], 40)).double()
            assert (outputs @ rows[box].double().T <= bound[box]).all()


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_stacked_recurrent_layers_that_run_both_ways(kind):
    model = sequence(kind, num_layers=2, bidirectional=True, bias=False)()
    x = torch.randn(1, 4, 5, 6)
    torch.testing.assert_close(DeepPoly(model)(x, x).upper, model(x))


@pytest.mark.parametrize("name", AFFINE)
def test_affine_operators_are_exact(name):
    model, centre = AFFINE[name]().eval(), torch.randn(1, 4, 5, 6)
    jacobian = torch.autograd.functional.jacobian(lambda x: model(x).flatten(), centre).flatten(1)
    bound = DeepPoly(model)(centre - 1, centre + 1)
    torch.testing.assert_close(bound.coefficients[0], jacobian)
    torch.testing.assert_close(
        bound.upper[0], model(centre).flatten() + jacobian.abs().sum(1), atol=1e-4, rtol=1e-5
    )


@pytest.mark.parametrize("name", ["leaky, negative", "relu6", "clip", "sigmoid", "tanh"])
@given(start=st.floats(-40, 40), width=st.floats(0, 80))
def test_the_lines_of_an_activation_enclose_it(name, start, width):
    model, x = NONLINEAR[name](), torch.linspace(start, start + width, 2001)[:, None]
    bound = DeepPoly(model)(x[:1], x[-1:], [[[1.0], [-1.0]]])
    lines = x * bound.coefficients.view(2) + bound.bias
    assert (model(x) * torch.tensor([1, -1]) <= lines + 1e-6 * (1 + abs(start) + width)).all()


def test_rounding_covers_catastrophic_cancellation():
    """In real arithmetic this is x, at most 4.5. In float32, 1e8 + 4.5 is 1e8 + 8."""
    model = nn.Sequential(linear([[1]], [1e8]), linear([[1]], [-1e8]))
    assert model(torch.tensor([[4.5]])).item() == 8
    assert DeepPoly(model, rounding=True)([[0.0]], [[4.5]]).upper.item() >= 8


def test_overflow_gives_an_infinite_bound_even_behind_a_zero_weight():
    model = nn.Sequential(linear([[1e30]]), linear([[1e30]]), nn.ReLU(), linear([[0]]))
    assert DeepPoly(model, rounding=True)([[0.0]], [[1.0]]).upper.item() == math.inf


@pytest.mark.parametrize("rounding", [False, True])
@pytest.mark.parametrize(
    ("function", "lower", "upper"),
    [
        (torch.reciprocal, -1, 1),
        (lambda x: 0 / x, 0, 1),
        (lambda x: x / x, -1, 0),
        (torch.tan, 1, 2),
    ],
)
def test_a_pole_in_the_box_gives_an_infinite_bound(function, lower, upper, rounding):
    bound = DeepPoly(Apply(function), rounding=rounding)([[lower]], [[upper]], [[1.0], [-1.0]])
    assert (bound.upper == math.inf).all()


def test_a_slope_that_underflows_is_allowed_for():
    """The chord's slope is about 2**-140, and loses bits. The weight behind it magnifies that."""
    model, upper = nn.Sequential(nn.ReLU(), linear([[2.0**60]])), (1 + torch.rand(50, 1)) * 2.0**-60
    bound = DeepPoly(model, rounding=True)(torch.full_like(upper, -(2.0**80)), upper)
    assert (model(upper) <= bound.upper).all()


def test_the_papers_appendix_network():
    model = nn.Sequential(
        linear([[0.8, 1.1], [1.4, 1.2]]), nn.ReLU(), linear([[-0.8, 0.4], [1.1, -1.1]])
    )
    bound = DeepPoly(model)([[-1.2, 0.5]], [[-0.2, 1.5]], [[[1.0, -1.0]]])
    assert bound.coefficients.flatten().tolist() == pytest.approx([-0.2923, -1.0377], abs=1e-4)
    assert bound.bias.item() == pytest.approx(0.9471, abs=1e-4)
