"""Average, max and global pooling, and sums and means over axes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ...properties.rounding import FLOOR, gamma
from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .base import OnnxWriter, Operator, Range, Relaxation
from .selection import WindowSum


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

        def pull(rows: Tensor, absolute: Tensor | None, boxes: slice) -> Sequence[Tensor]:
            assert absolute is not None
            shares = rows * mean[boxes] + absolute * half[boxes]
            pulled = rows.new_zeros(*rows.shape[:2], source.lower.shape[1])
            return [pulled.scatter_add_(2, leader[boxes, None].expand_as(shares), shares)]

        return Relaxation(Range(lower, upper.maximum(rival), (high + centre) / 2), gap, pull)

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("ReduceMax", write("Gather", inputs[0], self.index, axis=1), [2], keepdims=0)


AxisPool = Callable[[Tensor], Tensor]
"""Pools the last axis of `[size, 1, size]`."""


def _windows(graph: Builder, x: Traced, pools: dict[int, AxisPool]) -> tuple[int, Tensor, Tensor]:
    """The node of `x`, and index and weight `[outputs, window]` of a pool over some of its axes.

    Pools act on each axis apart. Pooling the identity matrix shows PyTorch's own windows and
    divisors, whatever the padding, dilation or `ceil_mode`. Short windows repeat a member.
    """
    if 0 in pools:
        raise Unsupported("it reduces over the batch")
    node = graph.node(x, axes=1)
    index, weight = x.ids.new_zeros(1, 1), graph.tensor([[1.0]])
    for axis, size in enumerate((x.shape[0] // graph.batch, *x.shape[1:])):
        members, shares = torch.arange(size, device=index.device)[:, None], weight.new_ones(size, 1)
        if axis in pools:
            identity = torch.eye(size, dtype=weight.dtype, device=weight.device)
            matrix = pools[axis](identity[:, None])[:, 0].t()
            if not (matrix.isfinite().all() and (matrix > 0).any(1).all()):
                raise Unsupported("one of its windows holds only padding")
            shares, members = matrix.topk(int((matrix > 0).sum(1).max()))
            members = torch.where(shares > 0, members, members[:, :1])
        index = (index[:, None, :, None] * size + members[:, None]).flatten(0, 1).flatten(1)
        weight = (weight[:, None, :, None] * shares[:, None]).flatten(0, 1).flatten(1)
    return node, index, weight


def _weighted_sum(graph: Builder, x: Traced, pools: dict[int, AxisPool]) -> int:
    node, index, weight = _windows(graph, x, pools)
    return graph.add(WindowSum(graph.neurons(node), index, weight, None), node)


def _per_axis(
    x: Traced, pool: Callable[..., Tensor], *options: Any, **shared: Any
) -> dict[int, AxisPool]:
    def along(axis: int) -> AxisPool:
        return lambda eye: pool(eye, *(option[axis % len(option)] for option in options), **shared)

    return {x.ndim - 2 + axis: along(axis) for axis in range(2)}


def _over(x: Traced, dim: list[int] | None, reduce: Callable[..., Tensor]) -> dict[int, AxisPool]:
    return {
        axis % x.ndim: lambda eye: reduce(eye, -1, keepdim=True) for axis in dim or range(x.ndim)
    }


@rule("avg_pool2d")
def _average_pool(
    graph: Builder,
    self: Traced,
    kernel_size: list[int],
    stride: list[int],
    padding: list[int],
    ceil_mode: bool,
    count_include_pad: bool,
    divisor_override: int | None,
) -> int:
    options = (kernel_size, stride or kernel_size, padding)
    pools = _per_axis(
        self, F.avg_pool1d, *options, ceil_mode=ceil_mode, count_include_pad=count_include_pad
    )
    node, index, weight = _windows(graph, self, pools)
    if divisor_override is not None:
        weight = weight.sign() / divisor_override
    return graph.add(WindowSum(graph.neurons(node), index, weight, None), node)


@rule("_adaptive_avg_pool2d")
def _adaptive_average_pool(graph: Builder, self: Traced, output_size: list[int]) -> int:
    return _weighted_sum(graph, self, _per_axis(self, F.adaptive_avg_pool1d, output_size))


@rule("mean")
def _mean(graph: Builder, self: Traced, dim: list[int] | None = None) -> int:
    return _weighted_sum(graph, self, _over(self, dim, torch.mean))


@rule("sum")
def _sum(graph: Builder, self: Traced, dim: list[int] | None = None) -> int:
    return _weighted_sum(graph, self, _over(self, dim, torch.sum))


def _maximum(graph: Builder, x: Traced, pools: dict[int, AxisPool]) -> int:
    node, index, _ = _windows(graph, x, pools)
    return graph.add(MaxPool(index), node)


@rule("max_pool2d_with_indices")
def _max_pool(
    graph: Builder,
    self: Traced,
    kernel_size: list[int],
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    ceil_mode: bool,
) -> int:
    options = (kernel_size, stride or kernel_size, padding, dilation)
    return _maximum(graph, self, _per_axis(self, F.max_pool1d, *options, ceil_mode=ceil_mode))


@rule("adaptive_max_pool2d")
def _adaptive_max_pool(graph: Builder, self: Traced, output_size: list[int]) -> int:
    return _maximum(graph, self, _per_axis(self, F.adaptive_max_pool1d, output_size))


@rule("amax")
def _amax(graph: Builder, self: Traced, dim: list[int]) -> int:
    return _maximum(graph, self, _over(self, dim, torch.amax))
