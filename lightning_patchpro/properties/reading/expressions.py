"""Piecewise linear expressions: maxima, minima and cases of linear ones.

A formula is such an expression too, read as "it is below zero". AND is then the maximum, OR the
minimum and NOT the negative, so one small algebra serves `abs`, comparisons and logic alike.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..clauses import Peak

MAX_STEPS, STEPS_A_VALUE = 2_000_000, 64

FIRST_CURVE = 2**40
"""Variables from this number on stand for curves."""

_OPPOSITE = {"<": "<=", "<=": "<", "==": "<", "lead": "lead"}


@dataclass(slots=True)
class LinearForm:
    """`sum(weight * variable) + constant`. Output k is variable k, and input k is `~k`.

    Attributes:
        sizes, offset, steps: As in `Written`, which they become.
        relation: In a formula, as in `Atom`; or `"lead"`, which is strict even when negated, as a
            tie says nothing of an argmax.
    """

    weights: dict[int, float]
    constant: float = 0.0
    sizes: dict[int, float] = field(default_factory=dict)
    offset: float = 0.0
    steps: int = 0
    relation: str = "<"
    peak: Peak | None = None


@dataclass(slots=True)
class Extreme:
    """The maximum of its parts, or their minimum."""

    is_maximum: bool
    parts: list["Expression"]


@dataclass(slots=True)
class Cases:
    """One of its parts: it is not part k wherever the formula `unless[k]` holds."""

    unless: list["Expression"]
    parts: list["Expression"]


Expression = LinearForm | Extreme | Cases


class Curve(NamedTuple):
    """What counts as a variable of its own: the `"product"` of an output and an input, the
    `"square"` of one member, or the norm of order 1 or 2 of several."""

    kind: str | int
    members: tuple


@dataclass
class Reading:
    """The state of one reading of a rule.

    Attributes:
        merges: Whether a sum of `abs` values becomes one norm, or is multiplied out.
        has_merged: Whether one has.
    """

    steps_left: int
    merges: bool
    has_merged: bool = False
    curves: list[Curve] = field(default_factory=list)
    products: dict[tuple[int, int], int] = field(default_factory=dict)


reading: ContextVar[Reading] = ContextVar("reading")


def curve(kind: str | int, members: Sequence, steps: int = 1) -> LinearForm:
    curves = reading.get().curves
    curves.append(Curve(kind, tuple(members)))
    return replace(variable(FIRST_CURVE + len(curves) - 1), steps=steps)


def curve_of(number: int) -> Curve | None:
    return reading.get().curves[number - FIRST_CURVE] if number >= FIRST_CURVE else None


def names_outputs(one: Expression) -> bool:
    if isinstance(one, LinearForm):
        return any(k >= 0 for k in one.weights)
    return any(map(names_outputs, [*one.parts, *getattr(one, "unless", ())]))


def is_affine(one: Expression) -> bool:
    """In the outputs."""
    curves = map(curve_of, one.weights) if isinstance(one, LinearForm) else None
    return curves is not None and all(own is None or own.kind == "product" for own in curves)


def within_abs(one: Expression) -> LinearForm | None:
    """The v of `abs(v)` or `-abs(v)`, if that is affine."""
    if not isinstance(one, Extreme) or len(one.parts) != 2:
        return None
    first, second = one.parts
    if not (isinstance(first, LinearForm) and isinstance(second, LinearForm) and is_affine(first)):
        return None
    is_opposite = first.weights == {k: -weight for k, weight in second.weights.items()}
    is_alike = (first.sizes, first.offset, first.steps) == (
        second.sizes,
        second.offset,
        second.steps,
    )
    return first if is_opposite and is_alike and first.constant == -second.constant else None


def variable(number: int) -> LinearForm:
    return LinearForm({number: 1.0}, sizes={number: 1.0})


def constant(value: float) -> LinearForm:
    return LinearForm({}, value, offset=abs(value))


def spend(steps: int) -> None:
    state = reading.get()
    state.steps_left -= steps
    if state.steps_left < 0:
        raise ValueError(
            f"it expands past the limit of {MAX_STEPS:,} terms, and {STEPS_A_VALUE} more for each "
            "output. A dense matrix has a term for each entry, and an OR of ANDs multiplies out: "
            "state the parts as separate rules"
        )


def _mapped(one: Expression, change: Callable[[LinearForm], Expression], flips: bool) -> Expression:
    if isinstance(one, LinearForm):
        spend(1 + len(one.weights))
        return change(one)
    parts = [_mapped(part, change, flips) for part in one.parts]
    if isinstance(one, Cases):
        return Cases(one.unless, parts)
    return Extreme(one.is_maximum != flips, parts)


def scaled(expression: Expression, factor: float) -> Expression:
    def change(one: LinearForm) -> LinearForm:
        if not factor:
            return constant(0.0)
        size, steps = abs(factor), one.steps + 2 * (abs(factor) != 1)  # the factor rounds too
        weights = {k: factor * w for k, w in one.weights.items()}
        sizes = one.sizes if size == 1 else {k: size * w for k, w in one.sizes.items()}
        return LinearForm(weights, factor * one.constant, sizes, size * one.offset, steps)

    return expression if factor == 1 else _mapped(expression, change, factor < 0)


def negated(formula: Expression) -> Expression:
    def change(one: LinearForm) -> LinearForm:
        weights, relation = {k: -w for k, w in one.weights.items()}, _OPPOSITE[one.relation]
        return replace(one, weights=weights, constant=-one.constant, relation=relation)

    return _mapped(formula, change, True)


def related(difference: Expression, relation: str) -> Expression:
    """The formula that a difference is below zero, or at most zero."""

    def change(one: LinearForm) -> LinearForm:  # `replace` would take five times as long
        return LinearForm(
            one.weights, one.constant, one.sizes, one.offset, one.steps, relation, one.peak
        )

    return _mapped(difference, change, False)


def total(*terms: Expression) -> Expression:
    if len(terms) == 2 and type(a := terms[0]) is type(b := terms[1]) is LinearForm:
        a, b = (b, a) if b.sizes else (a, b)
        if a.sizes and not b.sizes:  # one value and a constant, as most atoms of a large rule are
            steps = max(a.steps, b.steps) + 1 if b.offset else a.steps
            return LinearForm(
                a.weights, a.constant + b.constant, a.sizes, a.offset + b.offset, steps
            )
    terms = tuple(t for t in terms if not isinstance(t, LinearForm) or t.sizes or t.offset)
    terms = _merged(terms)
    result, plain = constant(0.0), [term for term in terms if isinstance(term, LinearForm)]
    for term in plain:
        spend(1 + len(term.weights))
        result.constant, result.offset = (
            result.constant + term.constant,
            result.offset + term.offset,
        )
        for sums, own in ((result.weights, term.weights), (result.sizes, term.sizes)):
            for k, weight in own.items():
                sums[k] = sums.get(k, 0.0) + weight
    result.steps = max((term.steps for term in plain), default=0) + max(0, len(plain) - 1)
    if result.steps == 1 and not result.constant and not any(result.weights.values()):
        result = constant(0.0)  # a value less itself
    others = [one for one in terms if not isinstance(one, LinearForm)]
    spend(sum(len(one.parts) for one in others))
    return _spread(result, others)


def _merged(terms: tuple[Expression, ...]) -> tuple[Expression, ...]:
    """With the `abs` values of each sign as one norm, unless there is only one of them."""
    state = reading.get()
    if not state.merges or all(isinstance(term, LinearForm) for term in terms):
        return terms
    inner = [within_abs(term) if names_outputs(term) else None for term in terms]
    has_norm = any(isinstance(term, LinearForm) and not is_affine(term) for term in terms)
    if sum(one is not None for one in inner) + has_norm < 2:
        return terms
    kept = [term for term, one in zip(terms, inner) if one is None]
    for sign in (1, -1):
        pairs = zip(terms, inner)
        members = [one for term, one in pairs if one and term.is_maximum == (sign > 0)]  # type: ignore[union-attr]
        kept += [scaled(curve(1, members), sign)] if members else []
    state.has_merged = True
    return tuple(kept)


def _spread(summed: LinearForm, others: Sequence[Expression]) -> Expression:
    """Add `summed` and the others to each piece of the first. Their order is not known, so their
    roundings add up."""
    if not others:
        return summed
    spend(math.prod(len(getattr(term, "parts", [0])) for term in others[:64]))

    def change(piece: LinearForm) -> Expression:
        both = total(summed, piece)
        assert isinstance(both, LinearForm)
        both.steps += min(summed.steps, piece.steps)
        return _spread(both, others[1:])

    return _mapped(others[0], change, False)


def leads(scores: Sequence[Expression], winner: int) -> Expression:
    """The formula that one score is above all the others."""
    behind = scaled(scores[winner], -1)
    gaps = [total(score, behind) for k, score in enumerate(scores) if k != winner]
    return related(Extreme(True, gaps), "lead")


def losing(scores: Sequence[Expression]) -> list[Expression]:
    """For each score, the formula that another is above it."""
    plain = [s for s in scores if isinstance(s, LinearForm) and not s.steps and len(s.weights) == 1]
    terms = [term for score in plain for term in score.weights.items() if term[0] >= 0]
    if len(dict(terms)) == len(scores) > 1 and len({sign for _, sign in terms}) == 1:
        peak = Peak(tuple(k for k, _ in terms), terms[0][1])
        return [replace(score, steps=1, peak=peak) for score in plain]
    return [negated(leads(scores, k)) for k in range(len(scores))]


class TrialPoint:
    """Gives expressions their values where variable k is `point[k]`.

    A formula is negative where it holds.
    """

    def __init__(self, point: Sequence[float]) -> None:
        self.point, self._tops = point, dict[Peak, float]()
        self._known: dict[int, tuple[Expression, float]] = {}

    def __call__(self, one: Expression) -> float:
        if id(one) not in self._known:  # which is kept, so that its id stays its own
            self._known[id(one)] = one, self._value(one)
        return self._known[id(one)][1]

    def _value(self, one: Expression) -> float:
        if isinstance(one, LinearForm):
            value = one.constant
            for k, weight in one.weights.items():
                value += weight * (self.point[k] if k < FIRST_CURVE else self._curve(k))
            if (peak := one.peak) is not None:
                if peak not in self._tops:
                    self._tops[peak] = max(peak.sign * self.point[k] for k in peak.members)
                value -= self._tops[peak]
            return value if value or one.relation in ("<", "lead") else -1e-300
        if isinstance(one, Cases):
            cases = zip(one.unless, one.parts)
            return next((self(part) for unless, part in cases if not self(unless) < 0), math.nan)
        if one.is_maximum:
            return max(map(self, one.parts), default=-math.inf)
        return min(map(self, one.parts), default=math.inf)

    def _curve(self, number: int) -> float:
        kind, members = reading.get().curves[number - FIRST_CURVE]
        if kind == "product":
            return self.point[members[0]] * self.point[members[1]]
        values = list(map(self, members))
        return (
            sum(map(abs, values)) if kind == 1 else math.hypot(*values) ** (1 + (kind == "square"))
        )
