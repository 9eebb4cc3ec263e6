"""Ranges: a clamp, which is its own anchor. Also the intervals that other kinds project on."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ...properties.inequalities import Inequality
from ...properties.overlaps import Overlaps
from ...properties.rounding import FLOOR, unit
from ...properties.table import ConditionTable
from ..check import RightSide
from ..groups import Face, GatedClause
from ..sums import padded
from .base import FAR, ConstraintKind, Guarantee, Problem

NUDGE = 2.0**-20
"""Landing inside goes this share of the move further, up to a move of 1, as a limit of zero has
no size to measure by."""

LANDING = 5.0
"""The ends of a clamp lie within this many rounding margins of their limits."""

Direction = tuple[tuple[int, float], ...]


class Side:
    """The tightest of some faces for each of several directions, as the most that it may be.

    Args:
        faces: For each direction, its faces' numbers and the factor that each has on it.
        to_the_end: Take off all that the check will, which for one output is known beforehand.
    """

    def __init__(
        self, problem: Problem, faces: Sequence[list[tuple[int, float]]], to_the_end: bool
    ) -> None:
        listed, u = problem.pattern.faces, unit(problem.dtype)
        index = padded([[k for k, _ in one] for one in faces], 0)
        self.longest, self.count = index.shape
        rows = [[*one, *[(0, 0.0)] * (self.longest - len(one))] for one in faces]
        entries = [row[depth] for depth in range(self.longest) for row in rows]

        def shrink(face: Face, factor: float) -> float:
            if face.least == 0 or not to_the_end:
                return 1.001 * u * (to_the_end and not face.closed)
            return max(face.terms[0][2], 0.0) / factor * 1.1 + 4 * u

        def least(face: Face) -> float:
            return 2 * max(face.least, 0.0) or torch.finfo(problem.dtype).tiny * (not face.closed)

        self.index, self.largest = index.flatten(), torch.finfo(problem.dtype).max
        self.is_empty = not any(faces)
        self.factor = problem.tensor([factor or 1.0 for _, factor in entries])
        self.shrink = problem.tensor(
            [factor and shrink(listed[k], factor) for k, factor in entries]
        )
        self.least = problem.tensor([factor and least(listed[k]) for k, factor in entries])
        self.is_plain = not (self.shrink.any() or self.least.any()) and bool(
            (self.factor == 1).all()
        )
        absent = torch.tensor([not factor for _, factor in entries], device="cpu")
        self.absent = absent if absent.any() else None

    def __call__(self, limit: Tensor, off: Tensor | None) -> Tensor:
        if self.is_empty:
            return self.factor.new_full((1, self.count), self.largest)
        ends = limit.index_select(1, self.index)
        if not self.is_plain:
            ends = (ends - self.least - ends.abs() * self.shrink) / self.factor
            ends = ends.clamp(-self.largest, self.largest)
        if self.absent is not None:
            ends = ends.where(~self.absent, self.largest)
        if off is not None:
            ends = ends.where(off.index_select(1, self.index) <= 0.0, self.largest)
        return ends if self.longest == 1 else ends.reshape(-1, self.longest, self.count).amin(1)


class Intervals:
    """The least and the most that each direction may be: two tensors `[rows or 1, directions]`.

    Args:
        faces: By direction, its faces' numbers and their factors on it, negative for a lower end.
    """

    def __init__(
        self, problem: Problem, faces: Sequence[list[tuple[int, float]]], to_the_end: bool = False
    ) -> None:
        self.sides = [
            Side(
                problem,
                [[(k, sign * f) for k, f in one if sign * f > 0] for one in faces],
                to_the_end,
            )
            for sign in (-1, 1)
        ]
        self.known = None
        if not problem.varies:
            self.known = self(problem.clauses.bound, None)

    def __call__(self, limit: Tensor, off: Tensor | None) -> tuple[Tensor, Tensor]:
        """`off [rows, faces]` leaves faces out."""
        if self.known is not None and off is None:
            return self.known
        return -self.sides[0](limit, off), self.sides[1](limit, off)


def by_direction(
    faces: Sequence[Face], numbers: Sequence[int]
) -> dict[Direction, list[tuple[int, float]]]:
    """Those faces, gathered by their weights up to a factor. The first weight of a direction is
    1."""
    found = defaultdict(list)
    for k in numbers:
        terms = [(place, weight) for place, weight, _ in faces[k].terms if weight]
        found[tuple((place, weight / terms[0][1]) for place, weight in terms)].append(
            (k, terms[0][1])
        )
    return found


def is_range(face: Face) -> bool:
    return len(face.terms) == 1 and face.peak is None and not face.is_curved


class Ranges(NamedTuple):
    """An output within `low` and `high` passes. One that must move lands on the inner ends, and
    `nudge` times its move further in."""

    low: Tensor
    high: Tensor
    inner_low: Tensor
    inner_high: Tensor
    nudge: Tensor | None

    def clamp(self, outputs: Tensor, finite: Tensor | None = None) -> Tensor:
        """`finite` stands for `outputs` where they must move, if they may hold a NaN."""
        start = outputs if finite is None else finite
        landed = start.clamp(self.inner_low, self.inner_high)
        if self.nudge is not None:
            landed = landed + ((landed - start).clamp(-1.0, 1.0) * self.nudge).detach()
        elif finite is None and self.inner_low is self.low and self.inner_high is self.high:
            return landed
        return outputs.where(outputs.clamp(self.low, self.high) == outputs, landed)


class Bounds:
    """The `Ranges` that the faces on one output leave."""

    def __init__(self, problem: Problem, numbers: Sequence[int]) -> None:
        faces, size = problem.pattern.faces, problem.pattern.size
        found = by_direction(faces, [k for k in numbers if is_range(faces[k])])
        lists = [found.get(((place, 1.0),), []) for place in range(size)]
        self.intervals, self.is_empty = Intervals(problem, lists, to_the_end=True), not found

        def is_inset(k: int) -> bool:
            face = faces[k]
            is_soft = k < problem.pattern.soft
            return (
                not face.is_equality
                and not is_soft
                and (problem.inside or (face.least == 0 and not face.closed))
            )

        insets = [
            [any(sign * f > 0 and is_inset(k) for k, f in one) for one in lists] for sign in (-1, 1)
        ]
        self.insets = problem.tensor(insets) if any(map(any, insets)) else None
        self.step, self.tiny = 4 * unit(problem.dtype), 2.0**26 * torch.finfo(problem.dtype).tiny
        self.known = None
        if self.intervals.known is not None:
            self.known = self.between(*self.intervals.known)

    def __call__(self, limit: Tensor, off: Tensor | None) -> Ranges:
        if self.known is not None and off is None:
            return self.known
        return self.between(*self.intervals(limit, off))

    def between(self, low: Tensor, high: Tensor) -> Ranges:
        low = low + 0.0  # a negated limit would be -0.0
        if self.insets is None:
            return Ranges(low, high, low, high, None)
        quarter = (high * 0.25 - low * 0.25).relu().detach()
        inner_low, inner_high = (
            end + (end.detach().abs() * self.step + self.tiny).minimum(quarter) * (sign * inset)
            for end, sign, inset in zip((low, high), (1.0, -1.0), self.insets)
        )
        nudge = quarter.clamp(0.0, NUDGE) * self.insets.amax(0)
        return Ranges(low, high, inner_low, inner_high, nudge)


class Range(ConstraintKind):
    """For groups of one output, with no OR."""

    clamps = True

    def __init__(self, problem: Problem) -> None:
        self.bounds = Bounds(problem, range(len(problem.pattern.faces)))
        self.has_one_gate = problem.has_one_gate
        self.is_exact = all(face.least == 0 and face.closed for face in problem.pattern.faces)

    @staticmethod
    def fits(problem: Problem) -> bool:
        pattern = problem.pattern
        return pattern.plain == len(pattern.clauses) and all(map(is_range, pattern.faces))

    def _ranges(self, rhs: RightSide) -> Ranges:
        return self.bounds(rhs.limit, None if self.has_one_gate else rhs.off)

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        return self._ranges(right_sides[0]).clamp(outputs.clamp(-FAR, FAR))

    def guarantee(
        self, clauses: Iterable[GatedClause], lower: Tensor, upper: Tensor
    ) -> Guarantee | None:
        """An exact limit is met by the very number that it compares with. So the clamp passes if
        each lower limit is at most each upper one: on the whole box, or because a clause lets its
        limit off where it is not."""
        if not self.is_exact:
            return None
        listed = list(clauses)
        sides = ([c for c in listed if c.atoms[0].outputs[0][1] == sign] for sign in (-1, 1))
        for first, second in product(*sides):
            weights: dict[int, float] = defaultdict(float)  # of the lower limit less the upper
            for k, weight, _ in first.atoms[0].inputs + second.atoms[0].inputs:
                weights[k] += weight
            bound = first.atoms[0].bound + second.atoms[0].bound
            crossed = {k: -weight for k, weight in weights.items() if weight}
            highest = sum(
                max(-w * float(end[k]) for end in (lower, upper)) for k, w in crossed.items()
            )
            if highest > bound and not any(
                _covers(a, crossed, -bound) for a in first.gate.atoms + second.gate.atoms
            ):
                return None
        return Guarantee()


def _covers(gate: Inequality, weights: dict[int, float], bound: float) -> bool:
    """Whether the gate opens wherever `sum(weight * x) < bound`."""
    return gate.is_exact and gate.bound >= bound and {k: w for k, w, _ in gate.inputs} == weights


def clamp_margin(
    table: ConditionTable, overlaps: Overlaps, included: Tensor, clamped: Tensor
) -> Tensor:
    """Per region, the margin that the clamp has wherever it is the first: the quick proof, for
    thousands of regions. All is on the CPU, and the overlaps are those among the included regions.

    If positive, clamping any output within `FAR` to the ranges of the included regions that hold
    an input passes the check. Its ends keep what the check needs, and lie outside the inner ones
    that are compared here. Intervals that meet in pairs have a common point (Helly), so however
    the regions overlap, it is enough to look at pairs.

    Args:
        clamped: `[outputs]`: those whose kind `clamps`.
    """
    is_range, low, high = (part[table.kind] for part in _inner_ranges(table))
    is_range = is_range & (clamped | ((low <= -FAR) & (high >= FAR))).all(1)
    # A crowd's leader stands for all that its members ask.
    leader = overlaps.leader
    low, high, usable = (
        part.scatter_reduce(0, leader[:, None].expand_as(part), part, how)[leader]
        for part, how in (
            (low, "amax"),
            (high, "amin"),
            ((is_range & included)[:, None].byte(), "amin"),
        )
    )
    own = (high - low).amin(1).clamp(max=1).where(usable[:, 0] > 0, -torch.inf)
    (earlier, later), paired = overlaps.differing(overlaps.same), own.clone()
    step = max(1, 2**21 // table.outputs)
    for first, second in zip(earlier.split(step), later.split(step)):
        margin = (high[first].minimum(high[second]) - low[first].maximum(low[second])).amin(1)
        paired.scatter_reduce_(0, first, margin.minimum(own[second]), "amin")
    # The later regions that hold an input with it must also suit each other.
    return paired.scatter_reduce(0, earlier, paired[leader[later]], "amin") / 2


def _inner_ranges(table: ConditionTable) -> tuple[Tensor, Tensor, Tensor]:
    """Per kind: whether it is only ranges, and ends `[kinds, outputs]` that the clamp's enclose."""
    parts = []
    for block in table.blocks:
        index = block.index[:, :, 0]
        weight = block.weight[:, :, 0].double()
        limit = block.limit[:, :, 0].double()
        has_no_or = (block.index == block.index[:, :, :1]) & (
            block.weight == block.weight[:, :, :1]
        )
        has_no_or = has_no_or.all(3).all(2) & (block.limit == block.limit[:, :, :1]).all(2)
        place, factor = (index * (weight != 0)).sum(2), weight.sum(2)
        inner = (limit - LANDING * (2 * limit.abs() * block.relative_margin + FLOOR)) / factor.abs()
        is_range = has_no_or & (weight.count_nonzero(2) == 1) & (place < table.outputs)
        is_range &= (factor.abs().log2().abs() <= 20) & (inner.abs() < FAR)
        low, high = (
            limit.new_full((len(block), table.outputs), FAR).scatter_reduce(
                1, place * is_range, inner.where(is_range & (sign * factor > 0), FAR), "amin"
            )
            for sign in (-1, 1)
        )
        parts.append((is_range.all(1), -low, high))
    is_range, low, high = map(torch.cat, zip(*parts))
    return is_range, low, high
