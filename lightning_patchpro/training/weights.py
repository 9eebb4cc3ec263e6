"""The hooks of the module that repairs weights. `standalone` and `unified` bind them."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import Dataset
from torchmetrics import MeanSquaredError

from ..base.copying import private_copy
from ..base.frozen import device_of, tell_device
from ..bounds.precision import float32_by_default
from ..metrics.fidelity import FidelityDrawdown
from ..properties.definitions import Property
from ..synthesis.options import Schedule
from ..synthesis.ranks import Ranks
from ..synthesis.weights.distance import Change
from ..synthesis.weights.results import report, summary
from ..synthesis.weights.training import STEPS, Result, WeightTraining
from ..terminal import Bar
from ..verification.certificate import Certificate
from .borrowing import Borrowed, check_trainer
from .data import Epoch
from .evaluation_hooks import AGREED
from .refinement import RefinementHooks


class WeightRepairHooks:
    """Changes a model's weights, as little as it can, until its properties are proved.

    The model is copied, and never changed. After `Trainer.fit`, see `certificate`, `repaired` and
    `change`. It logs `distance`, and with a decision `changed`, as they stand in `change`.

    Args:
        model: The network to repair, in float32. All of it needs a bound.
        properties: As for `check`: those of `PatchRepairModule` with a finite box, and `Monotone`.
        data: Inputs on which the outputs should stay as they are: a tensor, an array, a `Dataset`,
            a loader, or a .npy, .npz or .csv file. Labels are ignored.
        layers: Names of the submodules or parameters that may change. None is all.
        decision: `"argmax"` or `"argmin"` keeps the decisions, and not the outputs themselves. A
            single output decides by its sign.
        max_iterations: How many rounds to allow. Each ends with a check.
        epochs_per_iteration: How many epochs, of ten steps each, to take per round.
        max_splits: How many of the boxes that a check leaves open join the loss.
    """

    _refinement: type[RefinementHooks]
    announces_verdict = True
    trainer: Any
    log: Any
    save_hyperparameters: Any

    def __init__(
        self,
        model: nn.Module,
        properties: Property | Sequence[Property | str] | str | os.PathLike,
        data: Dataset | Tensor | Iterable | str | os.PathLike,
        layers: str | Sequence[str] | None = None,
        decision: str | None = None,
        *,
        max_iterations: int = 25,
        epochs_per_iteration: int = 10,
        max_splits: int = 800,
    ) -> None:
        super().__init__()
        self._schedule = Schedule(max_iterations, epochs_per_iteration, max_splits)
        with torch.inference_mode(False), float32_by_default():
            self.run = WeightTraining(model, properties, data, layers, decision)
        self.moved = MeanSquaredError(squared=False)
        self.changed = FidelityDrawdown()
        self._home = device_of(model)
        self._trained = [name for name, p in model.named_parameters() if p.requires_grad]
        self._borrowed: Borrowed | None = None
        self._served: tuple[Result, nn.Module] | None = None
        named = layers if layers is None or isinstance(layers, str) else list(layers)
        self.save_hyperparameters({"layers": named, "decision": decision, **vars(self._schedule)})

    @property
    def repaired(self) -> nn.Module:
        """A copy of the model with the new weights, in eval mode, which the proof is about."""
        result = self._result
        if self._served is None or self._served[0] is not result:
            with torch.inference_mode(False):
                model = private_copy(result.model).to(self._home)
            tell_device(model, self._home)
            for name, parameter in model.named_parameters():
                parameter.requires_grad_(name in self._trained)
            self._served = result, model
        return self._served[1]

    @property
    def certificate(self) -> Certificate:
        """The verdict on each property, from a check of the final weights from nothing."""
        return self._result.certificate

    @property
    def change(self) -> Change:
        """How far the outputs on `data` have moved: `distance`, `largest` and `decisions`."""
        return self._result.change

    def report(self, path: str | os.PathLike) -> None:
        """Write one HTML page on what was wrong, what is proved and how far outputs move."""
        report(path, self.run.objective, self._result)

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        given = [part for part in (*arguments, *keywords.values()) if isinstance(part, Tensor)]
        return self.repaired.to(given[0].device if given else self._home)(*arguments, **keywords)

    def training_step(self, batch: Any = None, batch_idx: int = 0) -> Tensor:
        distance, each_epoch = (
            self.run.distance,
            {"on_step": False, "on_epoch": True, "batch_size": 1},
        )
        with float32_by_default():
            loss, after, before = self.run.loss()
        self.moved.update((after / distance.spread).flatten(), (before / distance.spread).flatten())
        self.log("distance", self.moved, **each_epoch)
        if distance.decision is not None:
            self.changed.update(distance.scores(after), distance.scores(before))
            self.log("changed", self.changed, **each_epoch)
        proved = max(0.0, 1 - self.run.best_rank[0] / len(self.run.objective.is_slope))
        self.log("proved", proved, **each_epoch, **AGREED)
        self.log("loss", loss.detach(), **each_epoch, sync_dist=True)
        self.run.show(self._bar)
        return loss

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
        if self.trainer.ckpt_path is None and self.run.best_rank[0]:  # a new fit, a new budget
            progress.iteration, progress.finished = 0, False
        with float32_by_default():
            self.run.begin(Ranks.of(self.trainer))
        self.trainer.should_stop = self.run.progress.finished

    def on_train_end(self) -> None:
        with float32_by_default():
            result = self.run.conclude()
        self.run.ranks = Ranks()
        if self.announces_verdict:
            self._bar.say(summary(result))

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

    def _refine(self, schedule: Schedule) -> bool:
        with float32_by_default():
            return self.run.refine(schedule)

    @property
    def _result(self) -> Result:
        if not self.run.progress.started:
            raise RuntimeError("There is no repair yet. Call Trainer.fit(module) first.")
        return self.run.result()

    @property
    def _bar(self) -> Bar:
        return Bar() if self._borrowed is None else self._borrowed.bar
