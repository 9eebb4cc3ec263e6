"""Which regions hold each input, as a table of fixed width.

Regions that may hold an input together, and ask for different things, get different *slots*. So
the answer is `[batch, slots]`: the first region of each slot that holds the row, or else `count`.
"""

from collections import defaultdict
from functools import reduce
from operator import or_

import torch
from torch import Tensor

from ..portable import filled
from ..properties.balls import squared_radius
from ..properties.conditions import take
from ..properties.overlaps import RegionIndex, near_boxes
from ..properties.regions import Regions
from .sums import Picks

FEW = 2**12
"""Up to this many comparisons a row, trying every region is as fast as an index."""

MOST_KEYS = 64


def slots(rivals: tuple[Tensor, Tensor], leader: Tensor) -> Tensor:
    """The lowest slot for each region that no earlier rival has. The earlier one of each pair
    stands for its crowd, which `leader` gives."""
    slot, leaders = [0] * len(leader), leader.tolist()
    used = [1] * len(leader)  # by each crowd so far, as bits
    later, order = rivals[1].sort()
    regions, sizes = later.unique_consecutive(return_counts=True)
    for region, earlier in zip(regions.tolist(), rivals[0][order].split(sizes.tolist())):
        taken = reduce(or_, map(used.__getitem__, earlier.tolist()))
        lowest_free, first = ~taken & (taken + 1), leaders[region]
        slot[region] = lowest_free.bit_length() - 1
        used[first] = lowest_free | (used[first] if first < region else 0)
    return leader.new_tensor(slot)


class Indicator:
    """A region that fades counts with the band around it.

    Attributes:
        is_everywhere: `[regions]`: those that hold every input, whatever is missing in it.
        size: How many values it holds for each row without an index.
    """

    def __init__(self, regions: Regions, slot: Tensor, dtype: torch.dtype) -> None:
        self.count, self.slot, self.slots = len(regions), slot, int(slot.max()) + 1
        decisive, self.dtype = regions.decisive(), dtype
        self.is_everywhere, used = ~decisive.any(1), decisive.any(0)
        self.columns = None if used.all() else used.nonzero()[:, 0]
        self.is_constant, self.lets_missing_in = not used.any(), not decisive[:, used].all()
        self.lower, self.upper = (end[:, used].to(dtype) for end in near_boxes(regions))
        self.numbers = torch.arange(self.count, dtype=torch.float32, device="cpu")
        self.centre = self.squared = None
        if regions.radius.isfinite().any():
            self.centre = regions.centre.to(dtype)
            self.squared = squared_radius(regions.radius, regions.lower.shape[1]).to(dtype)
        members = defaultdict(list)
        for region, own in enumerate(slot.tolist()):
            members[own].append(region)
        self.size = self.lower.numel()
        self.index = RegionIndex(regions) if self.size > FEW else None
        self.keys = (
            _separating(self.lower, self.upper)
            if self.size > FEW and self.count <= 128 and self.slots == 1
            else None
        )
        if self.keys is not None:
            self.size = self.count * len(self.keys) + 4 * self.lower.shape[1]
            self.key_ends = self.lower[:, self.keys], self.upper[:, self.keys]
        lists = [members[k] for k in range(self.slots)]
        is_small = self.slots * max(map(len, lists)) <= 2**22
        self.by_slot = Picks(lists, self.count) if is_small else None
        self.size = self.size if is_small else 2**40

    def __call__(self, inputs: Tensor, dynamic: bool) -> Tensor:
        if self.index is not None and (dynamic or self.by_slot is None):
            return self._looked_up(inputs)
        assert self.by_slot is not None
        if self.is_constant:
            return self.by_slot(self.numbers[None], least=True).long() + filled(
                inputs, 0, 1, dtype=torch.long
            )
        points = inputs if self.columns is None else inputs.index_select(1, self.columns)
        if self.lets_missing_in:  # only a box that does not care reaches infinity
            points = points.where(points == points, torch.inf)
        if self.keys is not None:
            return self._the_one(points)
        points = points.unsqueeze(1)
        inside = _within(points, self.lower, self.upper, 2)
        if self.centre is not None and self.squared is not None:
            offset = points - self.centre
            inside = inside & (
                (self.squared == torch.inf) | ((offset * offset).sum(2) <= self.squared)
            )
        return self.by_slot(self.numbers.where(inside, float(self.count)), least=True).long()

    def _the_one(self, points: Tensor) -> Tensor:
        """The boxes are apart in their keys, so those leave one at most to be tried in full."""
        likely = _within(points.index_select(1, self.keys).unsqueeze(1), *self.key_ends, 2)  # type: ignore[arg-type]
        region = likely.to(self.dtype).argmax(1)
        inside = _within(points, take(self.lower, region), take(self.upper, region), 1)
        if self.centre is not None and self.squared is not None:
            offset, squared = points - take(self.centre, region), take(self.squared, region)
            inside = inside & ((squared == torch.inf) | ((offset * offset).sum(1) <= squared))
        return region.where(inside, self.count).unsqueeze(1)

    def _looked_up(self, inputs: Tensor) -> Tensor:
        assert self.index is not None
        table = filled(inputs, float(self.count), self.slots, dtype=torch.float32).flatten()

        def enter(table: Tensor, row: Tensor, region: Tensor, holds: Tensor) -> Tensor:
            place = row if self.slots == 1 else row * self.slots + take(self.slot, region)
            return table.scatter_reduce(
                0, place, region.float().where(holds, float(self.count)), "amin"
            )

        return self.index.entered(inputs, table, enter).reshape(-1, self.slots).long()


def _within(points: Tensor, lower: Tensor, upper: Tensor, axis: int) -> Tensor:
    """Flushing to zero can only let a point in, never keep one of the box's own out."""
    return (points.clamp(lower, upper) == points).all(axis)


def _separating(lower: Tensor, upper: Tensor) -> Tensor | None:
    """A few columns in which every two boxes are apart, if there are any."""
    promising = (lower / 2 + upper / 2).std(0, correction=0).argsort(descending=True, stable=True)
    keys = _separating_among(lower, upper, promising[:MOST_KEYS])
    return _separating_among(lower, upper, promising[:2048]) if keys is None else keys


def _separating_among(lower: Tensor, upper: Tensor, columns: Tensor) -> Tensor | None:
    first, second = torch.triu_indices(len(lower), len(lower), 1, device="cpu")
    lower, upper = lower[:, columns], upper[:, columns]
    keys: list[int] = []
    apart = (lower[first] > upper[second]) | (lower[second] > upper[first])
    while (len(apart) or not keys) and len(keys) < MOST_KEYS and apart.any(1).all():
        keys.append(int(apart.sum(0).argmax()))
        apart = apart[~apart[:, keys[-1]]]
    return None if len(apart) else columns[keys]
