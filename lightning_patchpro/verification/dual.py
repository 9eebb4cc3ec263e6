"""Bounds with optimised slopes, on a box whose ReLUs may be split.

**The sound step.** Back-substitution holds a row `a` over a ReLU's output y, and needs a row over
its input z. Any row `b` will do. For each neuron, with its centres cy and cz and z in [l, u],

    a (y - cy)  =  b (z - cz)  +  [a (relu(z) - cy) - b (z - cz)]  <=  b (z - cz) + price.

The bracket is straight on either side of 0, so its maximum, the *price*, lies at l, at u, or at 0
if that is between them. A split only cuts [l, u] at 0. So this one step covers DeepPoly's lines,
any slope of the lower line, and the Lagrange multiplier of a split: each is a choice of b.

Float32 computes relu exactly. Computing the price rounds four times, on terms of at most
`|a| size(y) + |b| size(z)`, and adding up the prices rounds by gamma times their magnitudes. Every
other operator, and each ReLU that is stable on the whole box, keeps the root's relaxation, whose
gap holds for any row and on any part of the box.

**The optimiser** only proposes b, and nothing rests on it. It takes `b = a * slope + multiplier`.
The bound is then the value of a linear network at the box's worst corner, so one forward pass from
there gives the bound and all its gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.backward import SPARE_ULPS, Relaxed
from ..bounds.cost import row_operations
from ..bounds.operators.activations import Relu
from ..bounds.operators.base import Affine
from ..properties.rounding import FLOOR, gamma

OVERHEAD = 2**21
"""The calls for one operator in one pass take about as long as this many multiply-adds."""

Pending = dict[int, Tensor]
"""By node, rows over it: `[rows, neurons]`."""


class Point(NamedTuple):
    """The relaxation that each row uses. All are `[rows or 1, unstable]`, but for `mix`.

    Attributes:
        lower, upper: The ranges of the unstable ReLUs' inputs, cut by the splits.
        side: Positive where a ReLU is split to be on, negative for off, and else 0. Its size is
            the unit of the multiplier.
        slope: Of each lower line, from 0 to 1.
        multiplier: Of each split, from 0 on.
        mix: `[rows, atoms]`: the logarithms of the weights of a clause's atoms.
    """

    lower: Tensor
    upper: Tensor
    side: Tensor
    slope: Tensor
    multiplier: Tensor
    mix: Tensor


class Evaluation(NamedTuple):
    """The linear network at the worst corner. Its values have no allowance for rounding.

    Attributes:
        values: By node, `[rows, neurons]`.
        weights, inputs: `[rows, unstable]`: each unstable ReLU's coefficient a, and its input.
    """

    values: list[Tensor]
    weights: Tensor
    inputs: Tensor


class Unstable(NamedTuple):
    """One ReLU layer's unstable neurons: their places in it, and their `span` among all. The stable
    ones have the root's slope, which `is_on`, and its gap."""

    neurons: Tensor
    span: slice
    is_on: Tensor
    stable_gap: Tensor


