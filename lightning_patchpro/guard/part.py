"""Serves like groups of outputs: check, project, check, fall back."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..portable import if_any, on_rows
from .check import BatchContext, Clauses, RightSide
from .constraints.base import ConstraintKind

LANDING = 16.0
"""A line aims this many allowances for rounding past the limit, so that its check passes."""


class Fallbacks(NamedTuple):
    """Outputs `[batch, outputs]` to try in turn where a projection fails.

    Attributes:
        is_sure: Whether one of them, or the kind's own anchor, is proved to pass.
        has_gaps: Whether that proof leaves out inputs at which a mask allows no class.
        is_free: Gives `[batch]`: the rows that no proved region holds, which may well fail.
    """

    outputs: Callable[[], Iterator[Tensor]]
    is_sure: bool
    has_gaps: bool = False
    is_free: Callable[[], Tensor | bool] = bool


class Part:
    """
    Args:
        outputs: `[groups, size]`: the places of each group's outputs.
        total: How many outputs there are in all.
        equalities: The projection on the group's equalities alone, if it has any.
        distributions: `[distributions, classes]`: the places in a group that a softmax ties.
    """

    def __init__(
        self,
        outputs: Tensor,
        total: int,
        clauses: Sequence[Clauses],
        kind: ConstraintKind,
        equalities: ConstraintKind | None,
        distributions: Tensor | None,
    ) -> None:
        self.groups, self.width = outputs.shape
        self.places, self.clauses, self.kind = outputs.flatten(), list(clauses), kind
        self.equalities, self.distributions = equalities, distributions
        self.is_all = self.places.tolist() == list(range(total))
        self.size = sum(one.size for one in clauses) + self.groups * kind.size

    def own(self, outputs: Tensor) -> Tensor:
        """From `[batch, outputs]` to a row for each group."""
        outputs = outputs if self.is_all else outputs.index_select(1, self.places)
        return outputs if self.groups == 1 else outputs.reshape(-1, self.width)

    def right_sides(self, context: BatchContext) -> list[RightSide]:
        start = None if context.faded_from is None else self.own(context.faded_from)
        return [one.rhs(context, start) for one in self.clauses]

    def met(
        self, rows: Tensor, right_sides: Sequence[RightSide], *, of_all: bool = False
    ) -> Tensor:
        """`[rows, 1]`: 1 where the check passes. With `of_all`, for priorities too."""
        rows = rows.detach()
        each = [
            one.worst(one.passing(rows, rhs), rhs, of_all=of_all)
            for one, rhs in zip(self.clauses, right_sides)
        ]
        return each[0] if len(each) == 1 else torch.cat(each, 1).amin(1, keepdim=True)

    def serve(
        self, outputs: Tensor, context: BatchContext, fallbacks: Fallbacks, dynamic: bool
    ) -> tuple[Tensor, Tensor]:
        """The outputs `[batch, groups * size]`, and `[rows, 1]` whether the nearest was served."""
        rows, right_sides = self.own(outputs), self.right_sides(context)
        met = self.met(rows, right_sides, of_all=True)
        if self.equalities and getattr(rows, "requires_grad", False):
            rows = self._along_equalities(rows, right_sides, met)

        def project(rows: Tensor, right_sides: Sequence[RightSide]) -> tuple[Tensor, Tensor]:
            point = self.kind(rows, right_sides, dynamic)
            point = point.where((point - point).sum(1, keepdim=True) == 0.0, rows)  # on overflow
            return point, self._grade(point, right_sides)

        point, met = on_rows(
            met.flatten() <= 0.0, project, (rows, met), (rows, right_sides), dynamic
        )
        if point is not rows:
            point, met = if_any(
                met < 1.0,
                lambda: self._fall_back(rows, point, met, right_sides, fallbacks, dynamic),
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

    def _grade(self, rows: Tensor, right_sides: Sequence[RightSide]) -> Tensor:
        """As `met`, but a half for a row that passes and is no longer a softmax's probabilities."""
        met = self.met(rows, right_sides)
        if self.distributions is None:
            return met
        return met.where(are_distributions(rows, self.distributions).unsqueeze(1), met * 0.5)

    def _fall_back(
        self,
        rows: Tensor,
        point: Tensor,
        grade: Tensor,
        right_sides: Sequence[RightSide],
        fallbacks: Fallbacks,
        dynamic: bool,
    ) -> tuple[Tensor, Tensor]:
        """The first with the best grade: the line from the projection to an anchor, or its end."""
        kind = self.kind
        offers = [] if (own := kind.anchor(rows, right_sides)) is None else [own]
        for end in () if offers and kind.needs_no_anchor else map(self.own, fallbacks.outputs()):
            if kind.iterates:
                offers.append(point + self.share(point, end, right_sides) * (end - point))
            offers.append(end)
        # Only code that may look at its data can raise. Any other serves the last offer as it is.
        can_raise = dynamic and isinstance(rows, Tensor)
        is_trusted = fallbacks.is_sure and not can_raise and self.distributions is None
        served, best = point, grade
        for offer in offers:
            if is_trusted and offer is offers[-1]:
                served = served.where(best > 0.0, offer)
            else:
                new = self._grade(offer, right_sides)
                served, best = offer.where(new > best, served), best.maximum(new)
        if not fallbacks.is_sure:
            served = served.where(best > 0.0, rows)
        elif can_raise and not (fallbacks.has_gaps and kind.needs_no_anchor):
            insist((best.reshape(-1, self.groups) > 0.0).all(1) | fallbacks.is_free())
        detour, move = (
            (served - start).detach().abs().amax(1, keepdim=True) for start in (point, rows)
        )
        return served, ((grade >= 1.0) | (detour <= move * 0.01)).to(grade.dtype)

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


def are_distributions(outputs: Tensor, places: Tensor) -> Tensor:
    """For each row, whether the outputs at each of `places` are probabilities that add up to 1."""
    each = outputs.index_select(1, places.flatten()).reshape(-1, *places.shape)
    return ((each.amin(2) >= 0.0) & ((each.sum(2) - 1.0).abs() < 1e-4)).all(1)


def insist(met: Tensor) -> None:
    if not met.all():
        raise RuntimeError(
            "No output meets a proved property, so this is no longer the network that was proved. "
            "Load the repair again, or call verify()."
        )
