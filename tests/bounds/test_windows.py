"""Windowed rows give what whole rows give, at a cost that follows the image's area."""

import random
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_patchpro import DeepPoly
from lightning_patchpro.bounds import frames
from lightning_patchpro.bounds.backward import Relaxed
from lightning_patchpro.bounds.capture import capture
from lightning_patchpro.bounds.cost import operations
from tests.helpers import Apply


def norm():
    layer = nn.BatchNorm2d(4)
    for tensor in (layer.weight, layer.bias, layer.running_mean):
        tensor.data.normal_()
    return layer


def untie(x):
    """Among equal neurons, the last bit would choose a max pool's leader."""
    return x + 0.01 * torch.arange(x[0].numel(), dtype=x.dtype).sin().view(x.shape[1:])


def random_layer(pick):
    """On four channels."""

    def pair(*values):
        return pick(values), pick(values)

    def conv():
        options = pair(1, 2, 3), pair(1, 1, 2, 3), pair(0, 1, 2), pair(1, 1, 2), pick([1, 1, 2, 4])
        return nn.Conv2d(4, 4, *options, padding_mode=pick(["zeros"] * 4 + ["reflect"]))

    def same(stride=1):
        kernel = pick([1, 3])
        return nn.Conv2d(4, 4, kernel, stride, kernel // 2)

    def pool(kind, **options):
        return kind(pair(2, 3), pair(1, 2), pair(0, 1), ceil_mode=pick([False, True]), **options)

    def shortcut(x, branch):
        return branch(x) + F.pad(x[:, 1:3, ::2, ::2], (0, 0, 0, 0, 1, 1))

    return pick(
        [
            conv,
            conv,
            lambda: nn.Sequential(conv(), pick([nn.ReLU, nn.ReLU, nn.ReLU6, nn.PReLU])()),
            lambda: nn.Sequential(conv(), norm(), nn.ReLU()),
            lambda: nn.Sequential(Apply(untie), pool(nn.MaxPool2d, dilation=pair(1, 2))),
            lambda: pool(nn.AvgPool2d, count_include_pad=pick([False, True])),
            lambda: nn.ConstantPad2d(pair(-1, 0, 2) + pair(0, 1), 0.5),
            lambda: Apply(lambda x, a, b: (x + b(a(x).relu())).relu(), same(), same()),
            lambda: Apply(lambda x, a, b: a(x).relu() - b(x + 1), same(2), same(2)),
            lambda: Apply(shortcut, nn.Sequential(same(2), nn.ReLU())),
            lambda: Apply(lambda x, a: x * a(x).relu(), same()),
            lambda: Apply(lambda x: x - x.mean((2, 3), keepdim=True)),
            lambda: Apply(lambda x, a: torch.cat([x[:, :2], a(x)[:, 2:].relu()], 1), same()),
            lambda: Apply(lambda x: x.mT),
        ]
    )()


def random_network(seed):
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    shape = (2, pick(range(7, 15)), pick(range(7, 15)))
    model, x = nn.Sequential(nn.Conv2d(2, 4, 2), nn.ReLU()), torch.rand(2, *shape)
    while len(model) < 5:
        longer = nn.Sequential(*model, random_layer(pick)).eval()
        try:
            capture(longer, x.repeat(2, 1, 1, 1))
        except ValueError:  # the image has run out
            continue
        model = longer
    return model.extend([nn.Conv2d(4, 2, 2, padding=1), nn.ReLU()]).double(), x.double()


def ranges_and_gradients(model, x, rounding, memory):
    """Every node's range. The allowance is float32's, so in float64 it shows in full."""
    x = x.clone().requires_grad_()
    graph = capture(model, x.repeat(2, 1, 1, 1))
    relaxed = Relaxed(graph, x.flatten(1) - 0.1, x.flatten(1) + 0.1, rounding, memory)
    for _ in graph.operators:
        relaxed.extend()
    ends = torch.cat([end for known in relaxed.ranges for end in (known.lower, known.upper)], 1)
    if not torch.is_grad_enabled():
        return ends
    return ends, *torch.autograd.grad(ends.square().sum(), [x, *model.parameters()])


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), rounding=st.booleans(), memory=st.sampled_from([2**19, 2**28]))
def test_windowed_rows_equal_whole_rows(seed, rounding, memory):
    assert_windows_change_nothing(*random_network(seed), rounding, memory)


@pytest.mark.parametrize(
    "pool", [nn.MaxPool2d(2, padding=1), nn.AvgPool2d((3, 2), ceil_mode=True)], ids=str
)
def test_pools_that_tile_and_tall_windows_take_their_shortcuts_to_the_same_rows(pool):
    torch.manual_seed(0)
    first = nn.Conv2d(2, 4, (3, 2), (1, 2), 1, (1, 2))
    model = nn.Sequential(first, norm(), nn.ReLU(), Apply(untie), pool, nn.Conv2d(4, 2, 3))
    model, x = model.append(nn.ReLU()).double().eval(), torch.rand(2, 2, 17, 22).double()
    graph = capture(model, x.repeat(2, 1, 1, 1))
    assert frames.plan(graph, len(graph.operators) - 1).tiled
    assert_windows_change_nothing(model, x, True, 2**28)


def assert_windows_change_nothing(model, x, rounding, memory):
    windowed = ranges_and_gradients(model, x, rounding, memory)
    with mock.patch.object(frames, "WORTH", 0):
        whole = ranges_and_gradients(model, x, rounding, 2**28)
    with torch.no_grad():  # which works in place
        in_place = ranges_and_gradients(model, x, rounding, memory)
    torch.testing.assert_close([windowed[0], in_place], [whole[0]] * 2, atol=1e-11, rtol=1e-11)
    torch.testing.assert_close(windowed[1:], whole[1:], atol=1e-7, rtol=1e-7)


class Written(TorchDispatchMode):
    """Counts the numbers that kernels write."""

    count = 0
    _should_skip_dynamo = classmethod(lambda cls: False)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view and "empty" not in str(func):
            self.count += result.numel()
        return result


@pytest.mark.parametrize("pool", [nn.MaxPool2d(2), nn.AvgPool2d(3, 2, 1), nn.ZeroPad2d(1)])
@torch.no_grad()
def test_the_cost_follows_the_area(pool):
    block = Apply(lambda x, a: x + a(x).relu(), nn.Conv2d(4, 4, 3, padding=1))
    layers = [nn.Conv2d(1, 4, 3, padding=1), norm(), nn.ReLU(), pool, block]
    model = nn.Sequential(*layers, nn.Conv2d(4, 4, 4, 2, 1), nn.ReLU(), nn.AdaptiveAvgPool2d(1))
    written, estimates = [], []
    for side in (24, 48):
        x = torch.rand(4, 1, side, side)
        with Written() as counter:
            DeepPoly(model)(x[:1] - 1, x[:1] + 1)
        written.append(counter.count)
        estimates.append(operations(capture(model, x), 4))
    assert 3 < written[1] / written[0] < 5
    assert 3 < estimates[1] / estimates[0] < 5
