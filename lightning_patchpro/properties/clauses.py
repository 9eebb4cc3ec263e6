"""A condition as plain values: an AND of clauses, each an OR of linear inequalities."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

Terms = tuple[tuple[int, float], ...]
"""Pairs (flat position, weight), in rising position, with no zero weight."""


class Written(NamedTuple):
    """How a rule's function computes an atom, which says how far rounding can take it.

    Attributes:
        steps: The most roundings that any term goes through.
        outputs, inputs, constant: The magnitudes of the terms, before any of them cancel.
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


class Atom(NamedTuple):
    """`sum(weight * y[k]) + sum(weight * x[k]) < limit`.

    Attributes:
        relation: `"<"`, `"<="`, or `"=="` for one of the two sides of an equality.
        written: None for an atom from a matrix, a file or a label.
        peak: Of outputs, it is subtracted from one of them, which says "that is not the argmax".
            In an atom with no terms, it is of inputs, and is the whole left side.
    """

    outputs: Terms
    inputs: Terms
    limit: float
    relation: str = "<"
    written: Written | None = None
    peak: Peak | None = None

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
        weights = [abs(weight) for _, weight in self.outputs + self.inputs]
        if min(weights, default=1) < 1e-30:
            raise ValueError("A coefficient below 1e-30 is lost in float32. Rescale its row.")
        if not all(value < 3.4e38 for value in (*weights, abs(self.limit))):
            raise ValueError("A coefficient or limit is NaN, or too large for float32.")
        return self


Clause = tuple[Atom, ...]
"""At least one of its atoms must hold."""

ALWAYS, NEVER = (Atom((), (), 1.0),), (Atom((), (), -1.0),)


def shape_of(condition: tuple[Clause, ...]) -> tuple[int, int, int]:
    """The clauses, atoms and terms that it takes to hold a condition."""
    terms = max(len(atom.outputs) + len(atom.inputs) for clause in condition for atom in clause)
    return len(condition), max(map(len, condition)), max(1, terms)
