"""The callback that repairs a user's own LightningModule."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..base.digest import state_of
from ..base.frozen import freeze
from ..bounds.precision import float32_by_default
from ..repair.certificate import Certificate
from ..serving.folder import check_target
from ..serving.network import RepairedNetwork
from ..synthesis.adversarial import AdversarialRegions, NothingToRepair
from ..synthesis.batches import deal
from ..synthesis.options import Options, Schedule, with_defaults
from ..synthesis.ranks import Ranks
from ..synthesis.refinement import solve
from ..synthesis.task import RepairTask


class AfterFitLogic:
    """When the fit ends, repairs the final model and saves the repair beside the checkpoints.

    The model, the logged results and the random state stay as they were. Whatever would refuse
    the model does so when training starts, not hours later.

    Args:
        properties: As for `PatchRepairModule`. Or leave them out and give a `radius`, to find
            `count` adversarial examples in the validation data, or else in the training data.
        domain: As for `LocalRobustness`.
        dirpath: Where to save. By default `repair/` in the checkpoints' folder.
        options: `PatchRepairModule`'s keywords from `dose` to `sampling`.

    Attributes:
        repaired: The result, on every rank. None if no adversarial example was found. The parent
            of `ddp_spawn` sees None too, and must call `RepairedNetwork.load` on the folder.
    """

    def __init__(
        self,
        properties: Any = None,
        *,
        radius: Any = None,
        count: int = 100,
        domain: Any = (0.0, 1.0),
        dirpath: str | Path | None = None,
        **options: Any,
    ) -> None:
        if (properties is None) == (radius is None):
            raise ValueError("RepairAfterFit needs either properties or a radius.")
        self._own_data = properties is None
        self._properties = (
            AdversarialRegions(None, radius, count, domain) if properties is None else properties
        )
        with_defaults(options, {**vars(Schedule()), **vars(Options())}, "RepairAfterFit")
        self._schedule = Schedule(
            **{key: options.pop(key) for key in vars(Schedule()) if key in options}
        )
        self._options = Options(**options)
        self.dirpath = dirpath
        self.repaired: RepairedNetwork | None = None

    @property
    def certificate(self) -> Certificate | None:
        return None if self.repaired is None else self.repaired.certificate

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if str(trainer.precision) in ("64-true", "16-true", "bf16-true"):
            raise ValueError(
                f'precision="{trainer.precision}" casts the model, and proofs are about float32. '
                "After this fit, repair model.float() with a PatchRepairModule."
            )
        if self.dirpath is not None:
            check_target(Path(self.dirpath).expanduser())
        with torch.random.fork_rng():
            properties = self._wanted(trainer)
            if isinstance(properties, AdversarialRegions):
                # Any region shows whether the model can be bounded.
                inputs, labels = next(filter(None, deal(properties.source, Ranks(), 8)))
                properties = properties._balls(inputs[:1], labels[:1])
            RepairTask(pl_module, properties, self._options)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        ranks, beside = Ranks.of(trainer), getattr(trainer.checkpoint_callback, "dirpath", None)
        folder = Path(self.dirpath or Path(beside or trainer.log_dir, "repair"))
        with torch.random.fork_rng(), float32_by_default():
            task = RepairTask(
                _as_on_rank_zero(trainer, pl_module), self._wanted(trainer), self._options
            )
            try:
                run = task.prepare(ranks, trainer.strategy.root_device)
            except NothingToRepair as error:
                warnings.warn(str(error), stacklevel=2)
                return
            self.repaired = solve(run, self._schedule, ranks).to(task.home)
        if trainer.is_global_zero:
            self.repaired.save(folder)
            print(f"{self.certificate}\nSaved the repair in {folder}")
        trainer.strategy.barrier()

    def _wanted(self, trainer: Any) -> Any:
        if self._own_data:
            loaders = trainer.val_dataloaders or trainer.train_dataloader
            loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
            self._properties.source = loaders[0] if isinstance(loaders, list | tuple) else loaders
        return self._properties


def _as_on_rank_zero(trainer: Any, model: nn.Module) -> nn.Module:
    """Ranks end with their own batch-norm statistics. Rank 0's are the ones in checkpoints."""
    if trainer.world_size == 1:
        return model
    copy = freeze(model)
    state = state_of(copy)
    first = trainer.strategy.broadcast({name: tensor.cpu() for name, tensor in state.items()})
    for name, tensor in state.items():
        tensor.copy_(first[name])
    return copy
