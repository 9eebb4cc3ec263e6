"""A condition as plain values: an AND of clauses, each an OR of strict linear inequalities."""

from typing import NamedTuple

Terms = tuple[tuple[int, float], ...]
"""Pairs (flat position, weight), in rising position, with no zero weight."""


class Atom(NamedTuple):
    """`sum(weight * y[k]) + sum(weight * x[k]) < limit`."""

    outputs: Terms
    inputs: Terms
    limit: float


Clause = tuple[Atom, ...]
"""At least one of its atoms must hold."""
