"""Interval bounds on a graph's derivatives, in real arithmetic.

The derivative of a monotone ReLU network is exactly zero wherever its neurons are off, so the bound
has no room to give away. Each end of an interval is therefore a sum of terms that raise it less a
sum of terms that lower it, and rounding is allowed for in proportion to each sum. Where nothing
lowers an end, it stays at or above zero, exactly.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..properties.rounding import FLOOR, gamma
from .backward import relax
from .graph import Graph
from .operators import activations, curves
from .operators.base import Affine, Operator, Range
from .operators.lookups import Stepwise
from .precision import full_precision

Interval = tuple[Tensor, Tensor]

FOLDED = 32
"""Ulps by which a constant of the graph may differ from the real one, as in a batch norm."""

LOOSE = 2.0**-12
"""More than the error of any activation's derivative, as it is computed here."""


@torch.no_grad()
def reached(graph: Graph, moving: Tensor) -> list[Tensor]:
    """For each node, `[cases, neurons]`: those that can change if just the marked inputs do."""
    nodes = [moving]
    for operator, sources in zip(graph.operators, graph.sources):
        given = [nodes[k] for k in sources]
        if isinstance(operator, Affine):
            signs = _with(operator, lambda weight: weight.sign())
            with full_precision(moving.device):
                nodes.append(signs.product([one.float() for one in given], absolute=True) > 0)
        elif isinstance(operator, Stepwise):
            nodes.append(given[0][:, operator.index])
        elif isinstance(operator, activations.Activation):
            nodes.append(given[0])
        else:
            nodes.append(torch.cat(given, 1).any(1, keepdim=True).expand(-1, operator.neurons))
    return nodes


def faults(graph: Graph, moving: Tensor) -> list[str]:
    """Why the graph's derivative along the marked inputs has no bound, if it has none."""
    found = []
    for operator, is_reached in zip(graph.operators, reached(graph, moving)[1:]):
        if isinstance(operator, Affine) or type(operator) in DERIVATIVES or not is_reached.any():
            continue
        if isinstance(operator, Stepwise):
            found.append("The model rounds one of its columns, or looks it up. Name numeric ones.")
        else:
            found.append(f"{type(operator).__name__} has no bound on its derivative.")
    return list(dict.fromkeys(found))


@torch.no_grad()
def ranges_on(graph: Graph, lower: Tensor, upper: Tensor) -> list[Range]:
    with full_precision(lower.device):
        return relax(graph, lower, upper, rounding=True).ranges


def derivative(operator: Operator, lower: Tensor, upper: Tensor) -> Interval:
    """Of an activation, between those ends."""
    is_known = lower.isfinite() & upper.isfinite()
    ends = lower.where(is_known, -math.inf), upper.where(is_known, math.inf)
    return DERIVATIVES[type(operator)](operator, *ends)


def slopes(
    graph: Graph, ranges: Sequence[Range], directions: Tensor, room: float = 0.0
) -> Interval:
    """The outputs' derivatives along `directions [directions, inputs]`, on the boxes that have
    those `ranges`. The graph must have no `faults` along them.

    Both ends are `[boxes, directions, outputs]`, and differentiable in the graph's weights.

    Args:
        room: For training: each range and each activation's slopes are widened by this share. What
            then nearly holds does not rest on terms that cancel by a hair.
    """
    start = directions.expand(len(ranges[0].lower), -1, -1)
    nodes: list[Interval | None] = [(start, start)]  # None is zero

    def ends(node: int) -> Interval:
        return nodes[node] or (start.new_zeros(*start.shape[:2], graph.sizes[node]),) * 2

    with full_precision(start.device):
        for operator, sources in zip(graph.operators, graph.sources):
            if not any(nodes[k] for k in sources):
                nodes.append(None)
            elif isinstance(operator, Affine):
                nodes.append(_through_affine(operator, list(map(ends, sources))))
            elif type(operator) in DERIVATIVES:
                reach = ranges[sources[0]]
                more = room * (reach.upper - reach.lower) / 2 if room else 0.0
                least, most = derivative(operator, reach.lower - more, reach.upper + more)
                least, most = least - room * least.abs(), most + room * most.abs()
                nodes.append(_times(*ends(sources[0]), least[:, None], most[:, None]))
            else:
                nodes.append(None)
    return ends(len(nodes) - 1)


def without_bias(operator: Affine) -> Affine:
    twin = copy.copy(operator)
    twin._buffers = {**operator._buffers, "bias": None, "bias_size": None}
    return twin


def _with(operator: Affine, change: Callable[[Tensor], Tensor]) -> Affine:
    """For its `product` alone, with each of its weights changed."""
    twin = without_bias(operator)
    for name in twin._buffers.keys() & {"weight", "factor"}:
        twin._buffers[name] = change(getattr(operator, name))
    return twin


def _through_affine(operator: Affine, given: list[Interval]) -> Interval:
    shape = given[0][0].shape[:2]
    if not operator._buffers.keys() & {"weight", "factor"}:  # a sum of nodes, or a concatenation
        low, high = (operator.product([one[end].flatten(0, 1) for one in given]) for end in (0, 1))
        return low.unflatten(0, shape), high.unflatten(0, shape)  # the next allows for a rounding
    ((low, high),), error = given, gamma(2 * operator.fan_in + FOLDED)
    # The first half of the rows is for the upper end, and the second for the lower one, negated.
    values = torch.stack([high, -low]).flatten(1, 2)
    parts = torch.stack([values.relu(), (-values).relu()]).flatten(0, 2)

    def sums(parts: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        def of_sign(sign: int) -> Tensor:
            twin = _with(operator, lambda weight: change((sign * weight).relu()))
            return twin.product([parts]).view(2, 2, *shape, -1)

        return of_sign(1) + of_sign(-1).flip(1)

    raising, lowering = sums(parts, lambda weight: weight)
    with torch.no_grad():
        can_rise = sums(parts.sign(), torch.sign)[0] > 0
    top = raising * (1 + error) + FLOOR * can_rise - _less(lowering, error)
    return -top[1], top[0]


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
