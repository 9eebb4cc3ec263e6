"""A condition as its rule states it, with ties, equalities and decisions.

The `ConditionTable` holds a strict form of it, which is all that a bound can prove. The guard and
its anchors work from the statement itself.
"""

import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .clauses import EXACT, NEVER, Atom, Clause, Norm, Peak, Product, Written, shape_of
from .inequalities import TOLERANCE, can_rest, inequality
from .rounding import FLOOR, gamma

MOST_PADDED = 2**22
"""A strict form is given up if padding takes it past this many terms, and to 8 times its size."""


class Flat(NamedTuple):
    """Terms, in a list: the atom that each belongs to, its position, and its weight."""

    atom: Tensor
    index: Tensor  # type: ignore[assignment]
    weight: Tensor


class Statement:
    """An AND of `clauses`. `atoms` lists the distinct ones."""

    def __init__(self, clauses: Sequence[Clause]) -> None:
        self.clauses = tuple(clauses)
        self.atoms = list(dict.fromkeys(atom for clause in clauses for atom in clause))

    def __deepcopy__(self, memo: Any) -> "Statement":
        return self  # it never changes

    @cached_property
    def named_inputs(self) -> list[int]:
        return sorted({k for atom in self.atoms for k in atom.named_inputs()})

    @cached_property
    def compared_inputs(self) -> list[int]:
        """Those that share an atom with an output."""
        moving = (
            ()
            if not self.named_inputs
            else (atom for atom in self.atoms if atom.outputs or atom.is_curved)
        )
        return sorted({k for atom in moving for k in atom.named_inputs()})

    @cached_property
    def priority(self) -> float | None:
        return self.atoms[0].priority

    @cached_property
    def resting(self) -> list[Atom]:
        return list(filter(can_rest, self.atoms))

    @cached_property
    def is_curved(self) -> bool:
        return any(atom.is_curved for atom in self.atoms)

    @cached_property
    def membership(self) -> tuple[Tensor, Tensor]:
        """The pairs (clause, atom)."""
        number = {atom: k for k, atom in enumerate(self.atoms)}
        pairs = [(c, number[atom]) for c, clause in enumerate(self.clauses) for atom in clause]
        clause, atom = torch.tensor(pairs, dtype=torch.long, device="cpu").view(-1, 2).unbind(1)
        return clause, atom

    def per_clause(self, values: Tensor, reduce: str) -> Tensor:
        """From `[..., atoms]` to `[..., clauses]`."""
        clause, atom = (part.to(values.device) for part in self.membership)
        picked = values.index_select(-1, atom)
        blank = values.new_zeros(*values.shape[:-1], len(self.clauses))
        return blank.scatter_reduce(
            -1, clause.expand_as(picked), picked, reduce, include_self=False
        )

    def violation(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """Row by row: the best atom of the worst clause, which is negative where all holds."""
        limit, loose, tie = (part.to(outputs) for part in self._limits)
        left, size = self._left_sides(outputs, inputs)
        for (peak, of_outputs), atoms in self.peaks.items():
            top = (peak.sign * (outputs if of_outputs else inputs)[:, list(peak.members)]).amax(1)
            term = (-top if of_outputs else top)[:, None].expand(-1, len(atoms))
            left = left.index_add(1, atoms.to(left.device), term)
        excess = left - limit - (loose * (size + limit.abs())).where(loose > 0, 0) - tie
        return self.per_clause(excess, "amin").amax(1)

    def _left_sides(self, outputs: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """`[rows, atoms]`, without peaks; and the sums of the magnitudes of their terms."""
        left = size = outputs.new_zeros(len(outputs), len(self.atoms))
        parts = [
            (t, v.index_select(1, t.index.to(v.device)))
            for t, v in zip(self._terms, (outputs, inputs))
        ]
        if self.is_curved:
            terms, factors, norms = self._curves
            own, given = (
                v.index_select(1, k.to(v.device))
                for v, k in ((outputs, terms.index), (inputs, factors))
            )
            parts.append((terms, own * given))
            for term, order, members in norms:
                values = members._left_sides(outputs, inputs)[0] - members._limits[0].to(outputs)
                parts.append((term, values.norm(order, dim=1, keepdim=True)))
        for terms, values in parts:
            atom, products = terms.atom.to(values.device), values * terms.weight.to(values)
            left, size = left.index_add(1, atom, products), size.index_add(1, atom, products.abs())
        return left, size

    @cached_property
    def _curves(self) -> tuple[Flat, Tensor, list[tuple[Flat, int, "Statement"]]]:
        """The products as terms on outputs, and their inputs; and each norm as one term."""
        products = [atom.products for atom in self.atoms]
        norms = []
        for number, atom in enumerate(self.atoms):
            for norm in atom.norms:
                term, members = flat([[(0, norm.weight)]]), Statement([])
                members.atoms = list(norm.members)  # which may repeat
                norms.append((term._replace(atom=term.atom + number), norm.order, members))
        return flat(products, 2), flat(products).weight.long(), norms

    @cached_property
    def strict_form(self) -> tuple[tuple[Clause, ...], int]:
        """Plain clauses, and a number of terms to pad them to, such that whatever passes the check
        of `Conditions` passes this statement's. `NEVER` if there are none worth having."""
        count, atoms, terms = shape_of(self.clauses)
        held = sum(len(a.outputs) + len(a.inputs) for clause in self.clauses for a in clause)
        if self.peaks or count * atoms * terms > max(MOST_PADDED, 8 * held):
            return (NEVER,), 1
        strict, needed = {}, 0.0
        if all(atom.written == EXACT and atom.relation != "==" for atom in self.atoms):
            return tuple(
                tuple(Atom(*atom[:3]) for atom in clause) for clause in self.clauses
            ), terms
        for atom in self.atoms:
            form = inequality(atom, torch.float32)
            shares = [s / abs(w) if w else math.inf for _, w, s in form.outputs + form.inputs]
            share = max(shares, default=0.0)
            if form.is_equality or atom.is_curved or share > gamma(8 * terms + 32):
                strict[atom] = NEVER[0]
                continue
            needed, cushion = max(needed, share), atom.limit - form.bound
            is_covered = form.is_exact or cushion <= 1.001 * share * abs(atom.limit)
            strict[atom] = Atom(atom.outputs, atom.inputs, atom.limit if is_covered else form.bound)
        while gamma(2 * terms + 4) < 0.9999 * needed:
            terms += 1
        clauses = [
            tuple(strict[atom] for atom in clause if strict[atom] != NEVER[0])
            for clause in self.clauses
        ]
        return (tuple(clauses), terms) if all(clauses) else ((NEVER,), 1)

    @cached_property
    def peaks(self) -> dict[tuple[Peak, bool], Tensor]:
        """The atoms that have each peak, and whether it is of outputs."""
        found: dict[tuple[Peak, bool], list[int]] = {}
        for number, atom in enumerate(self.atoms):
            if atom.peak is not None:
                found.setdefault((atom.peak, bool(atom.outputs)), []).append(number)
        return {key: torch.tensor(atoms, device="cpu") for key, atoms in found.items()}

    @cached_property
    def _terms(self) -> list[Flat]:
        sides = [atom.outputs for atom in self.atoms], [atom.inputs for atom in self.atoms]
        return [flat(side) for side in sides]

    @cached_property
    def _limits(self) -> tuple[Tensor, ...]:
        rows = [
            (
                atom.limit,
                TOLERANCE[torch.float32] * (atom.relation == "==" and atom.written != EXACT),
                FLOOR * (atom.relation != "<"),
            )
            for atom in self.atoms
        ]
        return torch.tensor(rows, dtype=torch.float64, device="cpu").unbind(1)


def flat(sums: Sequence[Sequence[tuple[Any, ...]]], column: int = 1) -> Flat:
    """From the terms of each atom. `column` says which number of a term is wanted."""
    rows = [(number, term[0], term[column]) for number, terms in enumerate(sums) for term in terms]
    atom, index, weight = (
        torch.tensor(rows, dtype=torch.float64, device="cpu").view(-1, 3).unbind(1)
    )
    return Flat(atom.long(), index.long(), weight)


def encoded(statements: Mapping[int, Statement]) -> Tensor:
    """The regions' statements as the bytes of a JSON text, which holds every float exactly."""
    distinct = {one: number for number, one in enumerate(dict.fromkeys(statements.values()))}
    listed = []
    for one in distinct:
        peaks = {peak: k for k, peak in enumerate(dict.fromkeys(peak for peak, _ in one.peaks))}
        number = {atom: k for k, atom in enumerate(one.atoms)}
        listed.append(
            {
                "peaks": [[peak.members, peak.sign] for peak in peaks],
                "atoms": [_listed(atom, peaks) for atom in one.atoms],
                "clauses": [[number[atom] for atom in clause] for clause in one.clauses],
            }
        )
    if not listed:
        return torch.zeros(0, dtype=torch.uint8, device="cpu")
    regions = [[region, distinct[one]] for region, one in statements.items()]
    text = json.dumps({"regions": regions, "statements": listed}, separators=(",", ":"))
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def _listed(atom: Atom, peaks: Mapping[Peak, int]) -> list[Any]:
    plain = [*atom[:5], atom.peak and peaks[atom.peak]]
    if not atom.is_curved and atom.priority is None:
        return plain
    norms = [[*norm[:3], [_listed(member, {}) for member in norm.members]] for norm in atom.norms]
    return [*plain, atom.products, norms, atom.priority]


def decoded(data: Tensor, regions: int, outputs: int, inputs: int) -> dict[int, Statement]:
    """The reverse. It refuses what the check would misread, whoever wrote it."""
    content = json.loads(bytes(data.tolist()) or b'{"regions": [], "statements": []}')

    def terms(pairs: Any) -> Any:
        return tuple((int(k), float(weight)) for k, weight in pairs)

    def atom_of(listed: Any, peaks: list[Peak]) -> Atom:
        own, given, limit, relation, how, peak, *more = listed
        written = how and Written(int(how[0]), terms(how[1]), terms(how[2]), float(how[3]))
        top = None if peak is None else peaks[peak]
        atom = Atom(terms(own), terms(given), float(limit), relation, written, top)
        if more:
            atom = atom._replace(
                products=tuple(
                    Product(int(j), int(i), float(w), float(s)) for j, i, w, s in more[0]
                ),
                norms=tuple(
                    Norm(int(order), float(w), float(s), tuple(atom_of(m, []) for m in members))
                    for order, w, s, members in more[1]
                ),
                priority=None if more[2] is None else float(more[2]),
            )
        _check(atom.checked(), outputs, inputs)
        return atom

    distinct = []
    for one in content["statements"]:
        peaks = [Peak(tuple(map(int, members)), float(sign)) for members, sign in one["peaks"]]
        atoms = [atom_of(listed, peaks) for listed in one["atoms"]]
        if len({atom.priority for atom in atoms}) > 1:
            raise TypeError("a rule has several priorities")
        distinct.append(Statement([tuple(atoms[k] for k in clause) for clause in one["clauses"]]))
    if not all(k in range(regions) for k, _ in content["regions"]):
        raise IndexError("an index is out of range")
    return {region: distinct[number] for region, number in content["regions"]}


def _check(atom: Atom, outputs: int, inputs: int) -> None:
    for named, count in ((atom.named_outputs(), outputs), (atom.named_inputs(), inputs)):
        if named and not 0 <= min(named) <= max(named) < count:
            raise IndexError("an index is out of range")
    weights = [abs(weight) for _, weight in atom.outputs + atom.inputs] + [1] * bool(atom.peak)
    is_exact = set(weights) <= {1} and len(weights) + bool(atom.limit) <= 2
    if atom.relation not in ("<", "<=", "==") or (atom.written == EXACT and not is_exact):
        raise TypeError("a comparison makes no sense")
    if atom.is_curved and not _is_sound_curve(atom):
        raise TypeError("a product or a norm makes no sense")


def _is_sound_curve(atom: Atom) -> bool:
    members = [member for norm in atom.norms for member in norm.members]
    own = {one.output for one in atom.products}.union(*(m.named_outputs() for m in members))
    given = {one.input for one in atom.products}.union(*(m.named_inputs() for m in members))
    return (
        atom.written not in (None, EXACT)
        and atom.peak is None
        and own <= set(atom.named_outputs())
        and given <= set(atom.named_inputs())
        and all(n.order in (1, 2) and n.weight > 0 and atom.relation != "==" for n in atom.norms)
        and all(member.relation == "<=" and not member.norms for member in members)
    )
