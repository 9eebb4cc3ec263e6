"""What a network's outputs are, and what it means for them to give a label."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .conditions import Conditions


@dataclass(frozen=True)
class OutputSpace:
    """The outputs for one input.

    Attributes:
        threshold: Above this, an output that stands for one class says yes: 0 for a logit, and
            0.5 after a final sigmoid. None if it is not clear which.
        softmax: `(first, outer, classes, inner)`, if the flat outputs from `first` on, in that
            shape, are probabilities that sum to 1 over `classes`.
    """

    shape: tuple[int, ...]
    threshold: float | None = 0.0
    softmax: tuple[int, int, int, int] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def are_probabilities(self) -> bool:
        return self.threshold == 0.5 or self.softmax is not None

    @property
    def classes(self) -> int:
        """Of a network that gives one label per input."""
        return max(2, self.size)

    def distributions(self, device: torch.device | str) -> Tensor | None:
        """The flat outputs that sum to 1, `[distributions, classes]`."""
        if self.softmax is None:
            return None
        first, *shape = self.softmax
        flat = torch.arange(first, first + math.prod(shape), device=device)
        return flat.view(shape).transpose(1, 2).reshape(-1, shape[1])

    def scores(self, outputs: Tensor) -> Tensor:
        """Flat outputs as one score per class."""
        if self.size > 1 or self.threshold is None:
            return outputs
        return torch.cat([self.threshold - outputs, outputs - self.threshold], 1)

    def giving(self, labels: Tensor, margin: float = 0.0) -> Conditions:
        """The conditions that outputs give `labels [regions, ...]`, and lead by `margin`."""
        shape = [size for size in self.shape if size > 1]
        given = [size for size in labels.shape[1:] if size > 1]
        flat = torch.arange(self.size, device=labels.device)
        labels = labels.reshape(len(labels), -1)
        if given == shape:
            _check_range(labels, 2, "each output says yes or no")
            if self.threshold is None:
                raise ValueError(
                    "It is not clear whether the model's outputs are logits or probabilities, so "
                    "not where no ends and yes begins. State the limit with a Rule, such as "
                    "lambda x, y: y[0] > 0.5."
                )
            sign = 1.0 - 2 * labels[..., None]
            limit = (sign * self.threshold - margin).float()
            return Conditions(
                flat.expand_as(labels)[..., None, None], sign[..., None].float(), limit
            )
        for axis in (0, len(shape) - 1) if shape else ():
            if shape[:axis] + shape[axis + 1 :] == given:
                _check_range(labels, shape[axis], f"the model has {shape[axis]} outputs")
                places = flat.view(shape).movedim(axis, -1).reshape(-1, shape[axis])
                return _leading(places, labels, margin)
        wanted = f"{shape[1:]} for a class per position, or " if len(shape) > 1 else ""
        raise ValueError(
            f"The model's output has shape {list(self.shape)}, and each input's labels have shape "
            f"{given}. They need shape {wanted}{shape} for a 0 or 1 per output"
            f"{'' if len(shape) > 1 else ', or to be one class index'}."
        )


def _leading(places: Tensor, labels: Tensor, margin: float) -> Conditions:
    """At each of `places [positions, classes]`, every other class is below the label."""
    others = torch.arange(places.shape[1] - 1, device=labels.device).expand(*labels.shape, -1)
    label = labels[..., None].expand_as(others)
    position = torch.arange(len(places), device=labels.device)[:, None]
    pairs = [places[position, others + (others >= label)], places[position, label]]
    index = torch.stack(pairs, -1).flatten(1, 2)[:, :, None]
    weight = torch.tensor([1.0, -1.0], dtype=torch.float32, device=labels.device)
    return Conditions(
        index, weight.expand(index.shape), weight.new_full(index.shape[:3], 0 - margin)
    )


def _check_range(labels: Tensor, classes: int, why: str) -> None:
    if len(labels) and labels.max() >= classes:
        raise ValueError(
            f"Label {int(labels.max())} is out of range: {why}, so labels run from 0 to "
            f"{classes - 1}."
        )
