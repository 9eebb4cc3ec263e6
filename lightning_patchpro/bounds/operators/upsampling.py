"""Nearest and linear resampling, on one to three axes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...properties.rounding import gamma
from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .base import Range
from .selection import WindowSum


class Interpolation(WindowSum):
    """Linear interpolation along one axis of `length` values, from the three nearest of them."""

    def __init__(self, inputs: int, index: Tensor, weight: Tensor, length: int) -> None:
        super().__init__(inputs, index, weight, None)
        self.length = length

    @torch.no_grad()
    def _rounding(self, sources: Sequence[Range], spare: int) -> Tensor:
        # A runtime computes each position in float32, as we do. That moves the weights, even
        # those that are 0 here, by a few ulps of the length.
        nearby = sources[0].size[:, self.index].sum(-1)
        return super()._rounding(sources, spare) + gamma(8 * self.length + 8) * nearby


def _nearest(kernel: str) -> None:
    @rule(kernel)
    def lower(graph: Builder, self: Traced, **options: Any) -> int:
        pixels = self.shape[2:].numel()
        if pixels > 2**24:
            raise Unsupported("it has more pixels than float32 can number")
        numbers = graph.tensor(torch.arange(pixels)).view(1, 1, *self.shape[2:])
        chosen = getattr(torch.ops.aten, kernel)(numbers, **options).flatten().long()
        return graph.node(self.map(lambda tensor: tensor.flatten(2)[..., chosen].view(graph.shape)))


for _axes in (1, 2, 3):
    _nearest(f"upsample_nearest{_axes}d")
    _nearest(f"_upsample_nearest_exact{_axes}d")


@rule("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d")
def _linear(
    graph: Builder, self: Traced, output_size: list[int], align_corners: bool, **scales: Any
) -> int:
    node = graph.node(self, axes=1)
    shape = [self.shape[0] // graph.batch, *self.shape[1:]]
    for axis, (after, scale) in enumerate(zip(output_size, scales.values()), 2):
        before, steps = shape[axis], graph.tensor(torch.arange(after))
        if align_corners:
            positions = steps * ((before - 1) / max(after - 1, 1))
        elif before == after and scale not in (None, 1):
            raise Unsupported("its scale leaves the size as it is, which kernels read differently")
        else:
            positions = (steps + 0.5) * (1 / scale if scale else before / after) - 0.5
        positions = positions.clamp(0, before - 1)[:, None]
        members = positions.round().long() + torch.arange(-1, 2, device=graph.device)
        weight = (1 - (positions - members).abs()).relu()
        neurons = torch.arange(graph.neurons(node), device=graph.device).view(shape)
        index = neurons.movedim(axis, -1)[..., members.clamp(0, before - 1)]
        index, weight = (
            t.movedim(-2, axis).reshape(-1, 3) for t in (index, weight.expand_as(index))
        )
        node = graph.add(Interpolation(graph.neurons(node), index, weight, before), node)
        shape[axis] = after
    return node
