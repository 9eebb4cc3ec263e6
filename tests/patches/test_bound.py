"""The patch's bound, attacked on base plus patch. No guard stands between, so it hides no fault."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_patchpro.bounds.capture import capture
from lightning_patchpro.patches.patches import PatchBank
from lightning_patchpro.patches.proof import BaseBound, PatchedBound
from lightning_patchpro.properties.conditions import Conditions
from tests.helpers import attack, mlp

pytestmark = pytest.mark.attack


def excess_over_the_bound(seed, widths, width, scale):
    """By how much an attack passes the bound, on the worst of three random atoms."""
    model = mlp(4, 8, 3, seed=seed).requires_grad_(False)
    lower = torch.randn(1, 4)
    upper = lower + width * torch.rand(1, 4)
    columns = torch.randperm(4)[: 2 + seed % 3].sort().values
    sizes = [len(columns), *widths, 3]
    weights = [scale * torch.randn(1, b, a) for a, b in pairwise(sizes)]
    biases = [torch.randn(1, size) for size in sizes[1:]]
    patches = PatchBank(weights, biases, torch.randn(1, len(columns)), columns).requires_grad_(
        False
    )
    index, first = torch.arange(3).expand(1, 3, 1, 3), torch.zeros(1).long()
    atoms = Conditions(index, torch.randn(1, 3, 1, 3), torch.randn(1, 3, 1))
    base = BaseBound.of(capture(model, torch.randn(8, 4)), patches, atoms, lower, upper)
    bound = PatchedBound.of(base, patches, first, atoms).excess.flatten().double()

    def over(y):
        return (y.double() @ atoms.weight[0, :, 0].double().T - atoms.limit.flatten() - bound).amax(
            1
        )

    return attack(lambda x: model(x) + patches(x, first.expand(len(x))), lower[0], upper[0], over)


@given(
    st.integers(0, 10**6),
    st.sampled_from([(), (5,), (4, 4)]),
    st.sampled_from([0, 1e-3, 1]),
    st.sampled_from([0.1, 1, 1e3]),
)
def test_no_input_passes_the_bound(seed, widths, width, scale):
    assert excess_over_the_bound(seed, widths, width, scale) <= 0


@pytest.mark.parametrize("widths", [(), (5,)])
def test_a_planted_fault_is_seen(widths, monkeypatch):
    def without_a_tenth(*given, bound=PatchBank.bound):
        found = bound(*given)
        return type(found)(0.9 * found.coefficients, found.offset, found.size)

    monkeypatch.setattr(PatchBank, "bound", without_a_tenth)
    assert max(excess_over_the_bound(seed, widths, 0.1, 10) for seed in range(4)) > 0
