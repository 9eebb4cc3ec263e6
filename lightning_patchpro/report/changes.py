"""How far a repair moves outputs, on samples of its regions and on the user's data."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.rows import batch_size
from ..data.sources import input_batches
from ..properties.balls import reach
from ..properties.box_index import in_box
from ..properties.overlaps import RegionIndex
from ..properties.regions import Regions
from ..properties.sampling import UNBOUNDED
from ..verification.search import random_starts
from .subject import Comparison


@dataclass
class Changes:
    """Per region: how many points lay in it, how many changed, and by what Euclidean distances."""

    count: Tensor
    changed: Tensor
    total: Tensor
    largest: Tensor
    anchored: Tensor

    @staticmethod
    def none(regions: int) -> "Changes":
        return Changes(*torch.zeros(5, regions, dtype=torch.float64, device="cpu"))

    def add(self, region: Tensor, change: Tensor, anchored: Tensor) -> None:
        self.anchored.index_add_(0, region.cpu(), anchored.cpu().double())
        region, change = region.cpu(), change.cpu().double().nan_to_num(torch.inf, torch.inf)
        self.count.index_add_(0, region, torch.ones_like(change))
        self.changed.index_add_(0, region, (change > 0).double())
        self.total.index_add_(0, region, change)
        self.largest.scatter_reduce_(0, region, change, "amax")


def samples_per_region(regions: Regions) -> int:
    return max(4, min(2000, 2**23 // regions.lower.numel(), 200_000 // len(regions)))


@torch.no_grad()
def on_samples(subject: Comparison, worst: dict[int, Tensor]) -> tuple[Changes, Tensor]:
    """The changes at random points, and the largest jump that each region's faces show.

    Faces are also tried beside the `worst` inputs, where the correction is largest.
    """
    base, regions = subject.base, subject.regions
    changes, jumps = Changes.none(len(regions)), regions.lower.new_zeros(len(regions))
    every = torch.arange(len(regions), device=jumps.device).repeat_interleave(
        samples_per_region(regions)
    )
    for seed, region in enumerate(every.split(batch_size(regions.lower.shape[1]))):
        points = random_starts(regions, region, seed)
        changes.add(region, *subject.change(points))
        for row, k in list(enumerate(region.tolist()))[::4]:
            points[row] = worst[k].flatten() if k in worst else points[row]
        inside, outside = (
            subject.after(x) - base(x)[0] for x in _across_a_face(regions, region, points, seed)
        )
        jumps.scatter_reduce_(0, region, (inside - outside).norm(dim=1).nan_to_num(0), "amax")
    return changes, jumps.cpu()


def _across_a_face(
    regions: Regions, region: Tensor, points: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Each point moved onto a random face of its region, and just beyond it."""
    generator, (count, inputs) = torch.Generator().manual_seed(seed), points.shape
    face = torch.randint(2 * inputs, (count, 1), generator=generator, device="cpu").to(
        points.device
    )
    axis, is_upper = face // 2, face % 2 == 1
    end = (
        regions.upper[region].gather(1, axis).where(is_upper, regions.lower[region].gather(1, axis))
    )
    beyond = end + (2 * is_upper - 1) * (end.abs() * 2**-22 + 1e-30)
    has_face = end.abs() < UNBOUNDED
    inside, outside = (points.scatter(1, axis, v).where(has_face, points) for v in (end, beyond))
    centre, radius = regions.centre[region], regions.radius[region, None]
    outward = (points - centre) / (points - centre).norm(dim=1, keepdim=True)
    is_ball = radius.isfinite() & outward.isfinite()
    on_sphere = regions.nearest_inside((centre + outward * radius).where(is_ball, points), region)
    return on_sphere.where(is_ball, inside), (
        centre + outward * reach(radius, inputs) * 1.001
    ).where(is_ball, outside)


@torch.no_grad()
def on_data(subject: Comparison, data: Any) -> tuple[Changes, Changes]:
    """The changes on the user's rows: in each region, and on all of them as if in one."""
    regions, index = subject.regions, RegionIndex(subject.regions)
    each, overall = Changes.none(len(regions)), Changes.none(1)
    for batch in input_batches(data):
        rows = batch.to(regions.lower.device)
        for points in subject.base.flatten(rows).split(batch_size(regions.lower.shape[1])):
            (change, far), (row, region) = subject.change(points), index.holding(points)
            inside = in_box(points[row], regions.lower, regions.upper, region)
            each.add(region[inside], change[row[inside]], far[row[inside]])
            overall.add(torch.zeros_like(change, dtype=torch.long), change, far)
    return each, overall
