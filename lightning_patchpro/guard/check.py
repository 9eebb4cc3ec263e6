"""The last check, on which every promise rests. `properties/inequalities.py` says why it is sound.

A *row* here is one group of outputs of one input, `[rows, size]`. A truth value that is gathered
or reduced is held as 0 or 1, as runtimes differ in what they do with a NaN, and with a bool.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..portable import filled
from ..properties.clauses import NEVER
from ..properties.conditions import Conditions, take
from ..properties.inequalities import Inequality, inequality
from ..properties.rounding import FLOOR, gamma
from .curves import Coefficients, Norms, Products
from .groups import NO_GATE, Face, Gate, Group, Pattern
from .sums import Peaks, Picks, Sums


class BatchContext(NamedTuple):
    """All that the outputs do not change about a batch.

    Attributes:
        inputs: `[batch, inputs]`, finite.
        held: `[batch, slots]`: the number of each slot's condition, or -1.
        share: The same shape: how much of a fading region's correction applies. None is all.
        off: `[batch, gates]`: 1 where that gate lets its clauses off.
        faded_from: `[batch, outputs]`: what a fade's correction is measured from.
    """

    inputs: Tensor
    held: Tensor | None
    share: Tensor | None = None
    off: Tensor | None = None
    faded_from: Tensor | None = None


class RightSide(NamedTuple):
    """The right-hand sides at a batch's inputs. Each has a row per group, or one for all.

    Attributes:
        limit: `[rows, faces]`: each face's bound, less its terms on inputs.
        off: `[rows, clauses]`.
        rising: `[rows, faces]`: positive where a term on inputs is.
        terms: Each row's own index, weight and spread, if the rows do not share them.
        coefficients: Of the products.
        members: Of the sides of the norms' members.
    """

    limit: Tensor
    off: Tensor | None = None
    rising: Tensor | None = None
    terms: tuple[Tensor, Tensor, Tensor] | None = None
    coefficients: Coefficients | None = None
    members: "RightSide | None" = None


class Verdicts:
    """Tells which atoms pass, from their slack."""

    def __init__(self, atoms: Sequence[Face | Inequality], dtype: torch.dtype) -> None:
        def each(values: list[Any], kind: torch.dtype = torch.bool) -> Tensor:
            return torch.tensor(
                values[:1] if len(set(values)) == 1 else values, dtype=kind, device="cpu"
            )

        self.least = each([atom.least for atom in atoms], dtype)
        self.closed = each([atom.closed for atom in atoms])
        self.by_sign = (
            each([atom.by_sign for atom in atoms]) if any(a.by_sign for a in atoms) else None
        )
        self.all_closed, self.any_closed = bool(self.closed.all()), bool(self.closed.any())
        self.largest = torch.finfo(dtype).max if self.least.any() else None
        self.dtype = dtype

    def __call__(self, slack: Tensor, rising: Tensor | None) -> Tensor:
        passes = slack >= self.least if self.all_closed else slack > self.least
        if self.any_closed and not self.all_closed:
            passes = passes | ((slack == self.least) & self.closed)
        if self.largest is not None:  # a sum that overflowed says nothing
            passes = passes & (slack <= self.largest)
        if self.by_sign is not None and rising is not None:
            passes = passes | ((rising <= 0.0) & self.by_sign)
        return passes.to(self.dtype)


class Gates:
    """Numbers the gates of a plan, and tells which of them are open."""

    def __init__(
        self, gates: Sequence[Gate], inputs: int, slots_of: dict[int, list[int]], dtype: torch.dtype
    ) -> None:
        self.number = {gate: k for k, gate in enumerate(dict.fromkeys(gates))}
        atoms = {
            atom: k for k, atom in enumerate(dict.fromkeys(a for g in self.number for a in g.atoms))
        }
        conditions = [c for c in dict.fromkeys(g.condition for g in self.number) if c is not None]
        self.peaks = Peaks([atom.peak for atom in atoms], inputs, dtype)
        self.sums = self.slots = None
        self.dtype, self.size = dtype, len(self.number)
        if atoms:
            terms = [self.peaks.with_peak(atom.inputs, atom.peak, 1.0) for atom in atoms]
            self.sums, self.verdicts = (
                Sums(terms, self.peaks.width, dtype),
                Verdicts(list(atoms), dtype),
            )
            self.bound = torch.tensor([atom.bound for atom in atoms], dtype=dtype, device="cpu")
            self.size += self.sums.size
        if conditions:
            self.slots = Picks([slots_of[c] for c in conditions], -1)
            self.wanted = torch.tensor(conditions, device="cpu").repeat(self.slots.longest)
            self.size += len(self.wanted)
        column = {c: len(atoms) + k for k, c in enumerate(conditions)}
        lists = [
            [*map(atoms.get, g.atoms), *([] if g.condition is None else [column[g.condition]])]
            for g in self.number
        ]
        shut = len(atoms) + len(conditions)  # a column of zeros, for the gate that never opens
        self.has_shut = not all(lists)
        self.any_of = Picks([one or [shut] for one in lists], shut + self.has_shut)  # type: ignore[misc]
        self.regions_of = torch.tensor(
            [column.get(g.condition, shut) - len(atoms) for g in self.number],  # type: ignore[arg-type]
            device="cpu",  # type: ignore[arg-type]
        )

    def __call__(self, context: BatchContext) -> BatchContext:
        columns, share = [], None
        if self.sums is not None:
            values = self.peaks(context.inputs)
            rising = None if self.verdicts.by_sign is None else self.sums.rising(values)
            columns.append(self.verdicts(self.bound - self.sums(values), rising))
        if self.slots is not None:
            assert context.held is not None and self.slots.index is not None
            found = (context.held.index_select(1, self.slots.index) == self.wanted).to(self.dtype)
            if context.share is not None:
                found = found * context.share.index_select(1, self.slots.index)
            share = found.reshape(-1, self.slots.longest, self.slots.count).amax(1)
            columns.append((share <= 0.0).to(self.dtype))
        if not columns:
            return context
        if self.has_shut:
            columns.append(filled(columns[0], 0.0, 1))
        off = self.any_of(columns[0] if len(columns) == 1 else torch.cat(columns, 1))
        if context.share is None or share is None:
            return context._replace(off=off, share=None)
        share = torch.cat([share, filled(share, 1.0, 1)], 1).index_select(1, self.regions_of)
        return context._replace(off=torch.cat([off, share], 1))


class Clauses:
    """The clauses of like groups.

    Attributes:
        optional: `[clauses]`: 1 for those with a priority, if any has one.
    """

    products: Products | None = None
    norms: Norms | None = None
    optional: Tensor | None = None

    def __init__(
        self,
        pattern: Pattern,
        groups: Sequence[Group],
        gates: Gates,
        inputs: int,
        dtype: torch.dtype,
    ) -> None:
        self._lay_out(pattern, dtype)
        atoms = [atom for group in groups for atom in group.atoms]
        bound = torch.tensor([atom.bound for atom in atoms], dtype=dtype, device="cpu").view(
            len(groups), -1
        )
        self.given = self.gate = None
        if any(atom.inputs for atom in atoms):
            self.given = Sums(
                [atom.inputs for atom in atoms],
                inputs,
                dtype,
                trees=any(a.least < 0 for a in atoms),
            )
        self.resting = None
        if any(atom.rest for atom in atoms):
            self.rest = torch.tensor([atom.rest for atom in atoms], dtype=dtype, device="cpu")
            lone = [tuple((k, w, 0.0) for k, w, _ in a.inputs if a.rest) for a in atoms]
            self.resting, self.has_rest = Sums(lone, inputs, dtype), self.rest != 0
        if any(gate != NO_GATE for gate in groups[0].gates):
            numbers = [gates.number[gate] for group in groups for gate in group.gates]
            self.gate, self.gates = torch.tensor(numbers, device="cpu"), len(gates.number)
            self.clause_of = torch.tensor(_a_clause_of_each(pattern), device="cpu")
        self.is_constant = self.given is None and bool((bound == bound[:1]).all())
        self.bound = bound[:1] if self.is_constant else bound.view(1, -1)
        gathered = self.any_of.longest * self.any_of.count if self.any_of else 0
        self.size = len(groups) * (self.sums.size + gathered) + (
            self.given.size if self.given else 0
        )
        if any(face.products for face in pattern.faces):
            self.products = Products(pattern, groups, dtype)
            self.size += len(groups) * self.products.size
        if pattern.members is not None:
            inner = [group.members for group in groups if group.members]
            self.members = Clauses(pattern.members, inner, gates, inputs, dtype)
            self.norms = Norms(pattern, dtype)
            self.size += self.members.size + len(groups) * self.norms.size
        if any(optional := [pattern.faces[c[0]].priority is not None for c in pattern.clauses]):
            self.optional = torch.tensor(optional, dtype=dtype, device="cpu")

    def _lay_out(self, pattern: Pattern, dtype: torch.dtype) -> None:
        self.faces, self.count = len(pattern.faces), len(pattern.clauses)
        self.plain, self.soft = pattern.plain, pattern.soft
        self.peaks = Peaks([face.peak for face in pattern.faces], pattern.size, dtype)
        terms = [self.peaks.with_peak(face.terms, face.peak, -1.0) for face in pattern.faces]
        self.sums = Sums(
            terms, self.peaks.width, dtype, trees=any(f.least < 0 for f in pattern.faces)
        )
        self.verdicts = Verdicts(pattern.faces, dtype)
        ors = pattern.clauses[self.plain :]
        self.any_of = Picks(ors, self.faces) if ors else None

    def like(self, pattern: Pattern, faces: Tensor) -> "Clauses":
        """A check of another pattern, for rooms that are gathered from ours by `faces`."""
        other = copy.copy(self)
        other._lay_out(pattern, self.bound.dtype)
        other.bound = self.bound[:, faces] if self.is_constant else self.bound
        return other

    def rhs(self, context: BatchContext, faded_from: Tensor | None = None) -> RightSide:
        limit, inputs, rising = self.bound, context.inputs, None
        if self.given is not None:
            limit = (limit - self.given(inputs)).reshape(-1, self.faces)
            if self.verdicts.by_sign is not None:
                rising = self.given.rising(inputs)
                if self.resting is not None:
                    is_over = (self.resting(inputs) > self.rest).to(self.rest.dtype)
                    rising = is_over.where(self.has_rest, rising)
                rising = rising.reshape(-1, self.faces)
        elif not self.is_constant:
            limit = (limit + filled(inputs, 0.0, 1)).reshape(-1, self.faces)
        coefficients = None if self.products is None else self.products.at(inputs)
        members = None if self.norms is None else self.members.rhs(context)
        rhs = RightSide(limit, None, rising, None, coefficients, members)
        if self.gate is None:
            return rhs
        assert context.off is not None
        off = context.off.index_select(1, self.gate).reshape(-1, self.count)
        if faded_from is not None and context.share is not None:
            share = context.off.index_select(1, self.gate + self.gates).reshape(-1, self.count)
            excess = (self.verdicts.least - self.slack(faded_from, rhs)).relu()
            limit = limit + excess * (1.0 - share.index_select(1, self.clause_of))
        return rhs._replace(limit=limit, off=off)

    def slack(self, outputs: Tensor, rhs: RightSide) -> Tensor:
        slack = rhs.limit - self.sums(self.peaks(outputs))
        if self.products is not None and rhs.coefficients is not None:
            slack = slack - self.products(outputs, rhs.coefficients)
        return (
            slack
            if self.norms is None
            else slack - self.norms.of_norms(self._lengths(outputs, rhs))
        )

    def allowance(self, outputs: Tensor, rhs: RightSide) -> Tensor:
        """About the part of each slack that is kept for rounding: `[rows, faces]`."""
        kept = self.sums.allowance(self.peaks(outputs))
        if self.products is not None and rhs.coefficients is not None:
            kept = kept + self.products.allowance(outputs, rhs.coefficients)
        if self.norms is not None:
            kept = kept + self.norms.of_norms.allowance(self._lengths(outputs, rhs))
        return 2.0 * kept.relu() + FLOOR

    def passing(self, outputs: Tensor, rhs: RightSide) -> Tensor:
        """1 for each face that passes."""
        rising = None
        if self.verdicts.by_sign is not None:
            rising = self.sums.rising(self.peaks(outputs))
            rising = rising if rhs.rising is None else rising + rhs.rising
            if self.products is not None and rhs.coefficients is not None:
                rising = rising + self.products.rising(outputs, rhs.coefficients)
            if self.norms is not None and rhs.members is not None:
                rising = rising + self.norms.rising(self.members.passing(outputs, rhs.members))
        return self.verdicts(self.slack(outputs, rhs), rising)

    def _lengths(self, outputs: Tensor, rhs: RightSide) -> Tensor:
        assert self.norms is not None and rhs.members is not None
        slack = self.members.slack(outputs, rhs.members)
        return self.norms.lengths(self.members.verdicts.least - slack)

    def per_clause(self, values: Tensor) -> Tensor:
        """The largest of each clause's faces."""
        if self.any_of is None:
            return values
        if self.plain == 0:
            return self.any_of(values)
        return torch.cat([values.narrow(1, 0, self.plain), self.any_of(values)], 1)

    def worst(self, values: Tensor, rhs: RightSide, *, of_all: bool = False) -> Tensor:
        """`[rows, 1]`: the least over the proved clauses that are on, of values up to 1. With
        `of_all`, those with a priority count too."""
        values = self.per_clause(values)
        values = values if of_all or self.optional is None else values.maximum(self.optional)
        values = values if rhs.off is None else values.maximum(rhs.off)
        return (values.narrow(1, self.soft, self.count - self.soft) if self.soft else values).amin(
            1, keepdim=True
        )


