"""Bisects and searches a network's regions, in turns."""

import math
import time
from collections import Counter

import torch
from torch import Tensor

from ..base.network import Base
from ..bounds.cost import operations
from ..properties.regions import Regions
from ..terminal import Bar
from .findings import Findings
from .frontier import Frontier, bisected
from .search import ascend, batch_size, random_starts

SLOWEST = 4e9
"""Multiply-adds a second. A box that would overrun the time at this pace is not bounded."""

ROUND = 0.25
"""Seconds between looks at the clock."""

MOST_VALUES = 2**24
"""In the corners of the open boxes."""


class Checker:
    """Bounding and searching take turns, with a quarter of the time for the search.

    Attributes:
        cannot_hold: `[regions]`: those whose boxes are not all in the frontier, or proved.
        counts: `[regions]`: how many boxes of each were bounded.
    """

    def __init__(self, base: Base, regions: Regions) -> None:
        self.base, self.regions = base, regions
        regions.holds_ids = base.looks_up
        self.found: dict[int, Tensor] = {}
        is_whole = base.graph is not None and base.feature_layer is None  # else it reads features
        self.cannot_hold = regions.unbounded() | regions.beyond_bounds() | (not is_whole)
        every = (~self.cannot_hold).nonzero()[:, 0]
        self.frontier = Frontier(
            every,
            regions.lower[every],
            regions.upper[every],
            torch.ones_like(regions.radius[every]),
        )
        self.counts = torch.zeros_like(regions.label)
        self.next_region = 0
        self.leads = every[:0], regions.lower[:0]
        self.boxes_a_round, self.starts_a_round, self.searches, self.bounded = 1, 2, 0, 0

    def findings(self) -> Findings:
        unknown = self._undecided().tolist()
        verdicts = (
            "violated" if k in self.found else "unknown" if open_ else "holds"
            for k, open_ in enumerate(unknown)
        )
        return Findings(
            tuple(verdicts), dict(sorted(self.found.items())), tuple(self.regions.names)
        )

    @torch.inference_mode(False)
    def run(self, deadline: float, bar: Bar) -> None:
        searching = bounding = 0.0
        try:
            while (undecided := self._undecided()).any() and (start := time.monotonic()) < deadline:
                bar.show(
                    "decided",
                    int((~undecided).sum()),
                    len(undecided),
                    f"{self.bounded} boxes bounded",
                )
                if 3 * searching > bounding and self._can_bound(deadline - start):
                    done = self._bound()
                    bounding += (taken := time.monotonic() - start)
                    self.boxes_a_round = _paced(done, taken)
                else:
                    done = self._search(undecided.nonzero()[:, 0], deadline)
                    searching += (taken := time.monotonic() - start)
                    self.starts_a_round = min(
                        _paced(done, taken), batch_size(self.regions.lower.shape[1])
                    )
        finally:
            bar.close()

    def spend(self, boxes: int) -> None:
        """As `run`, with a budget of about that many boxes. It never looks at the clock."""
        self.starts_a_round = min(max(256, 2 * len(self.regions)), batch_size(self.base.inputs))
        self.boxes_a_round, searched = max(len(self.regions), min(1024, boxes // 8)), -1
        while (undecided := self._undecided()).any() and self.bounded < boxes:
            if self.bounded > 4 * searched + 256 or searched < 0:
                searched = self.bounded
                self._search(undecided.nonzero()[:, 0], math.inf)
            elif len(self.frontier) and self._fewest_open() <= boxes - self.bounded:
                self._bound()
            else:
                break

    def _fewest_open(self) -> int:
        """No further region can be proved by bounding fewer boxes."""
        return int(self.frontier.region.unique(return_counts=True)[1].min())

    def _undecided(self) -> Tensor:
        undecided = self.cannot_hold.index_fill(0, self.frontier.region, True)
        undecided[list(self.found)] = False
        return undecided

    def _can_bound(self, seconds: float) -> bool:
        graph = self.base.graph
        return (
            graph is not None
            and len(self.frontier) > 0
            and operations(graph, self.regions.table.rows) < SLOWEST * (seconds + 1)
        )

    def _bound(self) -> int:
        assert self.base.graph is not None
        regions, frontier, inputs = self.regions, self.frontier, self.regions.lower.shape[1]
        most = max(64, len(regions), MOST_VALUES // inputs // 8)
        # With many boxes open, those that are nearly proved go first, which leaves fewer.
        order = frontier.in_turn(worst_first=len(frontier) < most // 2)
        count = min(self.boxes_a_round, max(1, MOST_VALUES // 8 // (regions.table.rows * inputs)))
        chosen, rest = frontier[order[:count]], frontier[order[count:]]
        parts = [
            bisected(self.base.graph, regions, chosen[run], conditions)
            for run, conditions in regions.table.split(chosen.region)
        ]
        for halves, _, _ in parts:
            rest += halves
        dropped = (rest.bound == -torch.inf) | (
            torch.arange(len(rest), device=order.device) >= 2 * most
        )
        self.cannot_hold[rest.region[dropped]] = True
        self.counts.index_add_(0, chosen.region, torch.ones_like(chosen.region))
        self.frontier, self.bounded = rest[~dropped], self.bounded + len(chosen)
        region, corners = torch.cat([p[1] for p in parts]), torch.cat([p[2] for p in parts])
        if len(region):
            region = torch.cat([self.leads[0], region])
            points = torch.cat(
                [self.leads[1], regions.nearest_inside(corners, region[len(self.leads[0]) :])]
            )
            with torch.no_grad():
                score = regions.violation(region, self._network(points), points)
            best = score.topk(min(64, len(score))).indices
            self.leads = region[best], points[best]
            self._confirm(region, points, ~(score < 0))
        return len(chosen)

    def _search(self, wanted: Tensor, deadline: float) -> int:
        """PGD from fresh starts; or, in small steps, from the worst corners that bounding met."""
        regions, (region, start), step = self.regions, self.leads, None
        if self.searches % 2 and len(region):
            step = (regions.upper[region] - regions.lower[region]) * 10.0 ** -(
                2 + self.searches // 2 % 3
            )
            self.leads = region[:0], start[:0]
        else:
            turn = torch.arange(self.starts_a_round, device=wanted.device)
            region = wanted[(turn // 2 + self.next_region) % len(wanted)]
            self.next_region += len(turn) // 2
            start = random_starts(regions, region, self.searches, corners=True)
        self.searches += 1
        best, highest = start, start.new_full((len(start),), -torch.inf)
        for points, score in ascend(self._network, regions, region, start, 20, step):
            best, highest = points.where((score > highest)[:, None], best), highest.maximum(score)
            if time.monotonic() > deadline:
                break
        order = highest.argsort(descending=True)
        self._confirm(region[order], best[order], highest[order] >= 0)
        return len(region) if step is None else self.starts_a_round

    def _network(self, points: Tensor) -> Tensor:
        return self.base(points)[0]

    @torch.no_grad()
    def _confirm(self, region: Tensor, points: Tensor, suspect: Tensor) -> None:
        """A counterexample must lie in its region, and fail again when it is run alone."""
        regions = self.regions
        tries: Counter[int] = Counter()
        for row, k in zip(suspect.nonzero()[:, 0].tolist(), region[suspect].tolist()):
            tries[k] += 1
            if k in self.found or tries[k] > 4:
                continue
            one, point = region[row, None], points[row, None]
            point = point.round() if self.base.takes_integers else point
            is_inside = point.equal(point.clamp(regions.lower[one], regions.upper[one])) and (
                (point - regions.centre[one]).norm() <= regions.radius[k]
                or math.isinf(regions.radius[k])
            )
            output = self._network(point)
            if is_inside and not regions.violation(one, output, point) < 0:
                self.found[k] = point.view(regions.shape).cpu().clone()
                self.frontier = self.frontier[self.frontier.region != k]


def _paced(done: int, seconds: float) -> int:
    """How many to take next time, so that a round lasts about `ROUND`."""
    return max(2, min(4 * done, int(done * ROUND / max(seconds, 1e-6)), 4096))
