"""The boxes on which the base is not yet proved, and one round of bounding and bisecting them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.axes import best_axis, blame, shares
from ..bounds.backward import Relaxed, centre_and_radius, relax, weigh
from ..bounds.graph import Graph
from ..bounds.precision import full_precision
from ..patches.proof import bound_atoms
from ..properties.conditions import Conditions, take, violation
from ..properties.regions import Regions
from ..properties.rounding import FLOOR, UNIT, gamma


@dataclass(frozen=True)
class Frontier:
    """Every input at which a region's property fails lies in one of its boxes here."""

    region: Tensor
    lower: Tensor
    upper: Tensor
    bound: Tensor
    """On the violation in the box's parent."""

    def __len__(self) -> int:
        return len(self.region)

    def __getitem__(self, rows: Tensor | slice) -> "Frontier":
        return Frontier(*(part[rows] for part in vars(self).values()))

    def __add__(self, other: "Frontier") -> "Frontier":
        return Frontier(*map(torch.cat, zip(vars(self).values(), vars(other).values())))

    def in_turn(self, *, worst_first: bool) -> Tensor:
        """Positions by bound within each region, and with the regions taking turns."""
        order = self.bound.argsort(descending=worst_first, stable=True)
        regions, by_region = self.region[order].sort(stable=True)
        rank = torch.arange(len(self), device=order.device) - torch.searchsorted(regions, regions)
        return order[by_region][rank.argsort(stable=True)]


class Excess(NamedTuple):
    """An atom holds on all of a box where its `bound` is negative."""

    bound: Tensor  # [boxes, clauses, atoms]
    slopes: Tensor  # the same, with an axis of inputs more
    relaxed: Relaxed


def bound_excess(graph: Graph, conditions: Conditions, lower: Tensor, upper: Tensor) -> Excess:
    with full_precision(lower.device):
        relaxed = relax(graph, lower, upper, rounding=True)
        bound, scale = bound_atoms(relaxed, conditions)
        spread = weigh(bound.coefficients.abs(), relaxed.radius)
    rounding = gamma(lower.shape[1] + 8) * spread + gamma(4) * bound.offset.abs()
    excess = bound.offset + spread + rounding + scale * conditions.relative_margin + FLOOR
    excess = excess.where(excess.isfinite(), torch.inf).view(conditions.limit.shape)
    slopes = bound.coefficients.nan_to_num(0, 0, 0).unflatten(1, excess.shape[1:])
    return Excess(excess, slopes, relaxed)


@torch.no_grad()
def bisected(
    graph: Graph, regions: Regions, boxes: Frontier, conditions: Conditions
) -> tuple[Frontier, Tensor, Tensor]:
    """What is left of the boxes, in halves. Also, for those left, their regions and the corners
    at which their bounds are worst. A single point that is not proved stays as it is."""
    excess, slopes, relaxed = bound_excess(graph, conditions, boxes.lower, boxes.upper)
    centre, radius = centre_and_radius(boxes.lower, boxes.upper)
    lower, upper = clip_domain(boxes, excess, slopes, centre, radius)
    left = (~(violation(excess) < 0) & (lower <= upper).all(1)).nonzero()[:, 0]
    region, excess, slopes, lower, upper = (
        take(t, left) for t in (boxes.region, excess, slopes, lower, upper)
    )
    each, atom = excess.min(2)
    influence = (slopes.abs().sum(2) * (each >= 0)[..., None]).sum(1)
    slopes = slopes.take_along_dim(atom[:, :, None, None], 2)[:, :, 0]  # of each clause's best atom
    worst, clause = each.max(1)
    corner = torch.where(slopes.take_along_dim(clause[:, None, None], 1)[:, 0] > 0, upper, lower)
    whole = take(regions.upper, region) - take(regions.lower, region)
    if (blamed := blame(relaxed, left)) is not None:
        half = take(radius, left)
        influence = ((blamed + shares(influence * half) / 10) / half).nan_to_num(0, 0, 0)
    axis = best_axis(influence, lower, upper, whole, blind=0.01 if blamed is None else 1e-4)
    is_cut = torch.arange(lower.shape[1], device=axis.device) == axis[:, None]
    cut = (lower / 2 + upper / 2).clamp(lower, upper)
    first = Frontier(region, lower, cut.where(is_cut, upper), worst.where(axis >= 0, -torch.inf))
    return (
        first + Frontier(region, cut.where(is_cut, lower), upper, worst)[axis >= 0],
        region,
        corner,
    )


def clip_domain(
    boxes: Frontier, excess: Tensor, slopes: Tensor, centre: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """Shrink each box to where the bounds leave some clause with no atom that holds.

    An atom's bound is at most `excess` at one end of an input, and falls by its slope from there.
    So the atom holds beyond `excess / slope` from that end.
    """
    reach = (excess[..., None] + FLOOR) / slopes.abs() * (1 + 8 * UNIT)
    centre, radius = centre[:, None, None], radius[:, None, None]
    reach = reach + 8 * UNIT * (centre.abs() + radius) + FLOOR
    lower = (
        (centre + radius - reach).where(slopes > 0, -torch.inf).amax(2).fmax(boxes.lower[:, None])
    )
    upper = (
        (centre - radius + reach).where(slopes < 0, torch.inf).amin(2).fmin(boxes.upper[:, None])
    )
    may_fail = (~(excess < 0)).all(2, keepdim=True) & (lower <= upper).all(2, keepdim=True)
    return lower.where(may_fail, torch.inf).amin(1), upper.where(may_fail, -torch.inf).amax(1)
