"""Piecewise linear expressions: maxima and minima of linear ones.

A formula is such an expression too, read as "it is below zero". AND is then the maximum, OR the
minimum and NOT the negative, so one small algebra serves `abs`, comparisons and logic alike.
"""

import math
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import product

from .clauses import Atom, Clause

MAX_STEPS = 2_000_000

steps_left: ContextVar[list[int]] = ContextVar("steps_left")


@dataclass(slots=True)
class Linear:
    """`sum(weight * variable) + constant`. Output k is variable k, and input k is `~k`."""

    weights: dict[int, float]
    constant: float = 0.0
    or_equal: bool = False
    """In a formula. It only counts if no variable is left, as in `y[0] >= y[0]`."""


@dataclass(slots=True)
class Extreme:
    """The maximum of its parts, or their minimum."""

    is_maximum: bool
    parts: list["Linear | Extreme"]


Expression = Linear | Extreme


def spend(steps: int) -> None:
    left = steps_left.get()
    left[0] -= steps
    if left[0] < 0:
        raise ValueError(
            f"it expands past the limit of {MAX_STEPS:,} terms. An OR of ANDs and a sum of abs "
            "values both multiply out: state the cases as separate rules"
        )


def scaled(expression: Expression, factor: float) -> Expression:
    if isinstance(expression, Linear):
        spend(1 + len(expression.weights))
        weights = {k: factor * w for k, w in expression.weights.items()} if factor else {}
        return Linear(weights, factor * expression.constant)
    parts = [scaled(part, factor) for part in expression.parts]
    return Extreme(expression.is_maximum == (factor >= 0), parts)


def negated(formula: Expression) -> Expression:
    if isinstance(formula, Linear):
        spend(1 + len(formula.weights))
        weights = {k: -w for k, w in formula.weights.items()}
        return Linear(weights, -formula.constant, not formula.or_equal)
    return Extreme(not formula.is_maximum, list(map(negated, formula.parts)))


def inclusive(formula: Expression) -> Expression:
    """With `<=` in place of `<`."""
    if isinstance(formula, Linear):
        return replace(formula, or_equal=True)
    return Extreme(formula.is_maximum, list(map(inclusive, formula.parts)))


def total(*terms: Expression) -> Expression:
    result = Linear({})
    for term in terms:
        if isinstance(term, Linear):
            spend(1 + len(term.weights))
            result.constant += term.constant
            for k, weight in term.weights.items():
                result.weights[k] = result.weights.get(k, 0.0) + weight
    extremes = [term for term in terms if isinstance(term, Extreme)]
    if not extremes:
        return result
    spend(math.prod(len(term.parts) for term in extremes[:64]))
    first, *others = extremes
    return Extreme(first.is_maximum, [total(part, result, *others) for part in first.parts])


def below_zero(expression: Expression, margin: float) -> list[Clause]:
    """As an AND of ORs. Atoms that name an output must hold by `margin`."""
    if isinstance(expression, Linear):
        terms = [(k, w) for k, w in expression.weights.items() if w]
        if not terms or math.isinf(expression.constant):
            is_true = expression.constant < 0 or (expression.or_equal and not expression.constant)
            return [] if is_true else [()]
        outputs = tuple(sorted(term for term in terms if term[0] >= 0))
        inputs = tuple(sorted((~k, w) for k, w in terms if k < 0))
        limit = 0 - expression.constant - (margin if outputs else 0)
        return [(Atom(outputs, inputs, limit).checked(),)]
    parts = [below_zero(part, margin) for part in expression.parts]
    if expression.is_maximum:
        return [clause for part in parts for clause in part]
    spend(math.prod(map(len, parts)) * sum(max(map(len, part), default=0) for part in parts))
    return [tuple(dict.fromkeys(a for clause in one for a in clause)) for one in product(*parts)]
