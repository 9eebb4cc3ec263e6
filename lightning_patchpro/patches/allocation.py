"""The paper's tau: regions opened after training, served by all the patches of their label."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..base.digest import digest, state_of
from ..guard.anchors.anchors import Anchors
from ..guard.enforcer import Proofs
from ..guard.planner import Planner
from ..portable import moved
from ..properties.box_index import BoxIndex
from ..properties.conditions import take, violation
from ..properties.definitions import LocalRobustness
from ..properties.overlaps import meeting
from ..properties.regions import NO_LABEL, labelled
from .dose import Dose, PatchEnforcer, Patches
from .patches import PatchBank
from .proof import BaseBound, PatchedBound
from .repair import Derived, RegionPatches, Repair


class LabelPatches(RegionPatches):
    """Serves each label with the sum of its patches, and the hull of its feature boxes.

    Its "regions" are the labels. Linear patches add up to one linear patch per label.
    """

    members: Tensor

    def __init__(self, repair: Repair) -> None:
        source, label = repair.patching, repair.regions.label
        robust = (label != NO_LABEL).nonzero()[:, 0]
        if len(robust) == 0:
            raise ValueError(
                "Allocation goes by label, and this repair has no LocalRobustness regions."
            )
        members = label.new_zeros(repair.base.space.classes, len(source.patches), dtype=torch.bool)
        members[label[robust], source.patch_of[robust]] = True
        features = None
        if repair.base.feature_layer is not None:
            features = _hulls(*source.feature_boxes(robust), label[robust], len(members))
        distinct = members.cpu().unique(dim=0, return_inverse=True)  # which MPS lacks
        groups, patch_of = (part.to(label.device) for part in distinct)
        patches = _summed(source.patches, groups) if source.patches.is_linear else source.patches
        super().__init__(patches, patch_of, features, source.clamps)
        self.register_buffer("members", members)

    def offsets(self, read: Tensor, region: Tensor) -> Tensor:
        if self.patches.is_linear:
            return super().offsets(read, region)
        row, patch = self.members[region].nonzero(as_tuple=True)
        total = read.new_zeros(len(read), self.patches.sizes[-1])
        return total.index_add(0, row, self.patches(read[row], patch))


class Allocated(Derived):
    """Allocated regions, in the order of arrival. It is replaced, never changed, so that
    threads can read it without a lock.

    Attributes:
        lower, upper: `[allocated, inputs]`.
        label, proved: `[allocated]`.
        by_patch: `[allocated]`: those that need no anchor for their proof.
    """

    FIELDS = ("lower", "upper", "label", "proved", "by_patch")

    lower: Tensor
    upper: Tensor
    label: Tensor
    proved: Tensor
    by_patch: Tensor

    def __init__(
        self, repair: Repair, tensors: dict[str, Tensor], earlier: "Allocated | None" = None
    ) -> None:
        super().__init__()
        self.patching: LabelPatches = LabelPatches(repair) if earlier is None else earlier.patching
        self.space, self.served_by = repair.base.space, repair.served_by
        self.style = repair.style
        for name in self.FIELDS:
            self.register_buffer(name, tensors[name].to(repair.device))
        # Only a proof needs a seal, and automatic mode would pay for one at every arrival.
        self._seal = digest(state_of(self)) if self.proved.any() else None

    def is_intact(self) -> bool:
        return digest(state_of(self)) == self._seal if self._seal else not self.proved.any()

    def __len__(self) -> int:
        return len(self.label)

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.FIELDS}

    @cached_property
    @torch.inference_mode(False)
    def enforcer(self) -> PatchEnforcer:
        space, label, proved, by_patch = (
            self.space,
            self.label.cpu(),
            self.proved.cpu(),
            self.by_patch.cpu(),
        )
        ends = {"lower": self.lower.cpu(), "upper": self.upper.cpu()}
        regions = labelled([self.lower.shape[1]], space, label, 0, centre=ends["lower"], **ends)
        # A one for the label and zeros elsewhere meets any label, as scores or as probabilities.
        value = nn.functional.one_hot(label, space.classes).float()
        value = value if space.size > 1 else (space.threshold or 0) + value[:, 1:] - 0.5
        anchors = Anchors.constant(torch.arange(len(self), device="cpu"), value, proved)
        planner, proofs = Planner(regions, None, space, self.style), Proofs(proved, proved)
        enforcer = self.served_by(planner, anchors, proofs, by_patch)
        return moved(enforcer, self.label.device)

    def serve(
        self,
        outputs: Tensor,
        inputs: Tensor,
        barred: Tensor,
        patches: Patches | None,
        dose: Dose,
        dynamic: bool,
    ) -> Tensor:
        """Repair the rows that are not `barred`, by their first region here."""
        if patches is not None:
            apply = patches.apply
            patches = patches._replace(
                apply=lambda *given: apply(*given[:-1], take(self.label, given[-1]))
            )
        proposals = self.enforcer.proposals(patches, dose)
        return self.enforcer.serve(outputs, inputs, dynamic, proposals, barred=barred).outputs

    @torch.no_grad()
    def checked(self, repair: Repair, proved: Tensor) -> "Allocated":
        """With the verdicts found anew, given which of the repair's own regions are proved."""
        patching, label, graph = LabelPatches(repair), self.label, repair.base.graph
        by_patch = torch.zeros_like(self.proved)
        if (
            len(repair.boxes)
            and graph is not None
            and repair.is_provable
            and patching.patches.is_linear
        ):
            step = patching.patches.boxes_at_a_time(self.space.classes - 1)
            for run in torch.arange(len(self), device=label.device).split(step):
                conditions = self.space.giving(label[run])
                ends = (
                    patching.feature_boxes(label[run])
                    if patching.clamps
                    else (self.lower[run], self.upper[run])
                )
                base = BaseBound.of(graph, patching.patches, conditions, *ends)
                bound = PatchedBound.of(
                    base, patching.patches, patching.patch_of[label[run]], conditions
                )
                by_patch[run] = violation(bound.excess) < 0
        holds = by_patch | repair.fallback
        # A region with priority serves the overlap, so it must prove the same label there.
        regions = repair.regions
        mine, other = meeting(regions, self.lower, self.upper)
        holds[mine[(regions.label[other] != label[mine]) | ~proved[other]]] = False
        if len(fading := regions.fade.any(1).nonzero()[:, 0]):
            bands = (regions.lower - regions.fade)[fading], (regions.upper + regions.fade)[fading]
            holds[BoxIndex(self.lower, self.upper).meeting(*bands)[1]] = False
        mine, other = BoxIndex(self.lower, self.upper).meeting(self.lower, self.upper)
        mine, other = mine[other < mine], other[other < mine]
        while (lost := holds[mine] & ((label[other] != label[mine]) | ~holds[other])).any():
            holds[mine[lost]] = False
        return Allocated(repair, {**self.tensors(), "proved": holds, "by_patch": by_patch & holds})

    def unproved(self, repair: Repair) -> "Allocated":
        """The same regions, for a repair whose patches have changed."""
        none = torch.zeros_like(self.proved)
        return Allocated(repair, {**self.tensors(), "proved": none, "by_patch": none.clone()})


