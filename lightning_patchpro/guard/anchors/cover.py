"""Whether a region's anchors leave no input out. Finding anchors and proving them both ask here.

Nothing is stored about where each anchor serves. The proof walks the same cases as the search
did, so the order and the cuts below are part of the saved format.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...properties.outputs import OutputSpace
from ...properties.overlaps import Overlaps
from ...properties.regions import Regions
from .anchors import Anchors
from .ranges import clamp_room

MAX_CASES = 1024
VAST = 2.0**30


class Case(NamedTuple):
    """A part of the first member's box, and the regions that may hold an input there with it."""

    members: tuple[int, ...]
    lower: Tensor
    upper: Tensor


class Cover:
    """The overlaps among the `included` regions, on the CPU."""

    def __init__(self, regions: Regions, overlaps: Overlaps, included: Tensor) -> None:
        self.regions, self.overlaps, self.included = regions, overlaps, included

    def goals(self) -> tuple[Tensor, Tensor]:
        """Each region with itself, and with each later one that asks for something else."""
        earlier, later = self.overlaps.pairs(same_condition=False)
        kept, own = self.included[earlier] & self.included[later], self.included.nonzero()[:, 0]
        return torch.cat([own, earlier[kept]]), torch.cat([own, later[kept]])

    def room_at_once(self, anchors: Anchors, space: OutputSpace) -> Tensor:
        """Per region, by how much its first anchor, or else the clamp, meets all its goals."""
        owner, target = self.goals()
        room = torch.full((len(self.regions),), -torch.inf, dtype=torch.float64, device="cpu")
        has_one = torch.isin(owner, anchors.owner)
        owner, target = owner[has_one], target[has_one]
        each = anchors.room(torch.searchsorted(anchors.owner, owner), self.regions, target, owner)
        room = room.scatter_reduce(0, owner, each, "amin", include_self=False)
        if space.softmax is not None or (room > 0)[self.included].all():
            return room
        return room.where(room > 0, clamp_room(self.regions.table, self.overlaps, self.included))

    def room(self, anchors: Anchors, which: Tensor, case: Case) -> float:
        """By how much the best of those anchors meets all of a case."""
        target = which.new_tensor(case.members)
        pairs = which.repeat_interleave(len(target)), self.regions, target.repeat(len(which))
        each = anchors.room(*pairs, (case.lower, case.upper)).view(len(which), len(target))
        return float(each.amin(1).max()) if len(which) else -torch.inf

    def gap(self, owner: int, is_served: Callable[[Case], bool]) -> Case | None:
        """Split the region into cases until each is served. Returns one that cannot be."""
        kind, included = self.regions.table.kind, self.included
        later = [
            k
            for k in sorted(self._neighbours[owner])
            if k > owner and included[k] and kind[k] != kind[owner]
        ]
        cases = [Case((owner, *later), self.regions.lower[owner], self.regions.upper[owner])]
        for _ in range(MAX_CASES + 4 * len(later)):
            case = cases.pop()
            if not is_served(case):
                parts = self._by_members(case) or self._by_inputs(case)
                if not parts:
                    return case
                cases += parts
            if not cases:
                return None
        return cases[-1]

    def all_meet(self, members: tuple[int, ...]) -> bool:
        return all(
            len(self._neighbours[k].intersection(members)) == len(members) - 1 for k in members
        )

    def named_inputs(self, members: tuple[int, ...]) -> Tensor:
        """Per input, the largest weight that the members' conditions give it."""
        table, weights = self.regions.table, torch.zeros_like(self.regions.lower[0])
        for _, conditions in table.split(table.kind.new_tensor(members)):
            direct = conditions.on_inputs(table.outputs)
            weights.scatter_reduce_(
                0, direct.index.flatten(), direct.weight.abs().flatten(), "amax"
            )
        return weights

    @cached_property
    def _neighbours(self) -> dict[int, set[int]]:
        neighbours: dict[int, set[int]] = defaultdict(set)
        for first, second in zip(self.overlaps.earlier.tolist(), self.overlaps.later.tolist()):
            neighbours[first].add(second)
            neighbours[second].add(first)
        return neighbours

    def _by_members(self, case: Case) -> list[Case]:
        """Members that do not meet never hold one input, so they need no common anchor."""
        owner, left = case.members[0], set(case.members[1:])
        if self.all_meet(case.members):
            return []
        groups = []
        while left:  # the connected components
            group, fresh = set(), {min(left)}
            while fresh:
                group |= fresh
                left -= fresh
                fresh = left & set().union(*(self._neighbours[k] for k in fresh))
            groups.append(group)
        if len(groups) == 1:  # an input lies in the loneliest member, or it does not
            one = min(sorted(group), key=lambda k: len(self._neighbours[k] & group))
            groups = [group - {one}, (group & self._neighbours[one]) | {one}]
        return [case._replace(members=(owner, *sorted(group))) for group in groups]

    def _by_inputs(self, case: Case) -> list[Case]:
        """The halves along the input that moves the conditions most."""
        lower, upper = case.lower, case.upper
        middle = lower / 2 + upper / 2
        near = torch.zeros_like(lower).clamp(lower, upper)
        step = 16 * near.abs().clamp(min=1)
        outward = torch.where(upper > -lower, step, -step).where((lower >= 0) | (upper <= 0), 0)
        cut = torch.where(upper - lower > VAST * step, outward, middle)
        score = self.named_inputs(case.members).double() * (upper.double() - lower.double())
        score = score.where((lower < cut) & (cut < upper), 0)
        if (across_zero := (cut == 0) & (upper - lower > VAST) & (score > 0)).any():
            score = score * across_zero  # no one slope suits both ways of an unbounded input
        if not score.max() > 0:
            return []
        axis, halves = int(score.argmax()), []
        for side in (0, 1):
            ends = [lower.clone(), upper.clone()]
            ends[side][axis] = cut[axis]
            members = tuple(
                k
                for k in case.members
                if self.regions.lower[k, axis] <= ends[1][axis]
                and self.regions.upper[k, axis] >= ends[0][axis]
            )
            halves.append(Case(members, *ends))
        return halves


def anchor_margins(
    regions: Regions, overlaps: Overlaps, anchors: Anchors, space: OutputSpace
) -> Tensor:
    """By how much the anchors prove each region; not positive where they do not.

    A region that fails is simply left out. Each of the others answers for all later ones, so
    leaving one out takes nothing from them.
    """
    cover = Cover(regions, overlaps, anchors.claimed)
    margins = cover.room_at_once(anchors, space)
    for owner in (anchors.claimed & ~(margins > 0)).nonzero()[:, 0].tolist():
        own = (anchors.owner == owner).nonzero()[:, 0]
        rooms: list[float] = []

        def is_served(case: Case, own: Tensor = own, rooms: list[float] = rooms) -> bool:
            rooms.append(cover.room(anchors, own, case))
            return rooms[-1] > 0

        if len(own) and cover.gap(owner, is_served) is None:
            margins[owner] = min(room for room in rooms if room > 0)
    return margins.float()
