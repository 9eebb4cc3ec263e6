"""Inputs that exercise every rule, for trying a file where it will run."""

import math

import torch
from torch import Tensor

from ..properties.regions import Regions
from ..verification.search import random_starts


def trial_points(regions: Regions, count: int, whole_numbers: bool = False) -> Tensor:
    """Flat points spread over the regions: inside, on corners, and a fifth of them outside."""
    region = torch.arange(count, device=regions.lower.device) * len(regions) // count
    points = random_starts(regions, region, 0, corners=True)
    if not regions.holds_ids:  # or an id may be out of range
        points[4::5] += 3 * (points - regions.centre[region]).abs().amax(1, keepdim=True)[4::5]
    return points.round() if whole_numbers else points


def trial_outputs(count: int, shape: tuple[int, ...]) -> Tensor:
    """Outputs of sizes from 0.01 to 10,000, which break most rules."""
    generator = torch.Generator().manual_seed(0)
    drawn = torch.randn(
        count, math.prod(shape), generator=generator, device="cpu", dtype=torch.float32
    )
    return (drawn * 10.0 ** (torch.arange(count, device="cpu")[:, None] % 7 - 2)).view(
        count, *shape
    )
