"""Samples the box in which a region's features lie."""

from typing import Any

import torch
from torch import Tensor

from ...base.network import Base
from ...data.rows import batch_size
from ...properties.regions import Regions
from ...properties.sampling import finite_part
from ...verification.search import ascend, random_starts
from ..options import Sampling
from ..ranks import Ranks


def sample_features(
    base: Base, regions: Regions, wanted: Tensor, sampling: Sampling, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """The hull of the features of each wanted region's centre, PGD iterates and FGSM samples."""
    size = batch_size(regions.lower.shape[1])
    ends = regions.lower.new_zeros(2, len(wanted), base.inputs)
    rows = torch.arange(len(wanted), device=wanted.device)
    for piece, run in enumerate(rows.split(max(1, min(8, size // max(1, sampling["pgd_rounds"]))))):
        if ranks.owns(piece):
            ends[:, run] = _hull(base, regions, wanted[run], sampling, size)
    lower, upper = ranks.sum(ends)
    return lower, upper


def _hull(base: Base, regions: Regions, wanted: Tensor, sampling: Sampling, size: int) -> Tensor:
    with torch.no_grad():
        lowest = base(regions.centre[wanted])[1].nan_to_num(0, 0, 0)
    highest = lowest.clone()
    lower, upper = finite_part(regions.lower[wanted], regions.upper[wanted])
    widest = float((upper - lower).max())
    attacks: list[tuple[int, int, Any]] = [
        (sampling["pgd_rounds"], sampling["pgd_steps"], sampling["pgd_step_size"]),
        (sampling["fgsm_samples"], 1, widest / 2),  # one step of the radius, from a random start
    ]
    seed = int(wanted[0]) << 16
    for starts, steps, step_size in attacks:
        for rows in torch.arange(len(wanted), device=wanted.device).repeat(starts).split(size):
            if len(rows) == 0:
                continue

            def observed(points: Tensor, rows: Tensor = rows) -> Tensor:
                outputs, features = base(points)
                seen = features.detach().where(features.isfinite(), lowest[rows])
                lowest.scatter_reduce_(0, rows[:, None].expand_as(seen), seen, "amin")
                highest.scatter_reduce_(0, rows[:, None].expand_as(seen), seen, "amax")
                return outputs

            region, seed = wanted[rows], seed + 1
            for _ in ascend(
                observed, regions, region, random_starts(regions, region, seed), steps, step_size
            ):
                pass
    return torch.stack([lowest, highest])
