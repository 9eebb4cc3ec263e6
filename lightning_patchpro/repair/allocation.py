"""The paper's tau: regions opened after training, served by all the patches of their label."""

from typing import Any

import torch
from torch import Tensor, nn

from ..properties.box_index import BoxIndex
from ..properties.conditions import Conditions, violation
from ..properties.definitions import LocalRobustness
from ..properties.regions import NO_LABEL
from .patches import PatchBank
from .proof import BaseBound, PatchedBound
from .repair import RegionPatches, Repair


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
        members = label.new_zeros(repair.base.outputs, len(source.patches), dtype=torch.bool)
        members[label[robust], source.patch_of[robust]] = True
        features = None
        if repair.base.feature_layer is not None:
            features = _hulls(*source.feature_boxes(robust), label[robust], len(members))
        groups, patch_of = members.unique(dim=0, return_inverse=True)
        patches = _summed(source.patches, groups) if source.patches.is_linear else source.patches
        super().__init__(patches, patch_of, features, source.clamps)
        self.register_buffer("members", members)

    def offsets(self, read: Tensor, region: Tensor) -> Tensor:
        if self.patches.is_linear:
            return super().offsets(read, region)
        row, patch = self.members[region].nonzero(as_tuple=True)
        total = read.new_zeros(len(read), self.patches.sizes[-1])
        return total.index_add(0, row, self.patches(read[row], patch))


class Allocated(nn.Module):
    """Allocated regions, in the order of arrival. It is replaced, never changed, so that
    threads can read it without a lock.

    Attributes:
        lower, upper: `[allocated, inputs]`.
        label, proved: `[allocated]`.
    """

    FIELDS = ("lower", "upper", "label", "proved")

    lower: Tensor
    upper: Tensor
    label: Tensor
    proved: Tensor

    def __init__(
        self, repair: Repair, tensors: dict[str, Tensor], patching: LabelPatches | None = None
    ) -> None:
        super().__init__()
        self.patching = LabelPatches(repair) if patching is None else patching
        for name in self.FIELDS:
            self.register_buffer(name, tensors[name].to(repair.device))
        self.index = BoxIndex(self.lower, self.upper, repair.index.keys)

    def __len__(self) -> int:
        return len(self.label)

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.FIELDS}

    def first_holding(self, points: Tensor, skip: Tensor) -> tuple[Tensor, Tensor]:
        """The points, but for those numbered in `skip`, that a region holds, and the first such."""
        point, region = self.index.holding(points)
        first = torch.ones_like(point, dtype=torch.bool)
        first[1:] = point[1:] != point[:-1]
        first &= ~torch.isin(point, skip)
        return point[first], region[first]

    @torch.no_grad()
    def checked(self, repair: Repair, proved: Tensor) -> "Allocated":
        """With `proved` found anew, given which of the repair's own regions are proved."""
        patching, label = self.patching, self.label
        holds = torch.zeros_like(self.proved)
        if repair.is_provable and patching.patches.is_linear:
            step = patching.patches.boxes_at_a_time(repair.base.outputs - 1)
            for run in torch.arange(len(self), device=label.device).split(step):
                conditions = Conditions.for_labels(label[run], repair.base.outputs)
                ends = (
                    patching.feature_boxes(label[run])
                    if patching.clamps
                    else (self.lower[run], self.upper[run])
                )
                base = BaseBound.of(repair.base.graph, patching.patches, conditions, *ends)
                bound = PatchedBound.of(
                    base, patching.patches, patching.patch_of[label[run]], conditions
                )
                holds[run] = violation(bound.excess) < 0
        # A region with priority serves the overlap, so it must prove the same label there.
        mine, other = repair.index.meeting(self.lower, self.upper)
        holds[mine[(repair.regions.label[other] != label[mine]) | ~proved[other]]] = False
        mine, other = self.index.meeting(self.lower, self.upper)
        holds[mine[(other < mine) & (label[other] != label[mine])]] = False
        return Allocated(repair, {**self.tensors(), "proved": holds}, patching)


def open_regions(repair: Repair, inputs: Tensor, labels: Any, radius: Any) -> dict[str, Tensor]:
    """Boxes around flat `inputs`, with the repair's own radius and domain unless one is given."""
    regions = repair.regions
    ball = regions.ball.view(-1, 1, *regions.shape)
    if radius is None and len(ball) == 0:
        raise ValueError("The repair's regions share no radius. Pass one: protect(x, radius=...).")
    domain = (ball[1], ball[2]) if len(ball) else None
    shaped = inputs.view(-1, *regions.shape)
    opened = LocalRobustness(shaped, labels, ball[0] if radius is None else radius, domain)
    opened.conditions(repair.base.outputs)  # refuses labels out of range
    return {
        "lower": opened.lower.flatten(1),
        "upper": opened.upper.flatten(1),
        "label": opened.labels,
        "proved": torch.zeros_like(opened.labels, dtype=torch.bool),
    }


def extend(allocated: Allocated | None, repair: Repair, opened: dict[str, Tensor]) -> Allocated:
    with torch.inference_mode(False):  # later calls may take gradients through these tensors
        earlier = {} if allocated is None else allocated.tensors()
        joined = {
            name: torch.cat([earlier[name], new.to(repair.device)]) if earlier else new.clone()
            for name, new in opened.items()
        }
        return Allocated(repair, joined, None if allocated is None else allocated.patching)


def on_arrival(
    allocated: Allocated | None,
    repair: Repair,
    points: Tensor,
    labels: Tensor,
    served: Tensor,
    room: int,
) -> Allocated | None:
    """Automatic mode: open a region around each point that none holds, one point after another."""
    ball = repair.regions.ball
    inside = (points >= ball[1].to(points)) & (points <= ball[2].to(points)) & points.isfinite()
    free = inside.all(1).index_fill_(0, served, False)
    if allocated is not None:
        free[allocated.index.holding(points)[0]] = False
    if room <= 0 or not free.any():
        return allocated
    points = points[free]
    opened = open_regions(repair, points, labels[free], None)
    boxes = BoxIndex(opened["lower"].to(points), opened["upper"].to(points), repair.index.keys)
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
