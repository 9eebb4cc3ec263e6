"""Bounds of base plus patch on boxes, and what they prove."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..bounds.backward import MEMORY, centre_and_radius, chunks, relax, weigh
from ..bounds.graph import Graph
from ..bounds.precision import full_precision
from ..properties.conditions import Conditions, take, violation
from ..properties.rounding import FLOOR, gamma
from ..verification.atoms import bound_atoms
from .boxes import Boxes
from .patches import PatchBank
from .repair import Repair, goals


@dataclass(frozen=True)
class BaseBound:
    """All that is needed of the frozen base on each box, so that it is bounded only once.

    Conditions with fewer rows than the longest leave the last rows unused.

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
        result = BaseBound.blank(patches, conditions.rows, lower, upper)
        result.fill(
            torch.arange(len(lower), device=lower.device),
            graph,
            patches,
            conditions,
            (lower, upper),
        )
        return result

    @staticmethod
    def blank(patches: PatchBank, rows: int, lower: Tensor, upper: Tensor) -> "BaseBound":
        return BaseBound(
            lower.new_empty(len(lower), rows, len(patches.columns)),
            lower.new_empty(len(lower), rows),
            lower.new_empty(len(lower), rows),
            patches.read(lower),
            patches.read(upper),
            torch.empty_like(lower),
        )

    @torch.no_grad()
    def fill(
        self,
        boxes: Tensor,
        graph: Graph,
        patches: PatchBank,
        conditions: Conditions,
        ends: tuple[Tensor, Tensor],
        inputs: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """Bound those boxes. `inputs` are their input boxes, if the graph reads features."""
        for run in chunks(graph, len(boxes), conditions.rows, MEMORY):
            lower, upper = (end[run] for end in ends)
            with full_precision(lower.device):
                given = inputs and (inputs[0][run], inputs[1][run])
                relaxed = relax(graph, lower, upper, rounding=True)
                bound, scale = bound_atoms(relaxed, conditions[run], given)
                absolute, offset = bound.coefficients.abs(), bound.offset
                if len(patches.columns) < lower.shape[1]:
                    unread = centre_and_radius(lower, upper)[1].index_fill_(1, patches.columns, 0)
                    spread = weigh(absolute, unread) * (1 + gamma(lower.shape[1] + 8))
                    offset = offset + spread + gamma(4) * offset.abs()
            influence, coefficients = absolute.amax(1), patches.read(bound.coefficients)
            finite = (offset + 2 * scale).isfinite() & influence.sum(1, keepdim=True).isfinite()
            if not finite.all():
                coefficients[~finite] = 0
            place = boxes[run], slice(conditions.rows)
            self.coefficients[place] = coefficients
            self.offset[place] = offset.where(finite, torch.inf)
            self.scale[place] = scale.where(finite, 0)
            self.influence[boxes[run]] = influence.nan_to_num(0, 0)

    def first_rows(self, rows: int) -> "BaseBound":
        coefficients, offset, scale = (
            part[:, :rows] for part in (self.coefficients, self.offset, self.scale)
        )
        return replace(self, coefficients=coefficients, offset=offset, scale=scale)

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
        base = base.first_rows(conditions.rows)
        conditions = conditions.on_outputs(patches.sizes[-1])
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
    graph, patches, table = repair.base.graph, repair.patching.patches, repair.regions.table
    lower, upper = repair.ends(boxes)
    result = BaseBound.blank(patches, table.rows, lower, upper)
    for run, conditions in table.split(boxes.target):
        assert graph is not None
        inputs = None if repair.base.feature_layer is None else repair.input_boxes(boxes[run])
        result.fill(run, graph, patches, conditions, (take(lower, run), take(upper, run)), inputs)
    return result


def pieces(repair: Repair, boxes: Boxes) -> Iterator[tuple[Tensor, Conditions]]:
    """Runs of positions in `boxes` that the patches can bound at a time, and their conditions."""
    table = repair.regions.table
    return table.split(boxes.target, repair.patching.patches.boxes_at_a_time(table.rows))


@torch.no_grad()
def violations(repair: Repair, boxes: Boxes, base: BaseBound | None = None) -> Tensor:
    """The bound on each box's violation, `[boxes]`. The box is proved where it is negative."""
    result, patching = repair.regions.lower.new_full((len(boxes),), torch.inf), repair.patching
    for run, conditions in pieces(repair, boxes) if repair.base.graph is not None else ():
        known = bound_base(repair, boxes[run]) if base is None else base[run]
        patch = take(patching.patch_of, boxes.region[run])
        result[run] = violation(PatchedBound.of(known, patching.patches, patch, conditions).excess)
    return result


def margins(repair: Repair, violation: Tensor) -> Tensor:
    """Each property's margin, given the `violation` of all the repair's boxes."""
    boxes = repair.boxes
    nothing = violation.new_full((len(repair.regions),), torch.inf)
    worst = nothing.scatter_reduce(0, boxes.target, violation, "amax", include_self=False)
    # An earlier region with the same condition serves the overlap under its own proof.
    own = boxes.region == boxes.target
    own_worst = nothing.scatter_reduce(
        0, boxes.target[own], violation[own], "amax", include_self=False
    )
    earlier, later = repair.overlaps.pairs(same_condition=True)
    return -worst.scatter_reduce(0, later, own_worst[earlier], "amax")


def covered_margins(repair: Repair, violation: Tensor) -> Tensor:
    """The same, but minus infinity for a property whose goals the boxes do not cover."""
    wanted = goals(repair.regions, repair.overlaps)
    missed = wanted[~repair.boxes.covers(wanted)]
    margin = margins(repair, violation)
    margin[missed.target] = -torch.inf
    earlier, later = repair.overlaps.pairs(same_condition=True)
    margin[later[torch.isin(earlier, missed.region[missed.region == missed.target])]] = -torch.inf
    return margin
