import sys

import pytest
import torch
from torch import nn

from lightning_patchpro.attacks import Attack


def sum_is_positive(x):
    """Two classes."""
    total = x.flatten(1).sum(1)
    return torch.stack([total, -total], 1)


@pytest.mark.parametrize("shape", [(1,), (5,), (3, 4, 4), (2, 3, 9)])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("FGSM", {}),
        ("PGD", {}),
        ("torchattacks.MIFGSM", {"steps": 20}),
        ("AutoAttack", {"steps": 5, "n_queries": 20}),
    ],
)
def test_any_range_shape_and_class_count_under_inference_mode(name, options, shape):
    """Every other box holds an adversarial example, and each box has its own width."""
    width = torch.arange(1.0, 41).view(-1, *[1] * len(shape)).expand(-1, *shape)
    lower = torch.where(
        torch.arange(40).view_as(width[:, *[slice(1)] * len(shape)]) % 2 == 0, -0.1 * width, width
    )
    state = torch.get_rng_state()
    with torch.inference_mode():
        found = Attack(name, **options)(
            sum_is_positive, lower, lower + width, torch.zeros(40, dtype=torch.long)
        )
    assert ((lower <= found) & (found <= lower + width)).all()
    assert sum_is_positive(found).argmax(1).tolist() == [1, 0] * 20
    assert torch.equal(torch.get_rng_state(), state)


def test_autoattack_runs_the_originals_hundred_steps_and_leaves_the_mode_alone():
    model, calls = nn.Sequential(nn.Linear(2, 2)).train(), []
    model[0].bias.data[0] = 9
    model.register_forward_hook(lambda *_: calls.append(torch.is_grad_enabled()))
    Attack("AutoAttack", n_queries=1)(model, torch.zeros(1, 2), torch.ones(1, 2), torch.tensor([0]))
    assert sum(calls) > 100 * (1 + 3 + 3) and model.training


def test_errors_name_the_way_out(monkeypatch):
    with pytest.raises(ValueError, match="closest names are PGD"):
        Attack("pgd")
    with pytest.raises(ValueError, match="no option 'step'"):
        Attack("PGD", step=3)
    monkeypatch.setitem(sys.modules, "torchattacks", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[attacks\]"'):
        Attack("PGD")


@pytest.mark.parametrize("name", ["BIM", "RFGSM", "NIFGSM", "APGD", "APGDT", "FAB", "Square"])
def test_the_other_attacks_that_the_docs_name(name):
    lower = torch.full((3, 2), -0.5)
    options = {"n_queries": 50} if name == "Square" else {"steps": 20}
    found = Attack(name, **options)(
        sum_is_positive, lower, lower + 2, torch.zeros(3, dtype=torch.long)
    )
    assert ((lower <= found) & (found <= lower + 2)).all() and (found.sum(1) <= 0).all()
