"""The base's bounds on one rank's boxes, kept so that a training step never walks the base."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...bounds.axes import best_axis
from ...bounds.cost import operations
from ...patches import proof
from ...patches.proof import BaseBound, PatchedBound
from ...patches.repair import Repair
from ...properties.conditions import Conditions, take
from ...terminal import Bar
from ..ranks import Ranks

BETWEEN_UPDATES = 5 * 10**10


class BoxBounds:
    """Box k belongs to rank `k % ranks`. What concerns all boxes is added up over the ranks."""

    def __init__(self, repair: Repair, ranks: Ranks, bar: Bar) -> None:
        self.repair, self.ranks, self.bar = repair, ranks, bar
        mine = repair.boxes[ranks.share]
        self.base = BaseBound.blank(
            repair.patching.patches, repair.regions.table.rows, *repair.ends(mine)
        )
        self._bound(torch.arange(len(repair.boxes), device=repair.device))

    def pieces(self, boxes: Tensor) -> Iterator[tuple[Tensor, BaseBound, Conditions]]:
        """This rank's among those boxes, a few at a time, with their bounds and conditions."""
        mine = boxes[boxes % self.ranks.size == self.ranks.rank]
        for run, conditions in proof.pieces(self.repair, self.repair.boxes[mine]):
            yield mine[run], self.base[mine[run] // self.ranks.size], conditions

    def violations(self, repair: Repair) -> Tensor:
        """The bound on every box's violation, under the patches of `repair`."""
        latest, share = repair.regions.lower.new_zeros(len(repair.boxes)), self.ranks.share
        latest[share] = proof.violations(repair, repair.boxes[share], self.base)
        return self.ranks.sum(latest)

    @torch.no_grad()
    def best_axes(self, boxes: Tensor) -> Tensor:
        """A good patch cancels the bound's slope, so the base's own slope counts too."""
        repair, patching = self.repair, self.repair.patching
        axes = boxes.new_zeros(len(repair.boxes))
        for mine, base, conditions in self.pieces(boxes):
            chosen = repair.boxes[mine]
            bound = PatchedBound.of(
                base, patching.patches, take(patching.patch_of, chosen.region), conditions
            )
            best = bound.excess == bound.excess.amin(2, keepdim=True)
            costly = (best & (bound.excess >= 0)).flatten(1)
            slopes = (bound.slopes * costly[..., None]).amax(1).nan_to_num(0, 0)
            slopes = base.influence.index_add(1, patching.patches.columns, slopes)
            first, last = repair.ends(replace(chosen, path=chosen.path[:, :0]))
            axes[mine] = best_axis(slopes, *repair.ends(chosen), last - first, blind=0.1)
        return self.ranks.sum(axes)[boxes]

    def bisect(self, boxes: Tensor, axes: Tensor) -> None:
        """Split the repair's boxes, and bound the base on the halves alone."""
        repair, count = self.repair, len(self.repair.boxes)
        repair.boxes = repair.boxes.bisect(boxes, axes)
        held = len(repair.boxes[self.ranks.share])
        grown = (
            torch.cat([old, old.new_empty(held - len(old), *old.shape[1:])])
            for old in vars(self.base).values()
        )
        self.base = BaseBound(*grown)
        self._bound(torch.cat([boxes, torch.arange(count, len(repair.boxes), device=boxes.device)]))

    def _bound(self, boxes: Tensor) -> None:
        repair, mine = self.repair, boxes[boxes % self.ranks.size == self.ranks.rank]
        if len(mine) == 0:
            return
        assert repair.base.graph is not None
        step = max(1, BETWEEN_UPDATES // operations(repair.base.graph, repair.regions.table.rows))
        step = min(
            step - step % 16 if step > 16 else step,
            max(1, 2**24 // self.base.coefficients[0].numel()),
        )
        for done in range(0, len(mine), step):
            if len(mine) > step:
                self.bar.show("boxes bounded", done, len(mine))
            run = mine[done : done + step]
            fresh = proof.bound_base(repair, repair.boxes[run])
            for kept, new in zip(vars(self.base).values(), vars(fresh).values()):
                kept.index_copy_(0, run // self.ranks.size, new)
