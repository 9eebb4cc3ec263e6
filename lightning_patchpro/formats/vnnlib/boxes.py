"""The unsafe set as a tree of ANDs and ORs, and its expansion into boxes with clauses."""

import math
from array import array
from dataclasses import dataclass, field

import numpy as np

from ...properties.clauses import Atom, Clause
from .limits import MAX_CLAUSES, MAX_TERMS, MAX_VALUES, Budget, too_many
from .variables import Variables


@dataclass(slots=True, eq=False)
class Conjunction:
    """Unsafe where all bounds hold, no atom does, and each choice has an unsafe alternative."""

    bounds: dict[int, float] = field(default_factory=dict)
    """Upper limits: on `x[k]` under the key `k`, and on `-x[k]` under `~k`."""
    atoms: list[Atom] = field(default_factory=list)
    choices: list[list["Conjunction"]] = field(default_factory=list)
    """Each has at least two alternatives, all of them possible."""
    possible: bool = True

    def bound(self, side: int, limit: float) -> None:
        if limit < self.bounds.get(side, math.inf):
            self.bounds[side] = limit + 0.0  # -0.0 would make a box of its own

    def choose(self, alternatives: list["Conjunction"], budget: Budget) -> None:
        """Require one of the alternatives."""
        alternatives = [one for one in alternatives if one.possible]
        if len(alternatives) > 1:
            self.choices.append(alternatives)
        elif not alternatives:
            self.possible = False
        else:
            (only,) = alternatives
            budget.spend(len(only.bounds) + len(only.atoms) + len(only.choices))
            for side, limit in only.bounds.items():
                self.bound(side, limit)
            self.atoms += only.atoms
            self.choices += only.choices


Disjunct = tuple[tuple[Conjunction, ...], Clause]
"""The conjunctions whose bounds make its box, which are shared and not copied, and its clause."""

Box = tuple[np.ndarray, np.ndarray, tuple[Clause, ...]]
"""Lower and upper corner, flat, and the condition."""


def boxes_of(unsafe: Conjunction, variables: Variables, budget: Budget) -> list[Box]:
    """The distinct boxes that are not empty, in the file's order."""
    if not unsafe.possible:
        raise ValueError("the box is empty: its asserts contradict each other")
    _check_size(unsafe)
    inputs = math.prod(variables.input_shape)
    conditions = _group(_expand(unsafe), inputs, budget)
    ends = np.frombuffer(b"".join(conditions)).reshape(len(conditions), 2 * inputs)
    lower, upper = 0.0 - ends[:, inputs:][:, ::-1], ends[:, :inputs].copy()
    crossed = lower > upper
    empty = set(np.flatnonzero(crossed.any(1)).tolist())
    boxes = [
        (lower[number], upper[number], tuple(clauses))
        for number, clauses in enumerate(conditions.values())
        if number not in empty  # nothing is unsafe in an empty box
    ]
    if not boxes:
        axis = int(crossed[0].argmax())
        raise ValueError(
            f"the box is empty: {variables.input_name(axis)} is at least {lower[0, axis]:g} "
            f"and at most {upper[0, axis]:g}"
        )
    if not all(any(atom.outputs for atom in clause) for box in boxes for clause in box[2]):
        raise ValueError("a box has no condition on the outputs. Is the file truncated?")
    return boxes


def _check_size(part: Conjunction) -> tuple[int, int]:
    """How many clauses and terms it expands to, counted without expanding it."""
    clauses, terms = 1, 1 if part.bounds else 0
    for atom in part.atoms:
        terms += len(atom.outputs) + len(atom.inputs)
    for choice in part.choices:
        their_clauses, their_terms = map(sum, zip(*map(_check_size, choice)))
        clauses, terms = clauses * their_clauses, terms * their_clauses + their_terms * clauses
        if clauses > MAX_CLAUSES:
            raise too_many(MAX_CLAUSES, "clauses, once expanded")
    if terms > MAX_TERMS:
        raise too_many(MAX_TERMS, "terms, once expanded")
    return clauses, terms


def _expand(part: Conjunction) -> list[Disjunct]:
    disjuncts: list[Disjunct] = [((part,) if part.bounds else (), tuple(part.atoms))]
    for choice in part.choices:
        options = [option for alternative in choice for option in _expand(alternative)]
        disjuncts = [(a + c, b + d) for a, b in disjuncts for c, d in options]
    return disjuncts


def _group(disjuncts: list[Disjunct], inputs: int, budget: Budget) -> dict[bytes, list[Clause]]:
    """Clauses by box, which is the bytes of `2 * inputs` limits, indexed like `bounds`."""
    conditions: dict[bytes, list[Clause]] = {}
    seen: dict[tuple[Conjunction, ...], list[Clause]] = {}
    for parts, clause in disjuncts:
        if parts not in seen:
            if (len(seen) + 1) * inputs > MAX_VALUES:
                raise too_many(MAX_VALUES, "for boxes times inputs")
            ends = array("d", [math.inf]) * (2 * inputs)
            for part in parts:
                budget.spend(len(part.bounds) // 16)
                for side, limit in part.bounds.items():
                    if limit < ends[side]:
                        ends[side] = limit
            seen[parts] = conditions.setdefault(ends.tobytes(), [])
        seen[parts].append(clause)
    return conditions
