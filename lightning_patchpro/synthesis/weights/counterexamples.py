"""Where the regions' properties fail or resist."""

from typing import Any

import torch
from torch import Tensor

from ...bounds.graph import Graph
from ...properties.conditions import violation
from ...properties.regions import Regions
from ...verification.checker import Checker
from ...verification.frontier import Frontier, bound_excess
from ...verification.search import Network, batch_size, random_starts, worst_points
from .verdict import is_wide


class CounterexampleBuffer:
    """Points are cheap, and mend what is wrong. The bound on boxes then mends what is unproved.

    Attributes:
        region, points: The inputs that come nearest to a violation, or are one.
        whole: The regions that bisection does not help, each with its latest bound. They have no
            points, and their bounds must fall below zero.
        resisting: Boxes of the other regions that a check left open. Their bounds need only fall
            far enough for the next check to finish them by bisection.
    """

    def __init__(self, regions: Regions) -> None:
        self.regions, self.size = regions, batch_size(regions.lower.shape[1]) // 2 + 1
        wide = is_wide(regions).nonzero()[:, 0]
        self.region, self.points = wide[:0], regions.lower[:0]
        unknown = torch.full_like(regions.radius[wide], torch.inf)
        self.whole = Frontier(wide, regions.lower[wide], regions.upper[wide], unknown)
        self.resisting = self.whole[:0]

    def at_points(self, network: Network) -> Tensor:
        """The violation at each point."""
        return self.regions.violation(self.region, network(self.points), self.points)

    def on(self, boxes: Frontier, graph: Graph) -> Tensor:
        """The paper's loss before it is clipped: the bound on each box's violation."""
        bound = torch.zeros_like(boxes.bound)
        for run, conditions in self.regions.table.split(boxes.region, 64):
            excess = bound_excess(graph, conditions, boxes.lower[run], boxes.upper[run])[0]
            bound = bound.index_copy(0, run, violation(excess))
        return bound

    @torch.no_grad()
    def refresh(self, network: Network, graph: Graph | None, seed: int) -> float:
        """Look for worse points, and bound the whole regions again. Returns the worst of both."""
        worst, whole = [], self.whole
        if len(whole) < len(self.regions):
            worst.append(self._search(network, seed))
        if graph is not None and len(whole):
            self.whole = Frontier(whole.region, whole.lower, whole.upper, self.on(whole, graph))
            worst.append(float(self.whole.bound.max()))
        return max(worst)

    def learn(self, checker: Checker, most: int) -> None:
        """Take in a check's worst points, and at most that many of the boxes that it left open."""
        is_narrow = ~is_wide(self.regions)
        found = [point.view(1, -1).to(self.points) for point in checker.found.values()]
        region = torch.cat(
            [self.region, checker.leads[0], self.region.new_tensor(list(checker.found))]
        )
        points = torch.cat([self.points, checker.leads[1], *found])
        self.region, self.points = region[is_narrow[region]], points[is_narrow[region]]
        left = checker.frontier[is_narrow[checker.frontier.region]]
        left = left[left.bound < torch.inf]  # such a bound would spoil a whole step's gradient
        if count := min(most, len(left)):
            spaced = torch.arange(count, device=region.device) * len(left) // count
            self.resisting = left[left.in_turn(worst_first=True)[spaced]] + self.resisting[:most]

    def _search(self, network: Network, seed: int) -> float:
        """The worst of the old points and of many fresh ones stay, and a quarter of those climb."""
        regions, narrow = self.regions, (~is_wide(self.regions)).nonzero()[:, 0]
        turn = torch.arange(16 * self.size, device=narrow.device)
        fresh = narrow[(turn + seed * len(turn)) // 2 % len(narrow)]
        starts = random_starts(regions, fresh, seed)
        starts[: self.size] = random_starts(regions, fresh[: self.size], seed, corners=True)
        region, points = torch.cat([self.region, fresh]), torch.cat([self.points, starts])
        score = regions.violation(region, network(points), points).nan_to_num(torch.inf)
        order = Frontier(region, points, points, score).in_turn(worst_first=True)
        kept = order[: max(self.size, 2 * len(narrow))]
        climbing = torch.cat([kept[: len(narrow)], kept[len(narrow) :: 4]])
        step = (regions.upper - regions.lower)[region[climbing]] * 10.0 ** -(1.5 + seed % 4 / 2)
        better, top = worst_points(network, regions, region[climbing], points[climbing], 4, step)
        self.region = torch.cat([region[climbing], region[kept]])
        self.points = torch.cat([better, points[kept]])
        return float(top.max())

    def state(self) -> list[Tensor]:
        return [
            self.region,
            self.points,
            *vars(self.whole).values(),
            *vars(self.resisting).values(),
        ]

    def restore(self, state: list[Any]) -> None:
        self.region, self.points, *boxes = (part.to(self.regions.lower.device) for part in state)
        self.whole, self.resisting = Frontier(*boxes[:4]), Frontier(*boxes[4:])
