"""Activations. Each picks two slopes; the intercepts that make them sound are then computed."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...properties.rounding import FLOOR, UNIT, gamma
from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .arithmetic import Scale, add_node, weighted_sum
from .base import Boxes, Handover, OnnxWriter, Operator, Range, Relaxation


class Activation(Operator):
    """A function f of each neuron, bounded between two lines."""

    elementwise = aligned = True
    error: ClassVar[float] = 0.0
    """The absolute error allowed to an implementation of f, beyond one rounding."""

    def slopes(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes of the lower and the upper line. Any values are sound; good ones are tight."""
        raise NotImplementedError

    def turning_points(self, slope: Tensor) -> Sequence[Tensor | float]:
        """Every x at which `f(x) - slope * x` can have a local extremum."""
        raise NotImplementedError

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor | float:
        """`error` on these intervals, for a function whose error grows with its input."""
        return self.error

    def lines(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Slope and intercept of the lower line, then of the upper line."""
        below, above = self.slopes(lower, upper)
        floor, _ = self._extremes(lower, upper, below)
        _, ceiling = self._extremes(lower, upper, above)
        return below, floor, above, ceiling

    def image(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of f."""
        return self._extremes(lower, upper, lower.new_zeros(()))

    def _extremes(self, lower: Tensor, upper: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        _, heights = self._candidates(lower, upper, slope)
        return heights.amin(0), heights.amax(0)

    def _candidates(self, lower: Tensor, upper: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The points at which `f(x) - slope * x` can be extreme, and its values there."""
        inner = (lower.clamp(min=point).minimum(upper) for point in self.turning_points(slope))
        points = torch.stack([lower, upper, *inner])
        return points, torch.stack([self.forward(x) for x in points]) - slope * points

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        (source,) = sources
        below, floor, above, ceiling = self.lines(source.lower, source.upper)
        low, high = floor.addcmul(below, source.centre), ceiling.addcmul(above, source.centre)
        lower, upper = self.image(source.lower, source.upper)
        gap = ((high - low) / 2).clamp(min=0)
        if spare is not None:
            with torch.no_grad():
                size = (below.abs() + above.abs()) * source.size + floor.abs() + ceiling.abs()
                error = 2 * self.inaccuracy(source.lower, source.upper) + FLOOR
            # A slope may underflow, and so be off by a fixed amount for each unit of input.
            gap = gap + (gamma(8 + spare) * size + error).add(source.size, alpha=FLOOR)
            lower = lower - (4 * UNIT * lower.abs() + error)
            upper = upper + (4 * UNIT * upper.abs() + error)
        # Positive coefficients take the upper slope and negative ones the lower, in one formula.
        mean, half = ((above + below) / 2)[:, None], ((above - below) / 2)[:, None]

        def pull(rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
            assert absolute is not None
            if torch.is_grad_enabled():
                return [(absolute * half[boxes]).addcmul(rows, mean[boxes])]
            return [absolute.mul_(half[boxes]).addcmul_(rows, mean[boxes])]

        shares = [Handover(mean[:, 0], half[:, 0])]
        return Relaxation(Range(lower, upper, (high + low) / 2), gap, pull, shares)

    def chord(self, left: Tensor, right: Tensor) -> Tensor:
        """The slope of f from `left` to `right`, or 0 if there is no such interval."""
        wide = right > left
        return (
            (self.forward(right) - self.forward(left)) * wide / torch.where(wide, right - left, 1)
        )


class Clamp(Activation):
    """ReLU, ReLU6 and clip. At a kink, the line that may be flat or not takes the lesser area."""

    def __init__(self, neurons: int, low: Any, high: Any) -> None:
        """The limits are both numbers, or both tensors `[neurons]`. They may be infinite."""
        super().__init__(neurons)
        if isinstance(low, Tensor):
            self.keep(low=low, high=high)
        else:
            self.low, self.high = low, high

    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def unsettled(self, source: Range) -> Tensor:
        lower, upper = source.lower, source.upper
        inside = (lower >= self.low) & (upper <= self.high)
        return ~(inside | (upper <= self.low) | (lower >= self.high))

    def slopes(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        middle = (lower + upper) / 2
        below = self.chord(lower.clamp(min=self.low), upper) * (middle > self.low)
        above = self.chord(lower, upper.clamp(max=self.high)) * (middle < self.high)
        return below, above

    def turning_points(self, slope: Tensor) -> Sequence[Tensor | float]:
        return [k for k in (self.low, self.high) if isinstance(k, Tensor) or math.isfinite(k)]

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        if isinstance(self.low, Tensor):
            return write("Min", write("Max", inputs[0], self.low), self.high)
        return write("Clip", inputs[0], self.low, self.high)


class Relu(Clamp):
    """`Clamp(0, inf)`, with its lines in closed form."""

    def __init__(self, neurons: int) -> None:
        super().__init__(neurons, 0.0, math.inf)

    def lines(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        depth, height = (-lower).relu(), upper.relu()
        # The floor matters only on an interval so short that the rounding allowance covers it.
        above = height / (height + depth).clamp(min=FLOOR / 2)
        below = (height - depth).detach().sign().relu()
        return below, below.new_zeros(()), above, above * depth

    def image(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return lower.relu(), upper.relu()


class LeakyRelu(Activation):
    """x above zero, and `slope * x` below, for any `slope [neurons]`."""

    slope: Tensor

    def __init__(self, slope: Tensor) -> None:
        super().__init__(len(slope))
        self.keep(slope=slope)

    def forward(self, x: Tensor) -> Tensor:
        return torch.where(x > 0, x, self.slope * x)

    def unsettled(self, source: Range) -> Tensor:
        return (source.lower < 0) & (source.upper > 0)

    def slopes(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        chord, piece = self.chord(lower, upper), torch.where(upper > -lower, 1, self.slope)
        convex = self.slope <= 1
        return torch.where(convex, piece, chord), torch.where(convex, chord, piece)

    def turning_points(self, slope: Tensor) -> Sequence[float]:
        return [0.0]

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("PRelu", inputs[0], self.slope)


class Tanh(Activation):
    """An S-shaped function, with derivative `peak / cosh(rate * x) ** 2`."""

    error = 2.0**-18
    peak, rate = 1.0, 1.0

    def forward(self, x: Tensor) -> Tensor:
        return x.tanh()

    def unsettled(self, source: Range) -> Tensor:
        return source.upper > source.lower

    @torch.no_grad()
    def slopes(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return self._upper_slope(-upper, -lower), self._upper_slope(lower, upper)

    def _upper_slope(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The slope of the concave envelope at the middle, which gives the least area."""
        touch = upper
        for _ in range(6):  # converges on the point where a line from the left end touches f
            touch = self.turning_points(self.chord(lower, touch))[0].minimum(upper)
        middle = (lower + upper) / 2
        tangent = self.peak / (self.rate * middle).cosh() ** 2
        return torch.where((middle > touch) | (lower >= 0), tangent, self.chord(lower, touch))

    def turning_points(self, slope: Tensor) -> Sequence[Tensor]:
        point = (self.peak / slope.abs()).clamp(min=1).sqrt().acosh() / self.rate
        return [point, -point]

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write(type(self).__name__, inputs[0])


class Sigmoid(Tanh):
    peak, rate = 0.25, 0.5

    def forward(self, x: Tensor) -> Tensor:
        return x.sigmoid()


@rule("relu")
def _relu(graph: Builder, self: Traced) -> int:
    return graph.add(Relu(graph.neurons_out), graph.node(self))


@rule("clamp", "clamp_min", "clamp_max")
def _clamp(graph: Builder, self: Any, min: Any = None, max: Any = None) -> int:
    if any(isinstance(limit, Traced) for limit in (min, max)):
        if min is not None and max is not None:
            raise Unsupported("it has two limits, and one depends on the input")
        return _maximum(graph, self, min) if max is None else _minimum(graph, self, max)
    low = graph.tensor(-math.inf if min is None else min)
    high = graph.tensor(math.inf if max is None else max)
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise Unsupported("no number lies between its lower and its upper limit")
    node = graph.node(self.expand(graph.shape))
    if low.numel() == high.numel() == 1:
        return graph.add(Clamp(graph.neurons_out, low.item(), high.item()), node)
    limits = (graph.per_sample(limit.expand(graph.shape)) for limit in (low, high))
    return graph.add(Clamp(graph.neurons_out, *limits), node)


def _extreme(graph: Builder, first: Any, second: Any, sign: int) -> int:
    """The maximum for sign 1, and the minimum for sign -1."""
    if not isinstance(first, Traced):
        first, second = second, first
    if not isinstance(second, Traced):
        return _clamp(graph, first, *(second, None)[::sign])
    lead = graph.add(Relu(graph.neurons_out), weighted_sum(graph, first, sign, second, -sign))
    return add_node(graph, lead, sign, second, 1, graph.shape)


@rule("maximum")
def _maximum(graph: Builder, self: Any, other: Any) -> int:
    return _extreme(graph, self, other, 1)


@rule("minimum")
def _minimum(graph: Builder, self: Any, other: Any) -> int:
    return _extreme(graph, self, other, -1)


@rule("hardsigmoid")
def _hardsigmoid(graph: Builder, self: Traced) -> int:
    factor, bias = (graph.constant(value, graph.shape) for value in (1 / 6, 0.5))
    return graph.add(Scale(factor, bias), _clamp(graph, self, -3, 3))


@rule("abs")
def _abs(graph: Builder, self: Traced) -> int:
    return _leaky_relu(graph, self, -1)


@rule("hardtanh")
def _hardtanh(graph: Builder, self: Traced, min_val: float, max_val: float) -> int:
    return _clamp(graph, self, min_val, max_val)


@rule("leaky_relu")
def _leaky_relu(graph: Builder, self: Any, negative_slope: Any) -> int:
    if isinstance(negative_slope, Traced):
        raise Unsupported("its slope depends on the input")
    return graph.add(LeakyRelu(graph.constant(negative_slope, graph.shape)), graph.node(self))


@rule("_prelu_kernel")
def _prelu(graph: Builder, self: Any, weight: Any) -> int:
    return _leaky_relu(graph, self, weight)


@rule("tanh")
def _tanh(graph: Builder, self: Traced) -> int:
    return graph.add(Tanh(graph.neurons_out), graph.node(self))


@rule("sigmoid")
def _sigmoid(graph: Builder, self: Traced) -> int:
    return graph.add(Sigmoid(graph.neurons_out), graph.node(self))
