"""Whether a region's anchors leave no input out. Finding anchors and proving them both ask here.

Nothing is stored about where each anchor serves. The proof walks the same cases as the search
did, so the order and the cuts below are part of the saved format.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ...properties.overlaps import Overlaps
from ..constraints.ranges import clamp_margin
from ..groups import GatedClause, gated, grouped, probabilities
from ..plan import Plan
from ..planner import Planner
from .anchors import OVERFLOW, Anchors
from .constraint_set import TIE, AffineAnchor, ConstraintSet

MAX_CASES = 1024
VAST = 2.0**30


class Case(NamedTuple):
    """A part of the first member's box, and the regions that may hold an input there with it.

    Attributes:
        group: The outputs that it is about, by their number in `Cover.groups`. None is all.
    """

    members: tuple[int, ...]
    lower: Tensor
    upper: Tensor
    group: int | None = None


class Cover:
    """The overlaps among the `included` regions, on the CPU.

    Attributes:
        served: The regions that the plan answers for. Where a proof rests on more than the stored
            anchors, it asks that plan.
        asked_plan: Whether it has.
    """

    def __init__(self, planner: Planner, included: Tensor, served: Tensor) -> None:
        assert planner.overlaps is not None
        regions = self.regions = planner.regions
        self.planner, self.included, self.served = planner, included, served
        self.overlaps, self.space, self.dtype = planner.overlaps, planner.space, planner.style.dtype
        self.asked_plan = False
        self.identity: list[int] = regions.identities().tolist()
        self.thresholds: dict[int, float] = {}
        """By region, a value of the inputs that its mask leaves on neither side."""
        self._by_group, self._gated = cache(self._sorted), {}  # type: ignore[var-annotated]
        self._constraint_sets: dict[tuple[int, int | None], ConstraintSet] = {}

    def plan(self) -> Plan | None:
        self.asked_plan = True
        return self.planner(self.served).plan

    def present(self) -> Overlaps:
        return self.overlaps.among(self.included, self.regions.label.new_tensor(self.identity))

    def goals(self) -> tuple[Tensor, Tensor]:
        """Each region with itself, and with each later one that asks for something else."""
        earlier, later = self.present().pairs(same_condition=False)
        own = self.included.nonzero()[:, 0]
        return torch.cat([own, earlier]), torch.cat([own, later])

    def leading(self) -> Tensor:
        """`[regions]`: the included ones that can be the first to hold an input."""
        return self.included & (
            self.present().leader == torch.arange(len(self.included), device="cpu")
        )

    def margin_at_once(self, anchors: Anchors) -> Tensor:
        """By how much the first anchor, or else the clamp, meets all goals of a leading region."""
        owner, target = self.goals()
        margin = torch.full((len(self.regions),), -torch.inf, dtype=torch.float64, device="cpu")
        has_one = torch.isin(owner, anchors.owner)
        owner, target = owner[has_one], target[has_one]
        each = anchors.margin(torch.searchsorted(anchors.owner, owner), self.regions, target, owner)
        margin = margin.scatter_reduce(0, owner, each, "amin", include_self=False)
        if self.space.softmax is not None or (margin > 0)[self.leading()].all():
            return margin
        given = self.regions.table, self.present(), self.included
        every = torch.ones(self.space.size, dtype=torch.bool, device="cpu")
        # A plan takes time to make, and is only asked if the clamp could help.
        if not ((clamp_margin(*given, every) > 0) & ~(margin > 0)).any() or not (
            plan := self.plan()
        ):
            return margin
        return margin.where(margin > 0, clamp_margin(*given, plan.clamped()))

    @cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """Outputs that share no clause with others can each take their own anchor, if the plan
        serves them apart. Last come the clauses on no output."""
        if len(self.regions.statements) < len(self.regions):
            return []
        examples = {number: region for region, number in enumerate(self.identity)}
        clauses = [
            clause._replace(gate=clause.gate._replace(condition=number))
            for number, region in examples.items()
            for clause in self._clauses(region)
            if clause.atoms
        ]
        tied = self.space.distributions("cpu")
        soft = [] if tied is None else probabilities(tied.tolist(), self.dtype)
        found = [tuple(outputs) for outputs, _ in grouped(soft + clauses)]
        group_of = {k: number for number, outputs in enumerate(found) for k in outputs}
        served = plan.kinds if (plan := self.plan()) else {}
        is_apart = all(len({group_of.get(k) for k in outputs}) == 1 for outputs in served)
        return [*found, ()] if is_apart else []

    def constraints(self, region: int, group: int | None) -> ConstraintSet:
        if (key := (self.identity[region], group)) not in self._constraint_sets:
            if group is None:
                clauses = [c for c in self._clauses(region) if c.priority is None]
            else:
                clauses = self._by_group(region).get(group, [])
            self._constraint_sets[key] = ConstraintSet(clauses, self.dtype)
        return self._constraint_sets[key]

    def constraint_sets(self, case: Case) -> Iterator[tuple[ConstraintSet, Tensor, Tensor]]:
        """Each member's, with the part of the case's box that it holds."""
        for k in case.members:
            lower, upper = (
                self.regions.lower[k].maximum(case.lower),
                self.regions.upper[k].minimum(case.upper),
            )
            yield self.constraints(k, case.group), lower, upper

    def margin(self, anchor: AffineAnchor, case: Case) -> float:
        """By how much the anchor meets all of a case."""
        least = torch.inf
        for constraints, lower, upper in self.constraint_sets(case):
            if (least := min(least, constraints.margin(anchor, lower, upper))) <= 0:
                break
        return least

    def is_guaranteed(self, case: Case) -> bool:
        """Whether the kind that serves the case's outputs needs no stored anchor there."""
        plan = None if case.group is None else self.plan()
        if plan is None or (kind := plan.kinds.get(self.groups[case.group or 0])) is None:
            return False
        clauses = (c for own, *box in self.constraint_sets(case) for c in own.still_on(*box))
        guarantee = kind.guarantee(clauses, case.lower, case.upper)
        if guarantee is not None and guarantee.gap is not None:
            self.thresholds[case.members[0]] = guarantee.gap
        return guarantee is not None

    def whole(self, owner: int) -> Case:
        identity, near = (
            self.identity,
            self.regions.label.new_tensor(sorted(self._neighbours[owner])),
        )
        later = [
            k
            for k in near[self.included[near]].tolist()
            if k > owner and identity[k] != identity[owner]
        ]
        lower, upper = (
            end[owner].to(self.dtype) for end in (self.regions.lower, self.regions.upper)
        )
        return Case((owner, *later), lower, upper)

    def by_groups(self, whole: Case) -> list[Case]:
        if not self.groups:
            return [whole]
        named = {group for k in whole.members for group in self._by_group(k)}
        return [whole._replace(group=group) for group in sorted(named)]

    def gap(self, start: Case, is_served: Callable[[Case], bool]) -> Case | None:
        """Split a case until each part is served. Returns one that cannot be."""
        cases = [start]
        for _ in range(MAX_CASES + 4 * len(start.members)):
            case = cases.pop()
            if not is_served(case):
                parts = self._by_members(case) or self.by_threshold(case) or self._by_inputs(case)
                if not parts:
                    return case
                cases += parts
            if not cases:
                return None
        return cases[-1]

    def all_meet(self, members: tuple[int, ...]) -> bool:
        distinct = {id(self._neighbours[k]): self._neighbours[k] for k in members}
        return all(near.issuperset(members) for near in distinct.values())

    def named_inputs(self, case: Case) -> Tensor:
        """Per input, the largest weight that the members' conditions give it."""
        weights = torch.zeros(len(case.lower), dtype=torch.float64, device="cpu")
        for constraints in {self.constraints(k, case.group) for k in case.members}:
            weights.scatter_reduce_(
                0, constraints.direct.index, constraints.direct.weight.abs(), "amax"
            )
            for atom in constraints.atoms if constraints.is_curved else ():
                weights[atom.source.named_inputs() if atom.source else []] = 1
            for peak, of_outputs in constraints.peaks:
                weights[[] if of_outputs else list(peak.members)] = 1
        return weights

    def by_threshold(self, case: Case) -> list[Case]:
        """The two sides of a threshold on one input that lets a clause off. They share no point."""
        for constraints, lower, upper in self.constraint_sets(case):
            for atom in (
                atom for clause in constraints.still_on(lower, upper) for atom in clause.gate.atoms
            ):
                if atom.is_exact and len(atom.inputs) == 1:
                    axis, sign, _ = atom.inputs[0]
                    cut = case.lower.new_tensor(sign * atom.bound)
                    is_below = atom.closed == (sign > 0)  # the side that holds the threshold
                    beside = cut.nextafter(cut.new_tensor(torch.inf if is_below else -torch.inf))
                    last, first = (cut, beside) if is_below else (beside, cut)
                    if case.lower[axis] <= last and first <= case.upper[axis]:
                        return self._halves(case, axis, first, last)
        return []

    def _clauses(self, region: int) -> list[GatedClause]:
        if (key := self.identity[region]) not in self._gated:
            stated = self.regions.clauses(region)
            self._gated[key] = gated(stated, None, self.dtype, self.regions.rests)
        return self._gated[key]

    def _sorted(self, region: int) -> dict[int, list[GatedClause]]:
        group_of, found = self._group_of, defaultdict(list)
        for clause in self.constraints(region, None).clauses:
            found[
                group_of[clause.atoms[0].outputs[0][0]] if clause.atoms else len(self.groups) - 1
            ].append(clause)
        return found

    @cached_property
    def _group_of(self) -> dict[int, int]:
        return {k: group for group, outputs in enumerate(self.groups) for k in outputs}

    @cached_property
    def _neighbours(self) -> list[set[int]]:
        """Each region is its own too. The members of a crowd share one set."""
        earlier, later, _, leader = (part.tolist() for part in self.overlaps)
        members = defaultdict(set)
        for region, first in enumerate(leader):
            members[first].add(region)
        neighbours = {first: set(own) for first, own in members.items()}
        for first, second in zip(earlier, later):
            if leader[second] == second:
                neighbours[first] |= members[second]
                neighbours[second] |= members[first]
        return [neighbours[first] for first in leader]

    def _by_members(self, case: Case) -> list[Case]:
        """Members that do not meet never hold one input, so they need no common anchor."""
        owner, left = case.members[0], set(case.members[1:])
        if self.all_meet(case.members):
            return []
        groups = []
        while left:  # the connected components
            group, fresh = set(), {min(left)}
            while fresh:
                group |= fresh
                left -= fresh
                fresh = left & set().union(*(self._neighbours[k] for k in fresh))
            groups.append(group)
        if len(groups) == 1:  # an input lies in the loneliest member, or it does not
            one = min(sorted(group), key=lambda k: len(self._neighbours[k] & group))
            groups = [group - {one}, group & self._neighbours[one]]
        return [case._replace(members=(owner, *sorted(group))) for group in groups]

    def _by_inputs(self, case: Case) -> list[Case]:
        """The halves along the input that moves the conditions most."""
        lower, upper = case.lower, case.upper
        middle = lower / 2 + upper / 2
        near = torch.zeros_like(lower).clamp(lower, upper)
        step = 16 * near.abs().clamp(min=1)
        outward = torch.where(upper > -lower, step, -step).where((lower >= 0) | (upper <= 0), 0)
        cut = torch.where(upper - lower > VAST * step, outward, middle)
        score = self.named_inputs(case) * (upper.double() - lower.double())
        score = score.where((lower < cut) & (cut < upper), 0)
        if (across_zero := (cut == 0) & (upper - lower > VAST) & (score > 0)).any():
            score = score * across_zero  # no one slope suits both ways of an unbounded input
        if not score.max() > 0:
            return []
        axis = int(score.argmax())
        return self._halves(case, axis, cut[axis], cut[axis])

    def _halves(self, case: Case, axis: int, first: Tensor, last: Tensor) -> list[Case]:
        """From `first` up, and up to `last`."""
        halves = []
        for side, cut in enumerate((first, last)):
            ends = [case.lower.clone(), case.upper.clone()]
            ends[side][axis] = cut
            members = tuple(
                k
                for k in case.members
                if self.regions.lower[k, axis] <= ends[1][axis]
                and self.regions.upper[k, axis] >= ends[0][axis]
            )
            halves.append(Case(members, ends[0], ends[1], case.group))
        return halves


