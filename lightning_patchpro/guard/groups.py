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
    """A clause, as its atoms that name outputs and its gate. One that is soft, or has a priority,
    is no part of a proof. A soft one is not even checked."""

    atoms: tuple[Inequality, ...]
    gate: Gate
    is_soft: bool = False
    priority: float | None = None


class Face(NamedTuple):
    """An atom within its group, with all that like groups share. Outputs count from 0.

    Attributes:
        given: Equal for the atoms of a group that have the same inputs and bound.
        bound: Only for an atom on one or two outputs and no input, in a group of several.
        products: Terms whose weights are each multiplied by an input.
        norms: Each as (order, weight, spread, members).
    """

    terms: Weighted
    least: float
    closed: bool
    by_sign: bool
    is_equality: bool
    peak: Peak | None
    given: int
    bound: float | None
    products: Weighted = ()
    norms: tuple[tuple[int, float, float, int], ...] = ()
    priority: float | None = None

    @property
    def is_curved(self) -> bool:
        return bool(self.products or self.norms)


class Pattern(NamedTuple):
    """What like groups share.

    Attributes:
        faces: First one for each clause of one atom, in order. Then those of the ORs, each once.
        clauses: The faces of each. Those with one come first, and the `soft` ones first among them.
        gates: For each clause, a number that is equal where the gates are. 0 is no gate.
        members: The two sides of each member of each norm, in turn, as clauses of their own.
    """

    size: int
    faces: tuple[Face, ...]
    clauses: tuple[tuple[int, ...], ...]
    gates: tuple[int, ...]
    soft: int
    scale: tuple[float, ...]
    members: "Pattern | None" = None

    @property
    def is_plain(self) -> bool:
        """Whether all is linear, and has no priority."""
        return not any(face.is_curved or face.priority is not None for face in self.faces)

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
    members: "Group | None" = None


def gated(
    clauses: Iterable[Clause], condition: int | None, dtype: torch.dtype, rests: bool = False
) -> list[GatedClause]:
    """Clauses that always hold are left out."""
    known: dict[int, Inequality] = {}
    result, ungated = [], Gate((), condition)
    for clause in clauses:
        forms = [
            known.get(id(a)) or known.setdefault(id(a), inequality(a, dtype, rests=rests))
            for a in clause
        ]
        if len(forms) == 1 and forms[0].outputs:
            result.append(GatedClause((forms[0],), ungated, False, forms[0].priority))
        elif not any(f.bound > f.least and not (f.outputs or f.inputs or f.peak) for f in forms):
            gate = tuple(f for f in forms if not f.outputs and (f.inputs or f.peak))
            own = tuple(f for f in forms if f.outputs)
            result.append(
                GatedClause(
                    own, Gate(gate, condition) if gate else ungated, priority=clause[0].priority
                )
            )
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
            tuple((local[k], weight, spread) for k, _, weight, spread in atom.products),
            tuple((*norm[:3], len(norm.sides) // 2) for norm in atom.norms),
            atom.priority,
        )
        for atom in atoms
    )
    numbers = {NO_GATE: 0}
    gates = tuple(_number(numbers, clause.gate) for clause in clauses)
    sizes = tuple(1.0 if scale is None else scale[k] / scale[outputs[0]] for k in outputs)
    soft = sum(clause.is_soft for clause in clauses)
    sides = [GatedClause((side,), NO_GATE) for a in atoms for n in a.norms for side in n.sides]
    inner = patterned(outputs, sides) if sides else (None, None)
    pattern = Pattern(len(outputs), faces, tuple(members), gates, soft, sizes, inner[0])
    return pattern, Group(outputs, atoms, [clause.gate for clause in clauses], inner[1])


def by_pattern(
    groups: Iterable[tuple[list[int], list[GatedClause]]], scale: Sequence[float] | None
) -> dict[Pattern, list[Group]]:
    """An image has a group for each pixel. Those with the same constant range are told apart
    without making their pattern again."""
    alike: dict[Pattern, list[Group]] = defaultdict(list)
    ranges: dict[Hashable, list[Group]] = {}
    for outputs, clauses in groups:
        atoms, key = [clause.atoms[0] for clause in clauses], None
        if len(outputs) == 1 and all(
            c[1:] == (NO_GATE, False, None) and len(c.atoms) == 1 for c in clauses
        ):
            key = tuple([(atom.outputs[0][1:], atom[1:]) for atom in atoms])
        if key in ranges:
            ranges[key].append(Group(outputs, atoms, ranges[key][0].gates))
            continue
        pattern, group = patterned(outputs, clauses, scale)
        alike[pattern].append(group)
        if key is not None and not any(atom.inputs or atom.source for atom in atoms):
            ranges[key] = alike[pattern]
    return alike


def _number(known: dict, item: Hashable) -> int:
    return known.setdefault(item, len(known))
