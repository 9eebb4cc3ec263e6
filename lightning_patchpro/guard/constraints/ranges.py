"""Ranges: a clamp. Also the intervals that the other methods project on."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...properties.rounding import unit
from ..check import RightSide
from ..groups import Face
from ..sums import padded
from .base import FAR, Method, Problem

NUDGE = 2.0**-20
"""Landing inside goes this share of the move further, up to a move of 1, as a limit of zero has
no size to measure by."""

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
    return len(face.terms) == 1 and face.peak is None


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


class Range(Method):
    """For groups of one output, with no OR."""

    def __init__(self, problem: Problem) -> None:
        self.bounds = Bounds(problem, range(len(problem.pattern.faces)))
        self.has_one_gate = problem.has_one_gate

    @staticmethod
    def fits(problem: Problem) -> bool:
        pattern = problem.pattern
        return pattern.plain == len(pattern.clauses) and all(map(is_range, pattern.faces))

    def _ranges(self, rhs: RightSide) -> Ranges:
        return self.bounds(rhs.limit, None if self.has_one_gate else rhs.off)

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        return self._ranges(right_sides[0]).clamp(outputs.clamp(-FAR, FAR))
