"""DeepPoly's back-substitution over a `Graph`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..properties.rounding import FLOOR, UNIT, gamma
from .frames import Route, plan
from .graph import Graph
from .operators.base import Affine, Boxes, Range, Relaxation
from .operators.convolution import Convolution
from .windows import Windows, groups

MEMORY = 2**28
"""The default budget, in bytes, for what is held about one chunk of boxes."""

CACHE = 2**22
"""On a CPU, rows are pulled back in blocks of at most this many bytes, which stay in the cache."""

ROW_STEP = 8
"""Row counts are rounded up to this, so that few distinct kernels are compiled."""

WINDOW_BLOCK = 256
"""If memory allows, windows are pulled back for at least this many neurons at a time."""

SPARE_ULPS = 8
"""Allowed to each operator beyond its own sums: for reciprocals, fused constants and the like."""


@dataclass(frozen=True)
class LinearBound:
    """`C @ f(x) <= coefficients @ (x - centre) + offset` on each box, with `centre_and_radius`."""

    coefficients: Tensor  # [boxes, rows, inputs]
    offset: Tensor  # [boxes, rows]
    size: Tensor  # [boxes, outputs]: at least |f(x)|


def centre_and_radius(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """A point of each box, and at least its distance to the faces."""
    centre = lower / 2 + upper / 2
    return centre, (upper - centre).maximum(centre - lower) * (1 + 4 * UNIT)


def weigh(rows: Tensor, values: Tensor) -> Tensor:
    """`[boxes, rows, neurons] @ [boxes, neurons]`. This order of operands is the fast one."""
    return (values[:, None] @ rows.mT)[:, 0]


def chunks(graph: Graph, boxes: int, rows: int, memory: int) -> Iterator[slice]:
    """Runs of boxes whose relaxations and final rows fit in `memory` bytes."""
    per_box = 4 * (16 * sum(graph.sizes) + 2 * rows * (graph.sizes[0] + graph.sizes[-1]))
    step = max(1, memory // per_box)
    step -= step % 16 if step > 16 else 0
    return (slice(start, start + step) for start in range(0, boxes, step))


class Relaxed:
    """A graph's relaxations on a batch of boxes.

    With `rounding`, every bound holds for the network as float32 computes it, in any order of
    summation, and in spite of the rounding in here.
    """

    def __init__(
        self, graph: Graph, lower: Tensor, upper: Tensor, rounding: bool, memory: int
    ) -> None:
        self.graph, self.rounding, self.memory = graph, rounding, memory
        self.block = min(memory, CACHE) if lower.is_cpu else memory
        if lower.is_cpu:
            # Once glibc has freed a block this large, it keeps the smaller ones for reuse. Else it
            # may hand each back to the system, and page faults take a third of the time.
            torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")
        centre, self.radius = centre_and_radius(lower, upper)
        self.ranges = [Range(lower, upper, centre)]
        self.steps: list[Relaxation] = []

    def extend(self, tighter: Callable[[int, Tensor], Range] | None = None) -> None:
        """Relax the next operator, after tightening the bounds that it depends on.

        Args:
            tighter: From a node and its unsettled neurons, a range that is tighter still.
        """
        graph = self.graph
        operator, sources = graph.operators[len(self.steps)], graph.sources[len(self.steps)]
        for source in sources:
            for tighten in () if graph.interval_suffices[source] else (self._tighten, tighter):
                unsettled = operator.unsettled(self.ranges[source]) if tighten else None
                if tighten and unsettled is not None and unsettled.any():
                    self.ranges[source] = tighten(source, unsettled)
        # Rows that reach a node from several readers are added up, which rounds once per reader.
        spare = SPARE_ULPS + graph.most_readers if self.rounding else None
        self.steps.append(operator.relax([self.ranges[source] for source in sources], spare))
        self.ranges.append(self.steps[-1].output)

    def bound(self, matrix: Tensor) -> LinearBound:
        """The linear upper bound of `matrix [boxes, rows, outputs] @ output`."""
        node, output = len(self.steps), self.ranges[-1]
        per_box = 4 * matrix.shape[1] * max(self.graph.sizes)
        parts = [
            self._substitute({node: rows}, boxes)
            for boxes in _slices(len(matrix), self.block // per_box)
            for rows in [matrix[boxes]]
        ]
        coefficients, spread = (torch.cat(part) for part in zip(*parts))
        offset = weigh(matrix, output.centre) + self.cover(spread)
        if self.rounding:
            offset = offset + gamma(matrix.shape[2] + 4) * weigh(matrix.abs(), output.size)
        return LinearBound(coefficients, offset, output.size)

    def bound_sparse(self, index: Tensor, weight: Tensor) -> LinearBound | None:
        """The same for rows that each name few outputs, `[boxes, rows, terms]`, at a cost that
        does not grow with the number of outputs. None unless the last operator's rows can be
        looked up. The sum over a row's terms is the pull through it, less its zeros."""
        graph, output, gap = self.graph, self.ranges[-1], self.steps[-1].gap if self.steps else None
        last, flat = graph.operators[-1] if self.steps else None, index.flatten(1)
        looked_up = last.matrix_rows(flat) if isinstance(last, Affine) else None
        if looked_up is None:
            return None

        def total(values: Tensor, factors: Tensor) -> Tensor:
            return (values.gather(1, flat).view_as(weight) * factors).sum(2)

        rows = (looked_up.unflatten(1, index.shape[1:]) * weight[..., None]).sum(2)
        coefficients, spread = self._substitute({graph.sources[-1][0]: rows}, slice(None))
        spread = spread if gap is None else spread + total(gap, weight.abs())
        offset = total(output.centre, weight) + self.cover(spread)
        if self.rounding:
            offset = offset + gamma(index.shape[2] + 4) * total(output.size, weight.abs())
        return LinearBound(coefficients, offset, output.size)

    def cover(self, spread: Tensor) -> Tensor:
        """Widen `[boxes, rows]` sums of non-negative terms by their own rounding and underflow.

        Any range that is infinite or NaN makes the result so, even behind a zero weight.
        """
        if not self.rounding:
            return spread
        sizes = sum(known.size.sum(1, keepdim=True) for known in self.ranges)
        terms = max(self.graph.sizes) + len(self.graph.sizes) + SPARE_ULPS
        return spread * (1 + gamma(terms)) + FLOOR * (1 + sizes)

    def _tighten(self, node: int, unsettled: Tensor) -> Range:
        """The node's range, with back-substituted bounds for the unsettled neurons."""
        known, route = self.ranges[node], plan(self.graph, node)
        convolving = {
            k for k in route.reads if isinstance(self.graph.operators[k - 1], Convolution)
        }
        if convolving and all(self.steps[k - 1].shares for k in route.reads.keys() - convolving):
            reach = self._reach_by_windows(route, unsettled)
        else:
            reach = self._reach_by_rows(node, unsettled)
        reach = self.cover(reach.flatten(1)).view_as(reach)
        if self.rounding:
            reach = reach + 2 * UNIT * known.centre.detach().abs()[:, None]
        return Range(
            torch.where(unsettled, known.centre - reach[:, 1], known.lower),
            torch.where(unsettled, known.centre + reach[:, 0], known.upper),
            known.centre,
        )

    def _reach_by_windows(self, route: Route, wanted: Tensor) -> Tensor:
        """As `_reach_by_rows`, with each row cut down to its neuron's receptive field."""
        windows = Windows(self.graph, route, self.steps, self.radius)
        sizes = [math.prod(frame.shape) for frame in route.frames.values()]
        sizes.append(max((self.graph.sizes[node] for node in route.whole), default=0))
        least = min(WINDOW_BLOCK, self.memory // (32 * sum(sizes)))
        most = max(least, self.block // (16 * max(sizes)))
        reach = self.radius.new_zeros(*wanted.shape, 2)
        for boxes, neurons in groups(wanted, next(iter(route.frames.values())).image, most):
            spread, whole = windows.substitute(boxes, neurons)
            if whole:
                spread = spread + self._highest(whole, boxes)
            reach[boxes[:, None], neurons.t()] = spread.unflatten(1, (2, -1)).mT
        return reach.mT.contiguous()

    def _reach_by_rows(self, node: int, wanted: Tensor) -> Tensor:
        """`[boxes, 2, neurons]`: how far the wanted ones can go above and below their centres."""
        counts = wanted.sum(1).tolist()
        order = (~wanted).byte().argsort(dim=1, stable=True)
        most = max(
            ROW_STEP, self.block // (8 * max(self.graph.sizes[:node])) // ROW_STEP * ROW_STEP
        )
        reach = self.radius.new_zeros(len(counts), 2, order.shape[1])  # in `order`
        for boxes in _slices(len(counts), most // max(counts)):
            count = -(-max(counts[boxes]) // ROW_STEP) * ROW_STEP
            for rows in _slices(count, most):
                reach[boxes, :, rows] = self._reach(node, order[boxes, rows], boxes)
        return torch.empty_like(reach).scatter(2, order[:, None].expand_as(reach), reach)

    def _reach(self, node: int, neurons: Tensor, boxes: slice) -> Tensor:
        """The same for one block of `neurons [boxes, rows]`."""
        operator, gap = self.graph.operators[node - 1], self.steps[node - 1].gap
        rows = operator.matrix_rows(neurons) if isinstance(operator, Affine) else None
        own: Tensor | float = 0.0
        if rows is None:
            rows = self.radius.new_zeros(*neurons.shape, operator.neurons)
            rows.scatter_(2, neurons[..., None], 1)
        else:
            node = self.graph.sources[node - 1][0]
            own = 0.0 if gap is None else gap[boxes].gather(1, neurons)[:, None]
        highest = self._highest({node: torch.cat([rows, -rows], 1)}, boxes)
        return highest.view(len(neurons), 2, -1) + own

    def _highest(self, pending: dict[int, Tensor], boxes: Boxes) -> Tensor:
        """How far the rows can rise above their values at the centres. It uses the rows up."""
        coefficients, spread = self._substitute(pending, boxes)
        absolute = coefficients.abs() if torch.is_grad_enabled() else coefficients.abs_()
        return spread + weigh(absolute, self.radius[boxes])

    def _substitute(self, pending: dict[int, Tensor], boxes: Boxes) -> tuple[Tensor, Tensor]:
        """Pull rows back to the input. Returns them, and the sum of the gaps that they met."""
        spread = self.radius.new_zeros(next(iter(pending.values())).shape[:2])
        while node := max(pending):
            rows, step, absolute = pending.pop(node), self.steps[node - 1], None
            if step.gap is not None:
                absolute = rows.abs()
                spread = spread + weigh(absolute, step.gap[boxes])
            for source, pulled in zip(
                self.graph.sources[node - 1], step.pull(rows, absolute, boxes)
            ):
                pending[source] = pending[source] + pulled if source in pending else pulled
        return pending[0], spread


def relax(
    graph: Graph,
    lower: Tensor,
    upper: Tensor,
    *,
    rounding: bool,
    memory: int = MEMORY,
    start: Relaxed | None = None,
) -> Relaxed:
    """Relax the whole graph on boxes `[boxes, inputs]`.

    Args:
        start: The first operators, which are the same in its graph, relaxed on the same boxes.
    """
    relaxed = Relaxed(graph, lower, upper, rounding, memory)
    if start is not None:
        relaxed.ranges, relaxed.steps = list(start.ranges), list(start.steps)
    for _ in graph.operators[len(relaxed.steps) :]:
        relaxed.extend()
    return relaxed


def _slices(count: int, step: int) -> list[slice]:
    step = max(1, step)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
