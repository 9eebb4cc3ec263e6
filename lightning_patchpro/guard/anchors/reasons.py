"""Why a case has no anchor: no output meets it at some input, or rounding needs more room."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...properties.inequalities import Inequality
from ...properties.sampling import finite_part
from .anchors import NARROW, Reason
from .cases import Boxed, CaseSolver, decided, fewest
from .cover import VAST, Case, Cover
from .solver import Solution, refute

LISTED = 6
NO_ANCHOR = (
    "it leaves less room than rounding needs, or takes too many cases of its inputs. Widen the "
    "limits, narrow the box, or leave a gap between cases that contradict each other"
)
CURVED = (
    "no one output, such as zero or a copy of an input, was found to meet it at all inputs. Narrow "
    "its box, as with lower={'h': 0}"
)


class Fault(NamedTuple):
    """The regions that have no anchor together, why, and an input that shows it."""

    members: tuple[int, ...]
    reason: Reason
    point: Tensor | None = None


def why_not(cases: CaseSolver, case: Case) -> Fault | None:
    """None if a split may help."""
    cover, needs = cases.cover, []
    if not cover.all_meet(case.members) or cover.by_threshold(case):
        return None
    for point, is_near in _telling_points(cover, case):
        at_point = case._replace(lower=point, upper=point)
        if cases.solve(at_point) is not None:
            continue
        is_impossible, solution = _refuted(cases, at_point) if is_near else (False, None)
        if is_impossible:
            members = fewest(
                case.members,
                lambda some, at=at_point: _refuted(cases, at._replace(members=some))[0],  # type: ignore[misc]
            )
            text = _why_impossible(cover, at_point._replace(members=members))
            return Fault(members, Reason("impossible", text), point)
        needs.append((at_point, solution, is_near))
    if any(constraints.is_curved for constraints, _, _ in cover.constraint_sets(case)):
        members, text = cases.blame(case, CURVED)
        return Fault(members, Reason("unsolved", text))
    if not needs:
        return None
    kind = str(cover.dtype).removeprefix("torch.")
    allowances = [_allowance(cover, at, solution) for at, solution, _ in needs if solution]
    if not all(is_near for _, _, is_near in needs):
        advice = "more than that where an input is vast. Limit the inputs with a box, or write =="
    elif allowances and max(allowances) > 0:
        digit = 10 ** math.floor(math.log10(3 * max(allowances)))
        advice = (
            f"a tolerance of {math.ceil(3 * max(allowances) / digit) * digit:.0e} here. Widen the "
            "limits to that, or write =="
        )
    else:
        advice = (
            "some room on either side. Widen the limits, or write an equality with ==. If two "
            "cases meet at a number that float32 cannot hold, write it as torch.tensor(0.1)"
        )
    members, text = cases.blame(needs[0][0], f"it leaves less room than {kind} {NARROW} {advice}")
    return Fault(members, Reason("rounding", text))


def _refuted(cases: CaseSolver, case: Case) -> tuple[bool, Solution | None]:
    clauses: Boxed = [
        (clause, lower, upper)
        for constraints, lower, upper in cases.cover.constraint_sets(case)
        for clause in constraints.clauses
        if not any(_may_hold(atom, case.lower) for atom in clause.gate.atoms)
    ]
    if not all(clause.atoms for clause, _, _ in clauses):
        return True, None
    is_decided, winners = decided([clause for clause, _, _ in clauses])
    if is_decided and winners is None:
        return True, None
    faces = cases.linear_faces(case, clauses)
    if any(not (one[0].outputs or _may_hold(one[0].atom, case.lower)) for one in faces):
        return True, None
    faces = [clause for clause in faces if clause[0].outputs]
    return refute(faces) if faces else (False, None)


def _may_hold(atom: Inequality, point: Tensor) -> bool:
    """In exact arithmetic, or as it is written."""
    if atom.peak is not None:
        left, noise = float((atom.peak.sign * point[list(atom.peak.members)]).max()), 0.0
    else:
        left = math.fsum(weight * float(point[k]) for k, weight, _ in atom.inputs)
        noise = sum(abs(spread * float(point[k])) for k, _, spread in atom.inputs)
    limit = max(atom.limit, float(point.new_tensor(atom.limit))) + noise
    return left < limit or (left == limit and not atom.is_strict)


def _allowance(cover: Cover, case: Case, solution: Solution) -> float:
    """The most that rounding asks of an atom which the solution meets, but not by that much."""
    most = 0.0
    for constraints, point, _ in cover.constraint_sets(case):
        for atom in (atom for atom in constraints.atoms if atom.outputs and not atom.is_equality):
            values = [solution.get((k, None), 0.0) for k, _, _ in atom.outputs]
            terms = list(
                zip(
                    atom.outputs + atom.inputs,
                    values + [float(point[k]) for k, _, _ in atom.inputs],
                )
            )
            margin = atom.limit - sum(weight * value for (_, weight, _), value in terms)
            last_bit = torch.finfo(cover.dtype).eps * abs(atom.limit)
            needed = (
                sum(spread * abs(value) for (_, _, spread), value in terms)
                + abs(atom.limit - atom.bound)
                + last_bit
            )
            most = max(most, needed * (0 <= margin < 2 * needed))
    return most


def _telling_points(cover: Cover, case: Case) -> Iterator[tuple[Tensor, bool]]:
    """Inputs that lie in all the members, at which their conditions may be out of reach; and
    whether each is near. Far out, a limit that follows an input is lost in the input's rounding."""
    regions, members = cover.regions, cover.regions.label.new_tensor(case.members)
    ends = (
        regions.lower[members].amax(0).maximum(case.lower),
        regions.upper[members].amin(0).minimum(case.upper),
    )
    lower, upper = finite_part(*ends)
    further = finite_part(*ends, span=1024.0)
    middle, named = lower / 2 + upper / 2, cover.named_inputs(case) > 0
    points = [middle]
    if named.any():
        odd = torch.arange(len(middle), device="cpu") % 2 == 1
        signs = _signs(cover, case)
        corners = [
            lower,
            upper,
            lower.where(odd, upper),
            upper.where(odd, lower),
            lower.where(signs, upper),
            upper.where(signs, lower),
            further[0].where(signs, further[1]),
            further[1].where(signs, further[0]),
        ]
        points += [
            end.where(named, middle)
            for end in (*corners, *(end.clamp(-(2.0**100), 2.0**100) for end in ends))
        ]
    for point in {tuple(point.tolist()): point for point in points}.values():
        for _ in range(16 if regions.radius[members].isfinite().any() else 0):
            for region in members:
                point = regions.nearest_inside(point[None], region[None])[0]
        in_balls = (
            (point - regions.centre[members]).double().norm(dim=1) <= regions.radius[members]
        ).all()
        if in_balls and point.equal(point.clamp(*ends)) and (ends[0] <= ends[1]).all():
            yield point, bool((point[named].abs() < VAST).all())


