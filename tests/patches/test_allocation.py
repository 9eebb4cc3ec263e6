import pytest
import torch

from lightning_patchpro import LocalRobustness, RepairedNetwork, SafetyProperty
from tests.helpers import assert_robust, fit, linear, mlp, robustness

CLEAN, LABELS = torch.tensor([[0.22, 0.18], [0.78, 0.82]]), torch.tensor([0, 1])
ATTACKED = CLEAN.flip(1)


def larger_wins():
    return torch.nn.Sequential(linear([[1, 0], [0, 1]]))


def repair(**options):
    regions = LocalRobustness([[0.41, 0.39], [0.59, 0.61]], [0, 1], 0.05)
    return fit(larger_wins(), regions, **options).repaired


@pytest.fixture
def repaired():
    return repair()


@pytest.mark.parametrize(
    "options", [{}, {"dose": "full"}, {"feature_layer": "auto"}, {"patch_widths": [4]}]
)
def test_protect_defends_a_trusted_input(options):
    repaired = repair(fallback=False, **options)
    assert repaired(ATTACKED).argmax(1).tolist() == [1, 0]
    repaired.protect(CLEAN)
    assert torch.equal(repaired(ATTACKED).argmax(1), LABELS)
    assert repaired.allocated.tolist() == [False, False]
    repaired.verify()
    assert repaired.allocated.tolist() == ["patch_widths" not in options] * 2
    if repaired.allocated.all():
        assert_robust(repaired, LocalRobustness(CLEAN, LABELS, 0.05))
    repaired.reset_allocation()
    assert torch.equal(repaired(ATTACKED), ATTACKED)


def test_allocated_regions_never_override_earlier_ones(repaired):
    own = LocalRobustness([[0.41, 0.39]], [0], 0.05)
    before = repaired(own.upper)
    repaired.protect([[0.45, 0.45], [0.2, 0.2], [0.22, 0.22], [0.0, 0.9]], [1, 0, 1, 0])
    assert torch.equal(repaired(own.upper), before)
    assert_robust(repaired, own)
    assert repaired.verify().proved.all()
    assert repaired.allocated.tolist() == [False, True, False, True]


def test_the_papers_limitation_and_the_default_modes_immunity(repaired):
    def accuracy_after_an_attack():
        repaired(ATTACKED)
        return (repaired(CLEAN).argmax(1) == LABELS).float().mean()

    assert accuracy_after_an_attack() == 1
    repaired.allocate_automatically(10)
    assert accuracy_after_an_attack() == 0
    repaired.reset_allocation()
    repaired(CLEAN)
    assert accuracy_after_an_attack() == 1
    assert torch.equal(repaired(ATTACKED).argmax(1), LABELS)


def test_automatic_mode_goes_in_order_up_to_its_capacity(repaired):
    repaired.allocate_automatically(2)
    odd = torch.tensor([[torch.nan, 0], [7, 7], [0.41, 0.39]])  # not valid, or served already
    with torch.inference_mode():
        repaired(torch.cat([odd, CLEAN[:1], ATTACKED, torch.tensor([[0.0, 1.0]])]))
    assert len(repaired.allocated) == 2
    assert repaired(ATTACKED.clone().requires_grad_()).argmax(1).tolist() == [0, 0]


def test_allocated_regions_are_saved(repaired):
    repaired.protect(CLEAN, radius=0.045)
    repaired.verify()
    repaired.save("out")
    loaded = RepairedNetwork.load("out", larger_wins())
    assert loaded.allocated.tolist() == [True, True]
    assert torch.equal(loaded(ATTACKED), repaired(ATTACKED))


def test_what_cannot_be_allocated_is_refused():
    safety = fit(mlp(2, 2), SafetyProperty([0, 0], [1, 1], [1, 0], 9)).repaired
    with pytest.raises(ValueError, match="no LocalRobustness"):
        safety.protect(CLEAN, radius=0.1)
    mixed = fit(mlp(8, 3), [robustness(radius=0.01), robustness(radius=0.02)]).repaired
    with pytest.raises(ValueError, match="share no radius"):
        mixed.protect(torch.rand(1, 8))


def test_a_region_that_an_unproved_one_serves_in_part_is_unproved(repaired):
    repaired.protect([[0.2, 0.2], [0.27, 0.2], [0.34, 0.2]], [0, 1, 1])
    repaired.verify()
    assert repaired.allocated.tolist() == [True, False, False]
