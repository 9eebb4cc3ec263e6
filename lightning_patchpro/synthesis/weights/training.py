"""A repair of the weights while it trains.

The loss is the distance from the old outputs, plus a penalty on what fails and on what resists. The
penalty's weight rises while something fails and falls while nothing does, so the weights stay near
the edge of what the properties allow. Each round ends with a check from nothing, and the best
weights that were checked are the result.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ...base.digest import digest
from ...base.frozen import device_of, freeze
from ...bounds.precision import full_precision
from ...serving.sources import read_properties
from ...serving.storage.folder import FORMAT_VERSION, check_version
from ...terminal import Bar
from ...verification.certificate import Certificate
from ...verification.checks import Checks
from ...verification.search import batch_size
from ..checking import checks_for
from ..fitting import base_for
from ..options import Schedule
from ..ranks import Ranks
from .changes import whitened
from .distance import DECISIONS, Change, Distance, read_data
from .objective import Objective
from .trainable import Trainable, refuse_shared_memory
from .verdict import certificate_of, refuse_the_unprovable, spend

STEPS = 10
"""In an epoch."""

GAIN = 0.9
"""Once all is proved, weights are worth a check if they leave at most this share of the
distance."""

PATIENCE = 3
"""Once all is proved, training ends after this many rounds in a row with no gain."""

Rank = tuple[int, int, float]
"""How many properties are unproved, how many are violated, and the distance. Lower is better."""


@dataclass
class Progress:
    """
    Attributes:
        rate: About how many units a step moves the outputs on the data.
        penalty, tightening: The weights in the loss of what fails, and of what resists.
        margin: How many units of room training asks for. It grows when a check finds a violation
            that the search had missed.
        effort: The share of the longest check that a round may spend.
        failing, at_first: How far the properties are from holding: now, and before training.
        idle: Rounds since the last gain.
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


class Result(NamedTuple):
    model: nn.Module
    certificate: Certificate
    change: Change


