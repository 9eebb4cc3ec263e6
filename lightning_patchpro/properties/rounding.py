"""What float32 arithmetic can get wrong. Every rounding allowance is built from these."""

import math

import torch
from torch import Tensor

UNIT = 2.0**-24
"""The relative error of one float32 operation."""

FLOOR = 2.0**-100
"""An absolute allowance for underflow: 2**26 terms may each be flushed to zero."""


def unit(dtype: torch.dtype) -> float:
    """The relative error of one operation."""
    return UNIT if dtype == torch.float32 else 2.0**-53


def floor(dtype: torch.dtype) -> float:
    return FLOOR if dtype == torch.float32 else 2.0**-900


def gamma(terms: int, dtype: torch.dtype = torch.float32) -> float:
    """Bound the error of a dot product, relative to the sum of its terms' magnitudes.

    The classical bound is `nu / (1 - nu)`, for any order of summation, with or without fused
    multiply-adds. This one is a little larger, to cover the rounding of the allowance itself.

    >>> 784 * UNIT < gamma(784) < 1.02 * 784 * UNIT
    True
    """
    share = terms * unit(dtype)
    return 1.01 * share / (1 - 4 * share) if share < 1 / 8 else math.inf


def round_down(values: Tensor) -> Tensor:
    """The largest float32 numbers that are at most the float64 `values`."""
    nearest = values.float()
    return torch.where(nearest > values, nearest.nextafter(nearest.new_tensor(-math.inf)), nearest)


def round_up(values: Tensor) -> Tensor:
    """The smallest float32 numbers that are at least the float64 `values`."""
    return -round_down(-values)
