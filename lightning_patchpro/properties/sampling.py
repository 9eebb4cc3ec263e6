"""Seeded points of boxes, the same on every device."""

import torch
from torch import Tensor

SAMPLES = 8


def random_points(lower: Tensor, upper: Tensor, seed: int) -> Tensor:
    """A uniform point of each box."""
    generator = torch.Generator().manual_seed(seed)
    share = torch.rand(lower.shape, generator=generator, device="cpu").to(lower)
    return (lower * (1 - share) + upper * share).clamp(lower, upper)


def sample_boxes(lower: Tensor, upper: Tensor) -> Tensor:
    """`SAMPLES` points, from boxes spread over the list."""
    boxes = torch.arange(SAMPLES, device=lower.device) * len(lower) // SAMPLES
    return random_points(lower.detach()[boxes], upper.detach()[boxes], seed=0)
