"""Inputs and labels, out of the batches that loaders give."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..data.rows import INPUT_KEYS, LABEL_KEYS
from .arguments import as_labels

Batch = tuple[Tensor, Tensor]


def split_batch(batch: Any) -> Batch:
    """Float32 inputs and one label each, from a pair or a mapping."""
    parts = _from_mapping(batch) if isinstance(batch, Mapping) else batch
    if not isinstance(parts, Sequence) or len(parts) < 2 or not isinstance(parts[0], Tensor):
        raise ValueError(
            f"Data must be (input tensor, label) pairs, but got a {type(batch).__name__}."
        )
    if not parts[0].is_floating_point() and parts[0].dtype not in (torch.int32, torch.int64):
        raise ValueError(
            f"Inputs must be floats or token ids, but are {parts[0].dtype}. Scale images to [0, 1]."
        )
    labels = as_labels(parts[1], len(parts[0]))
    if labels.ndim > 1:
        raise ValueError(
            f"This needs one class index per input, but labels have shape {list(labels.shape)}. "
            "For one-hot labels, pass their argmax. For a label per pixel or several per input, "
            "state the regions with LocalRobustness, and measure them without a loader."
        )
    return parts[0].float(), labels.to(parts[0].device)


def _from_mapping(batch: Mapping[Any, Any]) -> list[Tensor]:
    """By their usual names. Beyond those, only what cannot be anything else."""
    tensors = {key: value for key, value in batch.items() if isinstance(value, Tensor)}
    inputs, labels = (
        next((k for k in keys if k in tensors), None) for keys in (INPUT_KEYS, LABEL_KEYS)
    )
    others = [key for key in tensors if key not in (inputs, labels)]
    if inputs is None:
        wide = [key for key in others if tensors[key].ndim > 1]
        inputs = wide[0] if len(wide) == 1 else None
    if labels is None and len(tensors) == 2:
        labels = next((key for key in others if key != inputs), None)
    if inputs is None or labels is None:
        raise ValueError(
            f"Cannot tell the inputs and the labels among the batch's keys {list(tensors)}. Name "
            'them "inputs" and "labels", or give (inputs, labels) pairs.'
        )
    return [tensors[inputs], tensors[labels]]


def inputs_of(batch: Any) -> Tensor:
    """The inputs alone, whether or not there are labels."""
    if isinstance(batch, Mapping):
        named = [batch[key] for key in INPUT_KEYS if isinstance(batch.get(key), Tensor)]
        return named[0] if named else _from_mapping(batch)[0]
    return batch if isinstance(batch, Tensor) else batch[0]
