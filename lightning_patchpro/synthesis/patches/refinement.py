"""The paper's Algorithm 1."""

import torch

from ...serving.network import RepairedNetwork
from ...terminal import Bar
from ..conclusion import conclude
from ..options import Schedule
from ..ranks import Ranks
from .optimizer import PolyakSteps
from .training import PatchTraining


def refine(run: PatchTraining, schedule: Schedule) -> bool:
    """Close one epoch, and say whether training is over.

    Patches whose loss reached zero have retired by now (the paper's set E has shrunk). Every R
    epochs, the K worst boxes are bisected along their best axes, for at most M iterations.
    A patch that gains nothing from that leaves its regions to their anchors.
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
    run.abandon_stalled()
    run.bisect(run.worst_boxes(schedule.max_splits))
    return run.finished


def show_progress(run: PatchTraining, bar: Bar) -> None:
    if bar.shown:
        note = f"iteration {run.iteration + 1}, {len(run.repair.boxes)} boxes"
        bar.show("properties proved", run.proved_count(), len(run.repair.regions), note)


@torch.inference_mode(False)
def solve(
    run: PatchTraining, schedule: Schedule, ranks: Ranks, bar: Bar | None = None
) -> RepairedNetwork:
    """A whole fit without a `Trainer`: for the command line, and inside someone else's fit."""
    run.patches.requires_grad_(True)
    bar = bar or Bar()
    run.begin(ranks, bar)
    steps = PolyakSteps(run)
    while True:
        with torch.enable_grad():
            run.loss().backward()
        run.sum_gradients()
        steps.take(1.0)
        show_progress(run, bar)
        if refine(run, schedule):
            bar.close()
            return conclude(run)
