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


SIGMOID = 1 / (1 + math.exp(-1))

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


def test_the_papers_appendix_network():
    model = nn.Sequential(
        linear([[0.8, 1.1], [1.4, 1.2]]), nn.ReLU(), linear([[-0.8, 0.4], [1.1, -1.1]])
    )
    bound = DeepPoly(model)([[-1.2, 0.5]], [[-0.2, 1.5]], [[[1.0, -1.0]]])
    assert bound.coefficients.flatten().tolist() == pytest.approx([-0.2923, -1.0377], abs=1e-4)
    assert bound.bias.item() == pytest.approx(0.9471, abs=1e-4)
