"""Splits outputs into groups that share no clause, and finds the groups that are alike.

24 steps of 9 quantiles are then 24 rows of one small problem.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import torch

from ..properties.clauses import EXACT, Atom, Clause, Peak, Written
from ..properties.inequalities import Inequality, Weighted, inequality


class Gate(NamedTuple):
    """What lets a clause off: one of its atoms on inputs alone, or lying outside its regions.

    Attributes:
        condition: Its regions' number for their condition. None if they hold every row.
    """

    atoms: tuple[Inequality, ...] = ()
    condition: int | None = None


NO_GATE = Gate()


class GatedClause(NamedTuple):
    """A clause, as its atoms that name outputs and its gate. A soft one is no part of a proof."""

    atoms: tuple[Inequality, ...]
    gate: Gate
    is_soft: bool = False


class Face(NamedTuple):
    """An atom within its group, with all that like groups share. Outputs count from 0.

    Attributes:
        given: Equal for the atoms of a group that have the same inputs and bound.
        bound: Only for an atom on one or two outputs and no input, in a group of several.
    """

    terms: Weighted
    least: float
    closed: bool
    by_sign: bool
    is_equality: bool
    peak: Peak | None
    given: int
    bound: float | None


class Pattern(NamedTuple):
    """What like groups share.

    Attributes:
        faces: First one for each clause of one atom, in order. Then those of the ORs, each once.
        clauses: The faces of each. Those with one come first, and the `soft` ones first among them.
        gates: For each clause, a number that is equal where the gates are. 0 is no gate.
    """

    size: int
    faces: tuple[Face, ...]
    clauses: tuple[tuple[int, ...], ...]
    gates: tuple[int, ...]
    soft: int
    scale: tuple[float, ...]

    @property
    def plain(self) -> int:
        """How many clauses have one atom."""
        return sum(len(clause) == 1 for clause in self.clauses)


class Group(NamedTuple):
    """Its outputs, and what it does not share: the atom behind each face, and each clause's
    gate."""

    outputs: list[int]
    atoms: list[Inequality]
    gates: list[Gate]


def gated(
    clauses: Iterable[Clause], condition: int | None, dtype: torch.dtype
) -> list[GatedClause]:
    """Clauses that always hold are left out."""
    known: dict[int, Inequality] = {}
    result = []
    for clause in clauses:
        forms = [known.get(id(a)) or known.setdefault(id(a), inequality(a, dtype)) for a in clause]
        if not any(f.bound > f.least and not (f.outputs or f.inputs or f.peak) for f in forms):
            gate = tuple(f for f in forms if not f.outputs and (f.inputs or f.peak))
            result.append(GatedClause(tuple(f for f in forms if f.outputs), Gate(gate, condition)))
    return result


def probabilities(distributions: Iterable[list[int]], dtype: torch.dtype) -> list[GatedClause]:
    """Soft constraints: those outputs are not negative, and add up to 1."""
    atoms = []
    for outputs in distributions:
        atoms += [Atom(((k, -1.0),), (), 0.0, "<=", EXACT) for k in outputs]
        for sign in (1.0, -1.0):
            terms = tuple((k, sign) for k in outputs)
            atoms.append(Atom(terms, (), sign, "==", Written(1, (), (), 1.0)))
    return [GatedClause((inequality(atom, dtype),), NO_GATE, True) for atom in atoms]


def outputs_of(atom: Inequality) -> list[int]:
    return [*(k for k, _, _ in atom.outputs), *(atom.peak.members if atom.peak else ())]


def connected(sets: Iterable[Sequence[int]]) -> dict[int, int]:
    """For each member of the sets, the least member that a chain of them ties it to."""
    parent: dict[int, int] = {}

    def root(k: int) -> int:
        while parent.setdefault(k, k) != k:
            parent[k] = parent[parent[k]]
            k = parent[k]
        return k

    for members in sets:
        roots = {root(k) for k in members}
        parent.update(dict.fromkeys(roots, min(roots, default=0)))
    return {k: root(k) for k in parent}


def grouped(clauses: Sequence[GatedClause]) -> list[tuple[list[int], list[GatedClause]]]:
    """The outputs and the clauses of each group. Every clause must name an output."""
    peaks = {atom.peak for clause in clauses for atom in clause.atoms if atom.peak}
    ties = [
        [
            k
            for a in clause.atoms
            for k in (*(t[0] for t in a.outputs), *(a.peak.members[:1] if a.peak else ()))
        ]
        for clause in clauses
    ]
    root = connected([*ties, *(peak.members for peak in peaks)])
    groups: dict[int, tuple[list[int], list[GatedClause]]] = defaultdict(lambda: ([], []))
    for k in sorted(root):
        groups[root[k]][0].append(k)
    for clause, named in zip(clauses, ties):
        groups[root[named[0]]][1].append(clause)
    return list(groups.values())


def patterned(
    outputs: list[int], clauses: Sequence[GatedClause], scale: Sequence[float] | None = None
) -> tuple[Pattern, Group]:
    local = {k: place for place, k in enumerate(outputs)}
    clauses = sorted(clauses, key=lambda clause: (len(clause.atoms) > 1, not clause.is_soft))
    atoms = [clause.atoms[0] for clause in clauses if len(clause.atoms) == 1]
    members = [(k,) for k in range(len(atoms))]
    places: dict[Inequality, int] = {}
    for clause in clauses[len(atoms) :]:
        members.append(tuple(len(atoms) + _number(places, atom) for atom in clause.atoms))  # type: ignore[arg-type]
    atoms += places
    givens: dict[Hashable, int] = {}
    peaks = {
        p: Peak(tuple(local[k] for k in p.members), p.sign) for p in {a.peak for a in atoms} if p
    }
    faces = tuple(
        Face(
            tuple((local[k], weight, spread) for k, weight, spread in atom.outputs),
            atom.least,
            atom.closed,
            atom.by_sign,
            atom.is_equality,
            atom.peak and peaks[atom.peak],
            _number(givens, (atom.inputs, atom.bound)),
            atom.bound if len(atom.outputs) <= 2 <= len(outputs) and not atom.inputs else None,
        )
        for atom in atoms
    )
    numbers = {NO_GATE: 0}
    gates = tuple(_number(numbers, clause.gate) for clause in clauses)
    sizes = tuple(1.0 if scale is None else scale[k] / scale[outputs[0]] for k in outputs)
    soft = sum(clause.is_soft for clause in clauses)
    pattern = Pattern(len(outputs), faces, tuple(members), gates, soft, sizes)
    return pattern, Group(outputs, atoms, [clause.gate for clause in clauses])


def _number(known: dict, item: Hashable) -> int:
    return known.setdefault(item, len(known))
