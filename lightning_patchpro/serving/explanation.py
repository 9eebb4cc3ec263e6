"""What `explain` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Explanation:
    """What was done to each row of a batch.

    Attributes:
        region: The first property whose region holds the row, or -1. Allocated regions are
            numbered on from the last property.
        change: The Euclidean distance of the served output from the given one.
        output: What the call itself returns, so that logging costs no second pass.
        met: Whether the served output meets every rule that is meant for the row. It is false
            where a rule is unproved and fails, and where a missing value leaves the row unguarded.
        anchored: Where the nearest output was not found, and an anchor stands in for it.

    >>> import torch
    >>> from lightning_patchpro import Guard, Rule
    >>> guard = Guard(Rule(lambda x, y: y >= 0), (1,))
    >>> guard.explain(torch.tensor([[2.0], [-3.0]])).change.round().tolist()
    [0.0, 3.0]
    """

    region: Tensor
    change: Tensor
    output: Any
    met: Tensor
    anchored: Tensor


def distance(before: Tensor, after: Tensor) -> Tensor:
    """Row by row. A NaN that stays has not moved, and one that goes has moved infinitely far."""
    stays = (after == before) | (after.isnan() & before.isnan())
    return (
        (after - before)
        .where(~stays, 0)
        .nan_to_num(float("inf"), float("inf"), float("inf"))
        .norm(dim=1)
    )
