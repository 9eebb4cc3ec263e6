"""Turns the forms that people pass into checked tensors."""

import os
from collections.abc import Sequence
from fractions import Fraction
from numbers import Integral
from typing import Any, Protocol

import torch
from torch import Tensor

LARGEST = torch.finfo(torch.float32).max


class Array(Protocol):
    """A NumPy array or its like, which needs no import of NumPy to name."""

    def __array__(self) -> Any: ...


Numbers = int | float | str | Sequence[Any] | Tensor | Array
"""A number, a fraction such as `"8/255"`, nested lists of those, a tensor or an array."""


def from_file(value: Any, *, labels: bool = False) -> Any:
    """The inputs, or the labels, in the file that a path names. Any other value stays as it is."""
    if not isinstance(value, str | os.PathLike) or str(value).isdigit():
        return value
    from ..data.arrays import read_inputs, read_labels  # they need NumPy, which a server may lack

    return read_labels(value) if labels else read_inputs(value)


def as_float64(value: Any, name: str, *, infinite: bool = False, missing: bool = False) -> Tensor:
    """A float64 copy on the CPU, of a tensor, an array, nested lists, a number or `"8/255"`."""
    try:
        tensor = _convert(value)
    except (TypeError, ValueError, RuntimeError, ZeroDivisionError) as error:
        raise ValueError(f"{name} must be a number or a rectangular array: {error}") from error
    bad = tensor.isnan() if infinite else ~(tensor.abs() <= LARGEST)
    if bad.any() and not missing:
        place = f" at index {bad.nonzero()[0].tolist()}" if tensor.ndim else ""
        raise ValueError(
            f"{name} must be finite in float32, but holds {tensor[bad][0].item()}{place}. "
            "Remove the NaN or infinite values."
        )
    return tensor


def _convert(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().cpu().double().clone()  # in two steps: some devices have no float64
    if isinstance(value, str):
        numerator, _, denominator = value.partition("/")
        return _convert(float(Fraction(numerator.strip()) / Fraction(denominator.strip() or 1)))
    if hasattr(value, "to_numpy"):  # a frame, or a column of one
        value = value.to_numpy()
    if hasattr(value, "astype"):  # NumPy: the copy also undoes negative strides
        return torch.as_tensor(value.astype("float64", order="C"), device="cpu")
    if isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        return torch.stack([_convert(item) for item in value])
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def as_labels(value: Any, count: int) -> Tensor:
    """Whole numbers, `[count]` if there is one per input and else `[count, ...]`."""
    labels = as_float64(value, "labels")
    if (labels.shape[:1] or (1,)) != (count,):
        raise ValueError(
            f"Expected {count} labels, one per input, but got shape {list(labels.shape)}."
        )
    bad = (labels < 0) | (labels != labels.round())
    if bad.any():
        raise ValueError(f"labels must be whole numbers from 0, but got {labels[bad][0].item():g}.")
    return labels.long().flatten() if labels.numel() == count else labels.long()


def as_radius(radius: Any, name: str = "radius") -> Tensor:
    value = as_float64(radius, name)
    if (value < 0).any():
        raise ValueError(f"{name} must not be negative, but got {value.min().item():g}.")
    return value


def as_amount(value: Any, name: str) -> float:
    """One number that is not negative."""
    amount = as_radius(value, name)
    if amount.numel() != 1:
        raise ValueError(f"{name} must be one number, but has shape {list(amount.shape)}.")
    return amount.item()


def fit_to_inputs(value: Tensor, shape: torch.Size, name: str, *, per_row: bool) -> Tensor:
    """Give `value` as many axes as inputs of `shape`, so that it broadcasts against them.

    A vector may run along the last axis, along the channels or, if `per_row`, along the rows.
    """
    if value.ndim == 1 and len(value) > 1:
        axes = {len(shape) - 1, 1} | ({0} if per_row else set())
        readings = [
            [len(value) if axis == along else 1 for axis in range(len(shape))]
            for along in sorted(axes)
            if shape[along] == len(value)
        ]
        if len(readings) > 1:
            raise ValueError(
                f"{name} has {len(value)} entries, which fits several axes of inputs of shape "
                f"{list(shape)}. Reshape it to {' or '.join(map(str, readings))}."
            )
        if readings:
            return value.view(readings[0])
    padded = (1,) * (len(shape) - value.ndim) + tuple(value.shape)
    if len(padded) != len(shape) or any(a not in (1, b) for a, b in zip(padded, shape)):
        raise ValueError(
            f"{name} has shape {list(value.shape)}, which does not broadcast to inputs of shape "
            f"{list(shape)}."
        )
    return value.view(padded)


def check_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def as_scale(scale: Any, shape: tuple[int, ...]) -> list[float]:
    """One positive number for each output."""
    values = as_float64(scale, "scale")
    try:
        values = values.expand(shape or (1,))
    except RuntimeError:
        raise ValueError(
            f"scale has shape {list(values.shape)}, and one y has {list(shape)}."
        ) from None
    if not (values > 0).all():
        raise ValueError(f"scale must be positive, but holds {values.min():g}.")
    return values.flatten().tolist()
