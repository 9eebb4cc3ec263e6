"""What a kind of constraint is made from, and what it offers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..check import Clauses, RightSide
from ..groups import GatedClause, Pattern

FAR = 2.0**60
"""What an infinite output counts as. Within it, weights within `2 ** +-20` cannot overflow."""


class Problem(NamedTuple):
    """
    Attributes:
        inside: Land just inside a limit, even where a tie would do.
        fades: Whether limits are loosened as they are served, so that no equality stays one.
    """

    pattern: Pattern
    clauses: Clauses
    dtype: torch.dtype
    inside: bool
    fades: bool

    @property
    def varies(self) -> bool:
        """Whether a limit can differ from row to row."""
        return self.fades or not self.clauses.is_constant

    @property
    def has_one_gate(self) -> bool:
        """Then a row that fails has all its clauses on, and a method need not look at gates."""
        return len(set(self.pattern.gates[self.pattern.soft :])) <= 1

    def tensor(self, values: Sequence) -> Tensor:
        return torch.tensor(values, dtype=self.dtype, device="cpu")


class Guarantee(NamedTuple):
    """A kind's word that it serves an output that passes, at every input of a box.

    Attributes:
        gap: A value of the inputs that is left out, as no output is right there.
    """

    gap: float | None = None


class ConstraintKind:
    """One kind of constraint: the groups that it `fits`, their nearest point, and its own anchor.

    The nearest point is never trusted, as it is checked. A proof rests only on `guarantee` and
    `clamps`, and asks those of the very object that serves.
    """

    is_closed_form = True
    """Whether its work is fixed and small, so that it costs little without control flow."""

    needs_no_anchor = False
    """Whether its `anchor` passes wherever any output does."""

    clamps = False
    """Whether it offers the plain clamp for a row in which only ranges are on."""

    size = 0
    """About how many values it holds for each row, beyond what the check does."""

    spared = 0
    """How many of those it does without when control flow is dynamic."""

    @property
    def iterates(self) -> bool:
        """Whether it may stop short. A line then goes on from there towards an anchor."""
        return not self.is_closed_form

    def __init__(self, problem: Problem) -> None:
        """Prepare all that does not depend on the batch."""

    @staticmethod
    def fits(problem: Problem) -> bool:
        raise NotImplementedError

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        """The nearest points to `outputs [rows, size]` that pass the check."""
        raise NotImplementedError

    def anchor(self, outputs: Tensor, right_sides: Sequence[RightSide]) -> Tensor | None:
        """An output of its own, which is tried before the stored anchors."""
        return None

    def guarantee(
        self, clauses: Iterable[GatedClause], lower: Tensor, upper: Tensor
    ) -> Guarantee | None:
        """Whether the nearest point or `anchor` passes on a whole box of inputs, in which only
        those clauses can be on. A stored anchor is affine in the inputs, and cannot follow a mask
        over hundreds of them, or a limit that holds only where a rule's own premise does."""
        return None
