"""Labelled data from any source, as batches that every rank numbers alike."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    default_collate,
)

from ..bounds.precision import seeded
from ..data.rows import batch_size
from ..properties.batches import Batch, inputs_of, split_batch
from .ranks import Ranks

LARGEST_BATCH = 250


@dataclass(frozen=True)
class Fed:
    """A loader whose batches go through Lightning's transfer hooks, each on its owner."""

    HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")

    loader: Any
    owners: Sequence[Any]
    device: torch.device

    @torch.no_grad()
    def __call__(self, batch: Any) -> Any:
        before, transfer, after = (getattr(o, hook) for o, hook in zip(self.owners, self.HOOKS))
        return after(transfer(before(batch, 0), self.device, 0), 0)


def hook_owner(hook: str, datamodule: Any) -> Any:
    """The data module, if it overrides that hook."""
    inherited = getattr(getattr(datamodule, hook, None), "__qualname__", "DataHooks.")
    return None if inherited.startswith("DataHooks.") else datamodule


def deal(
    source: Any, ranks: Ranks, size: int | None = None, parse: Callable[[Any], Any] = split_batch
) -> Iterator[Batch | None]:
    """Every batch of a Dataset, DataLoader, LightningDataModule or pair of arrays, in a fixed
    order; None in place of those that other ranks own."""
    if hasattr(source, "train_dataloader"):
        source = Fed(_loader_of(source), [source] * len(Fed.HOOKS), torch.device("cpu"))
    hooks = source if isinstance(source, Fed) else None
    source = source if hooks is None else hooks.loader

    def split(batch: Any) -> Batch:
        return parse(batch if hooks is None else hooks(batch))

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
        yield from (split(b) if ranks.owns(k) else None for k, b in enumerate(stream))
        return
    if not hasattr(dataset, "__getitem__") or isinstance(dataset, str):
        raise TypeError(
            f"Expected a Dataset, DataLoader or data module, but got a {type(source).__name__}."
        )
    collate = default_collate if loader is None else loader.collate_fn
    rows = list(range(len(dataset))) if loader is None else _rows_of(loader)
    if rows and size is None:
        size = min(LARGEST_BATCH, batch_size(split(collate([dataset[rows[0]]]))[0].numel()))
    for piece, run in enumerate(BatchSampler(rows, size or 1, drop_last=False)):
        yield split(collate([dataset[row] for row in run])) if ranks.owns(piece) else None


def _rows_of(loader: DataLoader) -> list[int]:
    """The rows that the loader draws from, whatever its shuffling or sharding."""
    sampler: Any = loader.batch_sampler
    with seeded(torch.device("cpu")):
        if isinstance(loader.sampler, DistributedSampler):
            shared: Any = loader.sampler.dataset
            if shared is loader.dataset or not hasattr(shared, "reset"):
                return list(range(len(shared)))
            rows = copy.copy(shared)  # Lightning's view of the user's own sampler, as a data set
            rows.reset()
            return sorted({int(rows[k]) for k in range(len(rows))})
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


def first_inputs(loaders: Any, owners: Sequence[Any] = (), device: Any = "cpu") -> Any:
    """Those of a loader's first batch, after the owners' transfer hooks. None if there are none."""
    loader = first_loader(loaders)
    with seeded(torch.device("cpu")):
        batch = next(iter(loader), ()) if loader is not None else ()
    if isinstance(batch, tuple | list) and not batch:
        return None
    return inputs_of(Fed(loader, owners, device)(batch) if owners else batch)


def first_loader(loaders: Any) -> Any:
    loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
    return loaders[0] if isinstance(loaders, list | tuple) else loaders
