"""Finds new weights by solving for the least change that meets a few linearised atoms.

In the whitened steps s, the squared length is the K-FAC measure of the change on the data. With the
atoms' values v and gradients J at s, a step solves

    minimise |t - c|^2   subject to   v + J (t - s) <= -room.

Its dual is a non-negative least-squares problem in one multiplier per atom, and t = c - J' lambda.
The centre c is the origin for a last linear layer, where the atoms are linear and this is exact.
Elsewhere c lies between the origin and s, and moves toward s as the steps go on, which damps them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...bounds.precision import full_precision
from ...data.rows import tensors_of
from ...verification.examples import ByRunning
from ..options import Schedule
from .atoms import Dense, ExampleAtoms, Outer, RegionAtoms, Values
from .job import Job
from .lessons import Lessons
from .solver import Check, Progress, Rank, Solver, Step

MOST_ATOMS, MOST_VALUES = 2048, 2**27
"""In one step: the atoms, and the numbers in their dense gradients."""

PULL, PULL_DECAY = 0.3, 0.8
"""The first centre lies this share of the way from s to the origin, and each later one less."""

STALL = 3
"""Training ends after this many epochs in a row that take under a tenth off what fails."""


def is_head(job: Job) -> bool:
    """Whether all that may change is one linear layer, on features that are one vector a row."""
    cut, values, groups = job.tail.cut, job.trainable.values(), job.distance.data.features.groups
    if not isinstance(cut, nn.Linear) or job.condition_kind is not None:
        return False
    is_flat = all(
        [t.ndim for t in tensors_of(one)] == [2] for one in (*groups, *job.examples.groups)
    )
    is_alone = all(len(names) == 1 for names in job.trainable.names)
    own = [cut.weight, cut.bias][: len(values)]
    return is_flat and is_alone and list(map(id, values)) == list(map(id, own))


class LeastChange(Solver):
    """
    Attributes:
        origin: The steps from which the change is measured: zero, or where the lessons ended.
    """

    def __init__(self, job: Job, changes: nn.ModuleList, progress: Progress) -> None:
        super().__init__(job, changes, progress)
        self.is_head, self.lessons = is_head(job), Lessons(job) if progress.lessons else None
        self.examples = ExampleAtoms(job) if job.example_kind else None
        self.regions = RegionAtoms(job) if job.condition_kind else None
        self.groups: list[Any] = [one for one in (self.examples, self.regions) if one is not None]
        self.origin = [torch.zeros_like(change.step) for change in self.changes]
        self._values: Values | None = None
        self._shown: Step | None = None

    def distance(self, weights: list[Tensor]) -> float:
        pairs = zip(weights, self.job.trainable.values(), self.changes)
        return sum(
            float(((new - old).flatten() / c.scale.flatten()).square().sum())
            for new, old, c in pairs
        )

    def begin(self, check: Check) -> bool:
        original = self.job.trainable.values()
        if self.examples is not None:
            with torch.no_grad():
                is_wrong = (self.examples.values(original).excess > 0).any()
            if is_wrong:  # which spares a check
                self.examples.estimate_needed()
                return False
        return not self._check(check, original, self.progress.effort).unproved

    def rate(self, schedule: Schedule) -> float:
        return self.progress.rate

    def step(self, seed: int) -> Step:
        progress = self.progress
        if progress.lessons and self.lessons is not None:
            step, progress.rate, progress.lessons = self.lessons.step(
                self.weights(), progress, seed
            )
            self.origin = []
            return step
        progress.rate = 0.0
        self.origin = self.origin or [change.step.detach().clone() for change in self.changes]
        with full_precision(self.job.target.device), torch.no_grad():
            if self._advance() or self._shown is None:
                features, before, _, even = self.job.distance.batch(16, seed)
                after = features[:even].map(self.job.on_features(self.weights()), even)
                self._shown = Step(_shortfall(self._present()), after, before[:even])
        return self._shown

    def end_epoch(self, schedule: Schedule, check: Check, best: Callable[[], Rank]) -> None:
        progress = self.progress
        if progress.lessons:
            return
        self._values, progress.epoch = None, progress.epoch + 1
        with full_precision(self.job.target.device), torch.no_grad():
            failing = float(_shortfall(self._present()))
        progress.idle = progress.idle + 1 if failing >= 0.9 * progress.failing > 0 else 0
        progress.failing = failing
        progress.iteration += progress.epoch % schedule.epochs_per_iteration == 0 or not failing
        is_last = progress.idle >= STALL or progress.iteration >= schedule.max_iterations
        if is_last or not failing:
            progress.checked_at = progress.steps
            rank = self._check(check, self.candidate(), 1.0 if is_last else progress.effort)
            is_stuck = not _shortfall(self._present())  # the check asks for nothing new
            progress.finished = is_last or is_stuck or not rank.unproved

    def state(self) -> list[Tensor]:
        return [*([self.examples.needed] if self.examples else []), *self.origin]

    def restore(self, state: list[Tensor]) -> None:
        parts = [part.to(self.job.target.device) for part in state]
        if self.examples is not None:
            self.examples.needed, self.examples.features = parts.pop(0), self.job.examples
        if self.regions is not None:
            self.regions.forget()
        self.origin, self._values, self._shown = parts, None, None

    def _check(self, check: Check, weights: list[Tensor], effort: float) -> Rank:
        rank, checked = check(weights, effort)
        for prover in checked.verifier.provers:
            if isinstance(prover, ByRunning) and self.examples is not None:
                # A lead that falls short in some delivery is asked for again, on top.
                needed = prover.needed + (prover.best_lead - prover.lead)
                self.examples.needed = self.examples.needed.maximum(
                    1.2 * needed.nan_to_num(0, 0, 0).to(self.examples.needed)
                )
        self._values = None
        return rank

    @torch.no_grad()
    def _present(self) -> Values:
        if self._values is None:
            weights = self.weights()
            parts = [group.values(weights) for group in self.groups]
            self._sizes = [len(part.excess) for part in parts]
            excess, room = map(torch.cat, zip(*parts))
            self._values = Values(excess.nan_to_num(torch.inf, torch.inf, -torch.inf), room)
        return self._values

    def _advance(self) -> bool:
        """One step, unless all is met. Returns whether the weights have moved."""
        excess, room = values = self._present()
        if not _shortfall(values):
            return False
        steps = [change.step for change in self.changes]
        size = 1 if self.is_head else sum(step.numel() for step in steps)
        near = ((excess > -2 * room) & excess.isfinite()).nonzero()[:, 0]
        most = min(len(near), MOST_ATOMS, max(16, MOST_VALUES // size))
        if not most:
            return False
        atoms = near[(excess[near] + room[near]).topk(most).indices].sort().values
        blocks = self._gradients(atoms)
        pull = PULL * PULL_DECAY**self.progress.solved
        if self.is_head and most == len(near) and self.progress.solved < 20:
            pull = 1.0
        back = [pull * (origin - step) for origin, step in zip(self.origin, steps)]
        wanted = excess[atoms] + room[atoms] + sum(b.times(move) for b, move in zip(blocks, back))
        factors = _multipliers(sum(block.gram() for block in blocks), wanted)  # type: ignore[arg-type]
        moves = [move - b.combined(factors).view_as(move) for b, move in zip(blocks, back)]
        self.progress.solved += 1
        self._move(steps, moves, float(_shortfall(values, aimed=True)), backtracks=pull < 1)
        return True

    def _move(
        self, steps: Sequence[Tensor], moves: list[Tensor], was: float, backtracks: bool
    ) -> None:
        """The longest of four halvings that leaves less to do; or else the shortest."""
        start = [step.clone() for step in steps]
        for halvings in range(4):
            for step, first, move in zip(steps, start, moves):
                step.copy_(first + move.nan_to_num(0, 0, 0) / 2**halvings)
            self._values = None
            if not backtracks or _shortfall(self._present(), aimed=True) < was:
                return

    @torch.enable_grad()
    def _gradients(self, atoms: Tensor) -> list[Dense | Outer]:
        weights = [weight.detach().requires_grad_() for weight in self.candidate()]
        if self.is_head:
            assert self.examples is not None
            rows, columns = self.examples.outer_gradients(weights, atoms)
            bias = [Dense(change.pull(rows)) for change in self.changes[1:]]
            return [Outer(*self.changes[0].pull_outer(rows, columns)), *bias]
        parts, first = [], 0
        for group, size in zip(self.groups, self._sizes):
            own, first = atoms[(atoms >= first) & (atoms < first + size)] - first, first + size
            parts += [group.gradients(weights, own)] if len(own) else []
        return [Dense(change.pull(torch.cat(own))) for change, *own in zip(self.changes, *parts)]


def _shortfall(values: Values, *, aimed: bool = False) -> Tensor:
    """The length of what fails; or of what falls short of its aim."""
    return (values.excess + values.room * aimed).clamp(0, 1e18).norm()


def _multipliers(gram: Tensor, wanted: Tensor) -> Tensor:
    """`lambda >= 0` that minimises `lambda' gram lambda / 2 - lambda' wanted`. A small ridge keeps
    it finite where the atoms contradict each other."""
    from scipy.optimize import nnls

    matrix, given = gram.cpu().double(), wanted.cpu().double()
    length = matrix.diagonal().sqrt()
    is_fixed = ~(length > 1e-6 * length.max())  # an atom that no weight moves
    length = length.where(~is_fixed, math.inf)
    matrix = (matrix / length / length[:, None]).nan_to_num(0, 0, 0)
    for ridge in (1e-5, 1e-3, 1.0):
        root, failed = torch.linalg.cholesky_ex(matrix + ridge * torch.eye(len(matrix)).to(matrix))
        if not failed:
            break
    side = torch.linalg.solve_triangular(root, (given / length)[:, None], upper=False)[:, 0]
    found = nnls(root.T.numpy(), side.nan_to_num(0, 0, 0).numpy(), maxiter=30 * len(side))[0]
    return (torch.from_numpy(found) / length).float().to(wanted.device)
