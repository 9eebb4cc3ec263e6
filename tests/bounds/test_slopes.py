"""The bound on derivatives: by hand, and against autograd in float64."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_patchpro.bounds.capture import capture
from lightning_patchpro.bounds.slopes import DERIVATIVES, faults, ranges_on, slopes
from tests.helpers import Apply, linear, probes

BY_HAND = [
    (nn.ReLU(), (-1, 2), (0, 1)),
    (nn.ReLU(), (1, 2), (1, 1)),
    (nn.ReLU(), (-2, -1), (0, 0)),
    (nn.Hardtanh(), (-0.5, 3), (0, 1)),
    (nn.LeakyReLU(0.25), (-1, 2), (0.25, 1)),
    (nn.LeakyReLU(0.25), (-2, -1), (0.25, 0.25)),
    (Apply(torch.abs), (-1, 2), (-1, 1)),
    (nn.Tanh(), (-1, 2), (0.070651, 1)),
    (nn.Sigmoid(), (1, 2), (0.104994, 0.196612)),
    (Apply(torch.erf), (-1, 0.5), (0.415107, 1.128379)),
    (nn.Softplus(), (0, 1), (0.5, 0.731059)),
    (Apply(torch.exp), (0, 1), (1, 2.718282)),
    (nn.ELU(2.0), (-1, 1), (0.735759, 2)),
    (nn.GELU(), (-3, 3), (-0.128904, 1.128904)),
    (nn.GELU("tanh"), (0, 0.5), (0.5, 0.867370)),
    (nn.SiLU(), (-9, 9), (-0.099839, 1.099839)),
]


def bound(model, lower, upper):
    graph = capture(model, probes(lower, upper, 2))
    return slopes(graph, ranges_on(graph, lower[None], upper[None]), torch.eye(len(lower)))


@pytest.mark.parametrize(("layer", "box", "expected"), BY_HAND)
def test_an_activation_by_hand(layer, box, expected):
    ends = bound(layer, *torch.tensor(box, dtype=torch.float32)[:, None])
    assert [end.item() for end in ends] == pytest.approx(expected, abs=1e-3)


def test_every_entry_has_a_case():
    kinds = {type(capture(layer, torch.rand(8, 1)).operators[-1]) for layer, _, _ in BY_HAND}
    assert kinds == set(DERIVATIVES)


def test_a_network_by_hand_and_its_exact_zero():
    box = torch.tensor([-1.0, -1]), torch.tensor([1.0, 1])
    model = nn.Sequential(linear([[2, 1], [-3, 1]]), nn.ReLU(), linear([[1, -1]]))
    low, high = (end.flatten().tolist() for end in bound(model, *box))
    assert low[0] == 0 and low[1] == pytest.approx(-1, rel=1e-4)
    assert high == pytest.approx([5, 1], rel=1e-4)
    model[0].weight.data[1, 0], model[2].weight.data[0, 1] = 1e-30, -1e-30  # the product underflows
    assert bound(model, *box)[0].flatten()[0] < 0


def test_an_operator_without_one_is_named():
    assert faults(capture(Apply(torch.sin), torch.rand(8, 1)), torch.ones(1, 1).bool()) == [
        "Sin has no bound on its derivative."
    ]


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(BY_HAND), st.sampled_from([1e-3, 0.3, 4.0]))
def test_autograd_stays_inside(seed, case, width):
    torch.manual_seed(seed)
    norm = nn.BatchNorm1d(5).eval()
    norm.weight.data.normal_()
    inner = Apply(lambda x, layer: layer(x) - x.flip(1) / 3, case[0])
    model = nn.Sequential(nn.Linear(3, 5), norm, case[0], nn.Linear(5, 4), inner, nn.Linear(4, 1))
    lower = torch.randn(3)
    with torch.no_grad():
        low, high = (end.flatten() for end in bound(model, lower, lower + width))
    points = probes(lower, lower + width, 50).double().requires_grad_()
    (gradient,) = torch.autograd.grad(copy.deepcopy(model).double()(points).sum(), points)
    assert not ((gradient < low) | (gradient > high)).any()
