"""Which regions hold an input, and which share one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import balls
from .arguments import LARGEST
from .box_index import ELEMENTS, BoxIndex, confirmed
from .conditions import take
from .regions import NO_LABEL, Regions

CROWD = 32
"""The fewest regions in a row on one box that count as a crowd: see `Overlaps`."""


def near_boxes(
    regions: Regions, *, fades: bool = True, reach: float = torch.inf
) -> tuple[Tensor, Tensor]:
    """The boxes with the bands in which they fade. Along an input that is not decisive, they
    reach that far."""
    lower, upper, decisive = regions.lower, regions.upper, regions.decisive()
    if fades and len(regions.fade):
        lower = (lower - regions.fade).clamp(min=-LARGEST)
        upper = (upper + regions.fade).clamp(max=LARGEST)
    if decisive.all():
        return lower, upper
    return lower.where(decisive, -reach), upper.where(decisive, reach)


class RegionIndex:
    """Finds the regions that hold an input, among very many. One that fades counts with its
    band."""

    def __init__(self, regions: Regions) -> None:
        (lower, upper), is_ball = near_boxes(regions), regions.radius.isfinite()
        self.lets_missing_in = bool(lower.isinf().any())
        self.numbers = [mask.nonzero()[:, 0] for mask in (~is_ball, is_ball) if mask.any()]
        self.parts: list[BoxIndex | balls.BallIndex] = []
        for numbers in self.numbers:
            rows = slice(None) if len(self.numbers) == 1 else numbers
            ends = lower[rows], upper[rows]
            self.parts.append(
                balls.BallIndex(regions.centre[rows], regions.radius[rows], *ends)
                if is_ball[numbers[0]]
                else BoxIndex(*ends)
            )

    def entered(self, points: Tensor, table: Tensor, enter: Callable[..., Tensor]) -> Tensor:
        """`table`, after `enter(table, point, region, holds)` for all the pairs that may hold."""
        if self.lets_missing_in:  # only a box that does not care reaches infinity
            points = points.where(points == points, torch.inf)
        for part, numbers in zip(self.parts, self.numbers):

            def note(
                point: Tensor,
                box: Tensor,
                part: Any = part,
                numbers: Tensor = numbers,
                table: Tensor = table,
            ) -> Tensor:
                region = box if len(self.parts) == 1 else take(numbers, box)
                return enter(table, point, region, part.holds(points, point, box))

            table = part.candidates(points, note, table)
        return table

    def holding(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """All pairs (point, region) with the flat point in the region."""
        none = points.new_zeros(0, 2, dtype=torch.long)
        pairs = self.entered(
            points, none, lambda found, *new: torch.cat([found, torch.stack(new[:2], 1)[new[2]]])
        )
        return pairs[:, 0], pairs[:, 1]


class Overlaps(NamedTuple):
    """Pairs of regions that may share an input, and whether each pair has one condition.

    Many rules in a row on one box are a *crowd*. Only the first region that holds an input offers
    a patch or anchors, so of a crowd, only its first member is listed as `earlier`. That keeps the
    list linear in the crowd's size.

    Attributes:
        leader: `[regions]`: the first of each one's crowd, or else itself.
    """

    earlier: Tensor
    later: Tensor
    same: Tensor
    leader: Tensor

    @staticmethod
    def of(regions: Regions) -> "Overlaps":
        """Pairs with different labels are refused."""
        is_ball, identity = regions.radius.isfinite(), regions.identities()
        leader = _leaders(regions)
        round_, boxes = is_ball.nonzero()[:, 0], leader[~is_ball].unique()
        pairs = []
        if len(round_):
            first, second = balls.meeting(regions.centre[round_], regions.radius[round_])
            pairs.append((round_[first], round_[second]))
        if len(boxes):
            first, second = meeting(regions, take(regions.lower, boxes), take(regions.upper, boxes))
            pairs += [
                (boxes[first], second),
                (second[is_ball[second]], boxes[first][is_ball[second]]),
            ]
        earlier, later = (torch.cat(side) for side in zip(*pairs))
        earlier, later = earlier[earlier < later], later[earlier < later]
        first, second = regions.label[earlier], regions.label[later]
        clash = (first != second) & (first != NO_LABEL) & (second != NO_LABEL)
        if clash.any():
            raise ValueError(_describe_clash(regions, earlier[clash], later[clash]))
        return Overlaps(earlier, later, identity[earlier] == identity[later], leader)

    def pairs(self, *, same_condition: bool) -> tuple[Tensor, Tensor]:
        chosen = self.same == same_condition
        return self.earlier[chosen], self.later[chosen]

    def among(self, included: Tensor, identity: Tensor) -> "Overlaps":
        """As if there were no other regions: a crowd is led by its first member that is left."""
        own = torch.arange(len(included), device=included.device)
        first = torch.full_like(own, len(own)).scatter_reduce(
            0, self.leader[included], own[included], "amin"
        )
        kept = included[self.later] & (first[self.earlier] < self.later)
        earlier, later = first[self.earlier[kept]], self.later[kept]
        leader = first[self.leader].where(included, own)
        return Overlaps(earlier, later, identity[earlier] == identity[later], leader)

    def differing(self, same: Tensor) -> tuple[Tensor, Tensor]:
        """The pairs that are not the `same`, and those where only a crowd's leader may be."""
        chosen = ~same | (self.leader.bincount(minlength=len(self.leader)) > 1)[self.earlier]
        return self.earlier[chosen], self.later[chosen]

    def touching(self, chosen: Tensor) -> Tensor:
        """`[regions]`: whether each is one of those chosen, or may share an input with one."""
        has_one = torch.zeros_like(chosen).index_fill(0, self.leader[chosen], True)
        touches, first, second = has_one.clone(), self.earlier, self.leader[self.later]
        touches[first[has_one[second]]] = touches[second[has_one[first]]] = True
        return touches[self.leader]


