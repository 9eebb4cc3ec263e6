"""Curved activations. Each gives its derivative, and the points at which that equals a slope."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .activations import Activation
from .base import OnnxWriter, Range


class Curve(Activation):
    """A function whose lines are those that enclose the least area."""

    error = 2.0**-18
    convex: ClassVar[bool] = False

    def derivative(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.error * (1 + upper.maximum(-lower))

    def unsettled(self, source: Range) -> Tensor:
        return source.upper > source.lower

    @torch.no_grad()
    def slopes(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        if self.convex:
            return self.derivative((lower + upper) / 2), self.chord(lower, upper)
        return self._best_slope(lower, upper, -1), self._best_slope(lower, upper, 1)

    def _best_slope(self, lower: Tensor, upper: Tensor, side: int) -> Tensor:
        """The slope of the line, above f or below it, that is nearest to f at the middle.

        That line is the tangent there, or it touches f on both sides of the middle. Each round
        takes the chord of two points, and moves one to where a line of that slope touches f.
        """
        middle, left, right = (lower + upper) / 2, lower, upper

        def touch(slope: Tensor) -> tuple[Tensor, Tensor]:
            points, heights = self._candidates(lower, upper, slope)
            height, which = (side * heights).max(0)
            return points.gather(0, which[None])[0], height + side * slope * middle

        best = self.derivative(middle)
        _, least = touch(best)
        for _ in range(4):
            slope = self.chord(left, right)
            point, height = touch(slope)
            best, least = slope.where(height < least, best), height.minimum(least)
            left, right = point.where(point < middle, left), point.where(point >= middle, right)
        return best

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write(type(self).__name__, inputs[0])


class Exp(Curve):
    convex = True

    def forward(self, x: Tensor) -> Tensor:
        return x.exp()

    def derivative(self, x: Tensor) -> Tensor:
        return x.exp()

    def turning_points(self, slope: Tensor) -> Sequence[Tensor]:
        return [slope.clamp(min=0).log()]

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.error * upper.exp()


class Square(Curve):
    error = 2.0**-22
    convex = True

    def forward(self, x: Tensor) -> Tensor:
        return x * x

    def derivative(self, x: Tensor) -> Tensor:
        return 2 * x

    def turning_points(self, slope: Tensor) -> Sequence[Tensor]:
        return [slope / 2]

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.error * upper.maximum(-lower) ** 2

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Mul", inputs[0], inputs[0])


class Softplus(Curve):
    convex = True

    def __init__(self, neurons: int, beta: float) -> None:
        super().__init__(neurons)
        self.beta = float(beta)

    def forward(self, x: Tensor) -> Tensor:
        return F.softplus(x, self.beta)

    def derivative(self, x: Tensor) -> Tensor:
        return (self.beta * x).sigmoid()

    def turning_points(self, slope: Tensor) -> Sequence[Tensor]:
        return [slope.clamp(0, 1).logit() / self.beta]

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        reach = upper.maximum(-lower)
        return self.error * (1 + 2 * self.beta * reach) / self.beta  # infinite if beta * x can be

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Div", write("Softplus", write("Mul", inputs[0], self.beta)), self.beta)


class Elu(Curve):
    """`scale * x` above zero, and `depth * (exp(rate * x) - 1)` below: ELU, SELU and CELU."""

    def __init__(self, neurons: int, scale: float, depth: float, rate: float) -> None:
        super().__init__(neurons)
        self.scale, self.depth, self.rate = float(scale), float(depth), float(rate)

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * x.relu() + self.depth * (self.rate * x.clamp(max=0)).expm1()

    def derivative(self, x: Tensor) -> Tensor:
        return torch.where(x > 0, self.scale, self.depth * self.rate * (self.rate * x).exp())

    def turning_points(self, slope: Tensor) -> Sequence[Tensor | float]:
        return [0.0, (slope / (self.depth * self.rate)).log().nan_to_num() / self.rate]

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.error * (abs(self.depth) + abs(self.scale) * upper.relu())

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        (x,) = inputs
        below = write("Elu", write("Mul", write("Min", x, 0.0), self.rate))
        above = write("Mul", write("Relu", x), self.scale)
        return write("Add", above, write("Mul", below, self.depth))


class HardSwish(Curve):
    def forward(self, x: Tensor) -> Tensor:
        return F.hardswish(x)

    def derivative(self, x: Tensor) -> Tensor:
        return torch.where(x.abs() < 3, x / 3 + 0.5, x > 0)

    def unsettled(self, source: Range) -> Tensor:
        return (source.lower < 3) & (source.upper > -3) & (source.upper > source.lower)

    def turning_points(self, slope: Tensor) -> Sequence[Tensor | float]:
        return [-3.0, 3.0, 3 * slope - 1.5]


class Erf(Curve):
    PEAK = 2 / math.sqrt(math.pi)

    def forward(self, x: Tensor) -> Tensor:
        return x.erf()

    def derivative(self, x: Tensor) -> Tensor:
        return self.PEAK * (-x * x).exp()

    def turning_points(self, slope: Tensor) -> Sequence[Tensor]:
        point = (self.PEAK / slope.abs()).log().relu().sqrt()
        return [point, -point]

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return torch.full_like(lower, self.error)


class Gated(Curve):
    """x times an S-shaped gate: convex between `-bend` and `bend`, and concave outside.

    The turning points have no closed form. The derivative is monotonic on each of the three
    pieces, so they are looked up in a table of it.
    """

    STEP = 2.0**-9
    bend: ClassVar[float]
    reach: ClassVar[float]
    """Beyond this, f is within 1e-7 of a straight line."""

    @cached_property
    def _tables(self) -> list[tuple[float, int, Tensor]]:
        """For each piece: its start, the sign that makes the derivative rise, and that table."""
        tables = []
        pieces = pairwise([-self.reach, -self.bend, self.bend, self.reach])
        for (start, end), sign in zip(pieces, (-1, 1, -1)):
            steps = torch.arange(round((end - start) / self.STEP) + 1, device="cpu").float()
            tables.append((start, sign, sign * self.derivative(start + self.STEP * steps)))
        return tables

    def turning_points(self, slope: Tensor) -> Sequence[Tensor]:
        points = []
        for start, sign, table in self._tables:
            cell = torch.bucketize(sign * slope.contiguous(), table.to(slope))
            points.append(start + self.STEP * (cell.to(slope) - 0.5))
        return points

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        # With |f''| < 1, half a step off a turning point misses its height by under 2**-21. An
        # error of 2**-20 in the table adds that much per unit of x. Half as much again covers both.
        return 1.5 * super().inaccuracy(lower, upper)


class Gelu(Gated):
    bend, reach = math.sqrt(2), 7.0

    def forward(self, x: Tensor) -> Tensor:
        return F.gelu(x)

    def derivative(self, x: Tensor) -> Tensor:
        return (1 + (x / math.sqrt(2)).erf()) / 2 + x * (-x * x / 2).exp() / math.sqrt(math.tau)

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        gate = write("Add", write("Erf", write("Div", inputs[0], math.sqrt(2))), 1.0)
        return write("Mul", write("Mul", inputs[0], 0.5), gate)


class TanhGelu(Gated):
    """`x * sigmoid(x * (LINEAR + CUBIC * x**2))`, which is GELU's tanh form."""

    LINEAR = math.sqrt(8 / math.pi)
    CUBIC = 0.044715 * LINEAR
    bend, reach = 1.4185, 7.0

    def forward(self, x: Tensor) -> Tensor:
        return F.gelu(x, approximate="tanh")

    def derivative(self, x: Tensor) -> Tensor:
        x = x.clamp(-self.reach, self.reach)
        inner = x * (self.LINEAR + self.CUBIC * x * x)
        return inner.sigmoid() * (1 + (-inner).sigmoid() * (inner + 2 * self.CUBIC * x**3))

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        (x,) = inputs
        rate = write("Add", write("Mul", write("Mul", x, x), self.CUBIC), self.LINEAR)
        return write("Mul", x, write("Sigmoid", write("Mul", x, rate)))


