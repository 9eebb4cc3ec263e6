"""Where all conditions are ranges of single outputs, the clamp itself is the anchor.

Intervals that meet in pairs have a common point. So however the regions overlap, it is enough to
look at pairs, each with the room that the clamp keeps from its limits.
"""

import torch
from torch import Tensor

from ...properties.overlaps import Overlaps
from ...properties.rounding import FLOOR
from ...properties.table import ConditionTable
from ..constraints.base import FAR

LANDING = 5.0
"""The ends of a clamp lie within this many rounding margins of their limits."""


def clamp_margin(table: ConditionTable, overlaps: Overlaps, included: Tensor) -> Tensor:
    """Per region, the room that the clamp has wherever it is the first. All on the CPU, and
    the overlaps are those among the included regions.

    If positive, clamping any output within `FAR` to the ranges of the included regions that hold
    an input passes the check. Its ends keep what the check needs, and lie outside the inner ones
    that are compared here.
    """
    is_range, low, high = (part[table.kind] for part in _inner_ranges(table))
    # A crowd's leader stands for all that its members ask.
    leader = overlaps.leader
    low, high, usable = (
        part.scatter_reduce(0, leader[:, None].expand_as(part), part, how)[leader]
        for part, how in (
            (low, "amax"),
            (high, "amin"),
            ((is_range & included)[:, None].byte(), "amin"),
        )
    )
    own = (high - low).amin(1).clamp(max=1).where(usable[:, 0] > 0, -torch.inf)
    (earlier, later), paired = overlaps.differing(overlaps.same), own.clone()
    step = max(1, 2**21 // table.outputs)
    for first, second in zip(earlier.split(step), later.split(step)):
        margin = (high[first].minimum(high[second]) - low[first].maximum(low[second])).amin(1)
        paired.scatter_reduce_(0, first, margin.minimum(own[second]), "amin")
    # The later regions that hold an input with it must also suit each other.
    return paired.scatter_reduce(0, earlier, paired[leader[later]], "amin") / 2


def _inner_ranges(table: ConditionTable) -> tuple[Tensor, Tensor, Tensor]:
    """Per kind: whether it is only ranges, and ends `[kinds, outputs]` that the clamp's enclose."""
    parts = []
    for block in table.blocks:
        index = block.index[:, :, 0]
        weight = block.weight[:, :, 0].double()
        limit = block.limit[:, :, 0].double()
        has_no_or = (block.index == block.index[:, :, :1]) & (
            block.weight == block.weight[:, :, :1]
        )
        has_no_or = has_no_or.all(3).all(2) & (block.limit == block.limit[:, :, :1]).all(2)
        place, factor = (index * (weight != 0)).sum(2), weight.sum(2)
        inner = (limit - LANDING * (2 * limit.abs() * block.relative_margin + FLOOR)) / factor.abs()
        is_range = has_no_or & (weight.count_nonzero(2) == 1) & (place < table.outputs)
        is_range &= (factor.abs().log2().abs() <= 20) & (inner.abs() < FAR)
        low, high = (
            limit.new_full((len(block), table.outputs), FAR).scatter_reduce(
                1, place * is_range, inner.where(is_range & (sign * factor > 0), FAR), "amin"
            )
            for sign in (-1, 1)
        )
        parts.append((is_range.all(1), -low, high))
    is_range, low, high = map(torch.cat, zip(*parts))
    return is_range, low, high
