"""Quotients, as products with a reciprocal. Where a divisor can be zero, the bound is infinite."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .arithmetic import scaled
from .base import Range, Relaxation
from .curves import Cos, Curve, Sin
from .products import Product

NEAR_ZERO = 2.0**-60
"""A divisor that can be smaller than this counts as zero: its slope would overflow."""


class Reciprocal(Curve):
    """`1 / x`, which is convex above zero and concave below."""

    def forward(self, x: Tensor) -> Tensor:
        return x.reciprocal()

    def derivative(self, x: Tensor) -> Tensor:
        return -(x.reciprocal() ** 2)

    @torch.no_grad()
    def slopes(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        tangent, chord = self.derivative(lower / 2 + upper / 2), -1 / (lower * upper)
        return tangent.where(lower > 0, chord), chord.where(lower > 0, tangent)

    def turning_points(self, slope: Tensor) -> Sequence[Tensor]:
        point = slope.abs().rsqrt()
        return [point, -point]

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.error / lower.abs().minimum(upper.abs())

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        (x,) = sources
        is_clear = (x.lower >= NEAR_ZERO) | (x.upper <= -NEAR_ZERO)
        cleared = Range(*(part.where(is_clear, 1.0) for part in (x.lower, x.upper, x.centre)))
        found = super().relax([cleared], spare)
        assert found.gap is not None
        y = found.output
        ends = y.lower.where(is_clear, -torch.inf), y.upper.where(is_clear, torch.inf)
        return replace(
            found, output=Range(*ends, y.centre), gap=found.gap.where(is_clear, torch.inf)
        )


@rule("reciprocal")
def _reciprocal(graph: Builder, self: Traced) -> int:
    return graph.add(Reciprocal(graph.neurons_out), graph.node(self.expand(graph.shape)))


@rule("div")
def _div(graph: Builder, self: Any, other: Any, rounding_mode: str | None = None) -> int:
    if rounding_mode is not None:
        raise Unsupported("only plain division has one")
    if not isinstance(self, Traced):
        return scaled(graph, _reciprocal(graph, other), self, graph.shape)
    node = graph.node(self.expand(graph.shape))
    if not isinstance(other, Traced):
        return scaled(graph, node, graph.tensor(other).reciprocal(), graph.shape)
    return graph.add(Product(graph.neurons_out), node, _reciprocal(graph, other))


@rule("tan")
def _tan(graph: Builder, self: Traced) -> int:
    """The sine's allowance e (1 + |x|) is at least e (|cos| + |sin|). Divided by the cosine, that
    is the e (1 + |tan|) by which a runtime's own `tan` may be off."""
    neurons, node = graph.neurons_out, graph.node(self)
    sine, cosine = graph.add(Sin(neurons), node), graph.add(Cos(neurons), node)
    return graph.add(Product(neurons), sine, graph.add(Reciprocal(neurons), cosine))
