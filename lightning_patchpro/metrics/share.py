"""The counter under every metric."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class Share(Metric):
    """The mean of whole numbers, or NaN of none."""

    is_differentiable = False
    full_state_update = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # A MetricCollection merges metrics whose states have equal names and values after the
        # first batch, and rates of 100% often do. So each class names its state after itself.
        self._state_name = f"{type(self).__name__}_counts"
        self.add_state(self._state_name, torch.zeros(2, dtype=torch.long), dist_reduce_fx="sum")

    def _count(self, values: Tensor) -> None:
        counts = getattr(self, self._state_name)
        counts += torch.stack([values.sum(), values.new_full((), values.numel(), dtype=torch.long)])

    def compute(self) -> Tensor:
        total, count = getattr(self, self._state_name)
        return total / count


def agree(preds: Tensor, other: Tensor) -> Tensor:
    """Whether `preds`, with an optional axis of attacks, all give `other`'s label: `[inputs]`."""
    left, right = _labels(preds), _labels(other)
    if left.shape[:1] != right.shape[:1] or right.shape[1:].numel() != 1:
        raise ValueError(
            f"Expected one label or row of scores per input, but got shapes {list(preds.shape)} "
            f"and {list(other.shape)}."
        )
    return (left.reshape(len(left), left.shape[1:].numel()) == right.reshape(-1, 1)).all(1)


def _labels(values: Tensor) -> Tensor:
    return values.argmax(-1) if values.is_floating_point() and values.ndim > 1 else values
