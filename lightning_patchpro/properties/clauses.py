"""A condition as plain values: an AND of clauses, each an OR of convex inequalities."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

Terms = tuple[tuple[int, float], ...]
"""Pairs (flat position, weight), in rising position, with no zero weight."""


class Written(NamedTuple):
    """How a rule's function computes an atom, which says how far rounding can take it.

    Attributes:
        steps: The most roundings that any term goes through.
        outputs, inputs, constant: The magnitudes of the terms, before any of them cancel. What
            only a product or a norm names is listed with 0.
    """

    steps: int
    outputs: Terms
    inputs: Terms
    constant: float


EXACT = Written(0, (), (), 0.0)
"""One value against a constant or against one other value, which no rounding can turn."""


@dataclass(frozen=True)
class Peak:
    """The largest of `sign * v[k]`, over the members k."""

    members: tuple[int, ...]
    sign: float

    @cached_property
    def _hash(self) -> int:
        return hash((self.members, self.sign))

    def __hash__(self) -> int:  # thousands of atoms share one peak
        return self._hash


class Product(NamedTuple):
    """The term `weight * y[output] * x[input]`. `size` is the weight before any of it cancels."""

    output: int
    input: int
    weight: float
    size: float


class Norm(NamedTuple):
    """The term `weight * norm(members)`, of order 1 or 2, with a positive weight. A member's value
    is its left side less its limit, and has no norm of its own."""

    order: int
    weight: float
    size: float
    members: tuple["Atom", ...]


class Atom(NamedTuple):
    """`sum(weight * y[k]) + sum(weight * x[k]) + sum(products) + sum(norms) < limit`.

    Attributes:
        relation: `"<"`, `"<="`, or `"=="` for one of the two sides of an equality.
        written: None for an atom from a matrix, a file or a label.
        peak: Of outputs, it is subtracted from one of them, which says "that is not the argmax".
            In an atom with no terms, it is of inputs, and is the whole left side.
        priority: If it has one, a guard keeps it only where the atoms above it leave room.
    """

    outputs: Terms
    inputs: Terms
    limit: float
    relation: str = "<"
    written: Written | None = None
    peak: Peak | None = None
    products: tuple[Product, ...] = ()
    norms: tuple[Norm, ...] = ()
    priority: float | None = None

    @property
    def is_curved(self) -> bool:
        return bool(self.products or self.norms)

    def opposite(self) -> "Atom":
        """With both sides negated. It must have no peak and no norm."""
        return self._replace(
            outputs=tuple((k, -weight) for k, weight in self.outputs),
            inputs=tuple((k, -weight) for k, weight in self.inputs),
            limit=0 - self.limit,
            products=tuple(one._replace(weight=-one.weight) for one in self.products),
        )

    def tangent(self, outputs: Sequence[float], inputs: Sequence[float]) -> "Atom":
        """The linear atom with the same excess at that point. Wherever the inputs of its products
        are the same, it follows from this one, as a norm lies above its tangents.

        >>> y = [Atom(((k, 1.0),), (), 0.0) for k in (0, 1)]
        >>> Atom((), (), 1.0, norms=(Norm(2, 1.0, 1.0, tuple(y)),)).tangent([3, 4], [])[:3]
        (((0, 0.6), (1, 0.8)), (), 1.0)
        """
        if not self.is_curved:
            return self
        own, given = defaultdict(float, self.outputs), defaultdict(float, self.inputs)
        limit = self.limit
        for one in self.products:
            own[one.output] += one.weight * inputs[one.input]
        for norm in self.norms:
            members = [member.tangent(outputs, inputs) for member in norm.members]
            values = [sum(member.summands(outputs, inputs)) for member in members]
            length = math.hypot(*values)
            for member, value in zip(members, values):
                share = value and norm.weight * value / (length if norm.order == 2 else abs(value))
                limit += share * member.limit
                for sums, terms in ((own, member.outputs), (given, member.inputs)):
                    for k, weight in terms:
                        sums[k] += share * weight
        sides = (tuple(sorted((k, w) for k, w in sums.items() if w)) for sums in (own, given))
        return Atom(next(sides), next(sides), limit, self.relation)

    def summands(self, outputs: Sequence[float], inputs: Sequence[float]) -> list[float]:
        """Of a linear atom: they add up to its excess."""
        own = [weight * outputs[k] for k, weight in self.outputs]
        return [*own, *(weight * inputs[k] for k, weight in self.inputs), -self.limit]

    def terms(self, outputs: int) -> Terms:
        """All terms, with the inputs numbered after that many outputs."""
        if not self.inputs:
            return self.outputs
        return self.outputs + tuple((outputs + k, weight) for k, weight in self.inputs)

    def named_outputs(self) -> list[int]:
        gross = self.written.outputs if self.written else ()
        members = self.peak.members if self.peak and self.outputs else ()
        return [*(k for k, _ in gross or self.outputs), *members]

    def named_inputs(self) -> list[int]:
        gross = self.written.inputs if self.written else ()
        members = self.peak.members if self.peak and not self.outputs else ()
        return [*(k for k, _ in gross or self.inputs), *members]

    def checked(self) -> "Atom":
        """Refuse numbers that float32 would not hold."""
        if self.written is EXACT and abs(self.limit) < 3.4e38:
            return self
        weights = [abs(weight) for _, weight in self.outputs + self.inputs]
        if min(weights, default=1) < 1e-30:
            raise ValueError("A coefficient below 1e-30 is lost in float32. Rescale its row.")
        if not all(value < 3.4e38 for value in (*weights, abs(self.limit))):
            raise ValueError("A coefficient or limit is NaN, or too large for float32.")
        if self.is_curved and not all(
            2**-40 <= abs(one.weight) <= one.size <= 2**20 for one in self.products + self.norms
        ):
            raise ValueError(
                "The factor of a product or a norm is past the limit of 1e-12 to 1e6. Rescale it."
            )
        return self


Clause = tuple[Atom, ...]
"""At least one of its atoms must hold."""

ALWAYS, NEVER = (Atom((), (), 1.0),), (Atom((), (), -1.0),)


def shape_of(condition: tuple[Clause, ...]) -> tuple[int, int, int]:
    """The clauses, atoms and terms that it takes to hold a condition."""
    terms = max(len(atom.outputs) + len(atom.inputs) for clause in condition for atom in clause)
    return len(condition), max(map(len, condition)), max(1, terms)