class Picked(Clauses):
    """The clauses of one slot of regions, which has too many conditions to try them all on each
    row. So each row takes its own from a table. Face `a * clauses + c` is atom a of clause c.

    Args:
        kind_of: For no condition, and then for each number of one, its place in `block` or -1.
        place: For each output, its place in the group.
    """

    def __init__(
        self, block: Conditions, slot: int, kind_of: Tensor, place: Tensor, dtype: torch.dtype
    ) -> None:
        _, self.count, self.atoms, self.terms = block.index.shape
        self.faces, self.slot, self.kind_of = self.count * self.atoms, slot, kind_of.clamp(min=0)
        self.off_of = (kind_of < 0).to(dtype)[:, None].expand(-1, self.count)
        self.plain, self.soft, self.is_constant = self.count * (self.atoms == 1), 0, False
        lists = [range(c, self.faces, self.count) for c in range(self.count)]
        self.any_of = Picks(lists, self.faces) if self.atoms > 1 else None
        self.verdicts = Verdicts([inequality(NEVER[0], dtype)], dtype)
        shares = [gamma(2 * max(1, terms) + 4) for terms in range(self.terms + 1)]
        share = torch.tensor(shares, dtype=dtype, device="cpu")[block.weight.count_nonzero(3)]
        limit = block.limit.to(dtype)
        self.bound = (limit - share * limit.abs()).mT.flatten(1)
        self.own = self._table(block.on_outputs(len(place)), share, place.clamp(min=0))
        direct = block.on_inputs(len(place))
        self.direct = self._table(direct, share, None) if direct.weight.any() else None
        self.size = self.terms * self.faces

    @staticmethod
    def _table(part: Conditions, share: Tensor, place: Tensor | None) -> tuple[Tensor, ...]:
        index, weight = (
            part.index if place is None else place[part.index],
            part.weight.to(share.dtype),
        )
        return tuple(
            t.permute(0, 3, 2, 1).flatten(1)
            for t in (index, weight, share[..., None] * weight.abs())
        )

    def rhs(self, context: BatchContext, faded_from: Tensor | None = None) -> RightSide:
        assert context.held is not None
        number = context.held.narrow(1, self.slot, 1).flatten() + 1
        kind, off = take(self.kind_of, number), take(self.off_of, number)
        limit = take(self.bound, kind)
        if self.direct is not None:
            limit = limit - self._sums(context.inputs, [take(t, kind) for t in self.direct])
        index, weight, spread = (take(table, kind) for table in self.own)
        return RightSide(limit, off, None, (index, weight, spread))

    def _sums(self, values: Tensor, terms: Any) -> Tensor:
        picked = values.gather(1, terms[0])
        return (
            (picked * terms[1] + picked.abs() * terms[2]).reshape(-1, self.terms, self.faces).sum(1)
        )

    def slack(self, outputs: Tensor, rhs: RightSide) -> Tensor:
        return rhs.limit - self._sums(outputs, rhs.terms)

    def allowance(self, outputs: Tensor, rhs: RightSide) -> Tensor:
        assert rhs.terms is not None
        sizes = outputs.gather(1, rhs.terms[0]).abs() * rhs.terms[2]
        return 2.0 * sizes.reshape(-1, self.terms, self.faces).sum(1) + FLOOR


def _a_clause_of_each(pattern: Pattern) -> list[int]:
    clause_of = {face: number for number, clause in enumerate(pattern.clauses) for face in clause}
    return [clause_of[face] for face in range(len(pattern.faces))]
