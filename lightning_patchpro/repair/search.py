"""Projected gradient ascent on the violation of a condition, inside a box."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..properties.conditions import Conditions, violation
from ..properties.regions import Regions
from ..properties.sampling import random_points

Network = Callable[[Tensor], Tensor]
"""From flat inputs to flat outputs."""


def batch_size(inputs: int) -> int:
    """How many inputs of that size to take gradients of at a time."""
    return max(1, min(1024, 2**19 // inputs))


@torch.inference_mode(False)
def ascend(
    network: Network,
    conditions: Conditions,
    lower: Tensor,
    upper: Tensor,
    start: Tensor,
    steps: int,
    step_size: float | None = None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the start and each iterate, with their violations. A violation of 0 is a tie.

    By default the first step is half the box's width, and steps then shrink to nothing, which
    finds both corners and narrow peaks. Where there is no gradient, the walk is random.
    """
    conditions = Conditions(*(part.clone() for part in vars(conditions).values()))
    points = start.detach().clone()
    for step in range(steps + 1):
        with torch.set_grad_enabled(step < steps):
            score = violation(conditions.excess(network(points.requires_grad_(step < steps))))
            gradient = None
            if score.requires_grad:
                (gradient,) = torch.autograd.grad(score.sum(), points, allow_unused=True)
        points = points.detach()
        yield points, score.detach()
        if gradient is None:
            gradient = random_points(lower, upper, step) - points
        size = (
            (upper - lower) * (0.5 * (1 - step / max(steps, 1)) ** 2)
            if step_size is None
            else step_size
        )
        points = (points + size * gradient.nan_to_num().sign()).clamp(lower, upper)


def worst_points(
    network: Network,
    conditions: Conditions,
    lower: Tensor,
    upper: Tensor,
    start: Tensor,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """The worst iterate in each box, and its violation."""
    best, highest = start, start.new_full((len(start),), -torch.inf)
    for points, score in ascend(network, conditions, lower, upper, start, steps):
        best = torch.where((score > highest)[:, None], points, best)
        highest = highest.fmax(score)
    return best, highest


def counterexamples(
    network: Network, regions: Regions, wanted: Tensor, budget: int = 512
) -> dict[int, Tensor]:
    """Search those regions from about `budget` starts in all, corners among them."""
    found: dict[int, Tensor] = {}
    size = batch_size(regions.lower.shape[1])
    starts = max(2, min(size, budget) // max(1, len(wanted)))
    for seed, region in enumerate(
        wanted.repeat_interleave(starts).split(size) if len(wanted) else ()
    ):
        lower, upper, conditions = (
            regions.lower[region],
            regions.upper[region],
            regions.conditions[region],
        )
        start = random_points(lower, upper, seed)
        start[::2] = torch.where(start > lower / 2 + upper / 2, upper, lower)[::2]
        points, score = worst_points(network, conditions, lower, upper, start, steps=20)
        for row in score.argsort().tolist():  # so that the worst is the one kept
            if score[row] >= 0:
                found[int(region[row])] = points[row].view(regions.shape).cpu().clone()
    return found
