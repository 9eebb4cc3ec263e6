"""Finds an anchor for one case: by a guess, by a path through the decisions, or by the solver."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import torch

from ...properties.inequalities import Inequality
from ...properties.rounding import unit
from ..constraints.decisions import choice_of
from ..groups import NO_GATE, GatedClause, outputs_of, patterned, probabilities
from .constraint_set import AffineAnchor
from .cover import Case, Cover
from .cuts import necessary, with_tangents
from .guesses import along_null_space, copies, least_squares
from .solver import BoxedAtom, Clauses, GaveUp, Solution, candidates

MAX_WORK = 500_000
"""Conditions handed to the solver in all, with 20 more for each call: a minute or two."""

MOST_RIVALS = 50_000
CROWDED = "too many regions with coupled conditions overlap. Merge some, or part their boxes"

Boxed = list[tuple[GatedClause, torch.Tensor, torch.Tensor]]


class CaseSolver:
    def __init__(self, cover: Cover) -> None:
        self.cover, self.work = cover, 0
        self.known: dict[object, Solution | None] = {}

    @property
    def is_spent(self) -> bool:
        return self.work > MAX_WORK

    def at_once(self, whole: Case) -> Solution | None:
        """One anchor for many groups, which is quicker than one for each."""
        if len(self.cover.groups) > 2 and self.cover.all_meet(whole.members):
            with suppress(GaveUp):
                if not any(
                    constraints.peaks for constraints, _, _ in self.cover.constraint_sets(whole)
                ):
                    return self.solve(whole)
        return None

    def solve(self, case: Case) -> Solution | None:
        """An anchor that is proved on the case."""
        self.work += 20 + len(case.members)
        if self.is_spent:
            raise GaveUp(CROWDED)
        named = self.cover.named_inputs(case) > 0
        key = frozenset(
            (id(d), *(tuple(end[named].tolist()) for end in box))
            for d, *box in self.cover.constraint_sets(case)
        )
        if key not in self.known:
            clauses = [
                (clause, lower, upper)
                for constraints, lower, upper in self.cover.constraint_sets(case)
                for clause in constraints.still_on(lower, upper)
            ]
            self.known[key] = next(
                (s for s in self._candidates(case, clauses) if self._passes(s, case)), None
            )
        return self.known[key]

    def blame(self, case: Case, reason: str) -> tuple[tuple[int, ...], str]:
        """The fewest members that have no anchor together, and the sentence that says so."""

        def fails(members: tuple[int, ...]) -> bool:
            try:
                return self.solve(case._replace(members=members)) is None
            except GaveUp:
                return True

        members = fewest(case.members, fails)
        names = " and ".join(map(self.cover.regions.title, members))
        return (
            members,
            f"no anchor was found{f' for the overlap of {names}' * (len(members) > 1)}: {reason}.",
        )

    def faces(self, case: Case, clauses: Boxed) -> list[list[BoxedAtom]]:
        """For the solver, with the soft constraints of a softmax, and with each peak as an OR."""
        tied = self.cover.space.distributions("cpu")
        named = {k for clause, _, _ in clauses for atom in clause.atoms for k in outputs_of(atom)}
        own = [
            one
            for one in ([] if tied is None else tied.tolist())
            if case.group is None or not named.isdisjoint(one)
        ]
        soft = [(one, case.lower, case.upper) for one in probabilities(own, self.cover.dtype)]
        if sum(len(a.peak.members) for c, _, _ in clauses for a in c.atoms if a.peak) > MOST_RIVALS:
            raise GaveUp(
                "its decisions are too many to search beside other limits. Leave out the limits on "
                "the outputs that argmax compares"
            )
        return [
            [
                BoxedAtom(form, lower.numpy(), upper.numpy())
                for atom in clause.atoms
                for form in _written_out(atom)
            ]
            for clause, lower, upper in clauses + soft
        ]

    def _passes(self, solution: Solution, case: Case) -> bool:
        anchors = affine([solution], self.cover.space.size, self.cover.dtype)
        return self.cover.margin(AffineAnchor(*(part[0] for part in anchors)), case) > 0

    def _candidates(self, case: Case, clauses: Boxed) -> Iterator[Solution]:
        if not all(clause.atoms for clause, _, _ in clauses):
            return
        listed, space = [clause for clause, _, _ in clauses], self.cover.space
        if space.softmax is None:
            yield {}
            yield from filter(None, [copies(listed)])
        if any(atom.source for clause in listed for atom in clause.atoms):
            yield from with_tangents(
                self.faces(case, clauses), space.size, self.cover.dtype, self._linear
            )
            return
        is_decided, winners = decided(listed)
        if winners is not None and space.softmax is None:
            yield winners
        if winners is not None or not is_decided:
            yield from self._linear(self.faces(case, clauses))

    def _linear(self, faces: Clauses) -> Iterator[Solution]:
        """The plain anchors come before a programme for all slopes, and the far ones after it."""
        noise, failure = unit(self.cover.dtype), None
        yield from least_squares(faces, noise, vast=False)
        try:
            yield from candidates(faces, noise)
        except GaveUp as error:
            failure = error
        yield from along_null_space(faces)
        yield from least_squares(faces, noise, vast=True)
        if failure is not None:
            raise failure

    def linear_faces(self, case: Case, clauses: Boxed) -> list[list[BoxedAtom]]:
        """At one input: linear clauses that follow from these."""
        zeros, found = np.zeros(self.cover.space.size), []
        for clause in self.faces(case, clauses):
            if not any(face.atom.source for face in clause):
                found.append(clause)
            elif len(clause) == 1:
                found += [[one] for one in necessary(clause[0], zeros, self.cover.dtype)]
        return found


def decided(clauses: Sequence[GatedClause]) -> tuple[bool, Solution | None]:
    """Whether the clauses with peaks, or else all, are strict bans on decisions; and if so, a path
    that none of them bans."""
    clauses = [c for c in clauses if all(atom.peak for atom in c.atoms)] or clauses
    outputs = sorted(
        {
            k
            for atom in {id(a): a for c in clauses for a in c.atoms}.values()
            for k in outputs_of(atom)
        }
    )
    if not outputs or not all(
        atom.is_strict and not atom.source for clause in clauses for atom in clause.atoms
    ):
        return False, None
    choice = choice_of(patterned(outputs, [c._replace(gate=NO_GATE) for c in clauses])[0])
    if choice is None:
        return False, None
    paths: dict[int, list[int]] = {-1: []}
    for position, places in enumerate(choice.places):
        paths = {
            new: [*path, places[new]]
            for old, path in paths.items()
            for new in range(len(places))
            if (position, new) not in choice.bans
            and (position - 1, old, new) not in choice.pair_bans
        }
    height = choice.sign * (1 + 2 * choice.lead)
    for path in paths.values():
        return True, {(outputs[k], None): height for k in path}
    return True, None


def _written_out(atom: Inequality) -> list[Inequality]:
    if atom.peak is None:
        return [atom]
    ((loser, sign, spread),) = atom.outputs
    pairs = (
        sorted([(loser, sign, spread), (k, -sign, 0.0)]) for k in atom.peak.members if k != loser
    )
    return [atom._replace(outputs=tuple(terms), peak=None) for terms in pairs]


def fewest(members: tuple[int, ...], fails: Callable[[tuple[int, ...]], bool]) -> tuple[int, ...]:
    """Some that still fail together, and of which none can be spared."""
    for k in members if len(members) > 1 else ():
        if fails((k,)):
            return (k,)
    for k in reversed(members):
        if len(members) > 2 and fails(rest := tuple(other for other in members if other != k)):
            members = rest
    return members


def affine(solutions: list[Solution], outputs: int, dtype: torch.dtype) -> AffineAnchor:
    """As tensors, each with a first axis for the solutions."""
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
    value = both.new_tensor(values).view(len(solutions), outputs)
    return AffineAnchor(value.to(dtype), both[..., 1].to(dtype), both[..., 0].long())
