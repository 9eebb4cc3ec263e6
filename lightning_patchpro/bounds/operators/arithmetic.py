"""Arithmetic with constants, residual sums and batch normalisation."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .base import Affine, Boxes, Handover, OnnxWriter


class Scale(Affine):
    """`factor * x + bias`, neuron by neuron."""

    elementwise = aligned = fusible = True
    factor: Tensor

    def __init__(
        self, factor: Tensor, bias: Tensor | None, bias_size: Tensor | None = None
    ) -> None:
        super().__init__(len(factor), bias, bias_size)
        self.keep(factor=factor)
        self.fan_in = 2

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        return inputs[0] * (self.factor.abs() if absolute else self.factor)

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        return [rows * self.factor]

    def shares(self) -> Sequence[Handover]:
        return [Handover(self.factor[None])]

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Mul", inputs[0], self.factor)


class Shift(Affine):
    """`x + bias`. Rows pass through it as they are."""

    elementwise = aligned = fusible = True
    fan_in = 2

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        return inputs[0]

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        return [rows]

    def shares(self) -> Sequence[Handover]:
        return [Handover()]

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return inputs[0]


class Add(Affine):
    """The sum of two nodes."""

    aligned = fusible = True
    fan_in = 2

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        return inputs[0] + inputs[1]

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        return [rows, rows]

    def shares(self) -> Sequence[Handover]:
        return [Handover(), Handover()]

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Add", *inputs)


def add_node(
    graph: Builder, node: int, weight: float, other: Any, other_weight: float, shape: Sequence[int]
) -> int:
    """`weight * node + other_weight * other`, where `other` broadcasts to `shape`."""
    node = scaled(graph, node, weight, shape)
    if isinstance(other, Traced):
        second = scaled(graph, graph.node(other.expand(shape)), other_weight, shape)
        return graph.add(Add(graph.neurons(node), None), node, second)
    bias = graph.constant(other_weight * other, shape)
    operator, sources = graph.definition(node)
    if isinstance(operator, Affine) and operator.bias is None:
        # One node fewer. The original stays for any other reader, and is dropped if it has none.
        operator = copy.copy(operator)
        operator._buffers = {**operator._buffers, "bias": bias, "bias_size": bias.detach().abs()}
        return graph.add(operator, *sources)
    return graph.add(Shift(len(bias), bias), node)


def scaled(graph: Builder, node: int, factor: Any, shape: Sequence[int]) -> int:
    if not isinstance(factor, Tensor) and factor == 1:
        return node
    return graph.add(Scale(graph.constant(factor, shape), None), node)


def weighted_sum(
    graph: Builder, first: Any, weight: float, second: Any, second_weight: float
) -> int:
    if not isinstance(first, Traced):
        return weighted_sum(graph, second, second_weight, first, weight)
    node = graph.node(first.expand(graph.shape))
    return add_node(graph, node, weight, second, second_weight, graph.shape)


@rule("add")
def _add(graph: Builder, self: Any, other: Any, alpha: float) -> int:
    return weighted_sum(graph, self, 1, other, alpha)


@rule("sub")
def _sub(graph: Builder, self: Any, other: Any, alpha: float) -> int:
    return weighted_sum(graph, self, 1, other, -alpha)


@rule("rsub")
def _rsub(graph: Builder, self: Any, other: Any, alpha: float) -> int:
    return weighted_sum(graph, self, -alpha, other, 1)


@rule("neg")
def _neg(graph: Builder, self: Traced) -> int:
    return scaled(graph, graph.node(self), -1, graph.shape)


@rule("native_batch_norm", "_native_batch_norm_legit_no_training")
def _batch_norm(
    graph: Builder,
    input: Any,
    weight: Any,
    bias: Any,
    running_mean: Any,
    running_var: Any,
    eps: float,
    training: bool = False,
) -> int:
    if training or any(isinstance(p, Traced) for p in (weight, bias, running_mean, running_var)):
        raise Unsupported("it normalises by statistics of the input, not by running statistics")
    factor = (running_var + eps).rsqrt() * (1 if weight is None else weight)
    offset = torch.zeros_like(factor) if bias is None else bias
    # The two parts of the bias may cancel, but their rounding errors need not.
    parts = (factor, offset - running_mean * factor, offset.abs() + (running_mean * factor).abs())
    factor, shift, size = (
        graph.constant(part.view(-1, *[1] * (input.ndim - 2)), graph.shape) for part in parts
    )
    return graph.add(Scale(factor, shift, size.detach()), graph.node(input))
