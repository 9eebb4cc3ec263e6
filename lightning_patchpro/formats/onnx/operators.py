"""ONNX operators as PyTorch functions of one sample, in the file's own shapes.

Each function takes the node's inputs in order and its attributes by name. Where an attribute
became an input in a later opset, one parameter serves both.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .recurrent import gru, lstm
from .resizing import resize, upsample
from .windows import conv, conv_transpose, last_axis_first, pool

DTYPES = {1: torch.float32, 6: torch.int32, 7: torch.int64, 9: torch.bool, 11: torch.float64}


def _ints(values: Any) -> list[int]:
    return [
        int(value)
        for value in (values.flatten().tolist() if isinstance(values, Tensor) else values)
    ]


def _gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    *,
    alpha: float = 1,
    beta: float = 1,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 1,
) -> Tensor:
    a = a.flatten(1)  # old exporters feed it more than two axes
    product = (a.t() if transA else a) @ (b.t() if transB else b)
    product = product if alpha == 1 else alpha * product
    y = product if c is None else product + (c if beta == 1 else beta * c)
    if y.shape != product.shape:
        raise ValueError("its bias is larger than its product, which the standard does not allow")
    return y


def _batch_norm(
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    *,
    epsilon: float = 1e-5,
    momentum: float = 0,
    spatial: int = 1,
    is_test: int = 1,
    training_mode: int = 0,
) -> Tensor:
    if training_mode or not spatial:
        raise NotImplementedError
    shape = (-1, *[1] * (x.ndim - 2))
    factor = scale / (variance + epsilon).sqrt()
    return (x - mean.view(shape)) * factor.view(shape) + bias.view(shape)


def _layer_norm(
    x: Tensor,
    scale: Tensor,
    bias: Any = None,
    *,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> Tensor:
    return F.layer_norm(x, x.shape[axis:], eps=epsilon) * scale + (0 if bias is None else bias)


def _reshape(x: Tensor, shape: Any, *, allowzero: int = 0) -> Tensor:
    return x.reshape(
        [x.shape[k] if size == 0 and not allowzero else size for k, size in enumerate(_ints(shape))]
    )


def _expand(x: Tensor, shape: Tensor) -> Tensor:
    sizes = [1] * (x.ndim - len(shape)) + _ints(shape)
    return x.expand([-1 if n == 1 and k >= len(sizes) - x.ndim else n for k, n in enumerate(sizes)])


def _unsqueeze(x: Tensor, axes: Any) -> Tensor:
    axes = _ints(axes)
    for axis in sorted(axis % (x.ndim + len(axes)) for axis in axes):
        x = x.unsqueeze(axis)
    return x


def _slice(x: Tensor, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Tensor:
    starts, ends = _ints(starts), _ints(ends)
    axes = range(len(starts)) if axes is None else _ints(axes)
    for axis, start, end, step in zip(
        axes, starts, ends, [1] * len(starts) if steps is None else _ints(steps)
    ):
        kept = range(x.shape[axis])[max(start, -x.shape[axis]) : end : step]
        x = x.index_select(axis, torch.tensor(kept, dtype=torch.long, device=x.device))
    return x


def _pad(
    x: Tensor, pads: Any, value: Any = None, axes: Any = None, *, mode: str = "constant"
) -> Tensor:
    pads, before, after = _ints(pads), [0] * x.ndim, [0] * x.ndim
    for k, axis in enumerate(range(x.ndim) if axes is None else _ints(axes)):
        before[axis], after[axis] = pads[k], pads[k + len(pads) // 2]
    if mode == "constant":
        return F.pad(
            x, last_axis_first(before, after), value=0.0 if value is None else float(value)
        )
    if any(before[:2] + after[:2]):
        raise NotImplementedError
    mode = {"edge": "replicate", "wrap": "circular"}.get(mode, mode)
    return F.pad(x, last_axis_first(before[2:], after[2:]), mode)


def _gather(x: Tensor, indices: Tensor, *, axis: int = 0) -> Tensor:
    axis %= x.ndim
    flat = indices.flatten().long()
    picked = x.index_select(axis, flat + (flat < 0) * x.shape[axis])
    return picked.reshape(x.shape[:axis] + indices.shape + x.shape[axis + 1 :])


def _split(
    x: Tensor, split: Any = None, *, axis: int = 0, num_outputs: int = 0
) -> Sequence[Tensor]:
    return x.split(-(-x.shape[axis] // num_outputs) if split is None else _ints(split), axis)


def _reduce(
    function: Any, x: Tensor, axes: Any = None, *, keepdims: int = 1, noop_with_empty_axes: int = 0
) -> Tensor:
    axes = [] if axes is None else _ints(axes)
    if not axes and noop_with_empty_axes:
        return x
    return function(x, axes or list(range(x.ndim)), keepdim=bool(keepdims))


def _softmax(function: Any, x: Tensor, *, opset: int, axis: int | None = None) -> Tensor:
    if opset >= 13:
        return function(x, -1 if axis is None else axis)
    return function(x.flatten(1 if axis is None else axis), -1).view(x.shape)


def _binary(
    function: Any, a: Tensor, b: Tensor, *, broadcast: int = 1, axis: int | None = None
) -> Tensor:
    if axis is not None:  # before opset 7
        b = b.reshape(*b.shape, *[1] * (a.ndim - axis % a.ndim - b.ndim))
    return function(a, b)


def _divide(a: Tensor, b: Tensor) -> Tensor:
    return a / b if a.is_floating_point() else a.div(b, rounding_mode="trunc")


def _clip(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    return x.clamp(
        -math.inf if min is None else float(min), math.inf if max is None else float(max)
    )


def _prelu(x: Tensor, slope: Tensor) -> Tensor:
    y = x.relu() - slope * (-x).relu()
    if y.shape != x.shape:
        raise ValueError("its slope is larger than its input, which the standard does not allow")
    return y


def _dropout(x: Tensor, ratio: Any = None, training_mode: Any = None, **_: Any) -> Tensor:
    if training_mode is not None and training_mode:
        raise ValueError("it is in training mode; export the model in eval mode")
    return x


def _cast(x: Tensor, *, to: int, saturate: int = 1) -> Tensor:
    if to not in DTYPES:
        raise NotImplementedError
    return x.to(DTYPES[to])


def _constant(**attributes: Any) -> Tensor:
    (value,) = attributes.values()
    return torch.as_tensor(value, device="cpu")


def _filled(shape: Tensor, *, value: Tensor | None = None) -> Tensor:
    return (
        (shape.new_zeros(1, dtype=torch.float32) if value is None else value)
        .reshape(())
        .expand(_ints(shape))
        .clone()
    )


def _scaler(x: Tensor, *, offset: list[float], scale: list[float]) -> Tensor:
    if x.ndim > 2 and max(len(offset), len(scale)) > 1:
        raise NotImplementedError
    shift, factor = (torch.tensor(v, dtype=torch.float32, device=x.device) for v in (offset, scale))
    return (x.float() - shift) * factor


def _depth_to_space(x: Tensor, *, blocksize: int, mode: str = "DCR") -> Tensor:
    rows, _, height, width = x.shape
    if mode == "DCR":
        x = x.reshape(rows, blocksize, blocksize, -1, height, width).permute(0, 3, 4, 1, 5, 2)
    else:
        x = x.reshape(rows, -1, blocksize, blocksize, height, width).permute(0, 1, 4, 2, 5, 3)
    return x.reshape(rows, -1, height * blocksize, width * blocksize)


def _space_to_depth(x: Tensor, *, blocksize: int) -> Tensor:
    x = x.unflatten(3, (-1, blocksize)).unflatten(2, (-1, blocksize))
    return x.permute(0, 3, 5, 1, 2, 4).flatten(1, 3)


def _arg_max(x: Tensor, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Tensor:
    if select_last_index:
        raise NotImplementedError
    return x.argmax(axis, bool(keepdims))


UNARY: dict[str, Callable[..., Any]] = {
    "Abs": torch.abs,
    "Elu": lambda x, alpha=1.0: F.elu(x, alpha),
    "Erf": torch.erf,
    "Exp": torch.exp,
    "Gelu": lambda x, approximate="none": F.gelu(x, approximate=approximate),
    "HardSigmoid": lambda x, alpha=0.2, beta=0.5: (alpha * x + beta).clamp(0, 1),
    "HardSwish": F.hardswish,
    "Identity": lambda x: x,
    "LeakyRelu": lambda x, alpha=0.01: F.leaky_relu(x, alpha),
    "Log": torch.log,
    "Neg": torch.neg,
    "Relu": torch.relu,
    "Sigmoid": torch.sigmoid,
    "Softplus": F.softplus,
    "Sqrt": torch.sqrt,
    "Tanh": torch.tanh,
}

OPERATORS: dict[str, Callable[..., Any]] = {
    **UNARY,
    "Add": partial(_binary, torch.add),
    "AveragePool": partial(pool, "avg"),
    "BatchNormalization": _batch_norm,
    "Cast": _cast,
    "Clip": _clip,
    "Concat": lambda *parts, axis: torch.cat(parts, axis),
    "Constant": _constant,
    "ConstantOfShape": _filled,
    "Conv": conv,
    "Div": partial(_binary, _divide),
    "Dropout": _dropout,
    "Expand": _expand,
    "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Gather": _gather,
    "Gemm": _gemm,
    "GlobalAveragePool": lambda x: x.mean(list(range(2, x.ndim)), keepdim=True),
    "GlobalMaxPool": lambda x: x.amax(list(range(2, x.ndim)), keepdim=True),
    "LayerNormalization": _layer_norm,
    "LogSoftmax": partial(_softmax, torch.log_softmax),
    "MatMul": torch.matmul,
    "MaxPool": partial(pool, "max"),
    "Mul": partial(_binary, torch.mul),
    "PRelu": _prelu,
    "Pad": _pad,
    "Pow": partial(_binary, torch.pow),
    "ReduceMax": partial(_reduce, torch.amax),
    "ReduceMean": partial(_reduce, torch.mean),
    "ReduceSum": partial(_reduce, torch.sum),
    "Reshape": _reshape,
    "Shape": lambda x, start=0, end=None: torch.tensor(
        x.shape[start:end], dtype=torch.long, device=x.device
    ),
    "Slice": _slice,
    "Softmax": partial(_softmax, torch.softmax),
    "Split": _split,
    "Squeeze": lambda x, axes=None: x.squeeze() if axes is None else x.squeeze(_ints(axes)),
    "Sub": partial(_binary, torch.sub),
    "Sum": lambda *parts: reduce(torch.add, parts),
    "Transpose": lambda x, perm=None: x.permute(perm or list(range(x.ndim))[::-1]),
    "Unsqueeze": _unsqueeze,
    "Where": torch.where,
}

NEVER_FOLDED: dict[str, Callable[..., Any]] = {
    "ArgMax": _arg_max,
    "Ceil": torch.ceil,
    "ConvTranspose": conv_transpose,
    "Cos": torch.cos,
    "DepthToSpace": _depth_to_space,
    "Equal": torch.eq,
    "Floor": torch.floor,
    "GRU": gru,
    "Greater": torch.gt,
    "LSTM": lstm,
    "Less": torch.lt,
    "Max": lambda *parts: reduce(torch.maximum, parts),
    "Min": lambda *parts: reduce(torch.minimum, parts),
    "Reciprocal": torch.reciprocal,
    "Resize": resize,
    "Scaler": _scaler,
    "Sign": torch.sign,
    "Sin": torch.sin,
    "SpaceToDepth": _space_to_depth,
    "Tile": lambda x, repeats: x.repeat(_ints(repeats)),
    "Upsample": upsample,
}
"""On constants, onnxruntime computes these. Saved repairs know a network by its weights' bits, and
PyTorch may round them differently. So a new operator belongs here."""

EACH_ELEMENT = {
    *UNARY,
    *("Add", "Cast", "Ceil", "Clip", "Cos", "Div", "Floor", "Max", "Min", "Mul", "Pow"),
    *("Reciprocal", "Sign", "Sin", "Sub", "Sum"),
}
"""Operators that broadcast their inputs, and act on each element."""

EACH_ROW = {
    *("AveragePool", "BatchNormalization", "Conv", "ConvTranspose", "Gemm"),
    *("GlobalAveragePool", "GlobalMaxPool", "MaxPool", "Scaler"),
}
"""Operators for which the first axis of their first input is a batch."""

RESHAPES = {"Flatten", "Reshape", "Squeeze", "Unsqueeze"}


def translation(op_type: str, *, folding: bool) -> Callable[..., Any]:
    """Raises KeyError if there is none."""
    return OPERATORS[op_type] if folding or op_type in OPERATORS else NEVER_FOLDED[op_type]
