"""What new weights cost."""

from typing import NamedTuple

from torch import Tensor

MUCH = 0.02
"""A repair warns if it loses more than this share of the held-back answers."""


class Change(NamedTuple):
    """On the data.

    Attributes:
        distance: The root mean square change of the outputs, each in its standard deviations.
        largest: The largest change of an output, in its own units.
        decisions: The share of rows whose decision changed, if there are decisions.
    """

    rows: int
    distance: float
    largest: float
    decisions: float | None

    def __str__(self) -> str:
        decided = (
            "" if self.decisions is None else f" {self.decisions:.2%} of the decisions change."
        )
        return (
            f"On {self.rows:,} rows of data, outputs move by {self.distance:.3g} standard "
            f"deviations (root mean square), and by {self.largest:.3g} at most.{decided}"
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
