"""Domain clipping keeps every input at which a condition can fail."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_patchpro.bounds.backward import centre_and_radius
from lightning_patchpro.verification.atoms import clip_domain
from lightning_patchpro.verification.frontier import Frontier
from tests.helpers import probes


def clipped(lower, upper, excess, slopes, clip=clip_domain):
    boxes = Frontier(torch.zeros(1).long(), lower[None], upper[None], torch.zeros(1))
    ends = clip(boxes, excess[None], slopes[None], *centre_and_radius(lower[None], upper[None]))
    return ends[0][0], ends[1][0]


def test_by_hand():
    """On [0, 4] x [0, 4], 2 x0 - x1 - 6 is 2 at most, so it is negative for x0 < 3 or x1 > 2."""
    box, slopes = (torch.zeros(2), torch.full((2,), 4.0)), torch.tensor([[[2.0, -1]], [[-1, 0]]])
    lower, upper = clipped(*box, torch.tensor([[2.0], [-1]]), slopes)
    assert lower.tolist() == pytest.approx([3, 0], abs=1e-5) and lower[0] <= 3
    assert upper.tolist() == pytest.approx([4, 2], abs=1e-5) and upper[1] >= 2
    # A second clause that can fail, for x0 <= 1, takes the hull.
    lower, upper = clipped(*box, torch.tensor([[2.0], [1]]), slopes)
    assert lower.tolist() == [0, 0] and upper.tolist() == [4, 4]
    # As atoms of one clause, they cannot both fail.
    lower, upper = clipped(*box, torch.tensor([[2.0, 1]]), slopes.transpose(0, 1))
    assert (lower > upper).any()


def lost(seed, scale, clip=clip_domain):
    """How many inputs lie outside the clipped box, though no atom of some clause holds there."""
    torch.manual_seed(seed)
    lower = scale * torch.randn(3)
    upper, slopes = (
        lower + scale * torch.rand(3),
        torch.randn(2, 2, 3) * (torch.rand(2, 2, 3) < 0.6),
    )
    excess = (torch.rand(2, 2) - 0.1) * (slopes.abs() @ (upper - lower))
    low, high = clipped(lower, upper, excess, slopes, clip)
    near = [
        end.nextafter(end + way).clamp(lower, upper) for end, way in ((low, -scale), (high, scale))
    ]
    points = probes(lower, upper, 300)
    points = torch.cat(
        [points, *(points.where(torch.rand_like(points) < 0.7, end) for end in near)]
    )
    worst = upper.where(slopes > 0, lower).double()
    bound = excess + (slopes.double() * (points.double()[:, None, None] - worst)).sum(3)
    return int(((bound >= 0).all(2).any(1) & ((points < low) | (points > high)).any(1)).sum())


@pytest.mark.attack
@given(st.integers(0, 10**6), st.sampled_from([1e-12, 1, 1e12]))
def test_no_input_that_may_fail_is_lost(seed, scale):
    assert lost(seed, scale) == 0


def test_a_planted_fault_is_seen():
    def too_eager(boxes, excess, *rest):
        return clip_domain(boxes, 0.999 * excess, *rest)

    assert sum(lost(seed, 1, too_eager) for seed in range(25)) > 0
