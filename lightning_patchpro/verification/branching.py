"""The one loop of branch and bound. It takes turns with the search for counterexamples."""

import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from ..bounds.graph import Graph
from .findings import Outcome, Unknown
from .frontier import Frontier, Subproblems
from .kind import BoxKind, Branched, Candidates
from .search import random_starts
from .target import Target

SLOWEST = 4e9
"""Multiply-adds a second. A box that would overrun the time at this pace is not bounded."""

ROUND = 0.25
"""Seconds between looks at the clock."""

MOST_VALUES = 2**24
"""In the open subproblems of one tree."""

LIVE_TREES = 4
"""At most this many wide properties have a tree at a time, which bounds the memory."""

TREE_WORK = 2**42
"""The multiply-adds that the longest counted check shares out among such trees."""

TRIALS = 32
"""Inputs on which the delivered network is tried before anything holds, beside the worst found."""

Stop = Callable[[], bool]


class Tree(Protocol):
    """Open subproblems, and a way to bound and split them.

    Attributes:
        open: Every input at which one of its properties fails belongs to one of these.
        most: How many may be open before the nearly proved go first. At twice that, it gives up.
    """

    open: Any
    most: int

    def branch(self, chosen: Any, stop: Stop) -> Branched: ...


class Bisection:
    """The tree of a kind's boxes of inputs."""

    def __init__(self, kind: BoxKind, graph: Graph | None, region: Tensor) -> None:
        self.kind, self.graph, regions = kind, graph, kind.regions
        unknown = torch.full_like(regions.radius[region], torch.inf)
        self.open = Frontier(region, regions.lower[region], regions.upper[region], unknown)
        self.most = max(64, len(regions), MOST_VALUES // regions.lower.shape[1] // 8)

    def branch(self, chosen: Frontier, stop: Stop) -> Branched:
        assert self.graph is not None
        branched = self.kind.branch(self.graph, chosen)
        return branched._replace(children=self.kind.valid_part(branched.children))


class BranchAndBound:
    """The `Prover` of a `BoxKind`.

    Attributes:
        given_up: The properties that can no longer hold, each with the reason.
        found: Their counterexamples.
        boxes: The tree of boxes, in which every property begins.
        parked: The boxes of wide properties that one bound left open. Each waits for a tree of its
            own in `trees`, and goes back to `boxes` if that fails.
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
        self.parked, self.is_new = self.boxes.open[:0], kind.is_wide()
        self.is_new[list(obstacles)] = False
        self.trees: dict[int, Any] = {}
        self.failed: dict[int, Unknown] = {}
        self.found: dict[int, Tensor] = {}
        self.counts = torch.zeros_like(regions.label)
        self.leads = every[:0], regions.lower[:0]
        self.searches = self.bounded = self._next_region = self._rounds = 0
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
                has_boxes, self._rounds = len(self.boxes.open) > 0, self._rounds + 1
                if len(self.parked) and not (has_boxes and (self._rounds % 2 or self.is_new.any())):
                    self._grow(min(self._live(), key=lambda k: self.trees[k].work), stop)
                else:
                    done = self._bound(self._boxes_a_round, stop)
                    self._boxes_a_round = _paced(done, time.monotonic() - start)
                self._bounding += time.monotonic() - start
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
        if len(self.parked):
            self._search(self._undecided(), starts, bool)
        waiting = self.parked.region.unique().tolist()
        for k in waiting:  # each gets the same work, so more effort only adds rounds
            work = effort * TREE_WORK / max(16, len(waiting))
            while (
                (self.parked.region == k).any() and self._tree_of(k) and self.trees[k].work < work
            ):
                self._grow(k, bool)
            if k in self.trees:
                self.failed[k] = self._doubt(self.trees.pop(k).open, k)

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
        undecided = undecided.index_fill(
            0, torch.cat([self.boxes.open.region, self.parked.region]), True
        )
        undecided[list(self.found)] = False
        return undecided

    def _still_open(self) -> dict[int, Unknown]:
        boxes = self.boxes.open + self.parked
        doubts = {
            k: self._doubt(boxes[boxes.region == k], k) for k in boxes.region.unique().tolist()
        }
        by_trees = {k: self._doubt(tree.open, k) for k, tree in self.trees.items() if tree.rounds}
        return {k: by_trees.get(k) or self.failed.get(k) or why for k, why in doubts.items()}

    def _doubt(self, open_: Subproblems, k: int) -> Unknown:
        if not self.counts[k]:
            return Unknown("open", "the time ran out before its first bound.")
        return Unknown(
            "open",
            f"the bound still falls short by {float(open_.bound.max()):.3g}, with {len(open_):,} "
            f"subproblems open and {int(self.counts[k]):,} bounded. No counterexample was found.",
        )

    def _live(self) -> list[int]:
        """The properties that have a tree, after any room is filled."""
        for k in self.parked.region.unique()[: 2 * LIVE_TREES].tolist():
            if len(self.trees) < LIVE_TREES:
                self._tree_of(k)
        return list(self.trees)

    def _tree_of(self, k: int) -> Any:
        assert self.graph is not None
        if k not in self.trees:
            self.trees[k] = self.kind.tree(self.graph, k)
        return self.trees[k]

    def _grow(self, k: int, stop: Stop) -> None:
        """One round of a wide property's own tree."""
        tree = self.trees[k]
        given_up: dict[int, Unknown] = {}
        self._branch(tree, tree.batch, stop, given_up)
        if given_up or not len(tree.open) or k in self.found:
            if given_up and k not in self.found:
                self.boxes.open += self.parked[self.parked.region == k]
                self.failed[k] = given_up[k]
            self.parked = self.parked[self.parked.region != k]
            self.trees.pop(k, None)

    def _trials(self, holding: list[int]) -> Tensor:
        some = [holding[k * len(holding) // TRIALS] for k in range(TRIALS)]
        count = min(TRIALS, max(2, self.kind.starts_at_a_time()))
        region = self.counts.new_tensor(some[:: TRIALS // count])
        starts = random_starts(self.regions, region, 0, corners=True)
        return self.kind.inputs_of(torch.cat([starts, self.leads[1][:8]]))

    def _fewest_open(self) -> int:
        """No further property can be proved by bounding fewer boxes."""
        return int(self.boxes.open.region.unique(return_counts=True)[1].min())

    def _can_bound(self, seconds: float) -> bool:
        if self.graph is None or not len(self.boxes.open) + len(self.parked):
            return False
        return self.kind.cost(self.graph) < SLOWEST * (seconds + 1)

    def _bound(self, count: int, stop: Stop) -> int:
        values = self.regions.table.rows * self.regions.lower.shape[1]
        count = min(count, max(1, MOST_VALUES // 8 // values))
        self.bounded += (done := self._branch(self.boxes, count, stop, self.given_up))
        if (is_ready := self.is_new & (self.counts > 0)).any():
            self.is_new, open_ = self.is_new & ~is_ready, self.boxes.open
            is_ready[list(self.given_up)] = False
            assert self.graph is not None
            for k in open_.region[is_ready[open_.region]].unique().tolist():
                is_ready[k] = self.kind.tree(self.graph, k) is not None
            parks = is_ready[open_.region]
            self.parked, self.boxes.open = self.parked + open_[parks], open_[~parks]
        return done

    @torch.no_grad()
    def _branch(self, tree: Tree, count: int, stop: Stop, given_up: dict[int, Unknown]) -> int:
        """One round: bound that many subproblems, split those that stay open, try their corners."""
        # With many open, those that are nearly proved go first, which leaves fewer.
        order = tree.open.in_turn(worst_first=len(tree.open) < tree.most // 2)
        chosen, rest = tree.open[order[:count]], tree.open[order[count:]]
        children, region, corners = tree.branch(chosen, stop)
        rest += children
        is_over = torch.arange(len(rest), device=order.device) >= 2 * tree.most
        is_stuck = rest.bound == -torch.inf
        for dropped, why in ((is_over, FULL), (is_stuck, STUCK)):
            given_up |= dict.fromkeys(rest.region[dropped].unique().tolist(), why)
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
                self.parked = self.parked[self.parked.region != k]
                self.is_new[k], _ = False, self.trees.pop(k, None)


FULL = Unknown("open", "more subproblems are open than the cap on memory allows. Narrow its box.")
STUCK = Unknown(
    "open",
    "a part that cannot be split further stays open, as where the rule holds by a tie or by less "
    "than rounding needs.",
)


def _paced(done: int, seconds: float) -> int:
    """How many to take next time, so that a round lasts about `ROUND`."""
    return max(2, min(4 * done, int(done * ROUND / max(seconds, 1e-6)), 4096))
