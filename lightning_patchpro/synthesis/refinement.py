"""The paper's Algorithm 1."""

import torch

from ..serving.network import RepairedNetwork
from .optimizer import PolyakDescent
from .options import Schedule
from .patch_training import PatchTraining
from .ranks import Ranks


def refine(run: PatchTraining, schedule: Schedule) -> bool:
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


@torch.inference_mode(False)
def solve(run: PatchTraining, schedule: Schedule, ranks: Ranks) -> RepairedNetwork:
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
