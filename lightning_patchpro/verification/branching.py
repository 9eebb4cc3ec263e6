"""The one loop of branch and bound. It takes turns with the search for counterexamples."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..bounds.graph import Graph
from .findings import Outcome, Unknown
from .frontier import Frontier
from .kind import BoxKind, Branched, Candidates
from .search import random_starts
from .target import Target

SLOWEST = 4e9
"""Multiply-adds a second. A box that would overrun the time at this pace is not bounded."""

ROUND = 0.25
"""Seconds between looks at the clock."""

MOST_VALUES = 2**24
"""In the open subproblems of one tree."""

TRIALS = 32
"""Inputs on which the delivered network is tried before anything holds, beside the worst found."""

Stop = Callable[[], bool]


class Tree(Protocol):
    """Open subproblems, and a way to bound and split them.

    Attributes:
        open: Every input at which one of its properties fails belongs to one of these.
        most: How many may be open before the nearly proved go first. At twice that, it gives up.
    """

    open: Frontier
    most: int

    def branch(self, chosen: Frontier, stop: Stop) -> Branched: ...


class Bisection:
    """The tree of a kind's boxes of inputs."""

    def __init__(self, kind: BoxKind, graph: Graph | None, region: Tensor) -> None:
        self.kind, self.graph, regions = kind, graph, kind.regions
        unknown = torch.full_like(regions.radius[region], torch.inf)
        self.open = Frontier(region, regions.lower[region], regions.upper[region], unknown)
        self.most = max(64, len(regions), MOST_VALUES // regions.lower.shape[1] // 8)

    def branch(self, chosen: Frontier, stop: Stop) -> Branched:
        assert self.graph is not None
        return self.kind.branch(self.graph, chosen)


class BranchAndBound:
    """The `Prover` of a `BoxKind`.

    Attributes:
        given_up: The properties that can no longer hold, each with the reason.
        found: Their counterexamples.
        leads: The worst inputs that bounding has met, and their properties.
        counts: `[properties]`: how many subproblems of each were bounded.
    """

    def __init__(self, kind: BoxKind, target: Target) -> None:
        base, regions = target.base, kind.regions
        self.kind, self.target, self.regions = kind, target, regions
        regions.holds_ids = base.looks_up
        self.graph = base.graph if base.feature_layer is None else None
        if self.graph is None:
            why = base.refusal.faults[0] if base.refusal else "only its last layers have a bound."
            obstacles = dict.fromkeys(range(len(kind)), why)
        else:
            obstacles = kind.obstacles(self.graph)
        self.given_up = {k: Unknown("no bound", why) for k, why in obstacles.items()}
        every = regions.label.new_tensor([k for k in range(len(kind)) if k not in obstacles])
        self.boxes = Bisection(kind, self.graph, every)
        self.found: dict[int, Tensor] = {}
        self.counts = torch.zeros_like(regions.label)
        self.leads = every[:0], regions.lower[:0]
        self.searches = self.bounded = self._next_region = 0
        self._boxes_a_round, self._starts_a_round = 1, 2
        self._searching = self._bounding = 0.0

    def is_done(self) -> bool:
        return not self._undecided().any()

    @torch.inference_mode(False)
    def run(self, deadline: float, progress: Callable[[], None]) -> None:
        """The search gets a quarter of the time, and all of it once nothing can be bounded."""

        def stop() -> bool:
            return time.monotonic() > deadline

        while (undecided := self._undecided()).any() and (start := time.monotonic()) < deadline:
            progress()
            if 3 * self._searching > self._bounding and self._can_bound(deadline - start):
                done = self._bound(self._boxes_a_round, stop)
                self._bounding += (taken := time.monotonic() - start)
                self._boxes_a_round = _paced(done, taken)
            else:
                done = self._search(undecided, self._starts_a_round, stop)
                self._searching += (taken := time.monotonic() - start)
                self._starts_a_round = min(_paced(done, taken), self.kind.starts_at_a_time())

    @torch.inference_mode(False)
    def spend(self, effort: float) -> None:
        """Searches grow rarer as the boxes add up."""
        kind, count = self.kind, len(self.kind)
        more = 0 if self.graph is None or kind.is_wide().all() else kind.most_boxes(self.graph)
        boxes, searched = count + int(effort * more), -1
        starts = min(max(256, 2 * count), kind.starts_at_a_time())
        while (undecided := self._undecided()).any() and self.bounded < boxes:
            if self.bounded > 4 * searched + 256 or searched < 0:
                searched = self.bounded
                self._search(undecided, starts, bool)
            elif len(self.boxes.open) and self._fewest_open() <= boxes - self.bounded:
                self._bound(max(count, min(1024, boxes // 8)), bool)
            else:
                break

    def outcomes(self) -> list[Outcome]:
        doubts = {**self._still_open(), **self.given_up}
        holding = [k for k in range(len(self.kind)) if k not in doubts and k not in self.found]
        if holding and (fault := self.target.mismatch(self._trials(holding))):
            doubts |= dict.fromkeys(holding, Unknown("delivery", fault))
        return [
            Outcome(self.found.get(k), None if k in self.found else doubts.get(k), boxes)
            for k, boxes in enumerate(self.counts.tolist())
        ]

    @torch.no_grad()
    def margins(self) -> list[float]:
        """A proof that needs branching shows no more than 0."""
        if self.graph is None or self.kind.obstacles(self.graph):
            return [-math.inf] * len(self.kind)
        whole = Bisection(self.kind, self.graph, torch.arange(len(self.kind)).to(self.counts)).open
        return (-self.kind.bound(self.graph, whole)).tolist()

    def _undecided(self) -> Tensor:
        undecided = torch.zeros_like(self.counts, dtype=torch.bool)
        undecided[list(self.given_up)] = True
        undecided = undecided.index_fill(0, self.boxes.open.region, True)
        undecided[list(self.found)] = False
        return undecided

    def _still_open(self) -> dict[int, Unknown]:
        open_ = self.boxes.open
        counts = open_.region.bincount(minlength=len(self.kind)).tolist()
        none = torch.zeros_like(self.regions.radius)
        worst = none.scatter_reduce(0, open_.region, open_.bound, "amax").tolist()
        return {
            k: Unknown("open", _how_near(worst[k], count, int(self.counts[k])))
            for k, count in enumerate(counts)
            if count
        }

    def _trials(self, holding: list[int]) -> Tensor:
        some = [holding[k * len(holding) // TRIALS] for k in range(TRIALS)]
        count = min(TRIALS, max(2, self.kind.starts_at_a_time()))
        region = self.counts.new_tensor(some[:: TRIALS // count])
        return torch.cat([random_starts(self.regions, region, 0, corners=True), self.leads[1][:8]])

    def _fewest_open(self) -> int:
        """No further property can be proved by bounding fewer boxes."""
        return int(self.boxes.open.region.unique(return_counts=True)[1].min())

    def _can_bound(self, seconds: float) -> bool:
        if self.graph is None or not len(self.boxes.open):
            return False
        return self.kind.cost(self.graph) < SLOWEST * (seconds + 1)

    def _bound(self, count: int, stop: Stop) -> int:
        values = self.regions.table.rows * self.regions.lower.shape[1]
        done = self._branch(self.boxes, min(count, max(1, MOST_VALUES // 8 // values)), stop)
        self.bounded += done
        return done

    @torch.no_grad()
    def _branch(self, tree: Tree, count: int, stop: Stop) -> int:
        """One round: bound that many subproblems, split those that stay open, try their corners."""
        # With many open, those that are nearly proved go first, which leaves fewer.
        order = tree.open.in_turn(worst_first=len(tree.open) < tree.most // 2)
        chosen, rest = tree.open[order[:count]], tree.open[order[count:]]
        children, region, corners = tree.branch(chosen, stop)
        rest += children
        is_over = torch.arange(len(rest), device=order.device) >= 2 * tree.most
        is_stuck = rest.bound == -torch.inf
        for dropped, why in ((is_over, FULL), (is_stuck, STUCK)):
            self.given_up |= dict.fromkeys(rest.region[dropped].unique().tolist(), why)
        tree.open = rest[~(is_over | is_stuck)]
        self.counts.index_add_(0, chosen.region, torch.ones_like(chosen.region))
        if len(region):
            points = torch.cat([self.leads[1], self.regions.nearest_inside(corners, region)])
            region = torch.cat([self.leads[0], region])
            score = self.kind.violation(self.target.flat, region, points)
            best = score.topk(min(64, len(score))).indices
            self.leads = region[best], points[best]
            self._confirm(Candidates(region, points, score))
        return len(chosen)

    def _search(self, undecided: Tensor, starts: int, stop: Stop) -> int:
        """From fresh starts; or, in small steps, from the worst corners that bounding met."""
        (region, start), seed = self.leads, self.searches
        self.searches += 1
        if seed % 2 and len(region):
            width = self.regions.upper[region] - self.regions.lower[region]
            self.leads = region[:0], start[:0]
            step = width * 10.0 ** -(2 + seed // 2 % 3)
            self._confirm(self.kind.climb(self.target, region, start, step, stop))
            return starts
        wanted = undecided.nonzero()[:, 0]
        turn = torch.arange(starts, device=wanted.device)
        region = wanted[(turn // 2 + self._next_region) % len(wanted)]
        self._next_region += starts // 2
        self._confirm(self.kind.search(self.target, region, self.boxes.open, seed, stop))
        return starts

    @torch.no_grad()
    def _confirm(self, candidates: Candidates) -> None:
        """The worst four of each property get a trial."""
        score = candidates.score.nan_to_num(torch.inf)
        rows = score.argsort(descending=True)[: int((score >= 0).sum())]
        tries: Counter[int] = Counter()
        for row, k in zip(rows.tolist(), candidates.region[rows].tolist()):
            tries[k] += 1
            if k in self.found or tries[k] > 4:
                continue
            if (found := self.kind.confirmed(self.target, k, candidates.points[row])) is not None:
                self.found[k] = found
                self.boxes.open = self.boxes.open[self.boxes.open.region != k]


FULL = Unknown("open", "more subproblems are open than the cap on memory allows. Narrow its box.")
STUCK = Unknown(
    "open",
    "a part that cannot be split further stays open, as where the rule holds by a tie or by less "
    "than rounding needs.",
)


def _how_near(bound: float, open_: int, bounded: int) -> str:
    if not bounded:
        return "the time ran out before its first bound."
    return (
        f"the bound still falls short by {bound:.3g}, with {open_:,} subproblems open and "
        f"{bounded:,} bounded. No counterexample was found."
    )


def _paced(done: int, seconds: float) -> int:
    """How many to take next time, so that a round lasts about `ROUND`."""
    return max(2, min(4 * done, int(done * ROUND / max(seconds, 1e-6)), 4096))