def open_regions(repair: Repair, inputs: Tensor, labels: Any, radius: Any) -> dict[str, Tensor]:
    """Boxes around flat `inputs`, with the repair's own radius and domain unless one is given."""
    regions = repair.regions
    ball = regions.ball.view(-1, 1, *regions.shape)
    if radius is None and len(ball) == 0:
        raise ValueError("The repair's regions share no radius. Pass one: protect(x, radius=...).")
    domain = (ball[1], ball[2]) if len(ball) else None
    shaped = inputs.view(-1, *regions.shape)
    opened = LocalRobustness(shaped, labels, ball[0] if radius is None else radius, domain)
    if opened.labels.ndim > 1:
        raise ValueError("Allocation needs one class index per input.")
    repair.base.space.giving(opened.labels.unique())  # refuses labels out of range
    return {
        "lower": opened.lower.flatten(1),
        "upper": opened.upper.flatten(1),
        "label": opened.labels,
        "proved": torch.zeros_like(opened.labels, dtype=torch.bool),
        "by_patch": torch.zeros_like(opened.labels, dtype=torch.bool),
    }


def extend(allocated: Allocated | None, repair: Repair, opened: dict[str, Tensor]) -> Allocated:
    with torch.inference_mode(False):  # later calls may take gradients through these tensors
        earlier = {} if allocated is None else allocated.tensors()
        joined = {
            name: torch.cat([earlier[name], new.to(repair.device)]) if earlier else new.clone()
            for name, new in opened.items()
        }
        return Allocated(repair, joined, allocated)


def on_arrival(
    allocated: Allocated | None,
    repair: Repair,
    points: Tensor,
    labels: Tensor,
    served: Tensor,
    capacity: int,
) -> Allocated | None:
    """Automatic mode: open a region around each point that none holds, one point after another."""
    ball = repair.regions.ball.float()
    room = capacity - (0 if allocated is None else len(allocated))
    inside = (points >= ball[1].to(points)) & (points <= ball[2].to(points)) & points.isfinite()
    free = inside.all(1) & ~served
    if allocated is not None:
        free &= allocated.enforcer.indicator(points, True)[:, 0] == len(allocated)
    if room <= 0 or not free.any():
        return allocated
    points = points[free]
    opened = open_regions(repair, points, labels[free], None)
    boxes = BoxIndex(opened["lower"].to(points), opened["upper"].to(points))
    held: set[int] = set()
    for point, box in zip(*(part.tolist() for part in boxes.holding(points))):
        if box < point and box not in held:
            held.add(point)
    kept = [point for point in range(len(points)) if point not in held][:room]
    return extend(allocated, repair, {name: tensor[kept] for name, tensor in opened.items()})


def _summed(patches: PatchBank, groups: Tensor) -> PatchBank:
    """One linear patch per row of `groups`. Sums are in float64, so they repeat on any machine."""
    weights, biases, centres = [], [], []
    for group in groups:
        weight, bias, centre = (
            part[group].detach().cpu().double()
            for part in (patches.weights[0], patches.biases[0], patches.centre)
        )
        middle = (centre.sum(0) / max(1, len(centre))).float()
        weights.append(weight.sum(0).float())
        biases.append((bias + (weight @ (middle - centre)[..., None])[..., 0]).sum(0).float())
        centres.append(middle)
    summed = PatchBank(
        [torch.stack(weights)], [torch.stack(biases)], torch.stack(centres), patches.columns
    )
    return summed.to(groups.device)


def _hulls(lower: Tensor, upper: Tensor, label: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """A label without regions gets all of feature space, so that the clamp leaves it alone."""
    everything = lower.new_full((classes, lower.shape[1]), torch.finfo(torch.float32).max)
    index = label[:, None].expand_as(lower)
    return (
        (-everything).scatter_reduce(0, index, lower, "amin", include_self=False),
        everything.scatter_reduce(0, index, upper, "amax", include_self=False),
    )