class AnchorProof(NamedTuple):
    """
    Attributes:
        margin: By how much the anchors prove each region; not positive where they do not.
        notes: What a proof leaves out, in words.
    """

    margin: Tensor
    notes: tuple[str, ...]


class AnchorProver:
    """Proves anchors for the plan that serves them, in the planner's type."""

    def __init__(self, planner: Planner, anchors: Anchors) -> None:
        self.planner, self.anchors = planner, anchors
        self._latest: tuple[Tensor | None, AnchorProof] | None = None

    def __call__(self, served: Tensor) -> AnchorProof:
        """`served [regions]` are those that the plan answers for."""
        if self._latest is None or not (self._latest[0] is None or self._latest[0].equal(served)):
            cover = Cover(self.planner, self.anchors.claimed, served.clone())
            proof = _prove(cover, self.anchors)
            self._latest = cover.served if cover.asked_plan else None, proof
        return self._latest[1]


def _prove(cover: Cover, anchors: Anchors) -> AnchorProof:
    """A region that fails is simply left out. Each of the others answers for all later ones, so
    leaving one out takes nothing from them."""
    margins = cover.margin_at_once(anchors)
    for owner in (cover.leading() & ~(margins > 0)).nonzero()[:, 0].tolist():
        own = [
            AffineAnchor(anchors.value[k], anchors.slope[k], anchors.column[k])
            for k in (anchors.owner == owner).nonzero()[:, 0]
        ]
        margins[owner] = _least_margin(cover, owner, own) if own else -torch.inf
    margins = margins[cover.present().leader]  # whose anchors serve all of its crowd
    notes = (
        f"{cover.regions.title(k)}: no output is right where the largest input of its mask is just "
        f"{value:g}, so the proof leaves that out, and `met` is false there. Write <= or >= on one "
        "side to close the gap."
        for k, value in cover.thresholds.items()
    )
    return AnchorProof(margins.clamp(max=OVERFLOW).float(), tuple(notes))


def _least_margin(cover: Cover, owner: int, anchors: list[AffineAnchor]) -> float:
    margins: list[float] = []
    whole = cover.whole(owner)
    if (margin := cover.margin(anchors[0], whole)) > 0:
        return margin

    def is_served(case: Case) -> bool:
        if cover.is_guaranteed(case):
            margins.append(TIE)
            return True
        turn = len(margins) % len(anchors)  # they were found in this order
        each = (cover.margin(anchor, case) for anchor in anchors[turn:] + anchors[:turn])
        margins.extend(found := list(islice((margin for margin in each if margin > 0), 1)))
        return bool(found)

    is_covered = all(cover.gap(start, is_served) is None for start in cover.by_groups(whole))
    return min(margins, default=TIE) if is_covered else -torch.inf
