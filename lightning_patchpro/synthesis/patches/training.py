"""The state of a repair in training, and the paper's Algorithm 2."""

from typing import Any

import torch
from torch import Tensor

from ...base.digest import digest
from ...patches import proof
from ...patches.patches import PatchBank
from ...patches.proof import PatchedBound
from ...patches.repair import Repair
from ...properties.conditions import Conditions, violation
from ...serving.record import RepairRecord
from ...terminal import Bar
from ..layout import initialise
from ..options import Options
from ..ranks import Ranks
from .box_bounds import BoxBounds
from .effort import Patience
from .gradients import Gradients

HEADROOM = 2.0**-18
"""Training goes this far past the proof, relative to the outputs, so that the proof repeats on
a machine that rounds differently."""


class PatchTraining:
    """Each rank bounds and trains on its own share of the boxes; all hold the same patches.

    Attributes:
        earlier: The repair that this one grows from. Its regions are those before `first_new`.
        carried: Where the result takes its allocated regions from.
        bounds: None outside a fit, and while they are out of date.
        retired: `[patches]`: those that no longer train, as they are proved or `abandoned`.
        guards_retired: Set it for an optimiser that may move a weight whose gradient is zero.
        violation: `[boxes]`: the latest bound on each box's violation.
        patch_loss, patch_worst: `[patches]`: the latest loss, and its largest term.
    """

    def __init__(
        self,
        repair: Repair,
        options: Options,
        earlier: RepairRecord | None = None,
        first_new: int = 0,
    ) -> None:
        self.repair, self.options, self.earlier = repair, options, earlier
        self.first_new, self.carried = first_new, earlier
        self.ranks = Ranks()
        self.initialised = self.guards_retired = False
        self.bounds: BoxBounds | None = None
        self.violation = repair.regions.lower.new_zeros(0)
        self.patch_loss = self.patch_worst = repair.regions.lower.new_zeros(len(self.patches))
        self.retired = self.patch_loss > 0
        self._kept: list[tuple[Tensor, list[Tensor]]] = []
        self.restart()

    @property
    def patches(self) -> PatchBank:
        return self.repair.patching.patches

    def restart(self) -> None:
        """Give the schedule and every patch a fresh start."""
        self.iteration = self.epoch = 0
        self.patience, self.abandoned = Patience(self.repair), torch.zeros_like(self.retired)

    def begin(self, ranks: Ranks, bar: Bar | None = None) -> None:
        """Bound the base on this rank's boxes. Earlier patches with no new goal are retired."""
        self.ranks, repair = ranks, self.repair
        if ranks.size > 1:
            _check_same_on_all(repair, ranks)
        if not self.initialised:
            initialise(repair, self.first_new, self.options, ranks)
            self.initialised = True
        self.bounds = BoxBounds(repair, ranks, bar or Bar())
        self.patience.count(bounded=0 if self.patience.spent else len(repair.boxes))
        self.violation = (
            self.bounds.violations(repair)
            if self.first_new
            else repair.regions.lower.new_full((len(repair.boxes),), torch.inf)
        )
        earlier, later = repair.overlaps.pairs(
            same_condition=True
        )  # these serve new properties too
        has_news = (repair.boxes.target >= self.first_new) | torch.isin(
            repair.boxes.region, earlier[later >= self.first_new]
        )
        self.abandoned = self.abandoned.to(repair.device)
        self.retired, self._kept = torch.zeros_like(self.abandoned), []
        self._retire(self.abandoned | ~self._any_box(has_news))

    def loss(self) -> Tensor:
        """The paper's violation loss, with this rank's part of its gradient.

        The value is that of all ranks, so that an optimiser which reads it acts alike on each.
        """
        assert self.bounds is not None
        patch = self._patch_of_box()
        active = ~self.retired[patch]
        gradients, scores = Gradients(self.patches), self.violation.new_zeros(3, len(patch))
        for boxes, base, conditions in self.bounds.pieces(active.nonzero()[:, 0]):
            used, local = patch[boxes].unique(return_inverse=True)
            copy = self.patches.select(used).requires_grad_()
            bound = PatchedBound.of(base, copy, local, conditions)
            costs = self._costs(bound, conditions)
            gradients.add(costs.sum(), copy, used)
            scores[:, boxes] = torch.stack(
                [violation(bound.excess), costs.sum(1), costs.abs().amax(1)]
            ).detach()
        self._take_stock(active, scores)
        return gradients.attach(self.patch_loss.sum())

    def _costs(self, bound: PatchedBound, conditions: Conditions) -> Tensor:
        """`[boxes, clauses]`: each clause costs the bound of its best atom, clipped at zero."""
        scale = bound.scale.where(bound.scale > 2**-60, 1)  # outputs that tie at zero have none
        costs = bound.excess + HEADROOM * scale.nan_to_num(0, 0)
        if self.repair.regions.table.reads_inputs:  # an atom on inputs alone holds, or is no use
            movable = conditions.on_outputs(self.repair.base.outputs).weight.any(3)
            costs = costs.where(movable, torch.where(bound.excess < 0, 0, torch.inf))
        costs = costs.min(2).values
        costs = costs.where(costs.isfinite(), 0)  # no weights can help there; a split may
        return costs.relu() if self.options.clip_loss else costs

    def _take_stock(self, active: Tensor, scores: Tensor) -> None:
        """Note a step's figures, which are this rank's, per box. A patch at zero loss retires."""
        patch, blank = self._patch_of_box(), scores.new_zeros(len(self.patches))
        # A GPU adds in any order. So the sum over the ranks comes last, and all get its bits.
        self.patch_loss = self.ranks.sum(blank.index_add(0, patch, scores[1]))
        latest, loss, worst = self.ranks.sum(scores)
        self.violation = latest.where(active, self.violation)
        self.patch_worst = blank.scatter_reduce(0, patch, worst, "amax")
        self.patience.count(trained=int(active.sum()))
        if self.options.clip_loss:
            self._retire(~self._any_box((loss > 0) | ~(self.violation < 0)))

    def sum_gradients(self) -> None:
        """Add up the ranks' gradients, for just the patches that have any."""
        rows = (self.patch_worst > 0).nonzero()[:, 0]
        if self.ranks.size > 1 and len(rows):
            for parameter in self.patches.parameters():
                assert parameter.grad is not None
                if 2 * len(rows) > len(parameter):
                    self.ranks.sum(parameter.grad)
                else:
                    parameter.grad[rows] = self.ranks.sum(parameter.grad[rows])

    @property
    def finished(self) -> bool:
        return bool(self.retired.all())

    @property
    def overflows(self) -> bool:
        """Whether a box still in training has no finite bound. The loss leaves such boxes out."""
        return not self.violation[~self.retired[self._patch_of_box()]].isfinite().all()

    def proved_count(self) -> int:
        """How many properties the latest bounds prove, or have been left to their anchors."""
        repair = self.repair
        proved = proof.margins(repair, self.violation) > 0
        if repair.fallback:
            proved |= repair.anchors.claimed & self.retired[repair.patching.patch_of]
        return int(proved.sum())

    def abandon_stalled(self) -> None:
        """Leave the regions whose patches have stopped gaining to their anchors."""
        if self.repair.fallback and self.options.clip_loss:
            patch = self._patch_of_box()
            worst = torch.zeros_like(self.patch_loss).scatter_reduce(
                0, patch, self.violation, "amax"
            )
            has_no_anchor = self._any_box(~self.repair.anchors.claimed[self.repair.boxes.target])
            self.abandoned = self.abandoned | (
                self.patience.lost(worst) & ~self.retired & ~has_no_anchor
            )
            self._retire(self.abandoned)

    def worst_boxes(self, count: int) -> Tensor:
        """Up to `count` boxes of unretired patches that are not proved, the worst first."""
        failing = ~self.retired[self._patch_of_box()] & ~(self.violation < 0)
        boxes = failing.nonzero()[:, 0]
        return boxes[self.violation[boxes].argsort(descending=True, stable=True)[:count]]

    def bisect(self, boxes: Tensor) -> None:
        """Split each box along its best axis, unless it is a single point."""
        bounds = self.bounds
        assert bounds is not None
        axes = bounds.best_axes(boxes)
        boxes, axes = boxes[axes >= 0], axes[axes >= 0]
        if len(boxes):
            self.bounds = None  # in case Ctrl-C comes between
            bounds.bisect(boxes, axes)
            self.violation, self.bounds = torch.cat([self.violation, self.violation[boxes]]), bounds
            self.patience.count(bounded=2 * len(boxes))

    @torch.no_grad()
    def restore_retired(self) -> None:
        """Undo what momentum or weight decay did to retired patches."""
        for rows, values in self._kept:
            for parameter, value in zip(self.patches.parameters(), values):
                parameter[rows] = value

    def release(self) -> None:
        """Free the bounds, which a later `begin` computes again."""
        self.restore_retired()
        self.bounds, self._kept = None, []

    def progress(self) -> dict[str, Any]:
        """What a checkpoint needs beyond the repair."""
        counts = {
            name: getattr(self, name) for name in ("first_new", "initialised", "iteration", "epoch")
        }
        return {**counts, "patience": self.patience.state(), "abandoned": self.abandoned.cpu()}

    def resume(self, progress: dict[str, Any]) -> None:
        self.initialised, self.iteration, self.epoch = (
            progress[k] for k in ("initialised", "iteration", "epoch")
        )
        if "patience" in progress:
            self.patience.restore(progress["patience"])
            self.abandoned = progress["abandoned"]

    def _patch_of_box(self) -> Tensor:
        return self.repair.patching.patch_of[self.repair.boxes.region]

    def _any_box(self, marked: Tensor) -> Tensor:
        """The patches that have one of the marked boxes."""
        return torch.zeros_like(self.retired).index_fill_(0, self._patch_of_box()[marked], True)

    def _retire(self, patches: Tensor) -> None:
        rows = (patches & ~self.retired).nonzero()[:, 0]
        if self.guards_retired and len(rows):
            self._kept.append((rows, [p.detach()[rows] for p in self.patches.parameters()]))
        self.retired = self.retired | patches


def _check_same_on_all(repair: Repair, ranks: Ranks) -> None:
    for what, summary in (
        ("model's weights", repair.base.fingerprint),
        ("properties", digest(repair.regions.tensors())),
    ):
        if not ranks.agree(summary):
            raise ValueError(
                f"The {what} differ between the processes, which must all repair the same thing. "
                "Load them from one file, or call seed_everything before making them."
            )
