"""How far given weights are from meeting the properties, with gradients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ...base.network import Base
from ...bounds.capture import capture
from ...bounds.cost import operations
from ...bounds.graph import Graph
from ...properties.sampling import finite_part
from ...verification.checks import Checks
from ...verification.frontier import Frontier
from ...verification.search import Network
from .counterexamples import CounterexampleBuffer
from .trainable import Trainable

BOUND_WORK = 2**30
"""The multiply-adds for the boxes of one step."""


class Objective:
    """All values are in units: `unit [outputs]` is the size of a change that counts as 1.

    Args:
        samples: A few inputs, on which the model is captured.
    """

    def __init__(
        self, base: Base, checks: Checks, trainable: Trainable, samples: Tensor, unit: Tensor
    ) -> None:
        self.base, self.trainable, self.samples = base, trainable, samples
        self.buffer = None if checks.boxes is None else CounterexampleBuffer(checks.boxes.regions)
        self.regions = None if checks.boxes is None else checks.boxes.regions
        self.slopes, self.is_slope = [one.slope for one in checks.slopes], checks.is_slope
        self.slope_units = [float(unit[slope.output]) for slope in self.slopes]
        named = unit[self.buffer.regions.named_outputs()] if self.buffer else unit[:0]
        self.unit = float(named.log().mean().exp()) if len(named) else 1.0

    def checks_of(self, model: nn.Module) -> tuple[Base, Checks]:
        """Checks from nothing, of a model with other weights."""
        base = Base(model, self.samples)
        return base, Checks(base, self.regions, self.slopes, self.is_slope)

    def network(self, weights: Sequence[Tensor]) -> Network:
        return lambda inputs: self.trainable.call(weights, lambda _: self.base(inputs)[0])

    def graph(self, weights: Sequence[Tensor]) -> Graph | None:
        """Of the model with those weights, or None while points are all that there is to train
        on."""
        buffer = self.buffer
        if buffer and not (self.slopes or len(buffer.whole) or len(buffer.resisting)):
            return None
        return self.trainable.call(weights, lambda model: capture(model, self.samples, tried=False))

    def failing(self, network: Network, graph: Graph | None, margin: float, seed: int) -> Tensor:
        """What must reach zero: violations at points and of whole regions' bounds, and dips."""
        buffer, each = self.buffer, [self.samples.new_zeros(0)]
        if buffer and len(buffer.points):
            each.append(buffer.at_points(network).nan_to_num(0, 0, 0) / self.unit)
        if buffer and graph is not None and len(buffer.whole):
            near = buffer.whole[buffer.whole.bound > -(margin + 1) * self.unit]
            each.append(self._bound_some(near, graph, 32, seed))
        return torch.linalg.vector_norm((torch.cat(each) + margin).relu()) + self.dips(graph)

    def looseness(self, graph: Graph | None, seed: int) -> Tensor | float:
        """The paper's loss on the boxes that resisted. The logarithm keeps a few large boxes, which
        bisection will mend for nothing, from deciding the step."""
        if not self.buffer or graph is None or not len(self.buffer.resisting):
            return 0.0
        return self._bound_some(self.buffer.resisting, graph, 12, seed).relu().log1p().mean()

    def dips(self, graph: Graph | None) -> Tensor:
        """At most how far the outputs of all `Monotone`s fall across their boxes."""
        total = self.samples.new_zeros(())
        for slope, unit in zip(self.slopes, self.slope_units):
            assert graph is not None
            lower, upper = finite_part(slope.lower, slope.upper)
            width = (slope.directions.abs() * (upper - lower)).sum(1)
            total = (
                total
                + ((-slope.least(graph, slope.lower, slope.upper)).relu() * width).sum() / unit
            )
        return total

    @torch.no_grad()
    def refresh(self, weights: Sequence[Tensor], seed: int) -> tuple[float, float]:
        """Look for worse points. Returns the worst violation, and the dips."""
        buffer, network = self.buffer, self.network(weights)
        graph = self.graph(weights) if self.slopes or (buffer and len(buffer.whole)) else None
        worst = buffer.refresh(network, graph, seed) / self.unit if buffer else -math.inf
        return worst, float(self.dips(graph))

    def pruned(self, weights: list[Tensor], scales: Sequence[Tensor]) -> list[Tensor]:
        """Training leaves a derivative's bound a little below zero, through weights that hover
        around zero. This sets them to zero exactly, the cheapest first, until no dip is left."""
        for step in range(60) if self.slopes else ():
            weights = [weight.detach().requires_grad_() for weight in weights]
            with torch.enable_grad():
                dips = self.dips(self.graph(weights))
                if not (dips > 0 and dips.requires_grad):
                    break
                gradients = torch.autograd.grad(dips, weights, materialize_grads=True)
            prices = []
            for weight, gradient, scale in zip(weights, gradients, scales):
                cost, gain = (weight.detach() / scale.view(weight.shape)) ** 2, weight * gradient
                prices.append((cost / gain.detach()).where(gain > 0, math.inf))
            if (least := min(float(price.min()) for price in prices)) == math.inf:
                break
            weights = [w.where(p > 2 * 1.2**step * least, 0.0) for w, p in zip(weights, prices)]
        return [weight.detach() for weight in weights]

    def to(self, device: torch.device) -> None:
        self.base.to(device)
        self.samples = self.samples.to(device)
        for slope in self.slopes:
            slope.to(device)
        if self.buffer:
            self.buffer.regions.to(device)
            self.buffer.restore(self.buffer.state())

    def _bound_some(self, boxes: Frontier, graph: Graph, most: int, seed: int) -> Tensor:
        assert self.buffer is not None
        affordable = max(8, BOUND_WORK // operations(graph, self.buffer.regions.table.rows))
        generator = torch.Generator().manual_seed(seed)
        rows = torch.randperm(len(boxes), generator=generator, device="cpu")[
            : min(most, affordable)
        ]
        chosen = boxes[rows.to(self.samples.device)]
        return self.buffer.on(chosen, graph).nan_to_num(0, 0, 0) / self.unit
