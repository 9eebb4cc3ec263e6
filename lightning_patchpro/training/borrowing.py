"""The Trainer's settings: those that a repair cannot work with, and those that it borrows."""

from contextlib import ExitStack
from typing import Any

from ..terminal import Bar


class Borrowed(ExitStack):
    """Until it is closed, the Trainer neither validates nor prints its table of parameters, and a
    count of properties proved takes the place of its count of batches.

    Validation attacks the result, which would cost far more than the epoch before it.
    """

    def __init__(self, trainer: Any) -> None:
        super().__init__()
        own = trainer.progress_bar_callback
        shown = own is not None and getattr(own, "is_enabled", False)
        self.bar = Bar(shown and trainer.is_global_zero)
        self.callback(self.bar.close)
        if shown:
            own.disable()
            self.callback(own.enable)
        self.callback(setattr, trainer, "limit_val_batches", trainer.limit_val_batches)
        self.callback(setattr, trainer, "callbacks", trainer.callbacks)
        trainer.limit_val_batches = 0
        for name in ("val_check_interval", "limit_train_batches"):
            share = getattr(trainer, name)
            if isinstance(share, float) and 0 < share < 1:  # a share of the project's own epoch
                self.callback(setattr, trainer, name, share)
                setattr(trainer, name, 1.0)
        trainer.callbacks = [c for c in trainer.callbacks if not hasattr(c, "summarize")]


def check_trainer(trainer: Any) -> None:
    if str(trainer.precision) in ("16-true", "bf16-true") or "transformer" in str(
        trainer.precision
    ):
        raise ValueError(
            f'precision="{trainer.precision}" would round the inputs. Use "32-true" or a mixed one.'
        )
    check_strategy(trainer)


def check_strategy(trainer: Any) -> None:
    """FSDP and DeepSpeed leave each rank a part of the weights, even with one rank."""
    kinds = {kind.__name__ for kind in type(trainer.strategy).__mro__}
    shards = kinds & {"FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}
    if shards or (trainer.world_size > 1 and "DDPStrategy" not in kinds):
        raise ValueError('Every rank holds the whole repair. Use strategy="ddp" or "ddp_spawn".')