def _signs(cover: Cover, case: Case) -> Tensor:
    """The inputs that, all told, leave the outputs less room as they rise."""
    total = torch.zeros(len(case.lower), dtype=torch.float64, device="cpu")
    for constraints, _, _ in cover.constraint_sets(case):
        total.index_add_(0, constraints.direct.index, constraints.direct.weight)
    return total > 0


def _why_impossible(cover: Cover, case: Case) -> str:
    named, point = cover.named_inputs(case).nonzero()[:, 0].tolist(), case.lower.numpy()
    values = [
        f"{cover.regions.input_name(k)} = {str(point[k]).removesuffix('.0')}"
        for k in named[:LISTED]
    ]
    if len(named) > LISTED:
        values.append(f"and {len(named) - LISTED} more inputs")
    where = " at " + ", ".join(values) if named else ""
    if cover.space.softmax is not None:
        where += ", given that its outputs are probabilities"
    if len(case.members) == 1:
        return (
            f"impossible: no output meets it{where}. Loosen it, or leave such inputs out of its "
            "box."
        )
    *others, last = map(cover.regions.title, case.members)
    return (
        f"impossible: {', '.join(others)} and {last} overlap, and no output meets "
        f"{'both' if len(case.members) == 2 else 'them all'}{where}. Loosen or move one."
    )
