"""Products with a constant matrix."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..builder import Builder, Misplaced, Placed, Unsupported, moved, rule
from ..trace import Traced
from .arithmetic import add_node
from .base import Affine, Boxes, OnnxWriter

ONEDNN_BATCH = 16
ONEDNN_FROM = 2**21


class Linear(Affine):
    """`weight [outputs, inputs]`, applied to each of `repeats` consecutive runs of the input."""

    weight: Tensor
    transposed: Tensor

    def __init__(self, weight: Tensor, bias: Tensor | None, repeats: int = 1) -> None:
        super().__init__(repeats * len(weight), bias)
        self.keep(weight=weight.contiguous(), transposed=weight.t().contiguous())
        self.fan_out, self.fan_in = weight.shape

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        weight = self.weight.abs() if absolute else self.weight
        return times(inputs[0].reshape(-1, self.fan_in), weight).view(-1, self.neurons)

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        return [times(rows.reshape(-1, self.fan_out), self.transposed).view(*rows.shape[:2], -1)]

    def matrix_rows(self, neurons: Tensor) -> Tensor | None:
        return F.embedding(neurons, self.weight) if self.neurons == self.fan_out else None

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        if self.neurons == self.fan_out:
            return write("MatMul", inputs[0], self.transposed)
        runs = write("Reshape", inputs[0], [-1, self.fan_in])
        return write("Reshape", write("MatMul", runs, self.transposed), [-1, self.neurons])


class StackedLinear(Affine):
    """A linear layer with its own `weight [boxes, outputs, inputs]` and bias for each box."""

    weight: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__(weight.shape[1], bias)
        self.keep(weight=weight)
        self.fan_out, self.fan_in = weight.shape[1:]

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        return (inputs[0][:, None] @ (self.weight.abs() if absolute else self.weight).mT)[:, 0]

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        return [rows @ self.weight[boxes]]


def times(rows: Tensor, weight: Tensor) -> Tensor:
    """`rows @ weight.T`.

    On a CPU, large products go through a 1x1 convolution: that is PyTorch's public way to
    oneDNN's kernels, which can be twice as fast as the default BLAS. With a batch of 16,
    PyTorch takes that route on a single thread too.
    """
    count, width = rows.shape
    if rows.is_cpu and rows.dtype == torch.float32 and count * weight.numel() >= ONEDNN_FROM:
        image = rows.reshape(math.gcd(count, ONEDNN_BATCH), -1, 1, width).permute(0, 3, 1, 2)
        kernel = weight.view(-1, 1, 1, width).permute(0, 3, 1, 2)
        return F.conv2d(image, kernel).permute(0, 2, 3, 1).reshape(count, -1)
    return F.linear(rows, weight)


@rule("mm", "bmm")
def _mm(graph: Builder, self: Any, mat2: Any) -> int | Placed:
    return _product(graph, self, mat2, None, 1, 1)


@rule("addmm")
def _addmm(
    graph: Builder, self: Any, mat1: Any, mat2: Any, beta: float, alpha: float
) -> int | Placed:
    if not isinstance(mat1, Traced) and not isinstance(mat2, Traced):
        return add_node(graph, graph.node(self), beta, mat1 @ mat2, alpha, graph.shape)
    return _product(graph, mat1, mat2, self, beta, alpha)


@rule("linear")  # whole on MPS; elsewhere PyTorch splits it into the kernels above
def _linear(graph: Builder, input: Any, weight: Any, bias: Any) -> int | Placed:
    if not isinstance(input, Traced) and not isinstance(weight, Traced):
        return add_node(graph, graph.node(bias), 1, F.linear(input, weight), 1, graph.shape)
    return _product(graph, input, weight.mT if weight.ndim > 1 else weight[:, None], bias, 1, 1)


@rule("mv")
def _mv(graph: Builder, self: Any, vec: Any) -> int | Placed:
    if isinstance(vec, Traced):
        raise Unsupported("it multiplies by a vector that depends on the input")
    return _product(graph, self, vec[:, None], None, 1, 1)


def _product(
    graph: Builder, left: Any, right: Any, addend: Any, beta: float, alpha: float
) -> int | Placed:
    """`beta * addend + alpha * left @ right`."""
    if isinstance(left, Traced) and isinstance(right, Traced):
        raise Unsupported("it multiplies two matrices that depend on the input")
    if isinstance(right, Traced):
        # Compute the transpose, whose rows belong to one sample each.
        shape = (*left.shape[:-1], right.shape[-1])
        addend = None if addend is None else addend.expand(shape).mT
        result = _product(graph, right.mT, left.mT, addend, beta, alpha)
        slots = torch.arange(torch.Size(shape).numel(), device=left.device)
        node, slots = result if isinstance(result, Placed) else (result, slots)
        return Placed(node, slots.view(*shape[:-2], shape[-1], shape[-2]).mT)
    if right.ndim == 3:
        if not (right == right[:1]).all():
            raise Unsupported("its constant matrix differs from one batch entry to the next")
        right = right[0]
    shape = (*left.shape[:-1], right.shape[-1])
    try:
        node = graph.node(left, axes=left.ndim - 1)
    except Misplaced:  # as in a sequence that has time on its first axis
        order = graph.by_sample(left.map(lambda tensor: tensor.reshape(-1, len(right))))
        addend = moved(addend, lambda tensor: tensor.expand(shape).flatten(0, -2)[order])
        left = left.map(lambda tensor: tensor.flatten(0, -2)[order])
        in_order = _product(graph, left, right, addend, beta, alpha)
        assert isinstance(in_order, int)
        columns = torch.arange(shape[-1], device=order.device)
        return Placed(in_order, order.argsort()[:, None] * shape[-1] + columns)
    weight = graph.finite(right.t() if alpha == 1 else alpha * right.t())
    repeats = graph.neurons(node) // len(right)
    if addend is None or isinstance(addend, Traced):
        node = graph.add(Linear(weight, None, repeats), node)
        return node if addend is None else add_node(graph, node, 1, addend, beta, shape)
    return graph.add(Linear(weight, graph.constant(beta * addend, shape), repeats), node)
