"""Average, max and global pooling, and sums and means over axes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...properties.rounding import FLOOR, gamma
from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .base import Boxes, Handover, OnnxWriter, Operator, Range, Relaxation
from .selection import WindowSum

SHORT_AXIS = 2048
"""Up to this length, a window lists its members in the order that saved repairs were proved with.
The order breaks ties in a max pool, and so moves its bounds."""


class MaxPool(Operator):
    """Output k is `max(x[index[k]])`, for `index [outputs, window]`.

    The *leader* of a window is the neuron with the highest lower bound. The maximum is at least
    the leader, and at most the chord of `max(leader, highest rival)` over the leader's interval.
    """

    index: Tensor

    def __init__(self, index: Tensor) -> None:
        super().__init__(len(index))
        self.keep(index=index)

    def forward(self, x: Tensor) -> Tensor:
        return x[:, self.index].amax(-1)

    def unsettled(self, source: Range) -> Tensor:
        return source.upper > source.lower

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        (source,) = sources
        lower, position = source.lower[:, self.index].max(-1)
        leader = self.index.t().gather(0, position)  # [boxes, outputs]
        upper, centre = source.upper.gather(1, leader), source.centre.gather(1, leader)
        rivals = torch.where(
            self.index == leader[..., None], lower[..., None], source.upper[:, self.index]
        )
        rival = rivals.amax(-1).maximum(lower)
        slope = (upper - rival).relu() / torch.where(upper > lower, upper - lower, 1)
        high = rival + slope * (centre - lower)
        gap = ((high - centre) / 2).clamp(min=0)
        if spare is not None:
            size = source.size.gather(1, leader) + rival.detach().abs()
            gap = gap + (4 * gamma(self.index.shape[1] + spare) * size + FLOOR)
        mean, half = ((slope + 1) / 2)[:, None], ((slope - 1) / 2)[:, None]

        def pull(rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
            assert absolute is not None
            shares = rows * mean[boxes] + absolute * half[boxes]
            pulled = rows.new_zeros(*rows.shape[:2], source.lower.shape[1])
            return [pulled.scatter_add_(2, leader[boxes, None].expand_as(shares), shares)]

        output = Range(lower, upper.maximum(rival), (high + centre) / 2)
        return Relaxation(output, gap, pull, [Handover(mean, half, leader[:, None])])

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("ReduceMax", write("Gather", inputs[0], self.index, axis=1), [2], keepdims=0)


AxisPool = Callable[[int, int], tuple[Tensor, Tensor]]
"""From the sizes of an axis before and after, the members of its windows and what each is
divided by, both `[after, window]`. The divisor is 0 for a member that is not there."""


def _sliding(kernel: int, stride: int, pad: int, dilation: int, count_pad: bool) -> AxisPool:
    def pool(before: int, after: int) -> tuple[Tensor, Tensor]:
        members = torch.arange(after)[:, None] * stride - pad + torch.arange(kernel) * dilation
        inside = (members >= 0) & (members < before)
        counted = members < before + pad if count_pad else inside
        return members, inside * counted.sum(1, keepdim=True)

    return pool


def _adaptive(before: int, after: int) -> tuple[Tensor, Tensor]:
    steps = torch.arange(after)[:, None]
    first, end = steps * before // after, -(-(steps + 1) * before // after)
    members = first + torch.arange(int((end - first).max()))
    return members, (members < end) * (end - first)


def _windows(
    graph: Builder, x: Traced, pools: dict[int, AxisPool], kept: bool = True
) -> tuple[int, Tensor, Tensor]:
    """The node of `x`, and index and weight `[outputs, window]` of an average over some axes.

    Pools act on each axis apart. Short windows repeat a member, with weight 0. Unless the axes are
    `kept`, each is pooled into one value.
    """
    node = graph.node(x, axes=1)
    if 0 in pools:
        raise Unsupported("it reduces over the batch")
    index, weight = x.ids.new_zeros(1, 1), graph.tensor([[1.0]])
    for axis, size in enumerate((x.shape[0] // graph.batch, *x.shape[1:])):
        members, counts = torch.arange(size)[:, None], torch.ones(size, 1, dtype=torch.long)
        if axis in pools:
            members, counts = _present(*pools[axis](size, graph.shape[axis] if kept else 1), size)
        members = members.to(index)
        shares = graph.tensor(counts > 0) / counts.clamp(min=1).to(index)
        index = (index[:, None, :, None] * size + members[:, None]).flatten(0, 1).flatten(1)
        weight = (weight[:, None, :, None] * shares[:, None]).flatten(0, 1).flatten(1)
    return node, index, weight


def _present(members: Tensor, counts: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The windows, with a real member in the place of each that is not there."""
    if not counts.any(1).all():
        raise Unsupported("one of its windows holds only padding")
    if size <= SHORT_AXIS:
        table = counts.new_zeros(len(counts), size).scatter_add_(
            1, members.clamp(0, size - 1), counts
        )
        counts, members = table.topk(int((counts > 0).sum(1).max()))
    return members.where(counts > 0, members.gather(1, counts.argmax(1, keepdim=True))), counts


