"""ONNX's operators that slide a window over `[batch, channels, *space]`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F


def _padding(
    x: Tensor, kernel: Sequence[int], strides: Any, dilations: Any, pads: Any, auto_pad: str
) -> tuple[list[int], list[int], list[int], list[int]]:
    """Strides, dilations, and the padding before and after each spatial axis."""
    axes = len(kernel)
    strides, dilations = strides or [1] * axes, dilations or [1] * axes
    if not auto_pad.startswith("SAME"):
        pads = pads if pads and auto_pad != "VALID" else [0] * 2 * axes
        return strides, dilations, list(pads[:axes]), list(pads[axes:])
    total = [
        (-(-size // stride) - 1) * stride + (width - 1) * dilation + 1 - size
        for size, width, stride, dilation in zip(x.shape[2:], kernel, strides, dilations)
    ]
    if min(total) < -1:  # runtimes disagree on whether a negative padding shifts the windows
        raise NotImplementedError
    total = [max(0, amount) for amount in total]
    less, more = [t // 2 for t in total], [t - t // 2 for t in total]
    return (
        (strides, dilations, less, more)
        if auto_pad == "SAME_UPPER"
        else (strides, dilations, more, less)
    )


def last_axis_first(before: Sequence[int], after: Sequence[int]) -> list[int]:
    return [amount for pair in reversed(list(zip(before, after))) for amount in pair]


def conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    auto_pad: str = "NOTSET",
    dilations: Any = None,
    group: int = 1,
    kernel_shape: Any = None,
    pads: Any = None,
    strides: Any = None,
) -> Tensor:
    strides, dilations, before, after = _padding(
        x, weight.shape[2:], strides, dilations, pads, auto_pad
    )
    if before != after:
        x, before = F.pad(x, last_axis_first(before, after)), [0] * len(before)
    return getattr(F, f"conv{x.ndim - 2}d")(x, weight, bias, strides, before, dilations, group)


def conv_transpose(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *,
    auto_pad: str = "NOTSET",
    dilations: Any = None,
    group: int = 1,
    kernel_shape: Any = None,
    output_padding: Any = None,
    output_shape: Any = None,
    pads: Any = None,
    strides: Any = None,
) -> Tensor:
    axes = x.ndim - 2
    strides, dilations = strides or [1] * axes, dilations or [1] * axes
    extra, pads = output_padding or [0] * axes, pads or [0] * 2 * axes
    if auto_pad.startswith("SAME"):
        total = [
            (width - 1) * dilation + 1 + more - stride
            for width, dilation, more, stride in zip(weight.shape[2:], dilations, extra, strides)
        ]
        halves = [t // 2 for t in total], [t - t // 2 for t in total]
        pads = halves[0] + halves[1] if auto_pad == "SAME_UPPER" else halves[1] + halves[0]
    if output_shape or min(pads) < 0:
        raise NotImplementedError
    even = list(map(min, pads[:axes], pads[axes:]))
    kernel = getattr(F, f"conv_transpose{axes}d")
    y = kernel(x, weight, bias, strides, even, extra, group, dilations)
    for axis, (cut, before, after) in enumerate(zip(even, pads, pads[axes:]), 2):
        y = y.narrow(axis, before - cut, y.shape[axis] - before - after + 2 * cut)
    return y


def pool(
    kind: str,
    x: Tensor,
    *,
    kernel_shape: list[int],
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    dilations: Any = None,
    pads: Any = None,
    storage_order: int = 0,
    strides: Any = None,
) -> Tensor:
    strides, dilations, before, after = _padding(
        x, kernel_shape, strides, dilations, pads, auto_pad
    )
    kernel = getattr(F, f"{kind}_pool{x.ndim - 2}d")
    native = before == after and all(2 * pad <= width for pad, width in zip(before, kernel_shape))
    dilated = any(dilation != 1 for dilation in dilations)
    if (dilated and (kind == "avg" or "SAME" in auto_pad)) or (
        not native and (ceil_mode or dilated)
    ):
        raise NotImplementedError
    if kind == "max":
        if not native:  # a repeated edge never changes a maximum
            x, before = F.pad(x, last_axis_first(before, after), "replicate"), [0] * len(before)
        return kernel(x, kernel_shape, strides, before, dilations, bool(ceil_mode))
    if native:
        return kernel(x, kernel_shape, strides, before, bool(ceil_mode), bool(count_include_pad))
    padding = last_axis_first(before, after)
    average = kernel(F.pad(x, padding), kernel_shape, strides)
    if count_include_pad:
        return average
    ones = torch.ones(x.shape, dtype=x.dtype, device=x.device)
    return average / kernel(F.pad(ones, padding), kernel_shape, strides)
