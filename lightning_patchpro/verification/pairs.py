"""What the kinds of property that relate two inputs share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..bounds.graph import Graph
from ..bounds.operators.base import Range
from ..bounds.slopes import ranges_on
from ..properties.regions import has_shape, same_layout
from .kind import BoxKind
from .loss import Loss
from .target import Target


class PairKind(BoxKind):
    relates_two = True

    def __init__(self, properties: Sequence[Any], target: Target) -> None:
        base = target.base
        for one in properties:
            shape = one.shape if has_shape(one) else base.input_shape
            if not same_layout(shape, base.input_shape) or one.output >= base.outputs:
                raise ValueError(
                    f"{one.title} is about output {one.output} and inputs of shape {list(shape)}, "
                    f"but the network has {base.outputs} outputs and takes "
                    f"{list(base.input_shape)}."
                )
        super().__init__(properties, target)
        self.boxes = self.regions  # of single inputs

    def is_wide(self) -> Tensor:
        return torch.zeros_like(self.regions.label, dtype=torch.bool)

    def shortfall(self, graph: Graph, k: int, ranges: Sequence[Range], room: float) -> Tensor:
        """How far the bound on property k's whole box, whose `ranges` those are, is from a proof.
        It is in the output's units, and exactly 0 once there is one with that share of `room`."""
        raise NotImplementedError

    def falls_by(self, target: Target, k: int, pair: Tensor, least: float) -> Tensor | None:
        """The two inputs, `[2, *input_shape]`, if the second's output is lower than the first's by
        more than `least`, and than rounding can explain."""
        base, output = target.base, self.properties[k].output
        for delivery in target.deliveries:
            first, second = (delivery.run(base.as_given(x[None]))[0, output] for x in pair)
            noise = 1e-4 * (first.abs() + second.abs()) * (base.graph is None)
            if not float(first) - float(second) > least + float(noise):
                return None
        if base.graph is not None:
            with base.computing(pair.device):
                reach = ranges_on(base.graph, pair, pair)[-1]
            if not float(reach.lower[0, output]) - float(reach.upper[1, output]) > least:
                return None
        return pair.view(2, *base.input_shape).cpu().clone()

    def to(self, device: torch.device) -> None:
        super().to(device)
        self.boxes.to(device)


class Shortfall(Loss):
    """The derivative of a monotone ReLU network is exactly zero in places, so there is no margin to
    ask for. The bound's shortfall must vanish."""

    has_deficit = needs_graph = True

    def __init__(self, kind: PairKind, units: Tensor) -> None:
        self.kind, self.units = kind, [float(units[one.output]) for one in kind.properties]
        self._ranges: list[list[Range]] = []

    def deficit(self, graph: Graph, room: float = 0.0, *, is_fresh: bool = True) -> Tensor:
        boxes = self.kind.boxes
        if is_fresh or not self._ranges:
            ends = zip(boxes.lower[:, None], boxes.upper[:, None])
            self._ranges = [ranges_on(graph, *box) for box in ends]
        each = zip(self._ranges, self.units)
        parts = [
            self.kind.shortfall(graph, k, own, room) / unit for k, (own, unit) in enumerate(each)
        ]
        return torch.stack(parts).sum()
