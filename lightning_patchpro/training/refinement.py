"""The callback that runs the paper's Algorithm 1."""

from typing import Any

from ..synthesis.options import Schedule


class RefinementHooks:
    """Bisects the boxes that resist, and stops the fit once all is proved or the budget is spent.

    `PatchRepairModule` and `WeightRepairModule` add one, each with its own settings, unless the
    `Trainer` has one.

    Args:
        max_iterations: How many rounds of bisection to allow (the paper's M).
        epochs_per_iteration: How many training steps to take per round (R).
        max_splits: How many boxes to bisect per round (K).

    Raises:
        ValueError: If a count is not a whole number in its range.

    >>> import pytorch_lightning as pl
    >>> from lightning_patchpro import BisectionRefinement
    >>> trainer = pl.Trainer(max_epochs=-1, callbacks=BisectionRefinement(50), logger=False)
    >>> trainer.callbacks[0].schedule.max_iterations
    50
    """

    def __init__(
        self, max_iterations: int = 25, epochs_per_iteration: int = 10, max_splits: int = 800
    ) -> None:
        self.schedule = Schedule(max_iterations, epochs_per_iteration, max_splits)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if not hasattr(pl_module, "_refine"):
            raise TypeError(
                "BisectionRefinement works with a PatchRepairModule or a WeightRepairModule. "
                "To repair your own module "
                "when its fit ends, use RepairAfterFit."
            )

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if pl_module._refine(self.schedule):  # the same on every rank
            trainer.should_stop = True

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        """After an error or Ctrl-C, Lightning calls no `teardown`, and tells only callbacks."""
        if hasattr(pl_module, "_refine"):
            getattr(pl_module, "_interrupted", bool)()
            pl_module.teardown("fit")
