"""Seeded points of boxes, the same on every device."""

import torch
from torch import Tensor

SAMPLES = 8

UNBOUNDED = 2.0**99
"""A box that reaches this far counts as having no end."""


def finite_part(lower: Tensor, upper: Tensor, span: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Where to look in boxes without an end: near the other end, or else near zero."""
    no_lower, no_upper = lower <= -UNBOUNDED, upper >= UNBOUNDED
    if not (no_lower | no_upper).any():
        return lower, upper
    end = torch.where(no_lower, upper, lower).where(no_lower != no_upper, 0)
    reach = span * end.abs().clamp(min=1)
    return (end - reach).clamp(lower, upper).where(no_lower, lower), (end + reach).clamp(
        lower, upper
    ).where(no_upper, upper)


def tame_part(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The same for a model that may not take every number: from the value nearest to zero, and
    less than a half further. That is also an id, a count or a logarithm's argument."""
    endless = (lower <= -UNBOUNDED) | (upper >= UNBOUNDED)
    near = torch.zeros_like(lower).clamp(lower, upper)
    first = (near - 0.4).where(near == upper, near).maximum(lower)
    return first.where(endless, lower), (near + 0.4).minimum(upper).where(endless, upper)


def random_points(lower: Tensor, upper: Tensor, seed: int) -> Tensor:
    """A uniform point of each box."""
    lower, upper = finite_part(lower, upper)
    generator = torch.Generator().manual_seed(seed)
    share = torch.rand(lower.shape, generator=generator, device="cpu").to(lower)
    return (lower * (1 - share) + upper * share).clamp(lower, upper)


def sample_boxes(lower: Tensor, upper: Tensor) -> Tensor:
    """`SAMPLES` points, from boxes spread over the list."""
    boxes = torch.arange(SAMPLES, device=lower.device) * len(lower) // SAMPLES
    return random_points(*tame_part(lower.detach()[boxes], upper.detach()[boxes]), seed=0)
