"""A condition as plain values: an AND of clauses, each an OR of strict linear inequalities."""

from typing import NamedTuple

Terms = tuple[tuple[int, float], ...]
"""Pairs (flat position, weight), in rising position, with no zero weight."""


class Atom(NamedTuple):
    """`sum(weight * y[k]) + sum(weight * x[k]) < limit`."""

    outputs: Terms
    inputs: Terms
    limit: float

    def terms(self, outputs: int) -> Terms:
        """All terms, with the inputs numbered after that many outputs."""
        if not self.inputs:
            return self.outputs
        return self.outputs + tuple((outputs + k, weight) for k, weight in self.inputs)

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


def shape_of(condition: tuple[Clause, ...]) -> tuple[int, int, int]:
    """The clauses, atoms and terms that it takes to hold a condition."""
    terms = max(len(atom.outputs) + len(atom.inputs) for clause in condition for atom in clause)
    return len(condition), max(map(len, condition)), max(1, terms)