class WeightTraining(nn.Module):
    """All that can be refused is, as it is made. Its parameters are the changes of the weights."""

    def __init__(
        self,
        model: nn.Module,
        properties: Any,
        data: Any,
        layers: str | Sequence[str] | None = None,
        decision: str | None = None,
    ) -> None:
        super().__init__()
        if decision not in DECISIONS:
            raise ValueError(f'decision must be "argmax", "argmin" or None, but got {decision!r}.')
        listed, rows = read_properties(properties, monotone=True), read_data(data)
        trainable = Trainable(freeze(model), layers)
        refuse_shared_memory(model)
        base = base_for(trainable.model, listed, None, None, tuple(rows.shape[1:]))
        checks = checks_for(base, listed)
        refuse_the_unprovable(base, checks)
        inputs = base.flatten(rows).to(device_of(base.model))
        self.distance = Distance(base, inputs, decision)
        samples = inputs[torch.arange(8, device=inputs.device) * len(inputs) // 8]
        self.objective = Objective(
            base, checks, trainable, samples.view(-1, *base.input_shape), self.distance.unit
        )
        self.changes = whitened(trainable.values(), self.objective.network, self.distance)
        self.progress, self.ranks = Progress(), Ranks()
        self.best = trainable.values()
        self.best_rank: Rank = (len(checks.is_slope) + 1, 0, math.inf)
        self.identity = [base.fingerprint, _digest_of(checks), trainable.names, decision]
        self._result: Result | None = None

    def weights(self) -> list[Tensor]:
        with full_precision(self.distance.unit.device):
            values = self.objective.trainable.values()
            return [change(value) for change, value in zip(self.changes, values)]

    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), betas=(0.9, 0.95), eps=1e-12)

    def prepare_step(self, optimizer: torch.optim.Optimizer, schedule: Schedule) -> None:
        """The rate falls within each round, so that the weights are at rest when they are
        checked."""
        progress, count = self.progress, sum(step.numel() for step in self.parameters())
        done = (
            progress.epoch + (progress.steps - 1) % STEPS / STEPS
        ) / schedule.epochs_per_iteration
        optimizer.param_groups[0]["lr"] = progress.rate * (1.02 - min(done, 1)) / math.sqrt(count)
        for step in self.parameters():
            if step.grad is not None:  # a bound that overflowed has no gradient to give
                step.grad.nan_to_num_(0, 0, 0)

    def loss(self) -> tuple[Tensor, Tensor, Tensor]:
        """The loss of one step; and the new and old outputs of rows that are drawn evenly."""
        progress, objective, weights = self.progress, self.objective, self.weights()
        progress.steps += 1
        seed, graph = progress.steps * self.ranks.size + self.ranks.rank, objective.graph(weights)
        network = objective.network(weights) if graph is None else graph
        inputs, before, weight, even = self.distance.batch(batch_size(objective.base.inputs), seed)
        with full_precision(inputs.device):
            after = network(inputs)
            loss = (self.distance(after, before) * weight).mean()
            loss = loss + progress.penalty * objective.failing(
                network, graph, progress.margin, seed
            )
            loss = loss + progress.tightening * objective.looseness(graph, seed)
        unused = sum(step.sum() for step in self.parameters()) * 0  # DDP waits for them all
        return loss / progress.rate + unused, after.detach()[:even], before[:even]

    def begin(self, ranks: Ranks) -> None:
        """A network that already holds needs no training."""
        self.ranks, progress = ranks, self.progress
        if not progress.started and ranks.rank == 0:
            unproved, violated, _ = self._check(self.objective.trainable.values(), 1.0, 800)
            progress.tightening = 2 * progress.rate * (unproved > violated)
            progress.started, progress.finished = True, self.best_rank[0] == 0
            if not progress.finished:
                self._fails()
                self._calibrate()
        self._agree()

    def refine(self, schedule: Schedule) -> bool:
        """Close one epoch, and say whether training is over. One rank decides for all."""
        progress = self.progress
        if self.ranks.rank == 0 and not progress.finished:
            penalty = progress.penalty * (1.4 if self._fails() else 0.8)
            progress.penalty = min(max(penalty, 0.1 * progress.rate**2), 1e6)
            progress.epoch += 1
            if progress.epoch >= schedule.epochs_per_iteration:
                self._close_round(schedule)
        self._agree()
        return self.progress.finished

    def conclude(self) -> Result:
        """If something other than the schedule ended training, the last weights get a check too."""
        if self.ranks.rank == 0 and self.progress.steps and not self.progress.finished:
            self._check(self._candidate(), 1.0, 0)
        self._agree()
        return self.result()

    def result(self) -> Result:
        """Weights that come from a checkpoint, or from another process, are checked again here."""
        if self._result is None:
            self._result = self._judged(self.best, 1.5)[0]
        return self._result

    def show(self, bar: Bar) -> None:
        total = len(self.objective.is_slope)
        note = f"iteration {self.progress.iteration + 1}"
        bar.show("properties proved", max(0, total - self.best_rank[0]), total, note)

    def _calibrate(self) -> None:
        """One Newton step to no failure tells how long steps should be, and the penalty's weight.
        A bound on a derivative is far from linear, and needs longer steps than that."""
        progress, objective = self.progress, self.objective
        with torch.enable_grad():
            weights = self.weights()
            network, graph = objective.network(weights), objective.graph(weights)
            failing = objective.failing(network, graph, progress.margin, 0)
            steps = list(self.parameters())
            gradients = torch.autograd.grad(
                failing + 0 * steps[0].sum(), steps, materialize_grads=True
            )
        slope = math.hypot(*(float(part.detach().nan_to_num(0, 0, 0).norm()) for part in gradients))
        if slope > 0 and (length := float(failing.detach()) / slope) > 0:
            progress.rate, progress.penalty = length / 2, 30 * length / slope
        if objective.slopes:
            progress.rate, progress.penalty = max(progress.rate, 0.25), max(progress.penalty, 0.03)
        progress.at_first = progress.failing

    def _fails(self) -> bool:
        """Whether anything fails, or comes within half the margin of it."""
        progress = self.progress
        with torch.no_grad():
            worst, dips = self.objective.refresh(self.weights(), progress.steps // STEPS)
        progress.failing = max(worst, 0) + dips
        return not (worst < -progress.margin / 2 and dips < 0.003 * progress.rate)

    def _candidate(self) -> list[Tensor]:
        with torch.no_grad():
            weights = self.weights()
        return self.objective.pruned(weights, [change.scale for change in self.changes])  # type: ignore[misc]

    def _close_round(self, schedule: Schedule) -> None:
        progress, was, weights = self.progress, self.best_rank, self._candidate()
        progress.epoch, progress.iteration = 0, progress.iteration + 1
        is_last = progress.iteration >= schedule.max_iterations
        if was[0] or self.distance.of(self.objective.network(weights)) < GAIN * was[2]:
            effort = 1.0 if is_last and was[0] else progress.effort
            self._adapt(self._check(weights, effort, schedule.max_splits))
        else:  # no nearer than proved weights, so they too have room to give
            self._adapt(was)
        has_gained = was[0] > 0 or self.best_rank < was
        progress.idle = 0 if has_gained else progress.idle + 1
        is_far = progress.failing > max(progress.at_first / 3, progress.margin)
        progress.rate *= 2 if is_far and progress.iteration <= 3 else 0.85 if was[0] else 0.75
        is_early = progress.iteration < 2 * PATIENCE  # steps are still long, and results noisy
        progress.finished = is_last or (progress.idle >= PATIENCE and not is_early)

    def _adapt(self, rank: Rank) -> None:
        progress, (unproved, violated, distance) = self.progress, rank
        if not unproved:
            progress.margin, progress.tightening = 0.7 * progress.margin, progress.tightening / 2
            if progress.tightening < distance and (buffer := self.objective.buffer):
                # The boxes would now take most of each step's time, and hardly steer it.
                progress.tightening, buffer.resisting = 0.0, buffer.resisting[:0]
        if violated and not progress.failing:
            progress.margin *= 2
        if unproved > violated:
            progress.effort = min(1.0, 1.4 * progress.effort)
            if not progress.tightening:
                progress.rate = max(progress.rate, 0.001)  # a tiny violation had made it tiny
            progress.tightening = 2 * progress.tightening or max(3 * distance, 2 * progress.rate)

    def _check(self, weights: list[Tensor], effort: float, most_boxes: int) -> Rank:
        result, rank, checks = self._judged(weights, effort)
        if rank < self.best_rank:
            self.best, self.best_rank, self._result = weights, rank, result
        if self.objective.buffer and checks.boxes is not None:
            self.objective.buffer.learn(checks.boxes, most_boxes)
        return rank

    @torch.inference_mode(False)
    def _judged(self, weights: list[Tensor], effort: float) -> tuple[Result, Rank, Checks]:
        model = self.objective.trainable.copy_with(weights)
        base, checks = self.objective.checks_of(model)
        spend(checks, effort)
        certificate, (distance, change) = certificate_of(checks), self.distance.change(base)
        rank = certificate.status.count("unproved"), len(certificate.counterexamples), distance
        return Result(model, certificate, change), rank, checks

    def _agree(self) -> None:
        if self.ranks.size > 1:
            state = self.ranks.gather(self.get_extra_state() if self.ranks.rank == 0 else None)[0]
            if self.ranks.rank:
                self.set_extra_state(state)

    def get_extra_state(self) -> dict[str, Any]:
        buffer = self.objective.buffer
        return {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "progress": asdict(self.progress),
            "best": [weight.cpu() for weight in self.best],
            "best_rank": list(self.best_rank),
            "evidence": [part.cpu() for part in buffer.state()] if buffer else [],
        }

    def set_extra_state(self, state: Any) -> None:
        check_version(state.get("format_version"), "The checkpoint")
        for what, ours, theirs in zip(
            ("model", "properties", "layers", "decision"), self.identity, state["identity"]
        ):
            if ours != theirs:
                raise ValueError(
                    f"The checkpoint was made with other arguments: check {what}. Pass the same "
                    "ones, or start anew."
                )
        self.progress, self.best_rank = Progress(**state["progress"]), tuple(state["best_rank"])
        self.best = [weight.to(self.distance.unit.device) for weight in state["best"]]
        self._result = None
        if self.objective.buffer:
            self.objective.buffer.restore(state["evidence"])

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        """Follow moves and ignore casts: the weights are float32 at any `Trainer` precision."""
        device = fn(self.distance.unit.new_empty(0)).device
        self.objective.to(device)
        self.best = [weight.to(device) for weight in self.best]
        return super()._apply(lambda tensor: tensor.to(device))


def _digest_of(checks: Checks) -> str:
    tensors = {} if checks.boxes is None else checks.boxes.regions.tensors()
    for k, one in enumerate(checks.slopes):
        slope = one.slope
        tensors[f"{k}, {slope.output}"] = torch.cat([slope.lower, slope.upper, slope.directions])
    return digest(tensors)


def solve(run: WeightTraining, schedule: Schedule, bar: Bar) -> Result:
    """A whole fit without a `Trainer`, for the command line."""
    run.begin(Ranks())
    optimizer = run.optimizer()
    while not run.progress.finished:
        run.show(bar)
        for _ in range(STEPS):
            optimizer.zero_grad()
            run.loss()[0].backward()
            run.prepare_step(optimizer, schedule)
            optimizer.step()
        run.refine(schedule)
    bar.close()
    return run.result()
