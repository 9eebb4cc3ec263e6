"""Products, neuron by neuron."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...properties.rounding import FLOOR, gamma
from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .activations import Sigmoid
from .arithmetic import scaled
from .base import Boxes, OnnxWriter, Operator, Range, Relaxation, Share
from .curves import Silu, Square


class Product(Operator):
    """`x * y`. It is its tangent plane at the middle of both ranges, give or take their radii's
    product. No two planes enclose less volume."""

    elementwise = aligned = True

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x * y

    def unsettled(self, source: Range) -> Tensor:
        return source.upper > source.lower

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        x, y = sources
        x_middle, y_middle = (x.lower + x.upper) / 2, (y.lower + y.upper) / 2
        corners = torch.stack([a * b for a in (x.lower, x.upper) for b in (y.lower, y.upper)])
        lower, upper = corners.amin(0), corners.amax(0)
        centre = x_middle * y.centre + y_middle * (x.centre - x_middle)
        gap = (x.upper - x.lower) / 2 * ((y.upper - y.lower) / 2)
        if spare is not None:
            # Each term above, and each that a row meets, is at most the product of the sizes.
            error = gamma(8 + spare) * (4 * x.size * y.size) + FLOOR * (1 + x.size + y.size)
            gap, lower, upper = gap + error, lower - error, upper + error

        def pull(rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
            return [rows * y_middle[boxes, None], rows * x_middle[boxes, None]]

        return Relaxation(
            Range(lower, upper, centre), gap, pull, [Share(y_middle), Share(x_middle)]
        )

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Mul", *inputs)


def _product(graph: Builder, first: int, second: int) -> int:
    """Where both factors are functions of one node, a curve is tighter than two planes."""
    neurons = graph.neurons(first)
    if first == second:
        return graph.add(Square(neurons), first)
    for node, gate in ((first, second), (second, first)):
        operator, sources = graph.definition(gate)
        if type(operator) is Sigmoid and sources == (node,):
            return graph.add(Silu(neurons), node)
    return graph.add(Product(neurons), first, second)


@rule("mul")
def _mul(graph: Builder, self: Any, other: Any) -> int:
    value, factor = (self, other) if isinstance(self, Traced) else (other, self)
    node = graph.node(value.expand(graph.shape))
    if isinstance(factor, Traced):
        return _product(graph, node, graph.node(factor.expand(graph.shape)))
    return scaled(graph, node, factor, graph.shape)


@rule("pow")
def _pow(graph: Builder, self: Any, exponent: Any) -> int:
    powers = [] if isinstance(exponent, Traced) else graph.tensor(exponent).unique().tolist()
    if powers not in ([1], [2], [3]):
        raise Unsupported("only the powers 1, 2 and 3 have a rule")
    result = node = graph.node(self.expand(graph.shape))
    for _ in range(int(powers[0]) - 1):
        result = _product(graph, result, node)
    return result
