"""Finds anchors for all regions, and says which properties can have none, and why."""

import torch
from torch import Tensor

from ..planner import Planner
from .anchors import Anchors, Reason
from .cases import CaseSolver, affine
from .cover import Case, Cover
from .guesses import guesses
from .reasons import NO_ANCHOR, Fault, why_not
from .solver import GaveUp, Solution


class _Unserved(Exception):
    def __init__(self, fault: Fault) -> None:
        self.fault = fault


def find_anchors(planner: Planner, settled: Tensor) -> Anchors:
    """
    Args:
        settled: `[regions]`: those that an earlier repair proved. A newcomer gives way to them.
    """
    regions, space, dtype = planner.regions, planner.space, planner.style.dtype
    everything = torch.ones_like(regions.label, dtype=torch.bool)
    cover = Cover(planner, included=everything, served=everything.clone())
    cases = CaseSolver(cover)
    reasons: dict[int, Reason] = {}
    points: dict[int, Tensor] = {}
    while True:
        # Leaving a region out changes the others' cases, so the last round must leave out none.
        known, included = len(reasons), cover.included
        cover.served = included.clone()
        owner = included.nonzero()[:, 0]
        guessed = Anchors.constant(owner, guesses(cover, space)[owner].to(dtype), included)
        solved: dict[int, list[Solution]] = {}
        wanting = cover.leading() & ~(cover.margin_at_once(guessed) > 0)
        for region in wanting.nonzero()[:, 0].tolist():
            while included[region] and region not in solved:
                try:
                    solved[region] = _solutions(cases, region)
                except _Unserved as unserved:
                    fault = unserved.fault
                    for k in [k for k in fault.members if not settled[k]] or fault.members:
                        included[k], reasons[k] = False, fault.reason
                        points[k] = (
                            regions.centre[k] if fault.point is None else fault.point.float()
                        )
        if len(reasons) == known:
            return _gathered(guessed, solved, reasons, points)


def _solutions(cases: CaseSolver, owner: int) -> list[Solution]:
    """The region's anchors. The k-th holds the k-th solution of each group of outputs."""
    cover = cases.cover
    whole = cover.whole(owner)
    if (one := cases.at_once(whole)) is not None:
        return [one]
    each = [own for start in cover.by_groups(whole) if (own := _of_group(cases, start))]
    count = max(map(len, each), default=1)
    return [
        {k: v for own in each for k, v in own[min(at, len(own) - 1)].items()} for at in range(count)
    ]


def _of_group(cases: CaseSolver, start: Case) -> list[Solution]:
    cover = cases.cover
    found: dict[int, Solution] = {}

    def unsolved(case: Case, why: str) -> _Unserved:
        members, text = cases.blame(case, why)
        return _Unserved(Fault(members, Reason("unsolved", text)))

    def is_served(case: Case) -> bool:
        try:
            if cover.is_guaranteed(case):
                return True
            if (solution := cases.solve(case)) is not None:
                found[id(solution)] = solution
            elif fault := why_not(cases, case):
                raise _Unserved(fault)
        except GaveUp as error:
            if cases.is_spent or cover.all_meet(case.members):
                raise unsolved(case, str(error)) from error
            return False
        return solution is not None

    if (gap := cover.gap(start, is_served)) is not None:
        raise unsolved(gap, NO_ANCHOR)
    return list(found.values())


def _gathered(
    guessed: Anchors,
    solved: dict[int, list[Solution]],
    reasons: dict[int, Reason],
    points: dict[int, Tensor],
) -> Anchors:
    kept = ~torch.isin(guessed.owner, guessed.owner.new_tensor(list(solved)))
    owners = guessed.owner.new_tensor([k for k, solutions in solved.items() for _ in solutions])
    listed = [one for solutions in solved.values() for one in solutions]
    found = affine(listed, guessed.value.shape[1], guessed.value.dtype)._asdict()
    flat = guessed.value.new_zeros(int(kept.sum()), *found["slope"].shape[1:])
    first = {"value": guessed.value[kept], "slope": flat, "column": flat.long()}
    owner, order = torch.cat([guessed.owner[kept], owners]).sort(stable=True)
    tensors = {name: torch.cat([first[name], found[name]])[order] for name in found}
    if points:
        tensors["witness"] = torch.stack([points[k] for k in sorted(points)])
    return Anchors(reasons, owner=owner, claimed=guessed.claimed, **tensors)
