"""Finds new weights by solving for the least change that meets a few linearised atoms.

In the whitened steps s, the squared length is the K-FAC measure of the change on the data. With the
atoms' values v and gradients J at s, a step solves

    minimise |t - c|^2   subject to   v + J (t - s) <= 0.

Its dual is a non-negative least-squares problem in one multiplier per atom, and t = c - J' lambda.

For a last linear layer, the atoms are linear and the centre c is 0. That step is exact.

Elsewhere, a whole step leaves the range in which the linearisation and the metric hold, and ruins
the model. So a damped step asks for only a part of v, and c is s moved down the gradient of the
true distance. A bound on a region bends far more than an output does, and needs hundreds of steps.
Each of those takes one atom, the length of the others' violations, whose gradient costs a single
backward pass; and momentum.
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
from .atoms import ExampleAtoms, RegionAtoms, Values
from .changes import whiten, whiten_head
from .job import Job
from .lessons import Lessons
from .solver import STEPS, Check, Progress, Rank, Solver, Step

MOST_ATOMS, MOST_DENSE, MOST_VALUES = 2048, 192, 2**26
"""The atoms of an exact step and of a damped one, and the numbers in the latter's gradients."""

EXAMPLE_PARTS, REGION_PARTS, SHORTEST = 4, 100, 0.5
"""The first whole step, or that many units if that is longer, is cut into so many damped ones."""

MOMENTUM, DESCENT = 0.9, 0.1
"""The centre keeps this share of the last step, and goes that far along the distance's gradient."""

POLISH, REST = 0.6, 0.2
"""Once all regions are met, steps go on for this share of their number, and shorten to that."""

EFFORT = 1 / 8
"""Of its checks."""

