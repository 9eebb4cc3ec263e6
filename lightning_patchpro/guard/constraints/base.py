"""What a method is made from, and what it must offer."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..check import Clauses, RightSide
from ..groups import Pattern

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


class Method:
    is_closed_form = True
    """Whether its work is fixed and small, so that it costs little without control flow."""

    needs_no_anchor = False
    """Whether its `sure` output passes wherever any output does."""

    size = 0
    """About how many values it holds for each row, beyond what the check does."""

    spared = 0
    """How many of those it does without when it `dynamic`."""

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        raise NotImplementedError

    def sure(self, outputs: Tensor, right_sides: Sequence[RightSide]) -> Tensor | None:
        """An output that a proof may rest on, in place of an anchor."""
        return None
