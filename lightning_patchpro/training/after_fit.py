"""The callback that repairs a user's own LightningModule."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..base.digest import state_of
from ..base.frozen import device_of, freeze
from ..bounds.precision import float32_by_default, seeded
from ..properties.arguments import Numbers
from ..properties.batches import split_batch
from ..serving.attaching import Handle
from ..serving.network import RepairedNetwork
from ..serving.result import Result
from ..serving.sources import Properties
from ..serving.storage.files import Directory
from ..serving.weights import RepairedWeights
from ..synthesis.adversarial import AdversarialRegions, NothingToRepair
from ..synthesis.batches import Fed, deal, first_inputs, first_loader, hook_owner
from ..synthesis.options import Options, Schedule, with_defaults
from ..synthesis.patches.refinement import solve
from ..synthesis.ranks import Ranks
from ..synthesis.task import RepairTask
from ..synthesis.weights import training as weights
from ..synthesis.weights.job import Job
from ..terminal import Bar
from ..verification.certificate import Certificate
from ..zoo.weights import load_weights
from .borrowing import check_strategy
from .folders import log_folder

FOR_WEIGHTS = {"layers": None, "decision": None, "generalize": False, "output": None}


class AfterFitHooks:
    """When the fit ends, repairs the model and saves the repair beside the checkpoints.

    The model, the logged results and the random state stay as they were. Whatever would refuse
    the model does so when training starts, not hours later.

    Args:
        properties: As for `PatchRepairModule`. Or leave them out and give a `radius`, to find
            `count` adversarial examples in the validation data, or else in the training data.
            Batches go through the transfer hooks first, so the radius is in the model's units.
        domain: As for `LocalRobustness`.
        dirpath: Where to save. By default `repair/` in the checkpoints' folder.
        checkpoint: `"best"` repairs the weights of `ModelCheckpoint`'s best file, and `"last"`
            those that the fit ends with.
        attach: Let the model itself serve the repair from then on, so that `trainer.test` and
            `trainer.predict` do. It then holds the weights that were repaired. See `handle`.
        by: `"weights"` repairs the weights, on the project's training data. It needs `properties`.
            With `attach`, the model then gets those weights.
        options: `PatchRepairModule`'s keywords from `dose` to `sampling`; or with `"weights"`,
            those of `WeightRepairModule` from `layers` on.

    Attributes:
        repaired: The result, on every rank. None if no adversarial example was found. The parent
            of `ddp_spawn` sees None too, and must call `RepairedNetwork.load` on the folder.
            With `"weights"`, it is a copy of the model, which `WeightRepairModule.load` reads.
        handle: With `attach`, what `repaired.attach` returned.

    Raises:
        ValueError: As it is made, or when training starts, for what could not be repaired.

    >>> import pytorch_lightning as pl
    >>> from lightning_patchpro import RepairAfterFit
    >>> repair = RepairAfterFit(radius="8/255", count=50)
    >>> trainer = pl.Trainer(max_epochs=5, callbacks=repair, logger=False)
    >>> repair.repaired is None  # until trainer.fit(your_module) ends
    True
    """

    def __init__(
        self,
        properties: Properties | AdversarialRegions | None = None,
        *,
        radius: Numbers | None = None,
        count: int = 100,
        domain: Sequence[Any] | Tensor | None = (0.0, 1.0),
        dirpath: str | Path | None = None,
        checkpoint: Literal["last", "best"] = "last",
        attach: bool = False,
        by: Literal["patches", "weights"] = "patches",
        **options: Any,
    ) -> None:
        if (properties is None) == (radius is None):
            raise ValueError("RepairAfterFit needs either properties or a radius.")
        if checkpoint not in ("last", "best"):
            raise ValueError(f'checkpoint must be "last" or "best", but got {checkpoint!r}.')
        if by not in ("patches", "weights"):
            raise ValueError(f'by must be "patches" or "weights", but got {by!r}.')
        if by == "weights" and (properties is None or isinstance(properties, AdversarialRegions)):
            raise ValueError('by="weights" needs the properties themselves, such as Examples.')
        self._own_data, self._best = properties is None, checkpoint == "best"
        self._properties: Any = (
            AdversarialRegions((), radius or 0, count, domain) if properties is None else properties
        )
        own = FOR_WEIGHTS if by == "weights" else vars(Options())
        with_defaults(options, {**vars(Schedule()), **own}, "RepairAfterFit")
        self._schedule = Schedule(
            **{key: options.pop(key) for key in vars(Schedule()) if key in options}
        )
        self._options = Options(**options) if by == "patches" else Options()
        self._for_weights = {**FOR_WEIGHTS, **options} if by == "weights" else None
        self._result: Result | None = None
        self._watch: tuple[Any, list[Tensor]] | None = None
        self._inputs: Tensor | None = None
        self._attach, self._rows_before = attach, 0
        self.handle: Handle | None = None
        self.dirpath = dirpath
        self.repaired: Any = None

    @property
    def certificate(self) -> Certificate | None:
        return None if self._result is None else self._result.certificate

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            check_strategy(trainer)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if self.handle is not None:  # the weights are about to change
            self.handle.remove()
            self.handle = None
        if self._attach and hasattr(trainer.strategy.launcher, "get_extra_results"):
            raise ValueError(
                "With ddp_spawn or ddp_fork, only weights come back to your process, and an "
                'attached repair would be lost. Use strategy="ddp", or leave attach out and call '
                "RepairedNetwork.load(folder, model).attach(model)."
            )

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self._rows_before = 0 if self.handle is None else self.handle.rows

    def on_test_end(self, trainer: Any, pl_module: Any) -> None:
        if (
            self.handle is not None
            and self.handle.rows == self._rows_before
            and trainer.is_global_zero
        ):
            warnings.warn(
                "The repair was not served, as this step never calls the module's forward. Call "
                "self(x) in it, and not a submodule.",
                stacklevel=2,
            )

    on_predict_start, on_predict_end = on_test_start, on_test_end

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if str(trainer.precision) in ("64-true", "16-true", "bf16-true"):
            raise ValueError(
                f'precision="{trainer.precision}" casts the model, and proofs are about float32. '
                "After this fit, repair model.float() with a PatchRepairModule."
            )
        keeps_best = getattr(trainer.checkpoint_callback, "monitor", None) is not None
        if self._best and not keeps_best and not trainer.fast_dev_run:
            raise ValueError(
                'checkpoint="best" needs a ModelCheckpoint(monitor=...) as the first checkpoint '
                "callback of the Trainer."
            )
        if self.dirpath is not None:
            Directory(self.dirpath).check_writable()
        if self._for_weights is not None:
            with seeded(pl_module.device):
                self._job(trainer, pl_module, pl_module, batches=1)
            return
        with seeded(pl_module.device), self._wanted(trainer, pl_module) as properties:
            if isinstance(properties, AdversarialRegions):
                # Any region shows whether the model and the data will do.
                inputs, labels = next(filter(None, deal(properties.source, Ranks(), 8)))
                properties = properties.around(inputs, labels, rows=1)
            task = RepairTask(pl_module, properties, self._options)
            if task.run is None:  # the rules state no shape
                owners, device = _owners(trainer, pl_module), trainer.strategy.root_device
                self._inputs = first_inputs(trainer.train_dataloader, owners, device)
                task.prepare(Ranks(), task.home, batch=lambda: self._inputs)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._own_data and batch_idx == dataloader_idx == 0:
            fed: list[Tensor] = []
            hook = pl_module.register_forward_pre_hook(
                lambda _, given: fed.extend(t.clone() for t in given[:1] if isinstance(t, Tensor))
            )
            self._watch = hook, fed

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any
    ) -> None:
        """Regions around the batches are of no use if `validation_step` feeds something else."""
        if self._watch is None:
            return
        (hook, fed), self._watch = self._watch, None
        hook.remove()
        inputs = split_batch(batch)[0].flatten()
        if fed and not any(x.flatten().equal(inputs.to(x)) for x in fed):
            raise ValueError(
                "validation_step changes the inputs before it calls the model, so regions around "
                "the batches would miss them. Move that step into forward or "
                "on_after_batch_transfer, or pass RepairAfterFit the properties."
            )

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if self._watch is not None:
            self._watch[0].remove()
            self._watch = None

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        ranks, beside = Ranks.of(trainer), getattr(trainer.checkpoint_callback, "dirpath", None)
        folder = self.dirpath or Directory(beside or log_folder(trainer)) / "repair"
        with seeded(trainer.strategy.root_device), float32_by_default():
            model = self._weights(trainer, pl_module)
            repair = self._patch if self._for_weights is None else self._retrain
            self._result = result = repair(trainer, pl_module, model, ranks)
        if result is None:
            return
        self.repaired = result.repaired if isinstance(result, RepairedWeights) else result
        if self._attach:
            served = self.repaired if isinstance(result, RepairedWeights) else model
            with torch.no_grad():  # they differ on other ranks, and for the best checkpoint
                for own, repaired in zip(
                    state_of(pl_module).values(), state_of(served).values(), strict=True
                ):
                    own.copy_(repaired)
            self.handle = result.attach(pl_module) if isinstance(result, RepairedNetwork) else None
        if trainer.is_global_zero:
            print(result.summary())
            if not trainer.fast_dev_run:  # which leaves no files
                result.save(folder)
                print(f"Saved the repair in {folder}")
        trainer.strategy.barrier()

    def _patch(self, trainer: Any, pl_module: Any, model: nn.Module, ranks: Ranks) -> Result | None:
        with self._wanted(trainer, pl_module) as wanted:
            task = RepairTask(model, wanted, self._options)
            try:
                training = task.prepare(
                    ranks, trainer.strategy.root_device, batch=lambda: self._inputs
                )
            except NothingToRepair as error:
                warnings.warn(str(error), stacklevel=3)
                return None
            return solve(training, self._schedule, ranks).to(task.home)

    def _retrain(self, trainer: Any, pl_module: Any, model: nn.Module, ranks: Ranks) -> Result:
        """Each rank solves the same job on all the training data, and takes rank 0's weights."""
        device = trainer.strategy.root_device
        run = weights.WeightTraining(self._job(trainer, pl_module, model.to(device)))
        result = weights.solve(run, self._schedule, ranks, Bar())
        trained = [name for name, p in pl_module.named_parameters() if p.requires_grad]
        result.hand_over(device_of(pl_module), trained)
        if trainer.is_global_zero:
            result.warn_if_costly()
        return result

    def _job(
        self, trainer: Any, pl_module: Any, model: nn.Module, batches: int | None = None
    ) -> Job:
        loader = first_loader(trainer.train_dataloader)
        fed = Fed(loader, _owners(trainer, pl_module), trainer.strategy.root_device)
        assert self._for_weights is not None
        data = islice(deal(fed, Ranks(), 64, parse=lambda batch: batch), batches)
        return Job(model, self._properties, data, **self._for_weights)

    @contextmanager
    def _wanted(self, trainer: Any, model: Any) -> Iterator[Any]:
        """The properties. Meanwhile, hooks that ask are told that this is validation."""
        stage = trainer.state.stage
        if self._own_data:
            loader = first_loader(trainer.val_dataloaders or trainer.train_dataloader)
            owners = _owners(trainer, model)
            self._properties.source, trainer.validating = (
                Fed(loader, owners, trainer.strategy.root_device),
                True,
            )
        try:
            yield self._properties
        finally:
            trainer.state.stage = stage
            if self._own_data:
                self._properties.source = None

    def _weights(self, trainer: Any, model: nn.Module) -> nn.Module:
        """Ranks end with their own batch-norm statistics. Rank 0's are the ones in checkpoints."""
        copy, best = freeze(model), getattr(trainer.checkpoint_callback, "best_model_path", "")
        if self._best and not trainer.fast_dev_run:
            if not best:
                raise ValueError('checkpoint="best", but this fit saved no best checkpoint.')
            if trainer.is_global_zero:
                load_weights(copy, best)
        if trainer.world_size > 1:
            state = state_of(copy)
            first = trainer.strategy.broadcast({name: t.cpu() for name, t in state.items()})
            for name, tensor in state.items():
                tensor.copy_(first[name])
        return copy


def _owners(trainer: Any, model: Any) -> list[Any]:
    return [hook_owner(hook, trainer.datamodule) or model for hook in Fed.HOOKS]
