"""Serves like groups of outputs: check, project, check, fall back."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..portable import if_any, on_rows
from .check import BatchContext, Clauses, RightSide
from .constraints.base import Method

LANDING = 16.0
"""A line aims this many allowances for rounding past the limit, so that its check passes."""


class Fallbacks(NamedTuple):
    """Outputs `[batch, outputs]` to try in turn where a projection fails.

    Attributes:
        is_sure: Whether one of them, or the method's sure output, is proved to pass.
    """

    outputs: Callable[[], Iterator[Tensor]]
    is_sure: bool


class Part:
    """
    Args:
        outputs: `[groups, size]`: the places of each group's outputs.
        total: How many outputs there are in all.
        equalities: The projection on the group's equalities alone, if it has any.
    """

    def __init__(
        self,
        outputs: Tensor,
        total: int,
        clauses: Sequence[Clauses],
        method: Method,
        equalities: Method | None = None,
    ) -> None:
        self.groups, self.width = outputs.shape
        self.places, self.clauses, self.method = outputs.flatten(), list(clauses), method
        self.equalities = equalities
        self.is_all = self.places.tolist() == list(range(total))
        self.size = sum(one.size for one in clauses) + self.groups * method.size

    def own(self, outputs: Tensor) -> Tensor:
        """From `[batch, outputs]` to a row for each group."""
        outputs = outputs if self.is_all else outputs.index_select(1, self.places)
        return outputs if self.groups == 1 else outputs.reshape(-1, self.width)

    def right_sides(self, context: BatchContext) -> list[RightSide]:
        start = None if context.faded_from is None else self.own(context.faded_from)
        return [one.rhs(context, start) for one in self.clauses]

    def met(self, rows: Tensor, right_sides: Sequence[RightSide]) -> Tensor:
        """`[rows, 1]`: 1 where the check passes."""
        rows = rows.detach()
        each = [
            one.worst(one.passing(rows, rhs), rhs) for one, rhs in zip(self.clauses, right_sides)
        ]
        return each[0] if len(each) == 1 else torch.cat(each, 1).amin(1, keepdim=True)

    def serve(
        self, outputs: Tensor, context: BatchContext, fallbacks: Fallbacks, dynamic: bool
    ) -> tuple[Tensor, Tensor]:
        """The outputs `[batch, groups * size]`, and `[rows, 1]` whether the nearest was served."""
        rows, right_sides = self.own(outputs), self.right_sides(context)
        met = self.met(rows, right_sides)
        if self.equalities and getattr(rows, "requires_grad", False):
            rows = self._along_equalities(rows, right_sides, met)

        def project(rows: Tensor, right_sides: Sequence[RightSide]) -> tuple[Tensor, Tensor]:
            point = self.method(rows, right_sides, dynamic)
            point = point.where((point - point).sum(1, keepdim=True) == 0.0, rows)  # on overflow
            return point, self.met(point, right_sides)

        point, met = on_rows(
            met.flatten() <= 0.0, project, (rows, met), (rows, right_sides), dynamic
        )
        if point is not rows:
            point, met = if_any(
                met <= 0.0,
                lambda: self._fall_back(rows, point, met, right_sides, fallbacks),
                (point, met),
                dynamic,
            )
        return point if self.groups == 1 else point.reshape(-1, self.groups * self.width), met

    def _along_equalities(
        self, rows: Tensor, right_sides: Sequence[RightSide], met: Tensor
    ) -> Tensor:
        """The same values. But a row that passes an equality cannot move off it, so its gradient
        is the projection's too, and not the identity."""
        assert self.equalities is not None
        projected, off = self.equalities(rows, right_sides, False), right_sides[0].off
        nothing = projected.detach() - projected
        applies = (met > 0.0) & (nothing == 0.0).all(1, keepdim=True)
        applies = applies if off is None else applies & (off.amax(1, keepdim=True) <= 0.0)
        return (rows.detach() - nothing).where(applies, rows)

    def _fall_back(
        self,
        rows: Tensor,
        point: Tensor,
        met: Tensor,
        right_sides: Sequence[RightSide],
        fallbacks: Fallbacks,
    ) -> tuple[Tensor, Tensor]:
        """The first that passes: the line from the projection to an anchor, or its end."""
        offers = [] if (sure := self.method.sure(rows, right_sides)) is None else [sure]
        ends = (
            []
            if sure is not None and self.method.needs_no_anchor
            else list(map(self.own, fallbacks.outputs()))
        )
        for end in ends:
            offers += (
                [end]
                if self.method.is_closed_form
                else [point + self.share(point, end, right_sides) * (end - point), end]
            )
        served, done = point, met
        for offer in offers:
            served = served.where(done > 0.0, offer)
            if offer is not offers[-1] or not fallbacks.is_sure:
                done = done.maximum(self.met(offer, right_sides))
        served = served if fallbacks.is_sure else served.where(done > 0.0, rows)
        detour, move = (
            (served - start).detach().abs().amax(1, keepdim=True) for start in (point, rows)
        )
        return served, met.maximum((detour <= move * 0.01).to(met.dtype))

    def share(self, start: Tensor, end: Tensor, right_sides: Sequence[RightSide]) -> Tensor:
        """`[rows, 1]`: how far along each line the last of its clauses comes true.

        Atoms are linear along it, so there is a closed form. An OR can be true at both ends and
        false between them, so the result still needs the check.
        """
        lefts = []
        for one, rhs in zip(self.clauses, right_sides):
            slack, allowance = one.slack(start, rhs), one.allowance(start, rhs)
            gain = one.slack(end, rhs) - slack
            distance = allowance * (LANDING - 0.5) - slack
            reaches = (gain > distance) & (gain > 2.0**-60)
            left = (1.0 - distance.relu() / gain.where(reaches, 1.0) - 2.0**-24).where(reaches, 0.0)
            lefts.append(one.worst(left.maximum(one.passing(start, rhs)), rhs))
        return 1.0 - (lefts[0] if len(lefts) == 1 else torch.cat(lefts, 1).amin(1, keepdim=True))
