"""Bounds how far outputs differ between two inputs, in real arithmetic.

Two copies of a network never cancel, as each is relaxed alone. But the differences of their nodes
form a network too. An affine operator acts on a difference without its bias. An activation
multiplies it by a slope that it has somewhere between the two values. DeepPoly then bounds that
network, and a neuron that is on, or off, for both inputs costs nothing.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .backward import relax, weigh
from .graph import Graph
from .operators.activations import Activation
from .operators.base import Affine, Boxes, Operator, Range, Relaxation
from .operators.lookups import Stepwise, between
from .precision import full_precision
from .slopes import DERIVATIVES, derivative, reached, without_bias


class Sector(Activation):
    """`slope * x`, for any slope from `least` to `most`, which are `[boxes, neurons]`."""

    least: Tensor
    most: Tensor

    def __init__(self, least: Tensor, most: Tensor) -> None:
        super().__init__(least.shape[1])
        self.keep(least=least, most=most)

    def unsettled(self, source: Range) -> Tensor:
        return (self.least < self.most) & (source.lower < 0) & (source.upper > 0)

    def image(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        corners = torch.stack([s * x for s in (self.least, self.most) for x in (lower, upper)])
        return corners.amin(0), corners.amax(0)

    def lines(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The chords of `min(least * x, most * x)`, which is concave, and of the maximum. Each
        intercept is taken from both ends, so it is sound for the slope as that was rounded."""
        share = (upper.relu() / (upper.relu() + (-lower).relu()).clamp(min=1e-30)).detach()
        below, above = self.most.lerp(self.least, share), self.least.lerp(self.most, share)
        ends = [(s, x) for s in (self.least, self.most) for x in (lower, upper)]
        floor = torch.stack([(s - below) * x for s, x in ends]).amin(0)
        return below, floor, above, torch.stack([(s - above) * x for s, x in ends]).amax(0)


class Known(Operator):
    """A node of which only its ends are known."""

    elementwise = True

    def __init__(self, lower: Tensor, upper: Tensor, inputs: int) -> None:
        super().__init__(lower.shape[1])
        self.ends, self.inputs = (lower, upper), inputs

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        def pull(rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
            return [rows.new_zeros(*rows.shape[:2], self.inputs)]

        return Relaxation(*between(*self.ends), pull)


def largest_difference(
    graph: Graph,
    first: Sequence[Range],
    second: Sequence[Range],
    step: tuple[Tensor, Tensor],
    output: int,
) -> Tensor:
    """`[boxes]`: at least `abs(f(b) - f(a))` in that output, if the nodes have those ranges at a
    and at b, and `b - a` lies between the ends of `step`. It is differentiable in the weights."""
    moves = reached(graph, (step[0] != 0) | (step[1] != 0))
    if not moves[-1][:, output].any():
        return step[0].new_zeros(len(step[0]))
    operators: list[Operator] = []
    sources: list[tuple[int, ...]] = []
    for node, (operator, read) in enumerate(zip(graph.operators, graph.sources), 1):
        a, b = first[read[0]], second[read[0]]
        if isinstance(operator, Affine):
            operators.append(without_bias(operator))
        elif type(operator) in DERIVATIVES:
            operators.append(
                Sector(*derivative(operator, a.lower.minimum(b.lower), a.upper.maximum(b.upper)))
            )
        else:
            ends = [(one[node].lower, one[node].upper) for one in (first, second)]
            if isinstance(operator, Stepwise) and moves[node].any():  # its table may be in training
                ends = [operator.image(one.lower, one.upper) for one in (a, b)]
            low, high = (end.where(moves[node], 0.0) for end in _apart(*ends))
            operators.append(Known(low, high, graph.sizes[0]))
            read = (0,)
        sources.append(read)
    with full_precision(step[0].device):
        relaxed = relax(Graph(graph.sizes[0], operators, sources), *step, rounding=True)
        rows = step[0].new_zeros(len(step[0]), 2, graph.sizes[-1])
        rows[:, :, output] = rows.new_tensor([1, -1])
        linear = relaxed.bound(rows)
        reach = linear.offset + relaxed.cover(weigh(linear.coefficients.abs(), relaxed.radius))
    low, high = _apart(*((one[-1].lower, one[-1].upper) for one in (first, second)))
    by_ends, own = torch.stack([high, -low], 1)[..., output], relaxed.ranges[-1]
    by_intervals = torch.stack([own.upper, -own.lower], 1)[..., output]
    best = reach.fmin(by_intervals)
    best = best if best.requires_grad else best.fmin(by_ends)
    return (best.amax(1) * (1 + 2.0**-20)).where(moves[-1][:, output], 0.0)


def _apart(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The ends of `second - first`, rounded outward."""
    low, high = second[0] - first[1], second[1] - first[0]
    return low - low.abs() * 2.0**-22, high + high.abs() * 2.0**-22
