import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_patchpro.properties import box_index
from lightning_patchpro.properties.box_index import BoxIndex


@given(
    st.sampled_from([1, 63, 64, 65, 200]),
    st.sampled_from([1, 3, 100]),
    st.sampled_from([1e-30, 1, 1e37]),
    st.integers(0, 99),
)
def test_it_finds_what_brute_force_finds(count, inputs, scale, seed):
    torch.manual_seed(seed)
    lower = torch.randint(-2, 1, (count, inputs)) * float(scale)  # a grid, so that faces touch
    lower[:, :3] += torch.randint(5, (count, min(3, inputs))) * float(scale)
    upper = lower + torch.randint(2, 4, (count, inputs)) * float(scale)
    beyond = upper.nextafter(torch.tensor(torch.inf))
    points = torch.cat([lower, upper, beyond, lower * torch.nan, upper * torch.inf])
    index = BoxIndex(lower, upper)
    holds = ((points[:, None] >= lower) & (points[:, None] <= upper)).all(2)
    assert torch.equal(torch.stack(index.holding(points), 1), holds.nonzero())
    meets = ((upper[:, None] >= lower) & (lower[:, None] <= upper)).all(2)
    assert torch.equal(torch.stack(index.meeting(lower, upper), 1), meets.nonzero())


def test_pieces_give_the_same_pairs(monkeypatch):
    lower = torch.rand(100, 2)
    index = BoxIndex(lower, lower + 0.2)
    whole = torch.stack(index.holding(lower))
    monkeypatch.setattr(box_index, "ELEMENTS", 512)
    assert torch.equal(torch.stack(index.holding(lower)), whole)
