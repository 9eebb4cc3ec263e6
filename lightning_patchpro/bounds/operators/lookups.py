"""Whole numbers, and the tables that they index. Both are exact, and neither has a slope."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...properties.rounding import FLOOR, UNIT
from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .base import Boxes, Handover, OnnxWriter, Operator, Range, Relaxation
from .selection import WindowSum

MOST_ENTRIES = 2**20
"""In one table. A vocabulary is larger, and no bound over its rows would prove anything."""


class Stepwise(Operator):
    """Output k is a step function of input `index[k]`, and is bounded by two constants."""

    elementwise = True
    index: Tensor

    def __init__(self, inputs: int, index: Tensor) -> None:
        super().__init__(len(index))
        self.keep(index=index)
        self.inputs = inputs

    def image(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most of each output, for those ends of the inputs."""
        raise NotImplementedError

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        def pull(rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
            return [rows.new_zeros(*rows.shape[:2], self.inputs)]

        lower, upper = self.image(sources[0].lower, sources[0].upper)
        members = self.index.expand(len(lower), 1, -1)
        flat = Handover(torch.zeros_like(members, dtype=lower.dtype), None, members)
        return Relaxation(*between(lower, upper), pull, [flat])


def between(lower: Tensor, upper: Tensor) -> tuple[Range, Tensor]:
    """The range and the gap of a node of which only its ends are known."""
    centre = lower / 2 + upper / 2
    gap = (upper - centre).maximum(centre - lower) * (1 + 4 * UNIT) + FLOOR
    return Range(lower, upper, centre), gap


class Whole(Stepwise):
    """`trunc`, `floor` or `round`. Each rises, so its ends are those of its input."""

    def __init__(self, inputs: int, index: Tensor, how: str) -> None:
        super().__init__(inputs, index)
        self.how = how

    def forward(self, x: Tensor) -> Tensor:
        return getattr(x.detach()[:, self.index], self.how)()

    def image(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward(lower), self.forward(upper)

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        x = write("Gather", inputs[0], self.index, axis=1)
        if self.how == "trunc":
            return write("Mul", write("Sign", x), write("Floor", write("Abs", x)))
        return write(self.how.title(), x)


class Lookup(Stepwise):
    """The rows of `table` at the whole numbers `ids`, side by side."""

    table: Tensor
    ids: Tensor

    def __init__(self, inputs: int, ids: Tensor, table: Tensor) -> None:
        super().__init__(inputs, ids.repeat_interleave(table.shape[1]))
        # torch.export trips over a buffer that is also one of the model's parameters.
        self.keep(ids=ids, table=table if table.requires_grad else table.detach())

    def forward(self, x: Tensor) -> Tensor:
        return self.table[self._rows(x.detach()[:, self.ids])].flatten(1)

    def image(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Two runs of `2**k` rows cover any run, so the extremes of those are tabulated. Where an
        id may be out of range the model raises, and nothing is known."""
        first, last = lower.detach()[:, self.ids].ceil(), upper.detach()[:, self.ids].floor()
        is_known = ((first >= 0) & (first <= last) & (last < len(self.table)))[..., None]
        first, last = self._rows(first), self._rows(last)
        levels = [torch.cat([self.table, -self.table], 1)]
        while 2 * (run := 2 ** (len(levels) - 1)) <= len(self.table):
            levels.append(levels[-1].maximum(levels[-1].roll(-run, 0)))
        runs = 2 ** torch.arange(len(levels), device=first.device)
        level = ((last - first + 1)[..., None] >= runs[1:]).sum(2)
        tops = torch.stack(levels)
        top = tops[level, first].maximum(tops[level, (last + 1 - runs[level]).clamp(min=0)])
        highest, negated = top.where(is_known, torch.inf).chunk(2, 2)
        return -negated.flatten(1), highest.flatten(1)

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        ids = write("Cast", write("Gather", inputs[0], self.ids, axis=1), to=7)
        return write("Reshape", write("Gather", self.table, ids, axis=0), [-1, self.neurons])

    def _rows(self, ids: Tensor) -> Tensor:
        return ids.nan_to_num(0).clamp(0, len(self.table) - 1).long()


def _unselected(graph: Builder, value: Traced) -> tuple[int, Tensor]:
    """The node that holds the values, and their places in it. A selection in between would widen
    the ends by its allowance for rounding, and so let in the next whole number."""
    node = graph.node(value)
    operator, sources = graph.definition(node)
    is_selection = isinstance(operator, WindowSum) and operator.fan_in == 1
    if is_selection and operator.bias is None and (operator.weight == 1).all():  # type: ignore[attr-defined]
        return sources[0], operator.index[:, 0]  # type: ignore[index]
    return node, torch.arange(graph.neurons(node), device=graph.device)


def _whole(graph: Builder, value: Traced, how: str) -> int:
    node, index = _unselected(graph, value)
    return graph.add(Whole(graph.neurons(node), index, how), node)


@rule("_to_copy")
def _cast(graph: Builder, self: Traced) -> int:
    return _whole(graph, self, "trunc")


@rule("floor")
def _floor(graph: Builder, self: Traced) -> int:
    return _whole(graph, self, "floor")


@rule("round")
def _round(graph: Builder, self: Traced, decimals: int = 0) -> int:
    if decimals:
        raise Unsupported("it rounds to decimals")
    return _whole(graph, self, "round")


@rule("embedding")
def _embedding(graph: Builder, weight: Any, indices: Any) -> int:
    if isinstance(weight, Traced) or weight.numel() > MOST_ENTRIES:
        raise Unsupported(f"its table is no constant of at most {MOST_ENTRIES:,} numbers")
    node, index = _unselected(graph, indices)
    return graph.add(Lookup(graph.neurons(node), index, graph.finite(weight)), node)
