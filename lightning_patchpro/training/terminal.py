"""What a fit shows, in place of what Lightning shows of ordinary training."""

from typing import Any

from ..terminal import Bar


class FitDisplay:
    """For one fit, swaps Lightning's count of batches for a count of properties proved, and leaves
    out its table of the patches' parameters. A Trainer with no progress bar shows nothing.
    """

    def __init__(self, trainer: Any) -> None:
        own = trainer.progress_bar_callback
        self._own = own if own is not None and getattr(own, "is_enabled", False) else None
        self.bar = Bar(self._own is not None and trainer.is_global_zero)
        self._summaries = [c for c in trainer.callbacks if hasattr(c, "summarize")]
        trainer.callbacks = [c for c in trainer.callbacks if c not in self._summaries]
        if self._own is not None:
            self._own.disable()

    def close(self, trainer: Any) -> None:
        self.bar.close()
        trainer.callbacks = [*self._summaries, *trainer.callbacks]
        if self._own is not None:
            self._own.enable()
