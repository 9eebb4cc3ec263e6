"""The LightningModule's hooks. `standalone` and `unified` bind them to a Lightning package."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, BinaryIO

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ..bounds.precision import float32_by_default
from ..patches.dose import Dose
from ..properties.arguments import Numbers
from ..properties.definitions import Property
from ..serving.export.onnx_file import export_onnx
from ..serving.network import RepairedNetwork
from ..synthesis.adversarial import AdversarialRegions
from ..synthesis.batches import first_inputs
from ..synthesis.conclusion import conclude
from ..synthesis.options import Options, Sampling, Schedule
from ..synthesis.patches.optimizer import PolyakDescent, check_optimizer
from ..synthesis.patches.refinement import refine, show_progress
from ..synthesis.patches.training import PatchTraining
from ..synthesis.ranks import Ranks
from ..synthesis.task import RepairTask
from ..terminal import Bar
from ..verification.certificate import Certificate
from . import board
from .borrowing import Borrowed, check_trainer
from .data import Epoch
from .evaluation_hooks import AGREED, EvaluationHooks
from .measures import EvaluationSettings, check_settings
from .refinement import RefinementHooks


class PatchRepairHooks(EvaluationHooks):
    """Trains patches for a frozen model until its properties are proved.

    The model is copied, and never changed. After `Trainer.fit`, see `certificate` and `repaired`.

    Args:
        model: The network to repair, in float32.
        properties: `Rule`, `LocalRobustness`, `SafetyProperty`, a VNN-LIB file, the folder of a
            saved repair, or a list of these; or `AdversarialRegions`. None takes them from a
            `RepairDataModule`, a checkpoint or `start_from`.
        dose: `"minimal"` changes an output only as far as it must. `"full"` is the paper's sum.
        fallback: Let an anchor carry the proof where a patch cannot. Without it, and with the
            full dose or unclamped features, a proof is the paper's patch or nothing.
        output: The tensor to repair, if the model returns several: an index or a key.
        scale: For each output, the size of a change that counts as 1, as for a `Guard`.
        feature_layer: Put the patch behind this module's input, in a network too large to bound.
            `"auto"` is the last linear layer.
        max_iterations: How many rounds of bisection to allow (the paper's M).
        epochs_per_iteration: How many training steps to take per round (R).
        max_splits: How many boxes to bisect per round (K).
        patch_widths: The hidden widths of a ReLU patch. With none, patches are linear.
        shared_patch: One patch for all regions, not one each.
        patch_inputs: How many inputs or features a patch reads; the widest are chosen. By default
            all, unless a linear patch would pass 32,768 weights.
        clamp_features: Clamp features into their sampled box, which makes the proof cover the
            whole region. Without it, as in the paper, the status is `"sampled"`.
        clip_loss: False is the paper's loss for feature space, which never stops early.
        sampling: How feature boxes are sampled.
        optimizer: Makes an optimiser from parameters. The default needs no tuning.
        lr_scheduler: Makes a scheduler from the optimiser. It steps each epoch.
        start_from: A saved repair, or its folder, to add the properties to or to evaluate.
        evaluation: How `validate` and `test` measure.

    Raises:
        ValueError: For a model, property or option that it cannot use, with the way out.

    >>> import torch, pytorch_lightning as pl
    >>> from lightning_patchpro import PatchRepairModule, Rule
    >>> floor = Rule(lambda x, y: y[0] > 3, lower=[0, 0], upper=[1, 1])
    >>> module = PatchRepairModule(torch.nn.Linear(2, 1), floor)
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> pl.Trainer(max_epochs=-1, accelerator="cpu", **quiet).fit(module)
    >>> module.certificate.status, bool(module.repaired(torch.rand(9, 2)).min() > 3)
    (('proved',), True)
    """

    _refinement: type[RefinementHooks]
    announces_verdict = True
    save_hyperparameters: Any

    def __init__(
        self,
        model: nn.Module,
        properties: Property | AdversarialRegions | Sequence[Any] | str | os.PathLike | None = None,
        *,
        dose: Dose = "minimal",
        fallback: bool = True,
        output: int | str | None = None,
        scale: Numbers | None = None,
        feature_layer: str | None = None,
        max_iterations: int = 25,
        epochs_per_iteration: int = 10,
        max_splits: int = 800,
        patch_widths: Sequence[int] = (),
        shared_patch: bool = False,
        patch_inputs: int | None = None,
        clamp_features: bool = True,
        clip_loss: bool = True,
        sampling: Sampling | None = None,
        optimizer: Callable[[Iterable], Optimizer] | None = None,
        lr_scheduler: Callable[[Optimizer], LRScheduler | ReduceLROnPlateau] | None = None,
        start_from: str | os.PathLike | RepairedNetwork | None = None,
        evaluation: EvaluationSettings | None = None,
    ) -> None:
        super().__init__()
        self._schedule = Schedule(max_iterations, epochs_per_iteration, max_splits)
        options = Options(
            dose,
            feature_layer,
            patch_widths,
            shared_patch,
            patch_inputs,
            clamp_features,
            clip_loss,
            sampling,
            fallback,
            output,
            scale,
        )
        self._settings = check_settings(evaluation)
        for name, make in (("optimizer", optimizer), ("lr_scheduler", lr_scheduler)):
            if make is not None and not callable(make):
                raise TypeError(
                    f"{name} must be a function that makes one, but got a {type(make).__name__}. "
                    "Pass its class, or functools.partial of the class and its settings."
                )
        self._make_optimizer, self._make_scheduler = optimizer, lr_scheduler
        self._saved_optimizer: str | None = None
        self._task = RepairTask(model, properties, options, start_from)
        self._borrowed: Borrowed | None = None
        self._adopt_patches()
        self.save_hyperparameters({**vars(self._schedule), **vars(options)})

    @property
    def repaired(self) -> RepairedNetwork:
        """The repaired network. Later training does not change it."""
        return self._task.repaired()

    @property
    def certificate(self) -> Certificate:
        """The verdict on each property, from a last check of the final weights."""
        return self.repaired.certificate

    @property
    def has_started(self) -> bool:
        """Whether training has got far enough for an interrupted fit to have a result."""
        return self._task.run is not None and self._task.run.initialised

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return self.repaired(*arguments, **keywords)

    def to_onnx(
        self,
        file_path: str | os.PathLike | BinaryIO | None = None,
        input_sample: Any = None,
        **kwargs: Any,
    ) -> None:
        """`repaired.export_onnx`, to a path or a buffer. It needs no sample."""
        if file_path is None or kwargs.keys() - {"export_params", "verbose", "dynamo"}:
            raise ValueError(
                "A repair is not traced, so to_onnx takes a path or a buffer and none of the "
                "exporter's options: it is repaired.export_onnx(path)."
            )
        if hasattr(file_path, "write"):
            file_path.write(export_onnx(self.repaired.record()))
        else:
            self.repaired.export_onnx(file_path)

    def __prepare_scriptable__(self) -> Any:
        return self.repaired.__prepare_scriptable__()

    def training_step(self, batch: Any = None, batch_idx: int = 0) -> Tensor:
        """One step of the paper's Algorithm 2, on all boxes whose patch is not yet proved."""
        run, self._task.result = self._run, None
        with float32_by_default():
            loss = run.loss()
        scalars = {
            "loss": torch.inf if run.overflows else loss.detach(),
            "proved": run.proved_count() / len(run.repair.regions),
            "boxes": float(len(run.repair.boxes)),
        }
        for name, value in scalars.items():
            self.log(
                name, value, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, **AGREED
            )
        show_progress(run, self._bar)
        # Lightning divides by this, but an epoch has just one batch.
        return loss * self.trainer.accumulate_grad_batches

    def on_after_backward(self) -> None:
        self._run.sum_gradients()

    def configure_gradient_clipping(self, optimizer: Optimizer, *args: Any, **kwargs: Any) -> None:
        if not isinstance(optimizer, PolyakDescent):  # a shorter gradient would lengthen its step
            super().configure_gradient_clipping(optimizer, *args, **kwargs)  # type: ignore[misc]

    def configure_optimizers(self) -> Any:
        run = self._run
        optimizer = (
            self._make_optimizer(run.patches.parameters())
            if self._make_optimizer
            else PolyakDescent(run)
        )
        resumed = self._saved_optimizer if self.trainer.ckpt_path else None
        check_optimizer(optimizer, run, resumed)
        if self._make_scheduler is None:
            return optimizer
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": self._make_scheduler(optimizer), "monitor": "loss"},
        }

    def configure_callbacks(self) -> list[Any]:
        trainer = self.trainer
        if trainer.state.fn != "fit":
            return []
        self._borrowed = Borrowed(trainer)  # in the first hook, before the callback is added
        has_one = any(isinstance(c, RefinementHooks) for c in trainer.callbacks)
        return [] if has_one else [self._refinement(**vars(self._schedule))]

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        check_trainer(trainer)
        if stage == "fit":
            data = trainer.datamodule
            search = getattr(data, "_search", None)
            self._task.prepare(
                Ranks.of(trainer),
                trainer.strategy.root_device,
                search and search(),
                lambda: first_inputs(data and data.train_dataloader()),
            )
            self._adopt_patches()

    def on_train_start(self) -> None:
        trainer, run = self.trainer, self._run
        if trainer.ckpt_path is None:
            run.restart()
        run.guards_retired = not all(isinstance(o, PolyakDescent) for o in trainer.optimizers)
        self._task.result = None
        if isinstance(trainer.model, nn.parallel.DistributedDataParallel):
            # As in `no_sync`. DDP would send the whole bank each step, retired patches too.
            trainer.model.require_backward_grad_sync = False
        run.begin(Ranks.of(trainer), self._bar)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)  # type: ignore[misc]
        self._run.restore_retired()

    def on_train_end(self) -> None:
        trainer, run = self.trainer, self._run
        self._task.result = repaired = conclude(run)
        run.release()
        run.patches.zero_grad()
        if trainer.current_epoch == trainer.max_epochs == 1000 and not trainer.should_stop:
            warnings.warn(
                "Lightning's default of 1000 epochs ended the fit before its schedule did. Pass "
                "Trainer(max_epochs=-1).",
                stacklevel=2,
            )
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                if hasattr(getattr(logger, "experiment", None), "add_histogram"):
                    board.report(logger.experiment, repaired, trainer.global_step)
        if self._bar.shown and self.announces_verdict:
            self._bar.say(repaired.summary(brief=True))

    def teardown(self, stage: str) -> None:
        if self._borrowed is not None:
            self._borrowed.close()
        self._borrowed = None
        self._task.to(self._task.home)

    def train_dataloader(self) -> Epoch:
        return Epoch()

    def get_extra_state(self) -> dict[str, Any]:
        return self._task.state()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._task.restore(state)
        self._adopt_patches()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for optimizer in self.trainer.optimizers:
            checkpoint["patch_optimizer"] = type(optimizer).__name__

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._saved_optimizer = checkpoint.get("patch_optimizer")
        if "_extra_state" not in checkpoint["state_dict"]:
            raise ValueError(
                "This is not a PatchRepairModule's checkpoint. If it is your model's, load it "
                "with zoo.load_weights(model, path) and pass that model."
            )

    def _refine(self, schedule: Schedule) -> bool:
        return refine(self._run, schedule)

    @property
    def _bar(self) -> Bar:
        return Bar() if self._borrowed is None else self._borrowed.bar

    @property
    def _run(self) -> PatchTraining:
        assert self._task.run is not None, "setup has laid it out"
        return self._task.run

    def _adopt_patches(self) -> None:
        """The patches are the only submodule, so they are all that Lightning trains and syncs."""
        if self._task.run is not None:
            self.patches = self._task.run.patches.requires_grad_(True)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Follow moves and ignore casts: the repair is float32 at any `Trainer` precision."""
        self._task.to(fn(torch.empty(0, device=self._task.device)).device)
        return self
