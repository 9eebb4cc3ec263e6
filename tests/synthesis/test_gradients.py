import pytest
import torch

from lightning_patchpro.patches import proof
from lightning_patchpro.patches.patches import PatchBank
from lightning_patchpro.synthesis.options import Options
from lightning_patchpro.synthesis.patches.training import HEADROOM
from lightning_patchpro.synthesis.ranks import Ranks
from lightning_patchpro.synthesis.task import RepairTask
from tests.helpers import fit, mlp, robustness, wiggle


@pytest.mark.parametrize("options", [{}, {"shared_patch": True}, {"patch_widths": [5]}])
@pytest.mark.parametrize("scale", [1, 3])
def test_pieces_give_the_gradient_of_the_whole_loss(options, scale, monkeypatch):
    monkeypatch.setattr(PatchBank, "boxes_at_a_time", lambda *_: 4)
    task = RepairTask(mlp(8, 16, 3), robustness(), Options(**options))
    run = task.prepare(Ranks(), task.home)
    run.begin(Ranks())
    parameters = list(run.patches.requires_grad_().parameters())
    with torch.no_grad():
        parameters[len(parameters) // 2 - 1].normal_(std=0.1)  # the last layer starts at zero
    repair = run.repair
    ((_, conditions),) = repair.regions.table.split(repair.boxes.target)
    base = proof.bound_base(repair, repair.boxes)
    bound = proof.PatchedBound.of(base, run.patches, repair.patching.patch_of, conditions)
    whole = (bound.excess + HEADROOM * bound.scale).relu().sum()
    expected = torch.autograd.grad(scale * whole, parameters)
    assert all(gradient.any() for gradient in expected)
    for _ in range(2):  # the second time reuses the first's memory
        loss = run.loss()
        (scale * loss).backward()
        torch.testing.assert_close(loss, whole)
        torch.testing.assert_close([p.grad for p in parameters], list(expected))


def test_the_size_of_the_pieces_does_not_change_a_fit(monkeypatch):
    whole = fit(*wiggle()).certificate
    monkeypatch.setattr(PatchBank, "boxes_at_a_time", lambda *_: 3)
    pieces = fit(*wiggle()).certificate
    assert whole.proved.all() and pieces.proved.all() and pieces.boxes > 3
    assert abs(pieces.boxes - whole.boxes) <= whole.boxes / 4  # sums round differently
