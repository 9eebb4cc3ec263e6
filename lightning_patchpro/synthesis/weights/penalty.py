"""Finds new weights by gradient descent, where a proof needs bisection or a derivative's bound.

The loss is the distance from the old outputs, plus a penalty on what fails and on what resists. The
penalty's weight rises while something fails and falls while nothing does, so the weights stay near
the edge of what the properties allow. Each round ends with a check from nothing.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...bounds.graph import Graph
from ...bounds.precision import full_precision
from ...verification.search import Network
from ..options import Schedule
from .solver import STEPS, Check, Rank, Solver, Step

GAIN = 0.9
"""Once all is proved, weights are worth a check if they leave at most this share of the
distance."""

PATIENCE = 3
"""Once all is proved, training ends after this many rounds in a row with no gain."""

HEAVIER, LIGHTER = 1.4, 0.8
"""The penalty's factor after an epoch in which something fails, and after one in which none."""

MOST_CUTS, NOISE = 60, 0.005
"""Rounds of pruning; and in units, the weights that only hover, which all go in the first."""

HURRY, SLOW_DOWN, SETTLE = 2.0, 0.85, 0.75
"""The rate's factor after a round: early and far from holding; unproved; proved."""


class Penalty(Solver):
    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.losses = self.job.specification.losses(self.job.distance.unit)

    def distance(self, weights: list[Tensor]) -> float:
        return self.job.distance.of(self.job.on_features(weights))

    def begin(self, check: Check) -> bool:
        progress = self.progress
        unproved, violated, _ = self._check(check, self.job.trainable.values(), 1.0, 800)
        progress.tightening = 2 * progress.rate * (unproved > violated)
        if unproved:
            self._fails()
            self._calibrate()
        return not unproved

    def rate(self, schedule: Schedule) -> float:
        """It falls within each round, so that the weights are at rest when they are checked."""
        progress = self.progress
        epochs = progress.epoch + (progress.steps - 1) % STEPS / STEPS
        length = progress.rate * (1.02 - min(epochs / schedule.epochs_per_iteration, 1))
        return length / math.sqrt(sum(step.numel() for step in self.changes.parameters()))

    def step(self, seed: int) -> Step:
        progress, job, weights = self.progress, self.job, self.weights()
        graph, distance = self._graph(weights), job.distance
        network, on_features = job.network(weights), job.on_features(weights)
        if graph is not None:  # which is quicker than the model
            network = graph
            if job.tail.cut is None:
                on_features = lambda x: graph(x.flatten(1).float())  # type: ignore[union-attr]  # noqa: E731
        features, before, weight, even = distance.batch(distance.size, seed)
        with full_precision(before.device):
            after = features.map(on_features, len(features))
            loss = (distance(after, before) * weight).mean()
            loss = loss + progress.penalty * self._failing(network, graph, seed)
            loss = loss + progress.tightening * sum(
                own.looseness(graph, seed) for own in self.losses
            )
        return Step(loss / progress.rate, after.detach()[:even], before[:even])

    def end_epoch(self, schedule: Schedule, check: Check, best: Callable[[], Rank]) -> None:
        progress = self.progress
        penalty = progress.penalty * (HEAVIER if self._fails() else LIGHTER)
        progress.penalty = min(max(penalty, 0.1 * progress.rate**2), 1e6)
        progress.epoch += 1
        if progress.epoch >= schedule.epochs_per_iteration:
            self._close_round(schedule, check, best)

    def candidate(self) -> list[Tensor]:
        """Training leaves a deficit a little above zero, through weights that hover around zero.
        This sets them to zero exactly, the cheapest first, until none is left."""
        weights, scales = super().candidate(), [change.scale for change in self.changes]
        for step in range(MOST_CUTS) if any(own.has_deficit for own in self.losses) else ():
            weights = [weight.detach().requires_grad_() for weight in weights]
            with torch.enable_grad():
                deficit = self._deficit(self.job.graph(weights))
                if not (deficit > 0 and deficit.requires_grad):
                    break
                gradients = torch.autograd.grad(deficit, weights, materialize_grads=True)
            prices = []
            for weight, gradient, scale in zip(weights, gradients, scales):
                cost, gain = (weight.detach() / scale.view(weight.shape)) ** 2, weight * gradient
                price = (cost / gain.detach()).where(gain > 0, math.inf)
                prices.append(price.where((cost > NOISE**2) | (step > 0), 0.0))
            if (least := min(float(price.min()) for price in prices)) == math.inf:
                break
            weights = [w.where(p > 2 * 1.2**step * least, 0.0) for w, p in zip(weights, prices)]
        return [weight.detach() for weight in weights]

    def state(self) -> list[Tensor]:
        return [part for own in self.losses for part in own.state()]

    def restore(self, state: list[Tensor]) -> None:
        parts = iter(state)
        for own in self.losses:
            own.restore(parts)

    def _graph(self, weights: list[Tensor]) -> Any:
        return self.job.graph(weights) if any(own.needs_graph for own in self.losses) else None

    def _deficit(self, graph: Graph) -> Tensor:
        nothing = self.job.distance.unit.new_zeros(())
        return sum((own.deficit(graph) for own in self.losses), nothing)  # type: ignore[return-value]

    def _failing(self, network: Network, graph: Any, seed: int) -> Tensor:
        """What must reach zero."""
        margin = self.progress.margin
        each = [
            part for own in self.losses for part in own.violations(network, graph, margin, seed)
        ]
        excess = torch.cat([self.job.distance.unit[:0], *each]) + margin
        return torch.linalg.vector_norm(excess.relu()) + self._deficit(graph)

    def _calibrate(self) -> None:
        """One Newton step to no failure tells how long steps should be, and the penalty's weight.
        A bound on a derivative is far from linear, and needs longer steps than that."""
        progress, steps = self.progress, list(self.changes.parameters())
        with torch.enable_grad():
            weights = self.weights()
            failing = self._failing(self.job.network(weights), self._graph(weights), 0)
            gradients = torch.autograd.grad(
                failing + 0 * steps[0].sum(), steps, materialize_grads=True
            )
        slope = math.hypot(*(float(part.detach().nan_to_num(0, 0, 0).norm()) for part in gradients))
        if slope > 0 and (length := float(failing.detach()) / slope) > 0:
            progress.rate, progress.penalty = length / 2, 30 * length / slope
        if any(own.has_deficit for own in self.losses):
            progress.rate, progress.penalty = max(progress.rate, 0.25), max(progress.penalty, 0.03)
        progress.at_first = progress.failing

    @torch.no_grad()
    def _fails(self) -> bool:
        """Whether anything fails, or comes within half the margin of it."""
        progress, weights = self.progress, self.weights()
        network, graph = self.job.network(weights), self._graph(weights)
        worst = max(own.refresh(network, graph, progress.steps // STEPS) for own in self.losses)
        deficit = float(self._deficit(graph))
        progress.failing = max(worst, 0) + deficit
        return not (worst < -progress.margin / 2 and deficit < 0.003 * progress.rate)

    def _close_round(self, schedule: Schedule, check: Check, best: Callable[[], Rank]) -> None:
        progress, was, weights = self.progress, best(), self.candidate()
        progress.epoch, progress.iteration = 0, progress.iteration + 1
        progress.checked_at, is_last = progress.steps, progress.iteration >= schedule.max_iterations
        if was.unproved or self.distance(weights) < GAIN * was.distance:
            effort = 1.0 if is_last and was.unproved else progress.effort
            self._adapt(self._check(check, weights, effort, schedule.max_splits))
        else:  # no nearer than proved weights, so they too have room to give
            self._adapt(was)
        progress.idle = 0 if was.unproved or best() < was else progress.idle + 1
        is_far = progress.failing > max(progress.at_first / 3, progress.margin)
        if is_far and progress.iteration <= 3:
            progress.rate *= HURRY
        else:
            progress.rate *= SLOW_DOWN if was.unproved else SETTLE
        is_early = progress.iteration < 2 * PATIENCE  # steps are still long, and results noisy
        progress.finished = is_last or (progress.idle >= PATIENCE and not is_early)

    def _adapt(self, rank: Rank) -> None:
        progress, (unproved, violated, distance) = self.progress, rank
        if not unproved:
            progress.margin, progress.tightening = 0.7 * progress.margin, progress.tightening / 2
            if progress.tightening < distance:
                # The boxes would now take most of each step's time, and hardly steer it.
                progress.tightening = 0.0
                for own in self.losses:
                    own.forget_boxes()
        if violated and not progress.failing:
            progress.margin *= 2
        if unproved > violated:
            progress.effort = min(1.0, 1.4 * progress.effort)
            if not progress.tightening:
                progress.rate = max(progress.rate, 0.001)  # a tiny violation had made it tiny
            progress.tightening = 2 * progress.tightening or max(3 * distance, 2 * progress.rate)

    def _check(self, check: Check, weights: list[Tensor], effort: float, most_boxes: int) -> Rank:
        rank, checked = check(weights, effort)
        for own, prover in zip(self.losses, checked.verifier.provers):
            own.learn(prover, most_boxes)
        return rank
