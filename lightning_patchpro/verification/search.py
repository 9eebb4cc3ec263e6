"""Projected gradient ascent on the violation of a condition, inside a region."""

import logging
from collections.abc import Callable, Iterator
from functools import cache

import torch
from torch import Tensor

from ..data.rows import batch_size
from ..properties.conditions import take
from ..properties.regions import Regions
from ..properties.sampling import finite_part, random_points

_say_once = cache(logging.getLogger(__name__).warning)

Network = Callable[[Tensor], Tensor]
"""From flat inputs to flat outputs."""

Score = Callable[[Tensor], Tensor]
"""From flat inputs to a number each, which is negative where the property holds."""


def random_starts(regions: Regions, region: Tensor, seed: int, *, corners: bool = False) -> Tensor:
    """A random point of each region. With `corners`, every second one is a corner.

    Along an unbounded input, the points reach out by different powers of ten.
    """
    span = 10.0 ** (torch.arange(len(region), device=region.device)[:, None] // 2 % 5)
    lower, upper = finite_part(*regions.searched(region), span)
    points = random_points(lower, upper, seed)
    if corners:
        points[::2] = torch.where(points > lower / 2 + upper / 2, upper, lower)[::2]
    return regions.nearest_inside(points, region)


@torch.inference_mode(False)
def ascend(
    network: Network,
    regions: Regions,
    region: Tensor,
    start: Tensor,
    steps: int,
    step_size: float | Tensor | None = None,
    score_of: Score | None = None,
    momentum: float = 0.0,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the start and each iterate, with their violations. A violation of 0 is a tie.

    By default the first step is half the region's width, and steps then shrink to nothing, which
    finds both corners and narrow peaks. Where there is no gradient, the walk is random.

    Args:
        score_of: What to climb, in place of the violation of the regions' own conditions.
        momentum: The share of the last direction that each step keeps.
    """
    score_of = score_of or (lambda points: regions.violation(region, network(points), points))
    direction: Tensor | float = 0.0
    region, points = region.clone(), start.detach().clone()
    lower, upper = finite_part(*regions.searched(region))
    half = upper.maximum(points) / 2 - lower.minimum(points) / 2
    radius = take(regions.radius, region)[:, None]
    for step in range(steps + 1):
        with torch.set_grad_enabled(step < steps):
            score = score_of(points.requires_grad_(step < steps))
            gradient = None
            if score.requires_grad:
                try:
                    (gradient,) = torch.autograd.grad(score.sum(), points, allow_unused=True)
                except RuntimeError as error:  # such as a model that overwrites what autograd needs
                    _say_once(f"The search walks at random, as it has no gradient: {error}")
        points = points.detach()
        yield points, score.detach().nan_to_num(torch.inf, torch.inf, -torch.inf)
        if gradient is None:
            gradient = random_points(lower, upper, step) - points
        gradient, share = gradient.nan_to_num(), (1 - step / max(steps, 1)) ** 2
        if momentum:
            size = gradient.abs().mean(1, keepdim=True)
            gradient = direction = momentum * direction + (gradient / size).nan_to_num(0, 0, 0)
        move = (half * share if step_size is None else step_size) * gradient.sign()
        if radius.isfinite().any():
            along = (gradient / gradient.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
            move = move.where(radius.isinf(), along * radius * share)
        points = regions.nearest_inside(points + move, region)


def worst_points(
    network: Network,
    regions: Regions,
    region: Tensor,
    start: Tensor,
    steps: int,
    step_size: float | Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The worst iterate in each region, and its violation. An output of NaN is the worst of all."""
    return highest_of(ascend(network, regions, region, start, steps, step_size))


def highest_of(
    iterates: Iterator[tuple[Tensor, Tensor]], stop: Callable[[], bool] = bool
) -> tuple[Tensor, Tensor]:
    """Row by row, the iterate with the highest score. It ends early once `stop()` is true."""
    best, highest = next(iterates)
    for points, score in iterates:
        best, highest = points.where((score > highest)[:, None], best), highest.maximum(score)
        if stop():
            break
    return best, highest


def counterexamples(
    network: Network,
    regions: Regions,
    wanted: Tensor,
    hints: dict[int, Tensor] | None = None,
    budget: int = 512,
    seed: int = 0,
) -> dict[int, Tensor]:
    """Search those regions from about `budget` starts in all, and from any `hints`."""
    found: dict[int, Tensor] = {}
    size, hints = batch_size(regions.lower.shape[1]), dict(hints or {})
    starts = max(2, min(size, budget) // max(1, len(wanted)))
    for piece, region in enumerate(
        wanted.repeat_interleave(starts).split(size) if len(wanted) else ()
    ):
        start = random_starts(regions, region, seed + piece, corners=True)
        for row, k in enumerate(region.tolist() if hints else ()):
            if k in hints:
                start[row] = regions.nearest_inside(
                    hints.pop(k).to(start).view(1, -1), region[row, None]
                )
        points, score = worst_points(network, regions, region, start, steps=20)
        for row in score.argsort()[int((score < 0).sum()) :].tolist():  # the worst is the one kept
            found[int(region[row])] = points[row].view(regions.shape).cpu().clone()
    return found