STALL = 12
"""Training ends after this many epochs in a row with no gain on what fails; or a sixth as many,
with no regions."""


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
    """The change is measured from the old weights, or from where the lessons ended."""

    def __init__(self, job: Job, changes: nn.ModuleList, progress: Progress) -> None:
        super().__init__(job, changes, progress)
        self.is_head, self.lessons = is_head(job), Lessons(job) if progress.lessons else None
        self.examples = ExampleAtoms(job) if job.example_kind else None
        self.regions = RegionAtoms(job) if job.condition_kind else None
        self.groups: list[Any] = [one for one in (self.examples, self.regions) if one is not None]
        self._values: Values | None = None
        self._shown: Step | None = None
        self.velocity = [
            torch.zeros_like(change.step) for change in self.changes if not self.is_head
        ]

    def distance(self, weights: list[Tensor]) -> float:
        pairs = zip(weights, self.job.trainable.values())
        return sum(float((new - old).square().sum()) for new, old in pairs)

    def begin(self, check: Check) -> bool:
        original = self.job.trainable.values()
        if self.examples is not None:
            with torch.no_grad():
                is_wrong = (self.examples.values(original).excess > 0).any()
            if is_wrong:  # which spares a check
                self.examples.estimate_needed()
                return False
        return not self._check(check, original, EFFORT).unproved

    def weights(self) -> list[Tensor]:
        if self.progress.solved or not self.job.generalizes:
            return super().weights()
        return [
            change.learnt(old) for change, old in zip(self.changes, self.job.trainable.values())
        ]

    def rate(self, schedule: Schedule) -> float:
        return self.progress.rate

    def step(self, seed: int) -> Step:
        progress = self.progress
        if progress.lessons and self.lessons is not None:
            return self.lessons.step(self.weights(), progress, seed)
        progress.rate = 0.0
        with full_precision(self.job.target.device), torch.no_grad():
            is_polishing = progress.solved < progress.polish_until
            if _shortfall(values := self._present()) or is_polishing:
                if not progress.solved:
                    self._whiten()
                progress.solved, self._shown = progress.solved + 1, None
                if self.is_head:
                    self._exact_step()
                elif is_polishing or (
                    self.regions and (values.excess[-self._sizes[-1] :] > 0).any()
                ):
                    self._shown = self._region_step(seed)
                else:
                    self._example_step(seed)
            if self._shown is None:
                features, before, _, even = self.job.distance.batch(16, seed)
                after = features[:even].map(self.job.on_features(self.weights()), even)
                self._shown = Step(_shortfall(self._present()), after, before[:even])
        return self._shown

    def end_epoch(self, schedule: Schedule, check: Check, best: Callable[[], Rank]) -> None:
        progress = self.progress
        if progress.lessons:
            return
        self._values, progress.epoch = None, progress.epoch + 1
        with full_precision(self.job.target.device):
            failing = float(_shortfall(self._present()))
        is_out = progress.epoch >= schedule.max_iterations * schedule.epochs_per_iteration
        progress.iteration = progress.epoch // schedule.epochs_per_iteration
        if self.regions and not (failing or progress.polish_until or self.job.generalizes):
            left = (
                schedule.max_iterations * schedule.epochs_per_iteration - progress.epoch
            ) * STEPS
            progress.polish_until = progress.solved + min(int(POLISH * progress.solved), left // 3)
        if progress.solved < progress.polish_until and not is_out:
            progress.failing = 0.0
            return
        has_gained = failing < 0.99 * progress.failing or not (failing and progress.failing)
        progress.idle = 0 if has_gained else progress.idle + 1
        progress.failing = failing if has_gained else progress.failing
        progress.descent = max(progress.descent * (1 if has_gained else 0.9), 0.25)
        if (
            is_last := is_out or progress.idle >= (STALL if self.regions else STALL / 6)
        ) or not failing:
            progress.checked_at = progress.steps
            rank = self._check(check, self.candidate(), EFFORT)
            is_stuck = not _shortfall(self._present())  # the check asks for nothing new
            progress.finished = is_last or is_stuck or not rank.unproved

    def state(self) -> list[Tensor]:
        needed = [] if self.examples is None else [self.examples.needed]
        return [*needed, *([] if self.regions is None else [self.regions.trust]), *self.velocity]

    def restore(self, state: list[Tensor]) -> None:
        parts = [part.to(self.job.target.device) for part in state]
        if self.examples is not None:
            self.examples.needed, self.examples.features = parts.pop(0), self.job.examples
        if self.regions is not None:
            self.regions.trust, self.regions.relaxed = parts.pop(0), {}
            self.regions.spared = self.regions.spared.to(self.regions.trust)
        self.velocity, self._values, self._shown = parts, None, None

    def _check(self, check: Check, weights: list[Tensor], effort: float) -> Rank:
        rank, checked = check(weights, effort)
        for prover in checked.verifier.provers:
            if isinstance(prover, ByRunning) and self.examples is not None:
                # A lead that falls short in some delivery is asked for again, on top.
                needed = prover.needed + (prover.best_lead - prover.lead)
                self.examples.needed = self.examples.needed.maximum(
                    1.2 * needed.nan_to_num(0, 0, 0).to(self.examples.needed)
                )
        if self.regions is not None and self.progress.steps:
            places = self.job.specification.places[: len(self.regions.trust)]
            self.regions.trust *= checked.certificate.proved[places].to(self.regions.trust)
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

    def _whiten(self) -> None:
        job, weights = self.job, self.candidate()
        if self.is_head:
            whiten_head(self.changes, weights, job.distance)
        else:
            whiten(self.changes, weights, job.on_features, job.distance, job.tail.work)

    def _exact_step(self) -> None:
        """The gradient of an atom is an outer product, so their Gram matrix is a product of two."""
        assert self.examples is not None
        excess, room = self._present()
        near = ((excess > -2 * room) & excess.isfinite()).nonzero()[:, 0]
        atoms = near[(excess[near] + room[near]).topk(min(len(near), MOST_ATOMS)).indices]
        if not len(atoms):
            return
        with torch.enable_grad():
            by_output, features = self.examples.outer_gradients(self.weights(), atoms)
        inputs = (features, torch.ones_like(features[:, :1]))  # of the weight, and of the bias
        pulled = [c.pull_outer(by_output, own) for c, own in zip(self.changes, inputs)]
        # Atoms that were left out may come back, without end. A centre at s then breaks the cycle.
        share = float(len(atoms) == len(near) and self.progress.solved <= 20)
        gram, wanted = excess.new_zeros(()), excess[atoms] + room[atoms]
        for change, (rows, columns) in zip(self.changes, pulled):
            gram = gram + (rows @ rows.T) * (columns @ columns.T)
            wanted = wanted - share * ((rows @ change.step) * columns).sum(1)
        factors = _multipliers(gram, wanted)
        for change, (rows, columns) in zip(self.changes, pulled):
            change.step.mul_(1 - share).sub_((rows.T * factors) @ columns)
        self._values = None

    def _example_step(self, seed: int) -> None:
        """Its length halves when what fails grows, and else grows a little."""
        assert self.examples is not None
        progress, steps = self.progress, [change.step for change in self.changes]
        was, (excess, room) = _shortfall(self._present()), self._present()
        short = (excess + room)[: self._sizes[0]].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        most = max(16, min(MOST_DENSE, MOST_VALUES // sum(step.numel() for step in steps)))
        top = short.topk(min(most, len(short)))
        atoms = top.indices[top.values > -(short.max() / 2 + 2 * room.max())].sort().values
        if not len(atoms):
            return
        with torch.enable_grad():
            weights = [weight.requires_grad_() for weight in self.candidate()]
            gradients = self.examples.gradients(weights, atoms)
            downhill = self._downhill(self.weights(), seed)[0] if not self.job.generalizes else 0
        normals = torch.cat([c.pull(gradients.pop(0)) for c in self.changes], 1)
        gram, wanted = normals @ normals.T, short[atoms]
        whole = float((_multipliers(gram, wanted) @ normals).norm())
        progress.reach = progress.reach or max(whole, SHORTEST) / EXAMPLE_PARTS
        move = torch.zeros_like(normals[0]) + downhill
        move *= min(DESCENT, min(whole, progress.reach) / 4 / max(float(move.norm()), 1e-30))
        wanted = wanted.minimum(wanted * progress.reach / max(whole, 1e-30)).where(
            wanted > 0, wanted
        )
        self._take(move - _multipliers(gram, wanted + normals @ move) @ normals)
        self._values = None
        progress.reach *= 1.1 if _shortfall(self._present()) < was else 0.5

    def _region_step(self, seed: int) -> Step:
        progress, (excess, room) = self.progress, self._present()
        steps, short = [change.step for change in self.changes], []
        with torch.enable_grad():
            weights = self.weights()
            for group, known, aim in zip(
                self.groups, *(t.split(self._sizes) for t in (excess, room))
            ):
                if (known + aim > 0).any():
                    atoms, fresh = group.worst(weights, known + aim)
                    known[atoms] = fresh.detach().nan_to_num(torch.inf, torch.inf, -torch.inf)
                    short.append((fresh + aim[atoms]).nan_to_num(0, 0, 0).relu())
            atom = torch.cat([sum(step.sum() for step in steps)[None] * 0, *short]).norm()  # type: ignore[index]
            found = torch.autograd.grad(atom, steps, retain_graph=True, materialize_grads=True)
            normal, (downhill, after, before) = _flat(found), self._downhill(weights, seed)
        slope, pull = (max(float(part.norm()), 1e-30) for part in (normal, downhill))
        whole = float(atom.detach()) / slope
        progress.length = length = progress.length or max(whole, SHORTEST) / REGION_PARTS
        is_near = whole < length and progress.solved >= progress.polish_until
        share = 0.0 if self.job.generalizes or is_near else progress.descent
        if progress.polish_until:  # steps shorten, so that the weights come to rest
            length *= min(
                1, max(REST, (1 + 1 / POLISH) * (1 - progress.solved / progress.polish_until))
            )
        descent = share * min(DESCENT, length / pull) * downhill
        move = MOMENTUM * _flat(self.velocity) + descent - min(whole, length) / slope * normal
        self._take(move)
        return Step(atom.detach(), after, before)

    def _downhill(self, weights: list[Tensor], seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """Against the distance's gradient in the steps; and some new and old outputs."""
        distance, steps = self.job.distance, [change.step for change in self.changes]
        rows = max(16, min(256, distance.size, 2**31 // max(1, self.job.tail.work)))
        features, before, weight, even = distance.batch(rows, seed)
        after = features.map(self.job.on_features(weights), len(features))
        mean = (distance(after, before) * weight).mean()
        found = torch.autograd.grad(-mean, steps, materialize_grads=True)
        return _flat(found), after.detach()[:even], before[:even]

    def _take(self, move: Tensor) -> None:
        parts = move.nan_to_num(0, 0, 0).split([change.step.numel() for change in self.changes])
        for change, speed, own in zip(self.changes, self.velocity, parts):
            change.step += speed.copy_(own.view_as(speed))


def _flat(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts]).nan_to_num(0, 0, 0)


def _shortfall(values: Values) -> Tensor:
    """The length of what fails."""
    return values.excess.clamp(0, 1e18).norm()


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
