"""Finds anchors for all regions, and says which properties can have none, and why."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ...properties.outputs import OutputSpace
from ...properties.overlaps import Overlaps
from ...properties.regions import Regions
from ...properties.sampling import finite_part
from .anchors import Anchors
from .cover import VAST, Case, Cover
from .guesses import guesses
from .solver import GaveUp, Solution, solve

MAX_WORK = 500_000
"""Conditions handed to the solver in all, with 20 more for each call: a minute or two."""

CROWDED = "too many regions with coupled conditions overlap. Merge some, or part their boxes"
NARROW = (
    "it leaves less room than float32 rounding needs, or a limit follows an input too far. "
    "Widen the limits, or narrow the box"
)


class _Unserved(Exception):
    def __init__(self, members: tuple[int, ...], reason: str, point: Tensor | None = None) -> None:
        self.members, self.reason, self.point = members, reason, point


def find_anchors(
    regions: Regions, overlaps: Overlaps, space: OutputSpace, settled: Tensor
) -> Anchors:
    """All arguments are on the CPU.

    Args:
        settled: `[regions]`: those that an earlier repair proved. A newcomer gives way to them.
    """
    search = _Search(regions, overlaps, space)
    reasons: dict[int, str] = {}
    points: dict[int, Tensor] = {}
    while True:
        # Leaving a region out changes the others' cases, so the last round must leave out none.
        known, included = len(reasons), search.cover.included
        owner = included.nonzero()[:, 0]
        guessed = Anchors.constant(owner, guesses(search.cover, space)[owner], included)
        solved: dict[int, list[Solution]] = {}
        for region in (
            (included & ~(search.cover.room_at_once(guessed, space) > 0)).nonzero()[:, 0].tolist()
        ):
            while included[region] and region not in solved:
                try:
                    solved[region] = search.solutions(region)
                except _Unserved as fault:
                    for k in [k for k in fault.members if not settled[k]] or fault.members:
                        included[k], reasons[k] = False, fault.reason
                        points[k] = regions.centre[k] if fault.point is None else fault.point
        if len(reasons) == known:
            return _gathered(guessed, solved, reasons, points)


class _Search:
    """The solver, case by case, for the regions that no guess serves."""

    def __init__(self, regions: Regions, overlaps: Overlaps, space: OutputSpace) -> None:
        self.regions, self.outputs = regions, space.size
        self.cover = Cover(regions, overlaps, torch.ones_like(regions.label, dtype=torch.bool))
        tied = space.distributions("cpu")
        self.distributions = [] if tied is None else tied.tolist()
        self.clauses = cache(regions.table.clauses)
        self.work = 0
        self.known: dict[object, Solution | None] = {}

    def solutions(self, owner: int) -> list[Solution]:
        found: dict[int, Solution] = {}

        def is_served(case: Case) -> bool:
            try:
                if (solution := self._checked(case)) is not None:
                    found[id(solution)] = solution
                elif self.cover.all_meet(case.members):
                    self._refuse_if_impossible(case)
            except GaveUp as error:
                if self.work > MAX_WORK or self.cover.all_meet(case.members):
                    raise self._blame(case, str(error)) from error
                return False
            return solution is not None

        if (gap := self.cover.gap(owner, is_served)) is not None:
            raise self._blame(gap, NARROW)
        return list(found.values())

    def _solve(self, case: Case) -> Solution | None:
        regions, demands, key = self.regions, [], set()
        self.work += 20 + len(case.members)
        if self.work > MAX_WORK:
            raise GaveUp(CROWDED)
        for k in case.members:
            ends = regions.lower[k].maximum(case.lower), regions.upper[k].minimum(case.upper)
            named: Any = self.cover.named_inputs((k,)) > 0 if regions.table.reads_inputs else []
            mark = (int(regions.table.kind[k]), *(tuple(end[named].tolist()) for end in ends))
            if mark not in key:
                key.add(mark)
                demands.append((k, ends[0].double().numpy(), ends[1].double().numpy()))
        if frozenset(key) not in self.known:
            conditions = [(self.clauses(k), lower, upper) for k, lower, upper in demands]
            self.known[frozenset(key)] = solve(conditions, self.distributions)
        return self.known[frozenset(key)]

    def _checked(self, case: Case) -> Solution | None:
        if (solution := self._solve(case)) is None:
            return None
        anchor = Anchors(
            {},
            **_tensors([solution], self.outputs),
            owner=self.cover.included[:0],
            claimed=self.cover.included,
        )
        return (
            solution if self.cover.room(anchor, self.regions.label.new_zeros(1), case) > 0 else None
        )

    def _refuse_if_impossible(self, case: Case) -> None:
        for point in self._telling_points(case):
            if self._fails_at(point, case.members):
                members = _fewest(case.members, partial(self._fails_at, point))
                raise _Unserved(members, self._why_impossible(members, point), point)

    def _fails_at(self, point: Tensor, members: tuple[int, ...]) -> bool:
        return self._solve(Case(members, point, point)) is None

    def _telling_points(self, case: Case) -> Iterator[Tensor]:
        """Inputs that lie in all the members, at which their conditions may be out of reach."""
        regions, members = self.regions, self.regions.label.new_tensor(case.members)
        lower, upper = finite_part(
            regions.lower[members].amax(0).maximum(case.lower),
            regions.upper[members].amin(0).minimum(case.upper),
        )
        points = [lower / 2 + upper / 2]
        if (named := self.cover.named_inputs(case.members) > 0).any():
            points += [end.where(named, points[0]) for end in (lower, upper)]
        for point in points:
            for _ in range(16 if regions.radius[members].isfinite().any() else 0):
                for region in members:
                    point = regions.nearest_inside(point[None], region[None])[0]
            inside = (point - regions.centre[members]).norm(dim=1) <= regions.radius[members]
            # Far out, a limit that follows an input is lost in the input's rounding.
            if inside.all() and (point[named].abs() < VAST).all():
                yield point

    def _why_impossible(self, members: tuple[int, ...], point: Tensor) -> str:
        named = self.cover.named_inputs(members).nonzero()[:3, 0].tolist()
        where = " at " + ", ".join(f"x[{k}] = {point[k]:.6g}" for k in named) if named else ""
        if self.distributions:
            where += ", given that its outputs are probabilities"
        if len(members) == 1:
            return f"impossible: no output meets it{where}. Loosen it; a tie does not count."
        *others, last = map(self.regions.title, members)
        return (
            f"impossible: {', '.join(others)} and {last} overlap, and no output meets "
            f"{'both' if len(members) == 2 else 'them all'}{where}. Loosen or move one."
        )

    def _blame(self, case: Case, reason: str) -> _Unserved:
        def fails(members: tuple[int, ...]) -> bool:
            try:
                return self._checked(case._replace(members=members)) is None
            except GaveUp:
                return True

        members = _fewest(case.members, fails)
        names = " and ".join(map(self.regions.title, members))
        where = f" for the overlap of {names}" * (len(members) > 1)
        return _Unserved(members, f"no anchor was found{where}: {reason}.")


def _fewest(members: tuple[int, ...], fails: Callable[[tuple[int, ...]], bool]) -> tuple[int, ...]:
    """Some that still fail together, and of which none can be spared."""
    for k in members:
        if fails((k,)):
            return (k,)
    for k in reversed(members):
        if len(members) > 2 and fails(rest := tuple(other for other in members if other != k)):
            members = rest
    return members


def _tensors(solutions: list[Solution], outputs: int) -> dict[str, Tensor]:
    values, slopes = [[0.0] * outputs for _ in solutions], defaultdict(list)
    for number, solution in enumerate(solutions):
        for (output, column), weight in solution.items():
            if column is None:
                values[number][output] = weight
            elif weight:
                slopes[number, output].append((column, weight))
    terms = max(map(len, slopes.values()), default=0)
    both = torch.zeros(len(solutions), outputs, terms, 2, dtype=torch.float64, device="cpu")
    for place, pairs in slopes.items():
        both[place][: len(pairs)] = both.new_tensor(pairs)
    value = both.new_tensor(values).view(len(solutions), outputs).float()
    return {"value": value, "slope": both[..., 1].float(), "column": both[..., 0].long()}


def _gathered(
    guessed: Anchors,
    solved: dict[int, list[Solution]],
    reasons: dict[int, str],
    points: dict[int, Tensor],
) -> Anchors:
    kept = ~torch.isin(guessed.owner, guessed.owner.new_tensor(list(solved)))
    owners = guessed.owner.new_tensor([k for k, solutions in solved.items() for _ in solutions])
    found = _tensors(
        [one for solutions in solved.values() for one in solutions], guessed.value.shape[1]
    )
    flat = guessed.value.new_zeros(int(kept.sum()), *found["slope"].shape[1:])
    first = {"value": guessed.value[kept], "slope": flat, "column": flat.long()}
    owner, order = torch.cat([guessed.owner[kept], owners]).sort(stable=True)
    tensors = {name: torch.cat([first[name], found[name]])[order] for name in found}
    if points:
        tensors["witness"] = torch.stack([points[k] for k in sorted(points)])
    return Anchors(reasons, owner=owner, claimed=guessed.claimed, **tensors)