def _average(
    graph: Builder, node: int, index: Tensor, weight: Tensor, divisor: int | None = None
) -> int:
    weight = weight if divisor is None else weight.sign() / divisor
    return graph.add(WindowSum(graph.neurons(node), index, weight, None), node)


def _maximum(graph: Builder, node: int, index: Tensor, _: Tensor) -> int:
    return graph.add(MaxPool(index), node)


def _planar(x: Traced, *options: list[int], count_pad: bool = False) -> dict[int, AxisPool]:
    """Sliding windows on the last two axes, from kernel, stride, padding and dilation."""
    pools = {}
    for axis in range(2):
        kernel, stride, pad, dilation = (option[axis % len(option)] for option in options)
        pools[x.ndim - 2 + axis] = _sliding(kernel, stride, pad, dilation, count_pad)
    return pools


def _over(x: Traced, dim: list[int] | None) -> dict[int, AxisPool]:
    return {axis % x.ndim: _adaptive for axis in dim or range(x.ndim)}


@rule("avg_pool2d")
def _average_pool(
    graph: Builder,
    self: Traced,
    kernel_size: list[int],
    stride: list[int],
    padding: list[int],
    count_include_pad: bool,
    divisor_override: int | None,
) -> int:
    options = (kernel_size, stride or kernel_size, padding, [1])
    pools = _planar(self, *options, count_pad=count_include_pad)
    return _average(graph, *_windows(graph, self, pools), divisor_override)


@rule("_adaptive_avg_pool2d")
def _adaptive_average_pool(graph: Builder, self: Traced) -> int:
    return _average(graph, *_windows(graph, self, _over(self, [-2, -1])))


@rule("mean")
def _mean(graph: Builder, self: Traced, dim: list[int] | None = None) -> int:
    return _average(graph, *_windows(graph, self, _over(self, dim), kept=False))


@rule("sum")
def _sum(graph: Builder, self: Traced, dim: list[int] | None = None) -> int:
    return _average(graph, *_windows(graph, self, _over(self, dim), kept=False), divisor=1)


@rule("max_pool2d_with_indices", "max_pool2d")  # the second is whole on MPS
def _max_pool(
    graph: Builder,
    self: Traced,
    kernel_size: list[int],
    stride: list[int],
    padding: list[int],
    dilation: list[int],
) -> int:
    pools = _planar(self, kernel_size, stride or kernel_size, padding, dilation)
    return _maximum(graph, *_windows(graph, self, pools))


@rule("adaptive_max_pool2d")
def _adaptive_max_pool(graph: Builder, self: Traced) -> int:
    return _maximum(graph, *_windows(graph, self, _over(self, [-2, -1])))


@rule("amax")
def _amax(graph: Builder, self: Traced, dim: list[int]) -> int:
    return _maximum(graph, *_windows(graph, self, _over(self, dim), kept=False))
