"""Resize and Upsample, as constant indexing and weighted sums, one axis at a time.

Positions are computed in float32 as onnxruntime does, since their rounding picks the nearest pixel.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_ROUNDINGS: dict[str, Any] = {
    "floor": np.floor,
    "ceil": np.ceil,
    "round_prefer_floor": lambda position: np.ceil(position.astype(float) - 0.5),
    "round_prefer_ceil": lambda position: np.floor(position.astype(float) + 0.5),
}


def upsample(x: Tensor, scales: Any, *, mode: str = "nearest") -> Tensor:
    scales = torch.as_tensor(scales, device="cpu")
    if (scales < 1).any():
        raise NotImplementedError
    old: Any = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    return resize(x, None, scales, opset=11, mode=mode, **old)


def resize(
    x: Tensor,
    roi: Tensor | None = None,
    scales: Tensor | None = None,
    sizes: Tensor | None = None,
    *,
    opset: int,
    antialias: int = 0,
    axes: list[int] | None = None,
    coordinate_transformation_mode: str = "half_pixel",
    cubic_coeff_a: float = 0,
    exclude_outside: int = 0,
    extrapolation_value: float = 0,
    keep_aspect_ratio_policy: str = "stretch",
    mode: str = "nearest",
    nearest_mode: str = "round_prefer_floor",
) -> Tensor:
    if opset < 11:  # the scales were the second input
        return upsample(x, roi, mode=mode)
    is_plain = not antialias and not exclude_outside and keep_aspect_ratio_policy == "stretch"
    if not is_plain or mode not in ("nearest", "linear") or not x.is_floating_point():
        raise NotImplementedError
    axes = list(range(x.ndim)) if axes is None else axes
    before = np.array([x.shape[axis] for axis in axes], np.float32)
    if sizes is not None and sizes.numel():
        after = np.array(sizes.tolist(), np.float32)
        factors = after / before
    elif scales is not None:
        factors = np.array(scales.tolist(), np.float32)
        after = np.floor(factors * before)
    else:
        raise NotImplementedError
    if ((after == before) & (factors != 1)).any():  # runtimes disagree on whether that moves pixels
        raise NotImplementedError
    for axis, old, new, factor in zip(axes, before, after, factors):
        if factor == 1:
            continue
        at = _positions(coordinate_transformation_mode, old, new, factor)
        if mode == "nearest":
            from_tie = abs(at % 1 - 0.5)
            if nearest_mode.startswith("round") and ((from_tie > 0) & (from_tie < 1e-4)).any():
                raise NotImplementedError  # runtimes disagree on what counts as a tie
            x = _pick(x, axis, _ROUNDINGS[nearest_mode](at))
            continue
        at = at.clip(0, old - 1)
        share = torch.tensor((at % 1).tolist(), dtype=x.dtype, device=x.device)
        share = share.view(-1, *[1] * (x.ndim - 1 - axis % x.ndim))
        x = _pick(x, axis, np.floor(at)) * (1 - share) + _pick(x, axis, np.floor(at) + 1) * share
    return x


def _positions(mode: str, old: np.float32, new: np.float32, factor: np.float32) -> np.ndarray:
    """Where each new pixel lies among the old ones."""
    pixels = np.arange(new, dtype=np.float32)
    if mode == "asymmetric":
        return pixels / factor
    if mode in ("align_corners", "pytorch_half_pixel") and new == 1:
        return pixels
    if mode == "align_corners":
        return pixels * (old - np.float32(1)) / (new - np.float32(1))
    if mode in ("half_pixel", "pytorch_half_pixel"):
        return (pixels + 0.5) / factor - 0.5
    raise NotImplementedError


def _pick(x: Tensor, axis: int, positions: np.ndarray) -> Tensor:
    index = positions.clip(0, x.shape[axis] - 1).astype(int).tolist()
    return x.index_select(axis, torch.tensor(index, dtype=torch.long, device=x.device))
