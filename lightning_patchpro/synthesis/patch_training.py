"""The state of a repair in training, and its steps. Nothing here needs Lightning."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..base.digest import digest, state_of
from ..properties.conditions import violation
from ..repair import proof
from ..repair.allocation import Allocated
from ..repair.patches import PatchBank
from ..repair.proof import BaseBound, PatchedBound
from ..repair.repair import Repair
from ..serving.network import RepairedNetwork
from ..serving.saved import RepairRecord
from .gradients import Gradients
from .layout import initialise
from .options import Options
from .ranks import Ranks

HEADROOM = 2.0**-18
"""Training goes this far past the proof, relative to the outputs, so that the proof repeats on
a machine that rounds differently."""

BLIND_SHARE = 0.1
"""What an axis scores, relative to the best, even if the bound is flat along it."""


class PatchTraining:
    """Each rank bounds and trains on its own share of the boxes; all hold the same patches.

    Attributes:
        first_new: Regions before this one come from an earlier repair.
        carried: Where the result takes its allocated regions from.
        retired: `[patches]`: those that no longer train.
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
        self.initialised = False
        self.iteration = self.epoch = 0
        self.guards_retired = False
        self._base: BaseBound | None = None  # of this rank's boxes; None while it is out of date
        self._kept: list[tuple[Tensor, list[Tensor]]] = []

    @property
    def patches(self) -> PatchBank:
        return self.repair.patching.patches

    def begin(self, ranks: Ranks) -> None:
        """Bound the base on this rank's boxes. Earlier patches with no new goal are retired."""
        self.ranks, repair = ranks, self.repair
        if ranks.size > 1:
            _check_same_on_all(repair, ranks)
        if not self.initialised:
            initialise(repair, self.first_new, self.options, ranks)
            self.initialised = True
        self._base = proof.bound_base(repair, repair.boxes[ranks.share])
        self.violation = (
            self._check(repair)
            if self.first_new
            else repair.regions.lower.new_full((len(repair.boxes),), torch.inf)
        )
        self.retired = torch.ones_like(self.patches.centre[:, 0], dtype=torch.bool)
        self.retired[self._patch_of_box()[repair.boxes.target >= self.first_new]] = False
        earlier, later = repair.overlaps(same_condition=True)  # these serve new properties too
        self.retired[repair.patching.patch_of[earlier[later >= self.first_new]]] = False
        self._kept = []
        self._keep(self.retired)

    def loss(self) -> Tensor:
        """The paper's violation loss, with this rank's part of its gradient.

        Each clause costs the bound of its best atom, clipped at zero. A patch at zero loss retires.
        The value is that of all ranks, so that an optimiser which reads it acts alike on each.
        """
        assert self._base is not None
        repair, patch = self.repair, self._patch_of_box()
        active = ~self.retired[patch]
        report, gradients = self.violation.new_zeros(3, len(patch)), Gradients(self.patches)
        for mine in self._pieces(active.nonzero()[:, 0]):
            used, local = patch[mine].unique(return_inverse=True)
            copy = self.patches.select(used).requires_grad_()
            conditions = repair.regions.conditions[repair.boxes.target[mine]]
            bound = PatchedBound.of(self._base[mine // self.ranks.size], copy, local, conditions)
            scale = bound.scale.where(bound.scale > 2**-60, 1)  # outputs that tie at zero have none
            costs = (bound.excess + HEADROOM * scale.nan_to_num(0, 0)).min(2).values
            costs = costs.where(costs.isfinite(), 0)  # no weights can help there; a split may
            costs = costs.relu() if self.options.clip_loss else costs
            gradients.add(costs.sum(), copy, used)
            report[:, mine] = torch.stack(
                [violation(bound.excess), costs.sum(1), costs.abs().amax(1)]
            ).detach()
        latest, total, worst = self.ranks.sum(report)
        self.violation = latest.where(active, self.violation)
        blank = total.new_zeros(len(self.patches))
        self.patch_loss = blank.index_add(0, patch, total)
        self.patch_worst = blank.scatter_reduce(0, patch, worst, "amax")
        if self.options.clip_loss:
            unfinished = torch.zeros_like(self.retired)
            unfinished[patch[(total > 0) | ~(self.violation < 0)]] = True
            self._keep(~unfinished & ~self.retired)
            self.retired = self.retired | ~unfinished
        return gradients.attach(total.sum())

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
        """How many properties the latest bounds prove."""
        return int((proof.margins(self.repair, self.violation) > 0).sum())

    def worst_boxes(self, count: int) -> Tensor:
        """Up to `count` boxes of unretired patches that are not proved, the worst first."""
        failing = ~self.retired[self._patch_of_box()] & ~(self.violation < 0)
        boxes = failing.nonzero()[:, 0]
        return boxes[self.violation[boxes].argsort(descending=True, stable=True)[:count]]

    @torch.no_grad()
    def best_axes(self, boxes: Tensor) -> Tensor:
        """The axis along which to bisect each box, or -1 if it is a single point.

        The paper scores an axis by the loss's slope times the box's width. A good patch cancels
        that slope, so the base's own counts too; and a bound can be flat yet loose, so width
        alone earns a little.
        """
        assert self._base is not None
        axes = boxes.new_zeros(len(self.repair.boxes))
        for mine in self._pieces(boxes):
            chosen, base = self.repair.boxes[mine], self._base[mine // self.ranks.size]
            bound = proof.bound_patched(self.repair, chosen, base)
            best = bound.excess == bound.excess.amin(2, keepdim=True)
            costly = (best & (bound.excess >= 0)).flatten(1)
            slopes = (bound.slopes * costly[..., None]).amax(1).nan_to_num(0, 0)
            slopes = base.influence.index_add(1, self.patches.columns, slopes)
            lower, upper = self.repair.ends(chosen)
            first, last = self.repair.ends(replace(chosen, path=chosen.path[:, :0]))
            weight = slopes * (last - first)
            weight = (weight / weight.amax(1, keepdim=True)).nan_to_num(1) + BLIND_SHARE
            cut = lower / 2 + upper / 2
            score = (weight * (upper - lower) / (last - first)).where(
                (lower < cut) & (cut < upper), 0
            )
            axes[mine] = score.argmax(1).where(score.amax(1) > 0, -1)
        return self.ranks.sum(axes)[boxes]

    def bisect(self, boxes: Tensor, axes: Tensor) -> None:
        """Split the boxes, and bound the base on the halves alone."""
        boxes, axes = boxes[axes >= 0], axes[axes >= 0]
        if len(boxes) == 0:
            return
        repair, ranks, known, count = self.repair, self.ranks, self._base, len(self.repair.boxes)
        assert known is not None
        self._base = None
        repair.boxes = repair.boxes.bisect(boxes, axes)
        self.violation = torch.cat([self.violation, self.violation[boxes]])
        changed = torch.cat([boxes, torch.arange(count, len(repair.boxes), device=boxes.device)])
        mine = changed[changed % ranks.size == ranks.rank]
        fresh = proof.bound_base(repair, repair.boxes[mine])
        held, parts = len(repair.boxes[ranks.share]), []
        for old, new in zip(vars(known).values(), vars(fresh).values()):
            grown = torch.cat([old, old.new_empty(held - len(old), *old.shape[1:])])
            parts.append(grown.index_copy_(0, mine // ranks.size, new))
        self._base = BaseBound(*parts)

    @torch.no_grad()
    def restore_retired(self) -> None:
        """Undo what momentum or weight decay did to retired patches."""
        for rows, values in self._kept:
            for parameter, value in zip(self.patches.parameters(), values):
                parameter[rows] = value

    def conclude(self, *, alone: bool = False) -> RepairedNetwork:
        """Check a copy of the present weights, and hand it over with its certificate.

        Args:
            alone: Do not call on the other ranks, which may be gone or busy.
        """
        self.restore_retired()
        repair, carried = self.repair.snapshot(), self.carried
        latest = self._check(repair, alone)
        if self.earlier is not None and _roll_back(repair, self.earlier, latest):
            latest = self._check(repair, alone)
        allocated = None
        if carried is not None and carried.allocated is not None:  # unproved: their sums changed
            tensors = carried.allocated.tensors()
            allocated = Allocated(
                repair, {**tensors, "proved": torch.zeros_like(tensors["proved"])}
            )
        capacity = carried.capacity if carried is not None and len(repair.regions.ball) else 0
        record = RepairRecord(
            repair, self.options.dose, proof.certify(repair, latest), allocated, capacity
        )
        repaired = RepairedNetwork(record, search=True)
        if alone or self.ranks.size == 1:
            return repaired
        # Another rank's verdicts are about its own copy. They count only if that equals ours.
        hashes = digest(state_of(repair)), repair.base.graph_digest, digest(vars(repair.boxes))
        return repaired if self.ranks.agree(hashes) else self.conclude(alone=True)

    def release(self) -> None:
        """Free the bounds, which a later `begin` computes again."""
        self.restore_retired()
        self._base, self._kept = None, []

    def _check(self, repair: Repair, alone: bool = False) -> Tensor:
        if alone and self.ranks.size > 1:
            return proof.violations(repair, repair.boxes)
        latest, share = repair.regions.lower.new_zeros(len(repair.boxes)), self.ranks.share
        latest[share] = proof.violations(repair, repair.boxes[share], self._base)
        return self.ranks.sum(latest)

    def _pieces(self, boxes: Tensor) -> Sequence[Tensor]:
        """This rank's among those boxes, as many at a time as the patches can bound."""
        mine = boxes[boxes % self.ranks.size == self.ranks.rank]
        step = self.patches.boxes_at_a_time(self.repair.regions.conditions.rows)
        return mine.split(step) if len(mine) else ()

    def _patch_of_box(self) -> Tensor:
        return self.repair.patching.patch_of[self.repair.boxes.region]

    def _keep(self, patches: Tensor) -> None:
        if self.guards_retired and patches.any():
            rows = patches.nonzero()[:, 0]
            self._kept.append((rows, [p.detach()[rows] for p in self.patches.parameters()]))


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


@torch.no_grad()
def _roll_back(repair: Repair, earlier: RepairRecord, latest: Tensor) -> bool:
    """An earlier patch that lost its proof to a new goal gets its old weights back."""
    held = torch.ones(len(repair.regions), dtype=torch.bool, device=repair.device)
    held[len(earlier.repair.regions) :] = False
    if earlier.certificate is not None:
        held[: len(earlier.certificate)] = (earlier.certificate.margin > 0).to(repair.device)
    lost = ~(latest < 0) & held[repair.boxes.target]
    failed = repair.patching.patch_of[repair.boxes.region[lost]].unique()
    for now, before in zip(
        repair.patching.patches.parameters(), earlier.repair.patching.patches.parameters()
    ):
        now[failed] = before.to(now)[failed]
    return len(failed) > 0