class Dual:
    """
    Args:
        relaxed: Of one box, with rounding, as far as it goes.

    Attributes:
        layers: By the node of a ReLU's output.
        work: The multiply-adds that its passes have taken, by count.
    """

    def __init__(self, relaxed: Relaxed) -> None:
        self.relaxed, self.graph, self.work = relaxed, relaxed.graph, 0
        self.layers: dict[int, Unstable] = {}
        ends, count = [relaxed.radius[:, :0].expand(2, 0)], 0
        for node, step in enumerate(relaxed.steps, 1):
            if type(self.graph.operators[node - 1]) is Relu and step.gap is not None:
                given = relaxed.ranges[self.graph.sources[node - 1][0]]
                mean, half, _ = step.shares[0]
                assert mean is not None and half is not None
                is_stable = (((given.lower >= 0) | (given.upper <= 0)) & (half == 0))[0]
                index = (~is_stable).nonzero()[:, 0]
                span = slice(count, count := count + len(index))
                self.layers[node] = Unstable(index, span, mean[0], step.gap[0] * is_stable)
                ends.append(torch.cat([given.lower, given.upper])[:, index])
        self.lower, self.upper = torch.cat(ends, 1)[:, None]
        self.count, self.row_work = count, row_operations(self.graph, len(relaxed.steps))

    def start(self, rows: int, atoms: int = 1) -> Point:
        """DeepPoly's own lines, with no split."""
        zeros = self.lower.new_zeros(rows, self.count)
        slope = zeros + (self.upper > -self.lower)
        return Point(
            self.lower, self.upper, zeros[:1], slope, zeros[:1], zeros.new_zeros(rows, atoms)
        )

    def bound(self, pending: Pending, point: Point) -> Tensor:
        """`[rows]`: at least the rows' rise above their values at the centres, as float32 computes
        the network, at any input whose ReLUs keep to the point's ranges. Infinite on overflow."""
        relaxed, slopes = self.relaxed, _slopes(point)
        spread = prices = relaxed.radius.new_zeros(())
        ulps = gamma(4 + SPARE_ULPS + self.graph.most_readers)

        def through(node: int, rows: Tensor) -> Tensor:
            nonlocal spread, prices
            neurons, span, is_on, stable_gap = self.layers[node]
            given, own = relaxed.ranges[self.graph.sources[node - 1][0]], relaxed.ranges[node]
            a = rows[:, neurons]
            b = self.proposal(a, slopes, point, span)
            low, high = point.lower[:, span], point.upper[:, span]
            ends = torch.stack(torch.broadcast_tensors(low, high, (low * 0).clamp(low, high)))
            rises = a * (ends.relu() - own.centre[:, neurons]) - b * (
                ends - given.centre[:, neurons]
            )
            price = rises.amax(0)
            sizes = a.abs() * own.size[:, neurons] + b.abs() * given.size[:, neurons]
            noise = ulps * sizes + gamma(self.count + len(self.layers)) * price.abs()
            noise = noise + FLOOR * (1 + a.abs() + b.abs())
            spread, prices = spread + rows.abs() @ stable_gap + noise.sum(1), prices + price.sum(1)
            return (rows * is_on).index_copy_(1, neurons, b)

        def note_gap(node: int, absolute: Tensor, _: Tensor) -> None:
            nonlocal spread
            spread = spread + absolute @ relaxed.steps[node - 1].gap[0]  # type: ignore[index]

        rows = self._pulled(pending, through, note_gap, sound=True)
        spread = relaxed.cover((spread + rows.abs() @ relaxed.radius[0])[None])[0]
        total = prices + spread + gamma(2) * (prices.abs() + spread)
        return total.where(total.isfinite(), torch.inf)

    def proposal(
        self, a: Tensor, slopes: tuple[Tensor, Tensor], point: Point, span: slice
    ) -> Tensor:
        """The row b. Any values are sound."""
        slope = torch.where(a > 0, slopes[1][:, span], slopes[0][:, span])
        return torch.addcmul(a * slope, point.side[:, span], point.multiplier[:, span])

    def evaluate(self, pending: Pending, point: Point) -> Evaluation:
        """A pass back to the input, and one forward from its worst corner."""
        relaxed, graph, slopes, last = self.relaxed, self.graph, _slopes(point), max(pending)
        count = len(pending[last])
        weights, inputs = (relaxed.radius.new_zeros(count, self.count) for _ in range(2))
        signs: dict[int, Tensor] = {}

        def through(node: int, rows: Tensor) -> Tensor:
            neurons, span, is_on, _ = self.layers[node]
            weights[:, span] = a = rows.index_select(1, neurons)
            return (rows * is_on).index_copy_(1, neurons, self.proposal(a, slopes, point, span))

        def note_sign(node: int, _: Tensor, rows: Tensor) -> None:
            signs[node] = rows.sign()

        box = relaxed.ranges[0]
        values = [box.upper.where(self._pulled(pending, through, note_sign) > 0, box.lower)]
        is_above = weights > 0
        slope = slopes[1].where(is_above, slopes[0])
        intercept = (slopes[1] * (-point.lower).relu()).where(is_above, 0)
        for node, operator in enumerate(graph.operators[:last], 1):
            given = [values[source] for source in graph.sources[node - 1]]
            if node in self.layers:
                neurons, span, is_on, _ = self.layers[node]
                inputs[:, span] = z = given[0].index_select(1, neurons)
                lines = torch.addcmul(intercept[:, span], slope[:, span], z)
                values.append((given[0] * is_on).index_copy_(1, neurons, lines))
            elif isinstance(operator, Affine):
                values.append(operator(*given))
            else:
                values.append(self._on_its_lines(node, given, signs.get(node, 0.0)))
        self.work += count * self.row_work + OVERHEAD * last
        return Evaluation(values, weights, inputs)

    def _on_its_lines(self, node: int, given: list[Tensor], sign: Tensor | float) -> Tensor:
        """An operator that keeps its relaxation: on the upper line for a positive coefficient."""
        step, sources = self.relaxed.steps[node - 1], self.graph.sources[node - 1]
        assert step.gap is not None
        value = step.output.centre + sign * step.gap
        for one, source, (mean, half, members) in zip(given, sources, step.shares):
            one = one - self.relaxed.ranges[source].centre
            one = one if members is None else one.index_select(1, members.flatten())
            assert mean is not None
            value = value + one * (
                mean.flatten(1) + (0 if half is None else sign * half.flatten(1))
            )
        return value

    def _pulled(
        self,
        pending: Pending,
        through: Callable[[int, Tensor], Tensor],
        note: Callable[[int, Tensor, Tensor], None],
        *,
        sound: bool = False,
    ) -> Tensor:
        """The rows over the input. `through` takes them through a layer of ReLUs. `note` sees them,
        and their magnitudes, at each other gap; unless `sound`, not at those of mere rounding."""
        pending = dict(pending)
        count, last = len(pending[max(pending)]), max(pending)
        while node := max(pending):
            rows, step, absolute = pending.pop(node), self.relaxed.steps[node - 1], None
            if node in self.layers:
                pulled = [through(node, rows)]
            else:
                is_affine = isinstance(self.graph.operators[node - 1], Affine)
                if step.gap is not None and (sound or not is_affine):
                    note(node, absolute := rows.abs(), rows)
                    absolute = absolute[None]
                pulled = [one[0] for one in step.pull(rows[None], absolute, slice(None))]
            for source, one in zip(self.graph.sources[node - 1], pulled):
                pending[source] = pending[source] + one if source in pending else one
        self.work += count * self.row_work + OVERHEAD * last
        return pending[0]


def _slopes(point: Point) -> tuple[Tensor, Tensor]:
    """Of the lower and the upper lines. Where a range keeps to one side of 0, they are the same."""
    depth, height = (-point.lower).relu(), point.upper.relu()
    chord = height / (height + depth).clamp(min=FLOOR)
    return point.slope.where((depth > 0) & (height > 0), chord), chord
