"""The paper's Algorithm 1."""

from typing import Any

import torch

from ..repair.network import RepairedNetwork
from .optimizer import PolyakDescent
from .options import Schedule
from .ranks import Ranks
from .run import RepairRun


def refine(run: RepairRun, schedule: Schedule) -> bool:
    """Close one epoch, and say whether training is over.

    Patches whose loss reached zero have retired by now (the paper's set E has shrunk). Every R
    epochs, the K worst boxes are bisected along their best axes, for at most M iterations.
    """
    if run.finished or run.iteration >= schedule.max_iterations:
        return True
    run.epoch += 1
    if run.epoch < schedule.epochs_per_iteration:
        return False
    run.epoch = 0
    run.iteration += 1
    if run.iteration == schedule.max_iterations:
        return True
    boxes = run.worst_boxes(schedule.max_splits)
    run.bisect(boxes, run.best_axes(boxes))
    return False


class RefinementLogic:
    """Bisects the boxes that resist, and stops the fit once all is proved or the budget is spent.

    `PatchRepairModule` adds one, with its own settings, unless the `Trainer` has one.

    Args:
        max_iterations: The paper's M.
        epochs_per_iteration: The paper's R.
        max_splits: The paper's K: how many boxes to bisect per iteration.
    """

    def __init__(
        self, max_iterations: int = 25, epochs_per_iteration: int = 10, max_splits: int = 800
    ) -> None:
        self.schedule = Schedule(max_iterations, epochs_per_iteration, max_splits)
        self._is_default = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if not hasattr(pl_module, "_job"):
            raise TypeError(
                "BisectionRefinement works with a PatchRepairModule. To repair your own module "
                "when its fit ends, use RepairAfterFit."
            )

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if refine(pl_module._run, self.schedule):  # the same on every rank
            trainer.should_stop = True


@torch.inference_mode(False)
def solve(run: RepairRun, schedule: Schedule, ranks: Ranks) -> RepairedNetwork:
    """A whole fit without a `Trainer`: for the command line, and inside someone else's fit."""
    run.patches.requires_grad_(True)
    run.begin(ranks)
    optimizer = PolyakDescent(run)
    while True:
        optimizer.zero_grad()
        with torch.enable_grad():
            run.loss().backward()
        run.sum_gradients()
        optimizer.step()
        if refine(run, schedule):
            return run.conclude()
