"""Batches of inputs and labels, out of tensors, arrays, data sets, loaders and files."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .rows import INPUT_KEYS, LABEL_KEYS, Inputs, count_of, each, tensors_of

Source = Dataset | Tensor | Iterable | str | os.PathLike
"""A tensor or an array, a dict of those, a pair with labels, a data set, a loader or a file."""

BATCH_VALUES = 2**22


def batches_of(source: Any, name: str, like: Inputs | None = None) -> Iterator[tuple[Inputs, Any]]:
    """Checked inputs on the CPU, and their labels as they came or None.

    Args:
        name: What errors call the source.
        like: Inputs as the model takes them. These then get the same form and types. Without it,
            the last part of a tuple is the labels, and a dict has them under a usual name.
    """
    first = 0
    for batch in _raw_batches(source, like):
        inputs, labels = _parted(batch, name, like)
        inputs = as_inputs(inputs, name, checked=False)
        labels = labels.to_numpy() if hasattr(labels, "to_numpy") else labels
        count, width = count_of(inputs), sum(t.shape[1:].numel() for t in tensors_of(inputs))
        is_aligned = getattr(labels, "ndim", isinstance(labels, list)) and len(labels) == count
        step = max(1, BATCH_VALUES // max(1, width))
        for start in range(0, count, step):
            run = slice(start, start + step)
            some = each(lambda tensor, run=run: tensor[run], inputs)
            yield _checked(some, name, first + start, like), labels[run] if is_aligned else None
        first += count


def input_batches(source: Any) -> Iterator[Tensor]:
    """The one input tensor of each batch, in float32."""
    for inputs, _ in batches_of(source, "data", torch.zeros(0, device="cpu")):
        yield tensors_of(inputs)[0]


def as_inputs(given: Any, name: str, *, checked: bool = True) -> Inputs:
    """Tensors with one row per input. Unless `checked`, they may be the caller's own."""
    inputs: Inputs
    if isinstance(given, Mapping):
        inputs = {str(key): _tensor(part, f"{name}[{key!r}]") for key, part in given.items()}
    elif isinstance(given, tuple) and all(hasattr(part, "shape") for part in given):
        inputs = tuple(_tensor(part, name) for part in given)
    else:
        inputs = _tensor(given, name)
    shapes = [list(tensor.shape) for tensor in tensors_of(inputs)]
    if len({tuple(shape[:1]) for shape in shapes}) != 1 or max(map(len, shapes)) < 2:
        raise ValueError(
            f"{name} must be inputs of the model, as [rows, *input_shape], but has shape "
            f"{' and '.join(map(str, shapes))}. For a single input, pass inputs[None]."
        )
    return each(Tensor.clone, _checked(inputs, name, 0, None)) if checked else inputs


def _raw_batches(source: Any, like: Inputs | None) -> Iterable[Any]:
    if isinstance(source, str | os.PathLike):
        from .arrays import read_arrays  # it needs NumPy, which a server may lack

        return [read_arrays(source)]
    if isinstance(source, Dataset):
        return DataLoader(source, 64)
    if isinstance(source, list) and source and isinstance(source[0], Mapping | tuple):
        first = source[0] if isinstance(source[0], Mapping) else source[0][0]
        is_batch = isinstance(first, Mapping | tuple | list) or getattr(first, "ndim", 0) > 1
        return source if is_batch else [_tensor(source, "data")]
    if isinstance(source, list) or (isinstance(source, tuple) and isinstance(like, Tensor)):
        is_pair = len(source) == 2 and (
            getattr(source[0], "ndim", 0) > 1 or isinstance(source[0], Mapping)
        )
        if not is_pair:  # a row each
            return [_tensor(source, "data")]
    is_whole = isinstance(source, Mapping | tuple | list) or hasattr(source, "shape")
    return [source] if is_whole or not isinstance(source, Iterable) else source


def _parted(batch: Any, name: str, like: Inputs | None) -> tuple[Any, Any]:
    if isinstance(batch, Mapping):
        return _from_mapping(batch, name, like)
    if not isinstance(batch, tuple | list) or isinstance(batch[0], int | float | list):
        is_nested = isinstance(batch, tuple | list) and isinstance(batch[0], list)
        if not (is_nested and isinstance(batch[0][0], Tensor)):
            return batch, None
    if isinstance(batch[0], Mapping | tuple | list):
        inputs = _parted(batch[0], name, like)[0] if like is not None else batch[0]
        return tuple(inputs) if isinstance(inputs, list) else inputs, (*batch, None)[1]
    count = max(1, len(batch) - 1) if like is None else len(tensors_of(like))
    inputs = tuple(batch[:count])
    if isinstance(like, Mapping):
        inputs = dict(zip(like, inputs))  # type: ignore[assignment]
    elif count == 1 and not isinstance(like, tuple):
        inputs = batch[0]
    return inputs, batch[count] if len(batch) > count else None


def _from_mapping(batch: Mapping[Any, Any], name: str, like: Inputs | None) -> tuple[Any, Any]:
    label = next((key for key in LABEL_KEYS if key in batch), None)
    arrays = {key: part for key, part in batch.items() if hasattr(part, "shape") and key != label}
    labels = None if label is None else batch[label]
    if isinstance(like, Mapping):
        if missing := [key for key in like if key not in batch]:
            raise ValueError(f"{name} lacks {missing[0]!r}. It has {list(batch)}.")
        return {key: batch[key] for key in like}, labels
    if like is None and set(arrays) not in ({"x"}, {"images"}, {"inputs"}):
        return arrays, labels
    wide = [key for key, part in arrays.items() if part.ndim > 1]
    keys = [key for key in INPUT_KEYS if key in arrays][:1] or wide or list(arrays)
    if len(keys) != 1:
        raise ValueError(f'{name} has the parts {list(batch)}. Name the inputs "x" or "inputs".')
    return arrays[keys[0]], labels


def _tensor(value: Any, name: str) -> Tensor:
    try:
        if hasattr(value, "to_numpy"):
            value = value.to_numpy()
        if hasattr(value, "astype"):  # NumPy: the copy also undoes negative strides
            return torch.as_tensor(value.copy(), device="cpu")
        if isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
            return torch.stack([_tensor(row, name) for row in value])
        return value.detach() if isinstance(value, Tensor) else torch.tensor(value, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error


def _checked(inputs: Inputs, name: str, first: int, like: Inputs | None) -> Inputs:
    def convert(tensor: Tensor, model: Tensor | None = None) -> Tensor:
        tensor = tensor.cpu()
        if not tensor.is_floating_point() and (model is None or not model.is_floating_point()):
            return tensor if model is None else tensor.to(model.dtype)
        tensor = tensor.float()
        is_bad = ~tensor.isfinite()
        if model is not None and not model.is_floating_point():
            is_bad |= tensor != tensor.round()
        if is_bad.any():
            kind = "finite in float32" if model is None or model.is_floating_point() else "whole"
            raise ValueError(
                f"{name} must be {kind}, but row {first + int(is_bad.nonzero()[0, 0])} holds "
                f"{tensor[is_bad][0].item():g}. Remove that row."
            )
        return tensor if model is None else tensor.to(model.dtype)

    if like is None:
        return each(convert, inputs)
    if type(inputs) is not type(like) and not isinstance(inputs, Tensor) & isinstance(like, Tensor):
        wanted = f"a dict of {list(like)}" if isinstance(like, dict) else type(like).__name__
        raise ValueError(f"{name} must have the form of the examples' inputs: {wanted}.")
    return each(convert, inputs, like)
