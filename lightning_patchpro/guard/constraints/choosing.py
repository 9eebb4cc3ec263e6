"""Picks the kind of constraint that fits a group."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..check import Picked
from ..groups import Face, Pattern
from .base import ConstraintKind, Problem
from .beam import BeamSearch
from .convex import Convex
from .decisions import Decisions, choice_of
from .isotonic import Isotonic
from .knapsack import Knapsack
from .polytope import MOST_COMBINATIONS, General, Guide, combinations
from .projector import Projector, SparseProjector
from .ranges import Range

KINDS: list[type[ConstraintKind]] = [
    Convex,
    Range,
    Isotonic,
    Knapsack,
    SparseProjector,
    Projector,
    Decisions,
]
"""The first that fits serves a group. What none fits is searched, or is a `General` polytope."""

MOST_RIVALS = 2**18
"""Beside other clauses, a decision is written out as ORs, of this many atoms at most."""


def kind_for(problem: Problem | None, picked: Sequence[Picked], scale: Tensor) -> ConstraintKind:
    if problem is None:
        return General(None, picked, scale)
    for kind in KINDS if not picked else ():
        if kind.fits(problem):
            return kind(problem)
    if (
        not picked
        and combinations(problem.pattern) > MOST_COMBINATIONS
        and BeamSearch.fits(problem)
    ):
        return BeamSearch(problem)
    if not any(face.peak for face in problem.pattern.faces):
        return General(problem, picked, scale)
    return General(*_guided(problem, picked, scale))


def _guided(
    problem: Problem, picked: Sequence[Picked], scale: Tensor
) -> tuple[Problem, Sequence[Picked], Tensor, Guide]:
    """With each peak written out as an OR of its members, and the decisions alone as a guide."""
    pattern = problem.pattern
    faces: list[Face] = []
    sources: list[int] = []
    places: dict[int, list[int]] = {}
    order = sorted(
        range(len(pattern.clauses)),
        key=lambda c: (
            len(pattern.clauses[c]) > 1 or pattern.faces[pattern.clauses[c][0]].peak is not None
        ),
    )
    for k in dict.fromkeys(k for number in order for k in pattern.clauses[number]):
        face, written = pattern.faces[k], [pattern.faces[k]]
        if face.peak is not None:
            ((loser, sign, spread),) = face.terms
            rivals = [j for j in face.peak.members if j != loser]
            pairs = (sorted([(loser, sign, spread), (j, -sign, 0.0)]) for j in rivals)
            written = [face._replace(terms=tuple(terms), peak=None) for terms in pairs]
            written *= 1 + (len(written) == 1)  # so that it stays among the ORs
        places[k] = list(range(len(faces), len(faces) + len(written)))
        faces, sources = faces + written, sources + [k] * len(written)
    clauses = [tuple(place for k in pattern.clauses[c] for place in places[k]) for c in order]
    if sum(map(len, clauses)) > MOST_RIVALS:
        raise ValueError(
            f"A decision on so many classes can only be kept alone: beside other limits on its "
            f"outputs, it takes over {MOST_RIVALS:,} atoms. Leave those limits out, or "
            "state them on outputs that the decision does not compare."
        )
    written_out = pattern._replace(
        faces=tuple(faces), clauses=tuple(clauses), gates=tuple(pattern.gates[c] for c in order)
    )
    index = torch.tensor(sources, device="cpu")
    own = [
        c for c, clause in enumerate(pattern.clauses) if all(pattern.faces[k].peak for k in clause)
    ]
    alone = problem._replace(pattern=_only(pattern, own), fades=False)
    is_one_choice = own and choice_of(alone.pattern) is not None and len(set(pattern.scale)) == 1
    decisions = Decisions(alone) if is_one_choice else None
    guide = Guide(
        decisions, torch.tensor(own, device="cpu"), index, torch.tensor(order, device="cpu")
    )
    return (
        problem._replace(pattern=written_out, clauses=problem.clauses.like(written_out, index)),
        picked,
        scale,
        guide,
    )


def _only(pattern: Pattern, clauses: list[int]) -> Pattern:
    kept = {
        k: place
        for place, k in enumerate(dict.fromkeys(k for c in clauses for k in pattern.clauses[c]))
    }
    return pattern._replace(
        faces=tuple(pattern.faces[k] for k in kept),
        clauses=tuple(tuple(kept[k] for k in pattern.clauses[c]) for c in clauses),
        gates=tuple(pattern.gates[c] for c in clauses),
        soft=0,
    )
