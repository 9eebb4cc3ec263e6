"""One sum within ranges: the continuous quadratic knapsack, of which the simplex is a case.

The nearest output is `clamp(y - t * step)` for one multiplier t. The sum falls with t, in straight
pieces between the points where an output starts or stops moving. Sorting those gives t.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...properties.rounding import unit
from ..check import RightSide
from .base import FAR, ConstraintKind, Problem
from .projector import matrix_of
from .ranges import Bounds, Intervals, by_direction, is_range


def insets(problem: Problem, faces: Sequence[list[tuple[int, float]]], matrix: Tensor) -> Tensor:
    """`[directions, size]`: times the outputs' magnitudes, how far inside its interval to aim."""
    listed, inset = problem.pattern.faces, torch.zeros_like(matrix)
    entries = [
        (row * matrix.shape[1] + place, abs(spread / factor))
        for row, one in enumerate(faces)
        for k, factor in one
        for place, _, spread in listed[k].terms
    ]
    place, spread = matrix.new_tensor(entries).view(-1, 2).unbind(1)
    inset.view(-1).scatter_reduce_(0, place.long(), spread, "amax")
    return inset + 6 * unit(problem.dtype) * matrix.abs()


def narrowed(low: Tensor, high: Tensor, inset: Tensor) -> tuple[Tensor, Tensor]:
    """By `inset` from each end, but not past the middle."""
    inset = inset.minimum(high * 0.5 - low * 0.5).detach()
    return low + inset, high - inset


class Knapsack(ConstraintKind):
    def __init__(self, problem: Problem) -> None:
        pattern = problem.pattern
        ((direction, faces),) = self._sums(problem).items()
        self.bounds = Bounds(problem, range(len(pattern.faces)))
        self.interval = Intervals(problem, [faces])
        matrix = matrix_of([direction], pattern.size)
        step = matrix * matrix.new_tensor(pattern.scale).square()
        self.weight, self.step, self.inset = (
            part.to(problem.dtype) for part in (matrix, step, insets(problem, [faces], matrix))
        )
        self.is_equality = not problem.fades and all(pattern.faces[k].is_equality for k, _ in faces)
        self.is_equality &= problem.has_one_gate and len({factor > 0 for _, factor in faces}) == 2
        self.width, self.has_one_gate = pattern.size, problem.has_one_gate
        self.size = 8 * pattern.size

    @staticmethod
    def _sums(problem: Problem) -> dict:
        faces = problem.pattern.faces
        return by_direction(faces, [k for k, face in enumerate(faces) if not is_range(face)])

    @staticmethod
    def fits(problem: Problem) -> bool:
        pattern = problem.pattern
        if pattern.plain < len(pattern.clauses) or any(face.peak for face in pattern.faces):
            return False
        return [len(direction) for direction in Knapsack._sums(problem)] == [pattern.size]

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        off = None if self.has_one_gate else right_sides[0].off
        ends = self.interval(right_sides[0].limit, off)
        if self.bounds.is_empty:
            for _ in range(2):  # the second time mends what a large move has rounded
                step = self.step / (self.weight * self.step).sum()
                outputs = outputs - self._excess(outputs, ends) * step
            return outputs
        ranges = self.bounds(right_sides[0].limit, off)
        low, high = ranges.inner_low, ranges.inner_high
        point = ranges.clamp(outputs)
        excess = self._excess(point, ends)
        multiplier, is_free = self._multiplier(
            *(t.detach() for t in (outputs, point, excess, low, high))
        )
        point = (
            (outputs - multiplier * self.step)
            .clamp(low, high)
            .where(is_free | (multiplier != 0.0), point)
        )
        target = self._target(point, ends, excess)
        # Newton's step on the outputs that move is exact. It mends the rounding of the multiplier,
        # and gives the gradient of the projection.
        step = self.step.where(is_free, 0.0)
        step = step / (step * self.weight).sum(1, keepdim=True).clamp(2.0**-100, FAR**2)
        for _ in range(2):
            point = (
                point
                - ((point * self.weight).sum(1, keepdim=True) - target).where(excess != 0.0, 0.0)
                * step
            )
            point = point.clamp(ranges.low, ranges.high)
            target = self._target(point, ends, excess)
        return point

    def _aims(self, point: Tensor, ends: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        if self.is_equality:
            return (ends[0] * 0.5 + ends[1] * 0.5,) * 2
        return narrowed(*ends, (point.abs() * self.inset).sum(1, keepdim=True))

    def _target(self, point: Tensor, ends: tuple[Tensor, Tensor], excess: Tensor) -> Tensor:
        low, high = self._aims(point, ends)
        return low if self.is_equality else high.where(excess > 0.0, low)

    def _excess(self, point: Tensor, ends: tuple[Tensor, Tensor]) -> Tensor:
        total, (low, high) = (point * self.weight).sum(1, keepdim=True), self._aims(point, ends)
        return total - (low if self.is_equality else total.clamp(low, high))

    def _multiplier(
        self, start: Tensor, point: Tensor, excess: Tensor, low: Tensor, high: Tensor
    ) -> tuple[Tensor, Tensor]:
        """t, and the outputs that are moving there."""
        side = excess.sign().where(excess != 0.0, 1.0)
        step = self.step * side
        passed = [((start - end) / step).clamp(0.0, FAR) for end in (low, high)]
        begins, stops = passed[0].minimum(passed[1]), passed[0].maximum(passed[1])
        backwards, order = (-torch.cat([begins, stops], 1)).topk(2 * self.width, 1)
        gain = self.weight * self.step
        slope = torch.cat([gain, -gain], 1).flatten().index_select(0, order.flatten())
        slope = slope.reshape(-1, 2 * self.width).cumsum(1).narrow(1, 0, 2 * self.width - 1).relu()
        times = -backwards
        lengths = times.narrow(1, 1, 2 * self.width - 1) - times.narrow(1, 0, 2 * self.width - 1)
        fallen = torch.cat([excess * 0.0, (slope * lengths).cumsum(1)], 1)
        piece = (fallen < excess.abs()).to(excess.dtype).sum(1, keepdim=True) - 1.0
        piece = piece.clamp(0.0, 2.0 * self.width - 2).long()
        since = times.gather(1, piece)
        rest = (excess.abs() - fallen.gather(1, piece)) / slope.gather(1, piece).clamp(
            2.0**-100, FAR**2
        )
        multiplier = (since + rest.minimum(lengths.gather(1, piece))) * excess.sign()
        return multiplier, (begins <= since) & (stops > since) & (excess != 0.0)
