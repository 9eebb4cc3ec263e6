"""The hooks of the module that repairs weights. `standalone` and `unified` bind them."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import MeanMetric, MeanSquaredError

from ..base.frozen import device_of
from ..bounds.precision import float32_by_default, full_precision
from ..data.sources import Source
from ..metrics.fidelity import FidelityDrawdown
from ..serving.change import Change, HeldBack
from ..serving.sources import Properties
from ..serving.storage import folder
from ..serving.weights import RepairedWeights
from ..synthesis.options import Schedule
from ..synthesis.ranks import Ranks
from ..synthesis.weights.distance import Decision
from ..synthesis.weights.job import Job
from ..synthesis.weights.solver import STEPS
from ..synthesis.weights.training import WeightTraining
from ..terminal import Bar
from ..verification.certificate import Certificate
from .borrowing import Borrowed, check_trainer
from .data import Epoch
from .evaluation_hooks import AGREED
from .refinement import RefinementHooks

EACH_EPOCH = {"on_step": False, "on_epoch": True, "batch_size": 1}


class WeightRepairHooks:
    """Changes a model's weights, as little as it can, until its properties are proved.

    The model is copied, and never changed. After `Trainer.fit`, see `certificate`, `repaired`,
    `change` and `held_back`. It logs `distance`, and with a decision `changed`, as they stand in
    `change`; and at the end the members of `held_back`, under `held_back/`.

    Args:
        model: The network to repair, in float32. It needs a bound, unless all the properties are
            single inputs.
        properties: `Examples`, `Monotone`, and those of `PatchRepairModule` with a finite box.
        data: Inputs on which the outputs should stay as they are: a tensor, an array, a dict of
            those, a `Dataset`, a loader, or a .npy, .npz or .csv file. Labels give the accuracy in
            `held_back`, and serve `generalize`.
        layers: Names of the submodules or parameters that may change. None is all; or, for examples
            and wide regions on a large model, its last layer.
        decision: `"argmax"` or `"argmin"` keeps the decisions, and not the outputs themselves. A
            single output decides by its sign, or behind a sigmoid by its side of 0.5. With
            `Examples`, the default is `"argmax"`.
        generalize: First train on the failures, so that others like them are mended too. For
            mistakes that have nothing in common, that costs more than it gains.
        output: The tensor that the properties are about, if the model returns several.
        max_iterations: How many rounds to allow. Each ends with a check.
        epochs_per_iteration: How many epochs, of ten steps each, to take per round.
        max_splits: How many of the boxes that a check leaves open join the loss.

    Raises:
        ValueError: For a job that no training could finish, with the way out.

    >>> import torch, pytorch_lightning as pl
    >>> from lightning_patchpro import Examples, WeightRepairModule
    >>> model, data = torch.nn.Linear(4, 3), torch.randn(200, 4)
    >>> failure = Examples(data[:1], model(data[:1]).argmin(1))
    >>> module = WeightRepairModule(model, failure, data[1:])
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):  # this change is a costly one
    ...     pl.Trainer(max_epochs=-1, accelerator="cpu", **quiet).fit(module)
    >>> module.certificate.status, module.repaired(data[:1]).argmax(1).equal(failure.labels)
    (('proved',), True)
    """

    _refinement: type[RefinementHooks]
    announces_verdict = True
    trainer: Any
    log: Any
    save_hyperparameters: Any

    def __init__(
        self,
        model: nn.Module,
        properties: Properties,
        data: Source,
        layers: str | Sequence[str] | None = None,
        decision: Decision | None = None,
        generalize: bool = False,
        output: int | str | None = None,
        *,
        max_iterations: int = 25,
        epochs_per_iteration: int = 10,
        max_splits: int = 800,
    ) -> None:
        super().__init__()
        self._schedule = Schedule(max_iterations, epochs_per_iteration, max_splits)
        with torch.inference_mode(False), float32_by_default():
            job = Job(model, properties, data, layers, decision, bool(generalize), output)
            self.run = WeightTraining(job)
        self.moved = MeanSquaredError(squared=False)
        self.changed = FidelityDrawdown()
        self.account = nn.ModuleDict(
            {"changed": FidelityDrawdown()}
            | {name: MeanMetric() for name in ("accuracy_before", "accuracy_after")}
        )
        self._home = device_of(model)
        self._trained = [name for name, p in model.named_parameters() if p.requires_grad]
        self._borrowed: Borrowed | None = None
        named = layers if layers is None or isinstance(layers, str) else list(layers)
        settings = {"layers": named, "decision": decision, "generalize": generalize}
        data = ()  # Lightning compares each argument with these settings, which an array resists
        self.save_hyperparameters({**settings, "output": output, **vars(self._schedule)})

    @property
    def repaired(self) -> nn.Module:
        """A copy of the model with the new weights, in eval mode, which the proof is about."""
        return self._result.repaired

    @property
    def certificate(self) -> Certificate:
        """The verdict on each property, from a check of the final weights from nothing. If
        `repaired` has changed since, all are `"unproved"`."""
        return self._result.certificate

    @property
    def change(self) -> Change:
        """How far the outputs on `data` have moved: `distance`, `largest` and `decisions`."""
        return self._result.change

    @property
    def held_back(self) -> HeldBack | None:
        """On a fifth of `data`, which training never saw: the share of decisions `changed`, and
        `accuracy_before` and `accuracy_after`. None with no decision, or under 50 rows."""
        return self._result.held_back

    def verify(self) -> Certificate:
        """Check `repaired` as it is now, from nothing."""
        return self._result.verify()

    def save(self, path: str | os.PathLike) -> None:
        """Write the new weights, their properties and their verdict into a folder."""
        self._result.save(path)

    @staticmethod
    def load(path: str | os.PathLike, model: nn.Module | None = None) -> RepairedWeights:
        """Read saved weights, and check them from nothing.

        Args:
            model: Gives the architecture, and is not changed. An ONNX folder needs none.

        Returns:
            An object with this module's `repaired`, `certificate`, `change`, `held_back`, `verify`,
            `save` and `report`.
        """
        return RepairedWeights.open(path, folder.read(path, whole=True).intact(), model)

    def report(self, path: str | os.PathLike, data: Source | None = None) -> None:
        """Write one HTML page on what was wrong, what is proved and how far outputs move."""
        self._result.report(path, data)

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        """`repaired`, in plain float32 at any `Trainer` precision."""
        given = [part for part in (*arguments, *keywords.values()) if isinstance(part, Tensor)]
        device = given[0].device if given else self._home
        with full_precision(device), float32_by_default():
            keywords = {name: _in_float32(part) for name, part in keywords.items()}
            return self.repaired.to(device)(*map(_in_float32, arguments), **keywords)

    def training_step(self, batch: Any = None, batch_idx: int = 0) -> Tensor:
        distance = self.run.distance
        with float32_by_default():
            loss, after, before = self.run.step()
        self.moved.update((after / distance.spread).flatten(), (before / distance.spread).flatten())
        self.log("distance", self.moved, **EACH_EPOCH)
        if distance.decision is not None:
            self.changed.update(distance.scores(after), distance.scores(before))
            self.log("changed", self.changed, **EACH_EPOCH)
        proved = max(0.0, 1 - self.run.best_rank.unproved / len(self.run.job.specification))
        self.log("proved", proved, **EACH_EPOCH, **AGREED)
        self.log("loss", loss.detach(), **EACH_EPOCH, sync_dist=True)
        self.run.show(self._bar)
        return loss

    def on_train_epoch_end(self) -> None:
        """The last epoch logs what the result does on the rows that were held back."""
        trainer = self.trainer
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not (is_last or trainer.global_step == trainer.max_steps) or not self.run.distance.held:
            return
        with float32_by_default():
            self.run.result()
        assert self.run.decisions is not None
        before, after, labels = self.run.decisions
        updates: dict[str, Any] = {"changed": (after, before)}
        if labels is not None:
            updates |= {"accuracy_before": [before == labels], "accuracy_after": [after == labels]}
        for name, given in updates.items():
            metric: Any = self.account[name]
            metric.update(*given)
            self.log(f"held_back/{name}", metric, **EACH_EPOCH)

    def configure_optimizers(self) -> Optimizer:
        return self.run.optimizer()

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self.run.prepare_step(optimizer, self._schedule)

    def configure_callbacks(self) -> list[Any]:
        if self.trainer.state.fn != "fit":
            return []
        self._borrowed = Borrowed(self.trainer)
        own = [c for c in self.trainer.callbacks if isinstance(c, RefinementHooks)]
        self._schedule = own[0].schedule if own else self._schedule
        return [] if own else [self._refinement(**vars(self._schedule))]

    def setup(self, stage: str) -> None:
        check_trainer(self.trainer)

    def on_train_start(self) -> None:
        progress = self.run.progress
        if (
            self.trainer.ckpt_path is None and self.run.best_rank.unproved
        ):  # a new fit, a new budget
            progress.iteration, progress.epoch, progress.idle, progress.finished = 0, 0, 0, False
        with float32_by_default():
            self.run.begin(Ranks.of(self.trainer))
        self.trainer.should_stop = self.run.progress.finished

    def on_train_end(self) -> None:
        self.run.ranks, result = Ranks(), self._result
        if self.trainer.is_global_zero:
            result.warn_if_costly()
        if self.announces_verdict:
            self._bar.say(result.summary())

    def teardown(self, stage: str) -> None:
        if self._borrowed is not None:
            self._borrowed.close()
        self._borrowed = None

    def train_dataloader(self) -> Epoch:
        return Epoch(STEPS)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "run._extra_state" not in checkpoint["state_dict"]:
            raise ValueError(
                "This is not a WeightRepairModule's checkpoint. If it is your model's, load it "
                "with zoo.load_weights(model, path) and pass that model."
            )

    def _interrupted(self) -> None:
        self.run.give_up_unchecked()

    def _refine(self, schedule: Schedule) -> bool:
        with float32_by_default():
            return self.run.refine(schedule)

    @property
    def _result(self) -> RepairedWeights:
        if not self.run.progress.started:
            raise RuntimeError("There is no repair yet. Call Trainer.fit(module) first.")
        with float32_by_default():
            result = self.run.result()
        result.hand_over(self._home, self._trained)
        return result

    @property
    def _bar(self) -> Bar:
        return Bar() if self._borrowed is None else self._borrowed.bar


def _in_float32(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) and value.is_floating_point() else value
