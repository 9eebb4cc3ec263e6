"""Interval bounds on a graph's derivatives, in real arithmetic.

The derivative of a monotone ReLU network is exactly zero wherever its neurons are off, so the bound
has no room to give away. Each end of an interval is therefore a sum of terms that raise it less a
sum of terms that lower it, and rounding is allowed for in proportion to each sum. Where nothing
lowers an end, it stays at or above zero, exactly.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..properties.rounding import FLOOR, gamma
from .backward import relax
from .graph import Graph
from .operators import activations, curves
from .operators.base import Affine, Operator
from .precision import full_precision

Interval = tuple[Tensor, Tensor]

MOST_WEIGHTS = 2**24
"""In the dense matrix of one affine operator."""

FOLDED = 32
"""Ulps by which a constant of the graph may differ from the real one, as in a batch norm."""

LOOSE = 2.0**-12
"""More than the error of any activation's derivative, as it is computed here."""


def faults(graph: Graph) -> list[str]:
    """Why the graph's derivative has no bound, if it has none."""
    found = []
    for operator, sources in zip(graph.operators, graph.sources):
        name = type(operator).__name__
        if not isinstance(operator, Affine) and type(operator) not in DERIVATIVES:
            found.append(f"{name} has no bound on its derivative.")
        elif operator.neurons * sum(graph.sizes[k] for k in sources) > MOST_WEIGHTS:
            found += [f"A {name} layer is too large."] * _is_dense(operator)
    return list(dict.fromkeys(found))


def slopes(graph: Graph, lower: Tensor, upper: Tensor, directions: Tensor) -> Interval:
    """The outputs' derivatives along `directions [directions, inputs]`, on boxes `[boxes, inputs]`.

    Both ends are `[boxes, directions, outputs]`, and differentiable in the graph's weights.
    """
    with full_precision(lower.device):
        with torch.no_grad():
            ranges = relax(graph, lower, upper, rounding=True).ranges
        start = directions.expand(len(lower), -1, -1)
        nodes = [(start, start)]
        for operator, sources in zip(graph.operators, graph.sources):
            low, high = (torch.cat([nodes[k][end] for k in sources], 2) for end in (0, 1))
            if isinstance(operator, Affine):
                nodes.append(_through_affine(operator, low, high))
                continue
            reach = ranges[sources[0]]
            is_known = reach.lower.isfinite() & reach.upper.isfinite()
            ends = reach.lower.where(is_known, -math.inf), reach.upper.where(is_known, math.inf)
            least, most = DERIVATIVES[type(operator)](operator, *ends)
            nodes.append(_times(low, high, least[:, None], most[:, None]))
    return nodes[-1]


def _is_dense(operator: Operator) -> bool:
    return isinstance(operator, Affine) and not operator.aligned


def _through_affine(operator: Affine, low: Tensor, high: Tensor) -> Interval:
    if not _is_dense(operator):  # a factor on each neuron, or the sum of two nodes
        parts = operator.pull(low.new_ones(1, 1, operator.neurons), None, slice(None))
        factor = torch.cat(list(parts), 2)
        low, high = (e.unflatten(2, (len(parts), -1)) for e in _times(low, high, factor, factor))
        return low.sum(2), high.sum(2)  # the next operator allows for this one rounding
    identity = torch.eye(operator.neurons, dtype=low.dtype, device=low.device)[None]
    matrix = torch.cat(list(operator.pull(identity, None, slice(None))), 2)[0]
    weights = torch.cat([matrix.relu(), (-matrix).relu()], 1).T

    def highest(low: Tensor, high: Tensor) -> Tensor:
        values = torch.cat([high, -low], 2)
        raising, lowering = values.relu(), (-values).relu()
        can_rise = raising.detach().sign() @ weights.detach().sign() > 0
        error = gamma(len(weights) + FOLDED)
        return raising @ weights * (1 + error) + FLOOR * can_rise - _less(lowering @ weights, error)

    return -highest(-high, -low), highest(low, high)


def _less(total: Tensor, error: float) -> Tensor:
    """At most the real value of a sum of terms that are not negative. NaN if it overflowed."""
    return (total * (1 - error) - FLOOR).relu() + (total - total).detach()


def _times(low: Tensor, high: Tensor, least: Tensor, most: Tensor) -> Interval:
    def highest(low: Tensor, high: Tensor) -> Tensor:
        pairs = [(a, b) for a in (low, high) for b in (least, most)]
        top = torch.stack([a * b for a, b in pairs]).amax(0)
        can_rise = torch.stack([a.sign() * b.sign() > 0 for a, b in pairs]).any(0)
        error = gamma(FOLDED)
        return top.relu() * (1 + error) + FLOOR * can_rise - _less((-top).relu(), error)

    return -highest(-high, -low), highest(low, high)


def _of_clamp(clamp: activations.Clamp, lower: Tensor, upper: Tensor) -> Interval:
    is_linear = (lower >= clamp.low) & (upper <= clamp.high)
    return is_linear.to(lower), ((upper > clamp.low) & (lower < clamp.high) | is_linear).to(lower)


def _of_leaky_relu(relu: activations.LeakyRelu, lower: Tensor, upper: Tensor) -> Interval:
    left, right = relu.slope.where(lower < 0, 1.0), relu.slope.where(upper <= 0, 1.0)
    return left.minimum(right), left.maximum(right)


def _of_curve(*bends: float, rises: bool = True) -> Callable[[Any, Tensor, Tensor], Interval]:
    """For a derivative that is extreme only at the ends of an interval, or at those points."""

    def derivative(curve: Any, x: Tensor) -> Tensor:
        if isinstance(curve, activations.Tanh):
            return curve.peak / (curve.rate * x).cosh() ** 2
        return curve.derivative(x.clamp(-30, 30) if not rises else x)

    def bound(curve: Any, lower: Tensor, upper: Tensor) -> Interval:
        inner = [torch.full_like(lower, bend).clamp(lower, upper) for bend in bends]
        values = torch.stack([derivative(curve, x) for x in (lower, upper, *inner)])
        least, most = values.amin(0), values.amax(0)
        if rises and getattr(curve, "depth", 0) >= 0 <= getattr(curve, "scale", 0):
            return (least * (1 - LOOSE) - FLOOR).relu(), most * (1 + LOOSE) + FLOOR
        return least - LOOSE * (1 + least.abs()), most + LOOSE * (1 + most.abs())

    return bound


def _of_gated(curve: curves.Gated, lower: Tensor, upper: Tensor) -> Interval:
    return _of_curve(-curve.bend, curve.bend, rises=False)(curve, lower, upper)


DERIVATIVES: dict[type, Callable[[Any, Tensor, Tensor], Interval]] = {
    activations.Relu: _of_clamp,
    activations.Clamp: _of_clamp,
    activations.LeakyRelu: _of_leaky_relu,
    activations.Tanh: _of_curve(0.0),
    activations.Sigmoid: _of_curve(0.0),
    curves.Erf: _of_curve(0.0),
    curves.Softplus: _of_curve(),
    curves.Exp: _of_curve(),
    curves.Elu: _of_curve(0.0, FLOOR),
    curves.Gelu: _of_gated,
    curves.TanhGelu: _of_gated,
    curves.Silu: _of_gated,
}
"""For each activation, the least and the most that its derivative is on intervals."""
