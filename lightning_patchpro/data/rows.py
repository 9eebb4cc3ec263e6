"""Inputs as a model takes them: a tensor, or a dict or tuple of tensors, with a row each."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

Inputs = Tensor | dict[str, Tensor] | tuple[Tensor, ...]

INPUT_KEYS = ("pixel_values", "input_ids", "image", "images", "inputs", "input", "features", "x")
LABEL_KEYS = ("labels", "label", "targets", "target", "y")


def tensors_of(inputs: Inputs) -> list[Tensor]:
    if isinstance(inputs, Tensor):
        return [inputs]
    return list(inputs.values() if isinstance(inputs, Mapping) else inputs)


def each(function: Callable[..., Tensor], first: Inputs, *others: Any) -> Inputs:
    """The function of each tensor, and of those in the same place of the others."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, Mapping):
        return {key: function(part, *(one[key] for one in others)) for key, part in first.items()}
    return tuple(map(function, first, *others))


def count_of(inputs: Inputs) -> int:
    return len(tensors_of(inputs)[0])


def call(model: Callable[..., Any], inputs: Inputs, *, copies: bool = True) -> Any:
    """By default on a copy, as a model may write into its input."""
    inputs = each(Tensor.clone, inputs) if copies else inputs
    if isinstance(inputs, Mapping):
        return model(**inputs)
    return model(inputs) if isinstance(inputs, Tensor) else model(*inputs)


def fingerprints(inputs: Inputs) -> Tensor:
    """`[rows]`, on the CPU: equal for equal rows, however many zeros pad their end.

    >>> padded, short = torch.tensor([[1, 2, 0], [2, 1, 0]]), torch.tensor([[1, 2]])
    >>> (fingerprints(padded) == fingerprints(short)).tolist()
    [True, False]
    """
    total = torch.zeros(count_of(inputs), dtype=torch.long, device="cpu")
    for seed, tensor in enumerate(tensors_of(inputs)):
        bits = (tensor.cpu().float() + 0.0).reshape(len(total), -1).contiguous().view(torch.int32)
        generator = torch.Generator().manual_seed(seed)
        total += (
            bits * torch.randint(2**62, bits.shape[1:], generator=generator, device="cpu")
        ).sum(1)
    return total


def batch_size(values: int) -> int:
    """How many rows of that many values to take gradients of at a time."""
    return max(1, min(1024, 2**19 // values))


class Rows:
    """Inputs in an order. Those of one shape share a group, so texts may differ in length.

    Attributes:
        group, place: `[rows]`, on the CPU: each row's group, and its position there.
    """

    def __init__(self, groups: list[Inputs], group: Tensor, place: Tensor) -> None:
        self.groups, self.group, self.place = groups, group, place

    @staticmethod
    def of(batches: Iterable[Inputs]) -> "Rows":
        alike: dict[Any, tuple[int, list[Inputs]]] = {}
        group: list[int] = []
        for batch in batches:
            shapes = tuple(tensor.shape[1:] for tensor in tensors_of(batch))
            number, members = alike.setdefault(shapes, (len(alike), []))
            members.append(batch)
            group += [number] * count_of(batch)
        numbers = torch.tensor(group, dtype=torch.long, device="cpu")
        order = numbers.argsort(stable=True)
        place = order.argsort() - torch.searchsorted(numbers[order], numbers)
        joined = [
            each(lambda *parts: torch.cat(parts), *own) if len(own) > 1 else own[0]
            for _, own in alike.values()
        ]
        return Rows(joined, numbers, place)

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Tensor | slice) -> "Rows":
        """It copies no inputs."""
        rows = rows.cpu() if isinstance(rows, Tensor) else rows
        return Rows(self.groups, self.group[rows], self.place[rows])

    @property
    def width(self) -> int:
        """The most values that a row has."""
        return max(sum(t.shape[1:].numel() for t in tensors_of(one)) for one in self.groups)

    def to(self, device: torch.device) -> "Rows":
        moved = [each(lambda tensor: tensor.to(device), one) for one in self.groups]
        return Rows(moved, self.group, self.place)

    def batches(self, size: int) -> Iterator[tuple[Tensor, Inputs]]:
        """Group by group: the positions of at most that many rows, and their inputs."""
        for number, inputs in enumerate(self.groups):
            members = (self.group == number).nonzero()[:, 0]
            for run in members.split(size) if len(members) else ():
                places = self.place[run].to(tensors_of(inputs)[0].device)
                yield run, each(lambda tensor, at=places: tensor.index_select(0, at), inputs)

    def first(self) -> Inputs:
        """The first row, as a batch of one."""
        return next(self[:1].batches(1))[1]

    def map(self, function: Callable[[Any], Tensor], size: int) -> Tensor:
        """The function's result for each row, in order."""
        runs, results = zip(*((run, function(inputs)) for run, inputs in self.batches(size)))
        whole = results[0] if len(results) == 1 else torch.cat(results)
        return whole if len(self.groups) == 1 else whole[torch.cat(runs).argsort().to(whole.device)]

    def mapped(self, function: Callable[[Any], Inputs], size: int) -> "Rows":
        """The same, for results of any form."""
        runs, results = zip(*((run, function(inputs)) for run, inputs in self.batches(size)))
        return Rows.of(results)[torch.cat(runs).argsort()]
