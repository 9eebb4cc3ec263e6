"""Labelled data from any source, as batches that every rank numbers alike."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    default_collate,
)

from ..properties.arguments import as_labels
from ..repair.search import batch_size
from .ranks import Ranks

Batch = tuple[Tensor, Tensor]
LARGEST_BATCH = 250


def split_batch(batch: Any) -> Batch:
    """Inputs and labels, from a pair or from a mapping whose first two tensors they are."""
    parts = batch
    if isinstance(batch, Mapping):
        tensors = {key: value for key, value in batch.items() if isinstance(value, Tensor)}
        inputs = next(
            (k for k in ("pixel_values", "image", "images", "inputs", "x") if k in tensors), None
        )
        labels = next((k for k in ("labels", "label", "target", "y") if k in tensors), None)
        parts = [tensors[inputs], tensors[labels]] if inputs and labels else list(tensors.values())
    if not isinstance(parts, Sequence) or len(parts) < 2 or not isinstance(parts[0], Tensor):
        raise ValueError(
            f"Data must be (input tensor, label) pairs, but got a {type(batch).__name__}."
        )
    if not parts[0].is_floating_point():
        raise ValueError(
            f"Inputs must be floats, but are {parts[0].dtype}. Scale images to [0, 1]."
        )
    return parts[0].float(), as_labels(parts[1], len(parts[0])).to(parts[0].device)


def deal(source: Any, ranks: Ranks, size: int | None = None) -> Iterator[Batch | None]:
    """Every batch of a Dataset, DataLoader, LightningDataModule or pair of arrays, in a fixed
    order; None in place of those that other ranks own."""
    if hasattr(source, "train_dataloader"):
        source = _loader_of(source)
    if (
        isinstance(source, tuple | list)
        and len(source) == 2
        and all(hasattr(a, "shape") for a in source)
    ):
        source = torch.utils.data.TensorDataset(*map(torch.as_tensor, source))
    loader = source if isinstance(source, DataLoader) else None
    dataset: Any = source if loader is None else loader.dataset
    if isinstance(dataset, IterableDataset) or (
        loader is not None and loader.batch_sampler is None
    ):
        stream = DataLoader(dataset, size or 64) if loader is None else loader
        yield from (split_batch(b) if ranks.owns(k) else None for k, b in enumerate(stream))
        return
    if not hasattr(dataset, "__getitem__") or isinstance(dataset, str):
        raise TypeError(
            f"Expected a Dataset, DataLoader or data module, but got a {type(source).__name__}."
        )
    collate = default_collate if loader is None else loader.collate_fn
    rows = list(range(len(dataset))) if loader is None else _rows_of(loader)
    if rows and size is None:
        size = min(LARGEST_BATCH, batch_size(split_batch(collate([dataset[rows[0]]]))[0].numel()))
    for piece, run in enumerate(BatchSampler(rows, size or 1, drop_last=False)):
        yield split_batch(collate([dataset[row] for row in run])) if ranks.owns(piece) else None


def _rows_of(loader: DataLoader) -> list[int]:
    """The rows that the loader draws from, whatever its shuffling or sharding."""
    if isinstance(loader.sampler, DistributedSampler):
        return list(range(len(loader.dataset)))  # type: ignore[arg-type]
    sampler: Any = loader.batch_sampler
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        if type(sampler) is BatchSampler:
            sampler = [copy.copy(sampler.sampler)]
            if getattr(sampler[0], "generator", None) is not None:
                # The user's own must not advance.
                sampler[0].generator = torch.Generator().manual_seed(0)
        return sorted({int(row) for batch in sampler for row in batch})


def _loader_of(datamodule: Any) -> Any:
    if getattr(datamodule, "trainer", None) is None:
        datamodule.prepare_data()
        datamodule.setup("fit")
    return datamodule.train_dataloader()
