"""Branching on ReLUs, for a region with too many inputs to bisect.

A subproblem is one clause of the condition, and a side for each of some ReLUs. The clause holds if
one of its atoms does. That is so wherever a weighted sum of the atoms is negative, for any weights
that are not, so the optimiser chooses those too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..bounds.backward import relax
from ..bounds.graph import Graph
from ..bounds.precision import full_precision
from ..properties.conditions import Conditions
from ..properties.rounding import FLOOR, gamma
from .dual import Dual, Pending, Point
from .frontier import Subproblems
from .kind import Branched
from .slopes import Objective, Stop, optimise, tightly_relaxed

ROOT_STEPS, ROOT_RATE = 30, 0.5
CHILD_STEPS, CHILD_RATE = 5, 0.35

CANDIDATES = 3
"""Of the neurons that loosen a bound most, this many are tried before one is split."""

MOST_VALUES = 2**25
"""In the open subproblems of one region: 128 MB. The store that holds them may be twice that."""

BATCH_WORK = 2**28
"""The multiply-adds of one pass over a batch of children."""


@dataclass(frozen=True)
class Slots(Subproblems):
    """Subproblems whose points stand in a store, so that sorting them moves little."""

    region: Tensor
    clause: Tensor
    slot: Tensor
    bound: Tensor


class NeuronTree:
    """The `Tree` of one region. Its first round optimises the slopes, and its second the hidden
    ranges too. Each later one splits a ReLU in each of the chosen subproblems.

    Attributes:
        work: The multiply-adds so far, by count.
        batch: How many subproblems to split in a round.
        rounding: About how much the sound pass adds to the optimiser's value.
    """

    def __init__(
        self, graph: Graph, region: Tensor, lower: Tensor, upper: Tensor, conditions: Conditions
    ) -> None:
        """`region` is `[1]`, with its box `[1, inputs]` and its conditions."""
        self.graph, self.box, self.conditions = graph, (lower, upper), conditions
        outputs, (clauses, atoms) = graph.sizes[-1], conditions.limit.shape[1:]
        self.on_outputs = conditions.on_outputs(outputs).matrix(outputs).view(clauses, atoms, -1)
        direct, self.on_inputs = conditions.on_inputs(outputs), None
        if direct.weight.any():
            self.on_inputs = direct.matrix(lower.shape[1]).view(clauses, atoms, -1)
        every = torch.arange(clauses, device=region.device)
        unknown = torch.full_like(conditions.limit[0, :, 0], torch.inf)
        self.open = Slots(region.expand(clauses), every, every, unknown)
        self.most = self.batch = clauses
        self.rounds = self._done = 0
        self.dual: Dual | None = None
        self.rounding = 0.0

    @property
    def work(self) -> int:
        return self._done + (0 if self.dual is None else self.dual.work)

    def branch(self, chosen: Slots, stop: Stop) -> Branched:  # type: ignore[override]
        self.rounds += 1
        with full_precision(chosen.bound.device):
            if self.rounds <= 2:
                return self._root(chosen, stop)
            parents = Point(*(part[chosen.slot] for part in self.store))
            neuron, side, can_split = self._choice(chosen.clause, parents)
            children = _split(
                Point(*(part.repeat(2, 1) for part in parents)), neuron.repeat(2), side
            )
            # With no ReLU left to split, only the optimiser can close a subproblem.
            steps = CHILD_STEPS if can_split.all() else 10 * CHILD_STEPS
            both, can_split = chosen + chosen, can_split.repeat(2)
            return self._bounded(both, children, steps, CHILD_RATE, stop, can_split)

    def _root(self, chosen: Slots, stop: Stop) -> Branched:
        if self.rounds == 1:
            relaxed, self._done = relax(self.graph, *self.box, rounding=True), 0
        else:
            relaxed, work = tightly_relaxed(self.graph, *self.box, stop)
            self._done = self.work + work
        self.dual = dual = Dual(relaxed)
        start = dual.start(len(chosen), self.on_outputs.shape[1])
        start = Point(*(part.expand(len(chosen), -1) for part in start))
        self.store = Point(*(part[:0] for part in start))
        self.open = self.open[:0]
        found = self._bounded(chosen, start, ROOT_STEPS, ROOT_RATE, stop, chosen.clause >= 0)
        if self.rounds == 2:
            width = sum(part.shape[1] for part in start)
            self.most = max(len(chosen), MOST_VALUES // width // 2)
            self.batch = max(4, min(256, BATCH_WORK // max(1, dual.row_work), self.most // 4))
        return found

    def _bounded(
        self, given: Slots, point: Point, steps: int, rate: float, stop: Stop, can_split: Tensor
    ) -> Branched:
        """Those that one sound pass does not close, at their optimised points."""
        assert self.dual is not None
        objective = self._objective(given.clause)
        best = optimise(self.dual, objective, point, steps, rate, stop, -2 * self.rounding)
        bound = self._sound(given.clause, best.point)
        self.rounding = float((bound - best.value).nan_to_num(0, 0, 0).median().clamp(min=0))
        left = (~(bound < 0)).nonzero()[:, 0]
        slot = self._stored(Point(*(part[left] for part in best.point)))
        bound = bound.minimum(given.bound).where(can_split, -torch.inf)
        worst = left[bound[left].topk(min(16, len(left))).indices]
        children = Slots(given.region[left], given.clause[left], slot, bound[left])
        return Branched(children, given.region[worst], best.corner[worst])  # type: ignore[arg-type]

    def _objective(self, clause: Tensor) -> Objective:
        limit, last = self.conditions.limit[0, clause], len(self.graph.operators)
        matrices = {last: self.on_outputs[clause]}
        if self.on_inputs is not None:
            matrices[0] = self.on_inputs[clause]

        def rows(weights: Tensor) -> Pending:
            return {node: (weights[..., None] * own).sum(1) for node, own in matrices.items()}

        def atoms(values: list[Tensor]) -> Tensor:
            return sum(((m * values[node][:, None]).sum(2) for node, m in matrices.items()), -limit)

        return Objective(rows, atoms)

    def _sound(self, clause: Tensor, point: Point) -> Tensor:
        """Negative only if some atom passes the check of `Conditions` at each input.

        The sum of the atoms is its value at the centres plus its rise. Mixing the rows, and their
        products with the centres, round on terms of at most `scale`, which also carries the margin.
        """
        assert self.dual is not None
        conditions, ranges, weights = (
            self.conditions,
            self.dual.relaxed.ranges,
            point.mix.softmax(1),
        )
        objective, scale = self._objective(clause), conditions.limit[0, clause].abs()
        for known, matrix in ((ranges[-1], self.on_outputs), (ranges[0], self.on_inputs)):
            if matrix is not None:
                scale = scale + (matrix[clause].abs() * known.size).sum(2)
        ulps = gamma(2 * weights.shape[1] + conditions.terms + self.graph.most_readers + 8)
        allowance = (conditions.relative_margin + ulps) * scale + FLOOR * (1 + scale)
        at_centres = objective.atoms([known.centre for known in ranges]) + allowance
        rise = self.dual.bound(objective.rows(weights), point)
        total = (weights * at_centres).sum(1) + rise + gamma(2) * rise.abs() + FLOOR
        return total.where(total.isfinite(), torch.inf)

    def _choice(self, clause: Tensor, point: Point) -> tuple[Tensor, Tensor, Tensor]:
        """For each subproblem: a neuron, both its sides, and whether it can be split at all."""
        assert self.dual is not None
        dual, count = self.dual, len(clause)
        if not dual.count:
            return clause * 0, point.mix.new_zeros(2 * count), clause < 0
        found = dual.evaluate(self._objective(clause).rows(point.mix.softmax(1)), point)
        a, depth, height = found.weights, (-point.lower).relu(), point.upper.relu()
        is_free = (depth > 0) & (height > 0)
        # What the upper line's intercept adds to the bound; and where none does, the widest gap.
        score = (a.relu() + 1e-6 * a.abs() + 1e-12) * depth * height / (depth + height)
        tried = score.nan_to_num(0, 0).where(is_free, -1).topk(min(CANDIDATES, dual.count)).indices
        tried = tried.where(is_free.gather(1, tried), tried[:, :1]).T.flatten()
        rows = torch.arange(count, device=clause.device).repeat(len(tried) // count)
        size = 2 * a[rows, tried].abs().maximum(a.abs().mean(1)[rows]).nan_to_num(1, 1) + FLOOR
        both = rows.repeat(2)
        trial = _split(Point(*(p[both] for p in point)), tried.repeat(2), torch.cat([size, -size]))
        values = optimise(dual, self._objective(clause[both]), trial, 0, 0.0, bool).value
        best = values.view(2, -1, count).sum(0).argmin(0) * count + rows[:count]
        return tried[best], torch.cat([size[best], -size[best]]), is_free.any(1)

    def _stored(self, point: Point) -> Tensor:
        """Put the points into slots that no open subproblem has."""
        needed, capacity = len(point.mix) + len(self.open), len(self.store.mix)
        if needed > capacity:
            more = max(needed, min(2 * capacity, 2 * self.most + 3 * self.batch)) - capacity
            self.store = Point(*(torch.cat([p, p.new_empty(more, p.shape[1])]) for p in self.store))
        is_free = torch.ones_like(self.store.mix[:, 0], dtype=torch.bool)
        slot = is_free.index_fill(0, self.open.slot, False).nonzero()[: len(point.mix), 0]
        for stored, part in zip(self.store, point):
            stored[slot] = part
        return slot


def _split(point: Point, neuron: Tensor, side: Tensor) -> Point:
    """Cut each row's neuron at 0. The two sides of one cut leave no input out."""
    if not point.lower.shape[1]:
        return point
    is_it = torch.arange(point.lower.shape[1], device=neuron.device) == neuron[:, None]
    is_on = (side > 0)[:, None]
    return point._replace(
        lower=point.lower.clamp(min=0).where(is_it & is_on, point.lower),
        upper=point.upper.clamp(max=0).where(is_it & ~is_on, point.upper),
        side=side[:, None].where(is_it, point.side),
    )
