"""How far a network is from a kind's properties, with gradients, for a repair of its weights.

All values are in units: `units [outputs]` is the size of a change that counts as 1.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..bounds.graph import Graph
from .branching import BranchAndBound
from .frontier import Frontier
from .kind import BoxKind
from .search import Network, ascend, highest_of, random_starts

BOUND_WORK = 2**30
"""The multiply-adds for the boxes of one step."""


class Loss:
    """The terms that a kind may add. Each is absent by default.

    Attributes:
        needs_graph: Whether any term needs a bound now. Else the graph that it is given is None.
        has_deficit: Whether it has a `deficit`.
    """

    needs_graph = has_deficit = False

    def violations(self, network: Network, graph: Any, margin: float, seed: int) -> list[Tensor]:
        """Vectors that must fall below `-margin`."""
        return []

    def deficit(self, graph: Graph, room: float = 0.0, *, is_fresh: bool = True) -> Tensor | float:
        """A number that must be exactly zero. Small weights are pruned until it is. Training
        may ask for a share of `room`. Unless it `is_fresh`, it may reuse the ranges of the last
        call."""
        return 0.0

    def looseness(self, graph: Any, seed: int) -> Tensor | float:
        """A number whose fall makes the next check easier."""
        return 0.0

    def refresh(self, network: Network, graph: Any, seed: int) -> float:
        """Between epochs: look for worse inputs, and return the worst violation."""
        return -math.inf

    def learn(self, prover: Any, most_boxes: int) -> None:
        """After a check: take in what it found."""

    def forget_boxes(self) -> None:
        """All is proved, and `looseness` is no longer worth its time."""

    def state(self) -> list[Tensor]:
        return []

    def restore(self, state: Iterator[Tensor]) -> None:
        """Take as many tensors as `state` gives."""


class CounterexampleBuffer(Loss):
    """The loss of a `BoxKind`. Points are cheap, and mend what is wrong. The bound on boxes then
    mends what is unproved.

    Attributes:
        region, points: The inputs that come nearest to a violation, or are one.
        whole: The regions that bisection does not help, each with its latest bound. They have no
            points, and their bounds must fall below zero.
        resisting: Boxes of the other regions that a check left open. Their bounds need only fall
            far enough for the next check to finish them by bisection.
    """

    def __init__(self, kind: BoxKind, units: Tensor) -> None:
        regions, wide = kind.regions, kind.is_wide().nonzero()[:, 0]
        self.kind, self.unit, self.size = kind, kind.unit(units), kind.starts_at_a_time() // 2 + 1
        self.region, self.points = wide[:0], regions.lower[:0]
        unknown = torch.full_like(regions.radius[wide], torch.inf)
        self.whole = Frontier(wide, regions.lower[wide], regions.upper[wide], unknown)
        self.resisting = self.whole[:0]

    @property
    def needs_graph(self) -> bool:  # type: ignore[override]
        return bool(len(self.whole) or len(self.resisting))

    def violations(self, network: Network, graph: Any, margin: float, seed: int) -> list[Tensor]:
        found = []
        if len(self.points):
            at_points = self.kind.violation(network, self.region, self.points)
            found.append(at_points.nan_to_num(0, 0, 0) / self.unit)
        if len(self.whole):
            near = self.whole[self.whole.bound > -(margin + 1) * self.unit]
            found.append(self._bound_some(near, graph, 32, seed))
        return found

    def looseness(self, graph: Any, seed: int) -> Tensor | float:
        """The paper's loss on the boxes that resisted. The logarithm keeps a few large boxes, which
        bisection will mend for nothing, from deciding the step."""
        if not len(self.resisting):
            return 0.0
        return self._bound_some(self.resisting, graph, 12, seed).relu().log1p().mean()

    def refresh(self, network: Network, graph: Any, seed: int) -> float:
        worst, whole = [], self.whole
        if len(whole) < len(self.kind):
            worst.append(self._search(network, seed))
        if len(whole):
            bound = self.kind.bound(graph, whole)
            self.whole = Frontier(whole.region, whole.lower, whole.upper, bound)
            worst.append(float(bound.max()))
        return max(worst) / self.unit

    def learn(self, prover: BranchAndBound, most_boxes: int) -> None:
        is_narrow = ~self.kind.is_wide()
        found = [point.view(1, -1).to(self.points) for point in prover.found.values()]
        region = torch.cat([self.region, prover.leads[0], self.region.new_tensor([*prover.found])])
        points = torch.cat([self.points, prover.leads[1], *found])
        self.region, self.points = region[is_narrow[region]], points[is_narrow[region]]
        left = prover.boxes.open[is_narrow[prover.boxes.open.region]]
        left = left[left.bound < torch.inf]  # such a bound would spoil a whole step's gradient
        if count := min(most_boxes, len(left)):
            spaced = torch.arange(count, device=region.device) * len(left) // count
            chosen = left[left.in_turn(worst_first=True)[spaced]]
            self.resisting = chosen + self.resisting[:most_boxes]

    def forget_boxes(self) -> None:
        self.resisting = self.resisting[:0]

    def state(self) -> list[Tensor]:
        boxes = (*vars(self.whole).values(), *vars(self.resisting).values())
        return [self.region, self.points, *boxes]

    def restore(self, state: Iterator[Tensor]) -> None:
        parts = (next(state).to(self.kind.regions.lower.device) for _ in self.state())
        self.region, self.points, *boxes = parts
        self.whole, self.resisting = Frontier(*boxes[:4]), Frontier(*boxes[4:])

    def _bound_some(self, boxes: Frontier, graph: Graph, most: int, seed: int) -> Tensor:
        count = min(most, max(8, BOUND_WORK // self.kind.cost(graph)))
        generator = torch.Generator().manual_seed(seed)
        rows = torch.randperm(len(boxes), generator=generator, device="cpu")[:count]
        chosen = boxes[rows.to(self.points.device)]
        return self.kind.bound(graph, chosen).nan_to_num(0, 0, 0) / self.unit

    def _search(self, network: Network, seed: int) -> float:
        """The worst of the old points and of many fresh ones stay, and a quarter of those climb."""
        kind, regions, narrow = self.kind, self.kind.regions, (~self.kind.is_wide()).nonzero()[:, 0]
        turn = torch.arange(16 * self.size, device=narrow.device)
        fresh = narrow[(turn + seed * len(turn)) // 2 % len(narrow)]
        starts = random_starts(regions, fresh, seed)
        starts[: self.size] = random_starts(regions, fresh[: self.size], seed, corners=True)
        region, points = torch.cat([self.region, fresh]), torch.cat([self.points, starts])
        score = kind.violation(network, region, points).nan_to_num(torch.inf)
        order = Frontier(region, points, points, score).in_turn(worst_first=True)
        kept = order[: max(self.size, 2 * len(narrow))]
        climbing = torch.cat([kept[: len(narrow)], kept[len(narrow) :: 4]])
        own, start = region[climbing], points[climbing]
        step = (regions.upper - regions.lower)[own] * 10.0 ** -(1.5 + seed % 4 / 2)
        better, top = highest_of(
            ascend(network, regions, own, start, 4, step, lambda x: kind.violation(network, own, x))
        )
        self.region = torch.cat([own, region[kept]])
        self.points = torch.cat([better, points[kept]])
        return float(top.max())