class Silu(Gated):
    bend, reach = 2.39936, 20.0

    def forward(self, x: Tensor) -> Tensor:
        return F.silu(x)

    def derivative(self, x: Tensor) -> Tensor:
        return x.sigmoid() * (1 + x * (-x).sigmoid())

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Mul", inputs[0], write("Sigmoid", inputs[0]))


class Sin(Curve):
    phase = 0.0
    """f is `sin(x + phase)`."""

    def forward(self, x: Tensor) -> Tensor:
        return x.sin()

    def derivative(self, x: Tensor) -> Tensor:
        return x.cos()

    def _candidates(self, lower: Tensor, upper: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The ends, and the first and the last crest and trough: those between lie on a line."""
        points, values = [lower, upper], [self.forward(lower), self.forward(upper)]
        angle = slope.clamp(-1, 1).acos()
        for turn in (angle, -angle):
            start = turn - self.phase
            first = ((lower.detach() - start) / math.tau).ceil()
            last = ((upper.detach() - start) / math.tau).floor()
            for period in (first, last):
                points.append((start + period * math.tau).where(first <= last, lower))
                values.append(turn.sin().where(first <= last, values[0]))
        return torch.stack(points), torch.stack(values) - slope * torch.stack(points)

    def inaccuracy(self, lower: Tensor, upper: Tensor) -> Tensor:
        # A crest within a few ulps of an end may be missed. The part that grows with x covers that.
        return super().inaccuracy(lower, upper).clamp(max=2)


class Cos(Sin):
    phase = math.pi / 2

    def forward(self, x: Tensor) -> Tensor:
        return x.cos()

    def derivative(self, x: Tensor) -> Tensor:
        return -x.sin()


def _register(kernel: str, curve: type[Curve]) -> None:
    @rule(kernel)
    def lower(graph: Builder, self: Traced) -> int:
        return graph.add(curve(graph.neurons_out), graph.node(self))


for _curve in (Exp, HardSwish, Erf, Silu, Sin, Cos):
    _register(_curve.__name__.lower(), _curve)


@rule("gelu")
def _gelu(graph: Builder, self: Traced, approximate: str) -> int:
    curve = TanhGelu if approximate == "tanh" else Gelu
    return graph.add(curve(graph.neurons_out), graph.node(self))


@rule("softplus")
def _softplus(graph: Builder, self: Traced, beta: float, threshold: float) -> int:
    if not (0 < beta < math.inf and threshold >= 15):  # its jump there is then under 2**-21
        raise Unsupported("it needs a positive beta, and a threshold of at least 15")
    return graph.add(Softplus(graph.neurons_out, beta), graph.node(self))


@rule("elu")
def _elu(graph: Builder, self: Traced, alpha: Any, scale: Any, input_scale: Any) -> int:
    if not graph.finite([alpha, scale, input_scale])[2] > 0:
        raise Unsupported("its exponential grows below zero")
    return graph.add(Elu(graph.neurons_out, scale, alpha * scale, input_scale), graph.node(self))


@rule("celu")
def _celu(graph: Builder, self: Traced, alpha: float) -> int:
    return _elu(graph, self, alpha, 1, 1 / alpha)
