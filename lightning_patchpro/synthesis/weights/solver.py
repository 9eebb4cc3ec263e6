"""What the ways to find new weights have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from ...bounds.precision import full_precision
from ..options import Schedule
from .job import Checked, Job

STEPS = 10
"""In an epoch."""


class Rank(NamedTuple):
    """Of checked weights. Lower is better."""

    unproved: int
    violated: int
    distance: float


@dataclass
class Progress:
    """All that a checkpoint holds of a solver, beside tensors.

    Attributes:
        rate: About how many units a step moves the outputs on the data.
        penalty, tightening: The weights in the loss of what fails, and of what resists.
        margin: How many units of room training asks for. It grows when a check finds a violation
            that the search had missed.
        effort: The share of the longest check that a round may spend.
        failing, at_first: How far the properties are from holding: now, and before training.
        idle: Rounds since the last gain.
        checked_at: The `steps` of the latest weights that were checked, or not worth it.
        lessons: The steps that are left of learning from the examples.
        learnt_at, consolidation: The step at which nine in ten were right, and those to follow.
        solved, polish_until: The steps of least change so far, and the last that polishes.
        length, reach: Of a damped one for regions, and for examples, in units.
        descent: How hard it pulls back on the distance. That falls while nothing is gained.
    """

    rate: float = 0.002
    penalty: float = 0.01
    tightening: float = 0.0
    margin: float = 0.1
    effort: float = 1 / 24
    failing: float = 0.0
    at_first: float = 0.0
    iteration: int = 0
    epoch: int = 0
    steps: int = 0
    idle: int = 0
    started: bool = False
    finished: bool = False
    solver: Literal["penalty", "least change", "annealing"] = "penalty"
    checked_at: int = 0
    lessons: int = 0
    learnt_at: int = 0
    consolidation: int = 0
    solved: int = 0
    polish_until: int = 0
    length: float = 0.0
    reach: float = 0.0
    descent: float = 1.0


class Step(NamedTuple):
    """Its loss; and the new and old outputs of some rows of the data, which are drawn evenly."""

    loss: Tensor
    after: Tensor
    before: Tensor


Check = Callable[[list[Tensor], float], tuple[Rank, Checked]]
"""Checks weights with that effort, and keeps them if they are the best so far."""


class Solver:
    """It moves the `step` of each of the `changes`."""

    def __init__(self, job: Job, changes: nn.ModuleList, progress: Progress) -> None:
        self.job, self.progress = job, progress
        self.changes: Any = changes

    def weights(self) -> list[Tensor]:
        with full_precision(self.job.target.device):
            return [
                change(value) for change, value in zip(self.changes, self.job.trainable.values())
            ]

    def candidate(self) -> list[Tensor]:
        """The present weights, as they are to be checked."""
        with torch.no_grad():
            return self.weights()

    def distance(self, weights: list[Tensor]) -> float:
        """What ranks weights that prove as much."""
        raise NotImplementedError

    def begin(self, check: Check) -> bool:
        """Returns whether the network holds as it is."""
        raise NotImplementedError

    def step(self, seed: int) -> Step:
        raise NotImplementedError

    def rate(self, schedule: Schedule) -> float:
        """The optimiser's, for the next step."""
        raise NotImplementedError

    def end_epoch(self, schedule: Schedule, check: Check, best: Callable[[], Rank]) -> None:
        """It sets `progress.finished` when training is over."""
        raise NotImplementedError

    def state(self) -> list[Tensor]:
        raise NotImplementedError

    def restore(self, state: list[Tensor]) -> None:
        """Onto the job's device."""
        raise NotImplementedError
