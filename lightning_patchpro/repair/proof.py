"""Bounds of base plus patch on boxes, and what they prove."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..bounds.backward import MEMORY, centre_and_radius, chunks, relax, weigh
from ..bounds.graph import Graph
from ..bounds.precision import full_precision
from ..properties.conditions import Conditions, take, violation
from ..properties.rounding import FLOOR, gamma
from .boxes import Boxes
from .certificate import Certificate
from .patches import PatchBank
from .repair import Repair


@dataclass(frozen=True)
class BaseBound:
    """All that is needed of the frozen base on each box, so that it is bounded only once.

    An atom's excess is at most `coefficients @ (x[columns] - centre) + offset`. Inputs that no
    patch reads are already maximised into `offset`.
    """

    coefficients: Tensor  # [boxes, rows, columns]
    offset: Tensor  # [boxes, rows]; infinite where the bound overflowed
    scale: Tensor  # [boxes, rows]: at least the magnitude of the atom's terms and limit
    lower: Tensor  # [boxes, columns]
    upper: Tensor  # [boxes, columns]
    influence: Tensor  # [boxes, inputs]: the largest magnitude of each input's coefficients

    @staticmethod
    @torch.no_grad()
    def of(
        graph: Graph, patches: PatchBank, conditions: Conditions, lower: Tensor, upper: Tensor
    ) -> "BaseBound":
        boxes, rows = len(lower), conditions.rows
        result = BaseBound(
            lower.new_empty(boxes, rows, len(patches.columns)),
            lower.new_empty(boxes, rows),
            lower.new_empty(boxes, rows),
            patches.read(lower),
            patches.read(upper),
            torch.empty_like(lower),
        )
        with full_precision(lower.device):
            for run in chunks(graph, boxes, rows, MEMORY):
                result._fill(run, graph, patches, conditions[run], lower[run], upper[run])
        return result

    def _fill(
        self,
        run: slice,
        graph: Graph,
        patches: PatchBank,
        conditions: Conditions,
        lower: Tensor,
        upper: Tensor,
    ) -> None:
        bound = relax(graph, lower, upper, rounding=True).bound(conditions.matrix(graph.sizes[-1]))
        self.coefficients[run] = patches.read(bound.coefficients)
        absolute, offset = bound.coefficients.abs_(), bound.offset
        limit = conditions.limit.flatten(1)
        rounding = gamma(4) * (offset.abs() + limit.abs())
        if len(patches.columns) < lower.shape[1]:
            unread = centre_and_radius(lower, upper)[1].index_fill_(1, patches.columns, 0)
            offset = offset + weigh(absolute, unread) * (1 + gamma(lower.shape[1] + 4))
        offset = offset - limit + rounding
        influence = absolute.amax(1)
        scale = conditions.products(bound.size).abs().sum(-1).flatten(1) + limit.abs()
        finite = (offset + 2 * scale).isfinite() & influence.sum(1, keepdim=True).isfinite()
        if not finite.all():
            self.coefficients[run][~finite] = 0
        self.offset[run] = offset.where(finite, torch.inf)
        self.scale[run], self.influence[run] = scale.where(finite, 0), influence.nan_to_num(0, 0)

    def __getitem__(self, rows: Tensor | slice) -> "BaseBound":
        return BaseBound(*(take(part, rows) for part in vars(self).values()))


@dataclass(frozen=True)
class PatchedBound:
    """A bound on the atoms of base plus patch, differentiable in the patch.

    Where `excess` is negative, the atom holds with its rounding margin at every input of the box,
    for the output as float32 computes it.
    """

    excess: Tensor  # [boxes, clauses, atoms]
    scale: Tensor  # [boxes, clauses, atoms]: the magnitude of the terms that were rounded
    slopes: Tensor  # [boxes, rows, columns]: the magnitudes of the bound's coefficients

    @staticmethod
    def of(
        base: BaseBound, patches: PatchBank, patch: Tensor, conditions: Conditions
    ) -> "PatchedBound":
        with full_precision(patch.device):
            own = patches.bound(patch, conditions, base.lower, base.upper)
            slopes = (base.coefficients + own.coefficients).abs()
            spread = weigh(slopes, centre_and_radius(base.lower, base.upper)[1])
        with torch.no_grad():
            scale = base.scale + conditions.products(own.size).abs().sum(-1).flatten(1)
            # In turn: the sums here; adding the patch to the output, and the margin that the
            # output must then have; underflow, and overflow in any output of the patch.
            rounding = gamma(len(patches.columns) + 8) * spread
            rounding += gamma(4) * (base.offset.abs() + own.offset.abs())
            rounding += (2 * scale) * conditions.relative_margin
            rounding += FLOOR * (4 + 2 * own.size.sum(1, keepdim=True))
        excess = base.offset + own.offset + spread + rounding
        excess = excess.where(excess.isfinite(), torch.inf)
        shape = conditions.limit.shape
        return PatchedBound(excess.view(shape), scale.view(shape), slopes.detach())


def bound_base(repair: Repair, boxes: Boxes) -> BaseBound:
    conditions = repair.regions.conditions[boxes.target]
    return BaseBound.of(repair.base.graph, repair.patching.patches, conditions, *repair.ends(boxes))


def bound_patched(repair: Repair, boxes: Boxes, base: BaseBound) -> PatchedBound:
    patch = take(repair.patching.patch_of, boxes.region)
    conditions = repair.regions.conditions[boxes.target]
    return PatchedBound.of(base, repair.patching.patches, patch, conditions)


@torch.no_grad()
def violations(repair: Repair, boxes: Boxes, base: BaseBound | None = None) -> Tensor:
    """The bound on each box's violation, `[boxes]`. The box is proved where it is negative."""
    step = repair.patching.patches.boxes_at_a_time(repair.regions.conditions.rows)
    parts = [repair.regions.lower.new_zeros(0)]
    for start in range(0, len(boxes), step):
        run = slice(start, start + step)
        known = bound_base(repair, boxes[run]) if base is None else base[run]
        parts.append(violation(bound_patched(repair, boxes[run], known).excess))
    return torch.cat(parts)


def margins(repair: Repair, violation: Tensor) -> Tensor:
    """Each property's margin, given the `violation` of all the repair's boxes."""
    boxes = repair.boxes
    nothing = violation.new_full((len(repair.regions),), -torch.inf)
    worst = nothing.scatter_reduce(0, boxes.target, violation, "amax")
    # An earlier region with the same condition serves the overlap under its own proof.
    own = boxes.region == boxes.target
    own_worst = nothing.scatter_reduce(0, boxes.target[own], violation[own], "amax")
    earlier, later = repair.overlaps(same_condition=True)
    return -worst.scatter_reduce(0, later, own_worst[earlier], "amax")


def certify(repair: Repair, violation: Tensor) -> Certificate:
    """The verdicts. A property whose goals the boxes do not cover is unproved."""
    goals = repair.goals()
    missed = goals[~repair.boxes.covers(goals)]
    margin = margins(repair, violation)
    margin[missed.target] = -torch.inf
    earlier, later = repair.overlaps(same_condition=True)
    margin[later[torch.isin(earlier, missed.region)]] = -torch.inf
    success = "proved" if repair.is_provable else "sampled"
    return Certificate(
        status=tuple(success if holds else "unproved" for holds in (margin > 0).tolist()),
        margin=margin.cpu(),
        boxes=repair.boxes.target.bincount(minlength=len(margin)).cpu(),
        names=tuple(repair.regions.names),
    )
