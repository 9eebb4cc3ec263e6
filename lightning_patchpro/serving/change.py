"""What new weights cost."""

from typing import NamedTuple

from torch import Tensor

MUCH = 0.02
"""A repair warns if it loses more than this share of the held-back answers."""

FAR = 0.5
"""With no decisions, it warns if outputs move by more standard deviations than this."""


class _Change(NamedTuple):
    rows: int
    distance: float
    largest: float
    decisions: float | None


class Change(_Change):
    """How far new weights move the outputs on the data.

    Attributes:
        rows: How many were measured.
        distance: The root mean square change of the outputs, each in its standard deviations.
        typical: The same in the outputs' own units. None for a repair that was saved without it.
        largest: The largest change of an output, in its own units.
        decisions: The share of rows whose decision changed, if there are decisions.

    >>> print(Change(100, 0.01, 2.5, None))
    On 100 rows of data, outputs move by 2.5 at most, in their own units.
    """

    typical: float | None = None

    @property
    def is_costly(self) -> bool:
        return self.decisions is None and self.distance > FAR

    def __str__(self) -> str:
        typical = "" if self.typical is None else f"{self.typical:.3g} (root mean square) and by "
        decided = (
            "" if self.decisions is None else f" {self.decisions:.2%} of the decisions change."
        )
        return (
            f"On {self.rows:,} rows of data, outputs move by {typical}{self.largest:.3g} at most, "
            "in "
            f"their own units.{decided}"
        )


class Decisions(NamedTuple):
    """A class for each held-back row."""

    before: Tensor
    after: Tensor
    labels: Tensor | None


class HeldBack(NamedTuple):
    """On rows of the data that the repair never saw.

    Attributes:
        changed: The share of them whose decision changed.
        accuracy_before, accuracy_after: None unless the data has labels.

    >>> HeldBack(rows=500, changed=0.01, accuracy_before=0.95, accuracy_after=0.948).changed
    0.01
    """

    rows: int
    changed: float
    accuracy_before: float | None
    accuracy_after: float | None

    @staticmethod
    def of(decisions: Decisions) -> "HeldBack":
        before, after, labels = decisions
        was, now = (
            None if labels is None else int((one == labels).sum()) / len(one)
            for one in (before, after)
        )
        return HeldBack(len(before), int((before != after).sum()) / len(before), was, now)

    @property
    def is_costly(self) -> bool:
        """Whether more was lost than `MUCH`, and than two rows."""
        was, now = self.accuracy_before, self.accuracy_after
        lost = self.changed / 2 if was is None or now is None else was - now
        return lost > max(MUCH, 2.5 / self.rows)

    def __str__(self) -> str:
        was, now = self.accuracy_before, self.accuracy_after
        accuracy = "" if was is None else f", and accuracy goes from {was:.2%} to {now:.2%}"
        return (
            f"On {self.rows:,} rows that were held back, {self.changed:.2%} of the decisions "
            f"change{accuracy}."
        )
