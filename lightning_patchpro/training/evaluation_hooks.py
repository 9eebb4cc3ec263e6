"""The LightningModule's hooks for `validate`, `test` and `predict`."""

import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from ..bounds.precision import float32_by_default
from ..properties.batches import split_batch
from ..serving.storage.files import Directory
from ..synthesis.ranks import Ranks
from ..synthesis.task import RepairTask
from .data import Dealt, Epoch
from .folders import log_folder
from .measures import Evaluation, table

AGREED = {"sync_dist": True, "rank_zero_only": True}
"""Logs a value that all ranks already share. Lightning then neither asks for a reduction nor
makes one, which it would do at different moments on different ranks, in the midst of ours."""


class EvaluationHooks:
    """The regions are measured first, and then any batches of test data."""

    trainer: Any
    log: Any
    _task: RepairTask
    _settings: Any
    _evaluation: Evaluation | None = None
    _table = ""

    def on_validation_start(self) -> None:
        self._start_evaluation(attacks=False)

    def on_test_start(self) -> None:
        self._start_evaluation(attacks=True)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._measure(batch, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._measure(batch, self.trainer.test_dataloaders, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def on_validation_end(self) -> None:
        self._print_table()

    def on_test_end(self) -> None:
        self._print_table()

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        if not isinstance(batch, Tensor):
            batch = (batch if isinstance(batch, Sequence) else split_batch(batch))[0]
        return self._task.repaired()(batch)

    def val_dataloader(self) -> Epoch:
        return Epoch()

    def test_dataloader(self) -> Epoch:
        return Epoch()

    def _start_evaluation(self, *, attacks: bool) -> None:
        with torch.inference_mode(False), float32_by_default():
            self._task.repaired()
            self._task.to(self.trainer.strategy.root_device)
            self._evaluation = Evaluation(
                self._task.repaired(), self._settings, Ranks.of(self.trainer), attacks=attacks
            )
            self._evaluation.measure_regions()
        self._seen: dict[int, int] = {}

    def _measure(self, batch: Any, loaders: Any, which: int) -> None:
        if isinstance(batch, tuple | list) and not batch:
            return
        assert self._evaluation is not None
        with torch.inference_mode(False), float32_by_default():
            inputs, labels = (part.clone() for part in split_batch(batch))
            loader = (
                loaders[which]
                if isinstance(loaders, list | tuple) and loaders[which] is not batch
                else loaders
            )
            seen = self._seen.get(which, 0)
            self._seen[which] = seen + len(inputs)
            positions = torch.arange(seen, seen + len(inputs), device=inputs.device)
            sampler = getattr(loader, "sampler", None)
            if isinstance(loader, Dealt):
                positions = batch[2]
            elif isinstance(sampler, DistributedSampler):  # its padding repeats must not count
                positions = positions * sampler.num_replicas + sampler.rank
                positions = positions[positions < len(sampler.dataset)]  # type: ignore[arg-type]
            if len(positions):
                self._evaluation.measure_batch(
                    inputs[: len(positions)], labels[: len(positions)], positions
                )

    def _report(self, stage: str) -> None:
        assert self._evaluation is not None
        results, self._evaluation = self._evaluation.results(), None
        for name, sides in results.items():
            for side, value in sides.items():
                self.log(f"{stage}/{'base_' * (side == 'base')}{name}", value, **AGREED)
        folder = Directory(log_folder(self.trainer))
        if self.trainer.is_global_zero:
            self._table = table(results)
            if not self.trainer.fast_dev_run:  # which leaves no files
                folder.write({f"{stage}.json": json.dumps(results, indent=1).encode()})

    def _print_table(self) -> None:
        """Only now, when the progress bar has left its line."""
        if self._table:
            print(f"\n{self._table}")
        self._table = ""
