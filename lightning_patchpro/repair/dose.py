"""How much of a patch to apply: the output is `y + t * (z - y)`."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..properties.conditions import Conditions, take, violation

DOSES = ("minimal", "full")

LANDING = 32
"""The minimal dose aims this many rounding margins past the limit, so that its check passes."""

LEAST = 2.0**-24
"""Added to t, so that a tie at zero is broken by more than a denormal."""


def check_dose(dose: str) -> str:
    if dose not in DOSES:
        raise ValueError(f'dose must be "minimal" or "full", but got {dose!r}.')
    return dose


def administer(
    dose: str,
    outputs: Tensor,
    sample: Tensor,
    conditions: Conditions,
    proved: Tensor,
    patched: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """Repair the rows of `outputs [batch, outputs]` that lie in a region.

    Args:
        sample: `[pairs]`, sorted: the row of each pair (row, region that holds it).
        conditions: Each pair's condition.
        proved: Whether each pair's property is proved.
        patched: Gives z for rows, given the first pair of each.

    Every output is checked here, at run time. So the minimal dose needs no proof of its own: it
    returns an output that passed the check, or z, which is proved.
    """
    if dose == "minimal":
        failing = ~_holds(conditions, take(outputs.detach(), sample))
        if not failing.any():
            return outputs
        marked = failing.new_zeros(len(outputs)).index_fill_(0, sample[failing], True)
        pairs = take(marked, sample).nonzero()[:, 0]
        sample, conditions, proved = take(sample, pairs), conditions[pairs], take(proved, pairs)
    else:
        pairs = torch.arange(len(sample), device=sample.device)
    rows, row_of, counts = sample.unique_consecutive(return_inverse=True, return_counts=True)
    full = patched(rows, take(pairs, counts.cumsum(0) - counts))
    if dose == "minimal":
        plain = take(outputs, rows)
        needed = _needed(conditions, take(plain, row_of), take(full, row_of))
        share = needed.new_zeros(len(rows)).scatter_reduce(0, row_of, needed, "amax")
        mixed = plain + share[:, None] * (full - plain)
        failing = ~_holds(conditions, take(mixed.detach(), row_of))
        if not failing.any():
            return outputs.index_copy(0, rows, mixed)
        # An OR can be true at both ends of the segment and false between them.
        fall_back = failing.new_zeros(len(rows)).index_fill_(0, row_of[failing], True)
        full = torch.where(fall_back[:, None], full, mixed)
    if (proved & ~(violation(conditions.excess(take(full.detach(), row_of))) < 0)).any():
        raise RuntimeError(
            "An output violates a proved property, so this is no longer the network that was "
            "proved: its weights were changed, or the base's forward pass depends on something "
            "besides its input. Load the repair again, or call verify()."
        )
    return outputs.index_copy(0, rows, full)


def _holds(conditions: Conditions, outputs: Tensor) -> Tensor:
    excess, margin = conditions.excess_and_margin(outputs)
    return violation(excess + margin) < 0


def _needed(conditions: Conditions, plain: Tensor, full: Tensor) -> Tensor:
    """The t at which the last clause comes true. Atoms are linear in t, so it has a closed form."""
    excess, margin = conditions.excess_and_margin(plain)
    drop = excess - conditions.excess(full)
    distance = excess + LANDING * margin
    reaches = drop > distance
    share = torch.where(reaches, distance / drop.where(reaches, 1) + LEAST, 1)
    return violation(share.where(excess + margin >= 0, 0))