def _leaders(regions: Regions) -> Tensor:
    """The members of a crowd hold the very same inputs, also where a value is missing."""
    own = torch.arange(len(regions), device=regions.lower.device)
    if len(own) < CROWD or regions.radius.isfinite().any() or regions.fade.any():
        return own
    follows = (regions.label[1:] == NO_LABEL) & (regions.label[:-1] == NO_LABEL)
    for part in (regions.lower, regions.upper, regions.decisive()) if follows.any() else ():
        follows &= (part[1:] == part[:-1]).all(1)
    starts = torch.cat([follows.new_ones(1), ~follows])
    run = starts.cumsum(0) - 1
    return own[starts][run].where(run.bincount()[run] >= CROWD, own)


def meeting(regions: Regions, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """All pairs (box, region) that may share a point."""
    box, region = BoxIndex(regions.lower, regions.upper).meeting(lower, upper)
    if regions.radius.isinf().all():
        return box, region
    far = balls.reach(regions.radius, lower.shape[1]) * 1.001

    def near(box: Tensor, region: Tensor) -> Tensor:
        centre = take(regions.centre, region)
        gap = centre.clamp(take(lower, box), take(upper, box)) - centre
        return ~(gap.norm(dim=1) > balls.reach(far[region], lower.shape[1]))

    return confirmed(box, region, near, lower.shape[1])


def _describe_clash(regions: Regions, earlier: Tensor, later: Tensor) -> str:
    norm = 2 if regions.radius[earlier].isfinite().any() else torch.inf
    step = max(1, ELEMENTS // regions.centre.shape[1])
    distance = torch.cat(
        [
            (take(regions.centre, first) - take(regions.centre, second)).norm(norm, dim=1)
            for first, second in zip(earlier.split(step), later.split(step))
        ]
    )
    closest = distance.argmin()
    first, second = int(earlier[closest]), int(later[closest])
    more = f" ({len(earlier) - 1} more pairs clash too)" if len(earlier) > 1 else ""
    remedy = (
        f"Use a radius below {distance[closest] / 2:.6g}, or drop one of them."
        if distance[closest] > 0
        else "They have the same centre, so no radius separates them: drop one of them."
    )
    return (
        f"Regions {first} (label {int(regions.label[first])}) and {second} (label "
        f"{int(regions.label[second])}) overlap, and no input can have both labels{more}. {remedy}"
    )
