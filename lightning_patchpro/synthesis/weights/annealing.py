"""Finds new weights for `Monotone` and `Sensitivity`, by a penalty that rises slowly.

Their proofs need every path from a named column to have the right sign, or to be weak. A penalty
that is heavy at once cuts each wrong path where it stands, and leaves few units that can do
anything. A light one gives the units time to share the work out.
"""

from collections.abc import Callable

import torch

from ...bounds.precision import full_precision
from ..options import Schedule
from .penalty import Penalty
from .solver import STEPS, Check, Rank, Step

ROUNDS = 6
"""The penalty rises over that many, or over `max_iterations` if those are fewer."""

CHEAP_CUT = 1.5, 0.005
"""The last step cuts off what the penalty left. Unless that leaves the distance within this factor
and this sum, the penalty goes on rising, for up to as many rounds again."""

EPOCHS, EARLY_CUT = 60, 0.5
"""In fewer epochs the penalty leaves much to cut. So there is a cut with this share still to come,
from which the distance can recover."""

LIGHTEST, HEAVIEST = 1e-4, 1.0
ROOM = 0.1
RATE = 0.08
"""Of each weight, in changes that would alone move the outputs by one unit."""


class Annealing(Penalty):
    """`progress.failing` is the share of the rise that is still to come."""

    def begin(self, check: Check) -> bool:
        unproved = self._check(check, self.job.trainable.values(), 0.1, 0).unproved
        self.progress.failing = 1.0
        return not unproved

    def rate(self, schedule: Schedule) -> float:
        progress = self.progress
        if progress.iteration >= ROUNDS:  # each further round ends in a check, so it comes to rest
            return RATE * max(0.02, (1 - progress.epoch / schedule.epochs_per_iteration) ** 2)
        return RATE * max(0.02, min(1.0, 3 * progress.failing) ** 2)

    def step(self, seed: int) -> Step:
        progress, job, weights = self.progress, self.job, self.weights()
        graph, distance = job.graph(weights), job.distance
        features, before, weight, even = distance.batch(min(512, distance.size), seed)
        is_fresh = progress.steps % STEPS == 1
        with full_precision(before.device):
            after = features.map(job.on_features(weights), len(features))
            deficit = sum(own.deficit(graph, ROOM, is_fresh=is_fresh) for own in self.losses)
        penalty = HEAVIEST * (LIGHTEST / HEAVIEST) ** progress.failing
        loss = (distance(after, before) * weight).mean() + penalty * torch.as_tensor(deficit)
        return Step(loss, after.detach()[:even], before[:even])

    def end_epoch(self, schedule: Schedule, check: Check, best: Callable[[], Rank]) -> None:
        progress, rounds = self.progress, min(ROUNDS, schedule.max_iterations)
        progress.iteration, progress.epoch = divmod(
            progress.steps // STEPS, schedule.epochs_per_iteration
        )
        done = progress.iteration + progress.epoch / schedule.epochs_per_iteration
        was, progress.failing = progress.failing, max(-1.0, 1 - done / rounds)
        if rounds * schedule.epochs_per_iteration < EPOCHS and was > EARLY_CUT >= progress.failing:
            self._cut()
        if progress.iteration >= rounds and not progress.epoch:
            progress.checked_at = progress.steps
            rank = self._check(check, self.candidate(), 0.25, 0)
            with torch.no_grad():
                is_cheap = (
                    rank.distance <= CHEAP_CUT[0] * self.distance(self.weights()) + CHEAP_CUT[1]
                )
            is_done = not rank.unproved and (is_cheap or progress.iteration >= 2 * rounds)
            progress.finished = is_done or progress.iteration >= schedule.max_iterations

    def _cut(self) -> None:
        cuts = self.candidate()
        with torch.no_grad():
            for change, now, cut in zip(self.changes, self.weights(), cuts):
                change.step += (cut - now).view(change.scale.shape) / change.scale  # it only scales
