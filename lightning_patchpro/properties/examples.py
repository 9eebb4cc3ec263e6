"""The property that these inputs get these labels."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..data.rows import Rows, tensors_of
from ..data.sources import Source, as_inputs, batches_of
from .arguments import Numbers, as_amount, as_labels, from_file
from .definitions import LocalRobustness, Property


class Examples(Property):
    """One property per row: the model gives this input this label.

    Rows that are right already stay right, so a regression suite can be passed in whole.
    `WeightRepairModule` and `check` prove them by running the model, so it needs no bound. Patches
    and guards take them too, where the input is one tensor.

    Args:
        inputs: As the model takes them, with a row each: a tensor, or a dict or tuple of tensors.
            Or, with no `labels`, a source of both: a `Dataset`, a loader, an `.npz` file with `x`
            and `y`, or a table whose last column is the label.
        labels: As for `LocalRobustness`.
        margin: By how much the label's output must lead.

    Raises:
        ValueError: If one input has two labels, or a row is not finite.

    >>> len(Examples({"ids": torch.tensor([[5, 2], [7, 0]])}, [1, 0]))
    2
    """

    def __init__(
        self,
        inputs: Source | Mapping[str, Any],
        labels: Numbers | None = None,
        *,
        margin: float = 0.0,
    ) -> None:
        if labels is not None:
            self.rows = Rows.of([as_inputs(from_file(inputs), "inputs")])
            labels = from_file(labels, labels=True)
        else:
            self.rows, labels = _read(inputs)
        if not len(self.rows):
            raise ValueError("inputs is empty, so there are no properties to repair.")
        self.labels, self.margin = as_labels(labels, len(self.rows)), as_amount(margin, "margin")
        _refuse_conflicts(self.rows, self.labels)

    def __len__(self) -> int:
        return len(self.rows)

    def arguments(self) -> dict[str, Any]:
        runs = self.rows.group.unique_consecutive(return_counts=True)[1].tolist()
        every = torch.arange(len(self), device="cpu").split(runs)
        batches = [(next(self.rows[run].batches(len(run)))[1], self.labels[run]) for run in every]
        return {"inputs": batches, "margin": self.margin}

    def as_regions(self) -> LocalRobustness:
        """For a patch or a guard, which finds its rows by comparing one tensor."""
        inputs = next(self.rows.batches(len(self)))[1]
        if not isinstance(inputs, Tensor) or len(self.rows.groups) > 1:
            raise ValueError(
                "Patches and guards take Examples whose input is one tensor, of one shape. For "
                "others, use WeightRepairModule."
            )
        return LocalRobustness(inputs, self.labels, 0, None, margin=self.margin)


def _read(source: Any) -> tuple[Rows, Any]:
    if isinstance(source, str | os.PathLike):
        from ..data.arrays import read_labelled  # it needs NumPy, which a server may lack

        source = read_labelled(source)
    batches = [(as_inputs(x, "Examples"), y) for x, y in batches_of(source, "Examples")]
    if any(labels is None for _, labels in batches):
        raise ValueError(
            "Examples needs a label for each input. Pass Examples(inputs, labels), or a source "
            'of (inputs, labels) pairs, or of dicts with "labels".'
        )
    labels = [as_labels(labels, len(labels)) for _, labels in batches]
    return Rows.of(inputs for inputs, _ in batches), torch.cat(labels) if labels else []


def _refuse_conflicts(rows: Rows, labels: Tensor) -> None:
    """Only rows with equal sums, under fixed random weights, are compared in full."""
    generator = torch.Generator().manual_seed(0)
    for run, inputs in rows.batches(len(rows)):
        parts = [tensor.reshape(len(run), -1) for tensor in tensors_of(inputs)]
        weights = [torch.rand(part.shape[1], generator=generator, device="cpu") for part in parts]
        seen: dict[float, list[int]] = {}
        for k, row in enumerate(run.tolist()):
            key = sum(float((part[k] * w).double().sum()) for part, w in zip(parts, weights))
            for j in seen.setdefault(key, []):
                if all(part[j].equal(part[k]) for part in parts):
                    if not labels[run[j]].equal(labels[row]):
                        raise ValueError(
                            f"Rows {int(run[j])} and {row} of the examples are the same input, "
                            f"with the labels {labels[run[j]].tolist()} and "
                            f"{labels[row].tolist()}. Remove one."
                        )
                    break
            else:
                seen[key].append(k)
