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
from .base import Boxes, Handover, OnnxWriter, Operator, Range, Relaxation
from .curves import Silu, Square


class Product(Operator):
    """`x * y`, between two planes.

    With dx and dy measured from the middles of the ranges, and for any tilt t in [-1, 1],

        dx * dy  <=  t * (y_radius * dx - x_radius * dy) + x_radius * y_radius

    and likewise from below. All tilts enclose the same volume. We take the one that flattens the
    planes most, since a row then picks up less gap further back.
    """

    elementwise = aligned = True

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x * y

    def unsettled(self, source: Range) -> Tensor:
        return source.upper > source.lower

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        x, y = sources
        x_middle, y_middle = ((r.upper + r.lower) / 2 for r in sources)
        x_radius, y_radius = ((r.upper - r.lower) / 2 for r in sources)
        with torch.no_grad():
            x_lean, y_lean = (x_middle / x_radius).nan_to_num(), (y_middle / y_radius).nan_to_num()
            by_x = x_lean.abs() > y_lean.abs()
            x_tilt, y_tilt = x_lean.clamp(-1, 1) * by_x, y_lean.clamp(-1, 1) * ~by_x
        # The upper plane has tilt x_tilt - y_tilt. These are the means and half differences of
        # both planes' slopes.
        x_mean, x_half = y_middle - y_tilt * y_radius, x_tilt * y_radius
        y_mean, y_half = x_middle - x_tilt * x_radius, y_tilt * x_radius
        dx, dy = x.centre - x_middle, y.centre - y_middle
        centre = x_middle * y_middle + x_mean * dx + y_mean * dy
        gap = (x_radius * y_radius + x_half * dx + y_half * dy).clamp(min=0)
        corners = torch.stack([a * b for a in (x.lower, x.upper) for b in (y.lower, y.upper)])
        lower, upper = corners.amin(0), corners.amax(0)
        if spare is not None:
            # Each of the six terms above, and of the two that a row meets, is at most the product
            # of the sizes.
            error = gamma(8 + spare) * (8 * x.size * y.size) + FLOOR * (1 + x.size + y.size)
            gap, lower, upper = gap + error, lower - error, upper + error
        slopes = [(x_mean, x_half), (y_mean, y_half)]

        def pull(rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
            assert absolute is not None
            return [
                (rows * mean[boxes, None]).addcmul_(absolute, half[boxes, None])
                for mean, half in slopes
            ]

        return Relaxation(Range(lower, upper, centre), gap, pull, [Handover(*s) for s in slopes])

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
