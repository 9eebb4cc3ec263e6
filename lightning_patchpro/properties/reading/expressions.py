"""Piecewise linear expressions: maxima, minima and cases of linear ones.

A formula is such an expression too, read as "it is below zero". AND is then the maximum, OR the
minimum and NOT the negative, so one small algebra serves `abs`, comparisons and logic alike.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from itertools import product

from ..clauses import EXACT, Atom, Clause, Peak, Terms, Written

MAX_STEPS = 2_000_000

MOST_COPIES = 4096
"""An AND of inputs inside an OR is copied out to this many clauses at most. Then it is a peak."""

steps_left: ContextVar[list[int]] = ContextVar("steps_left")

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


def variable(number: int) -> LinearForm:
    return LinearForm({number: 1.0}, sizes={number: 1.0})


def constant(value: float) -> LinearForm:
    return LinearForm({}, value, offset=abs(value))


def spend(steps: int) -> None:
    left = steps_left.get()
    left[0] -= steps
    if left[0] < 0:
        raise ValueError(
            f"it expands past the limit of {MAX_STEPS:,} terms. An OR of ANDs and a sum of abs "
            "values both multiply out: state the cases as separate rules"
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
    return _mapped(difference, lambda one: replace(one, relation=relation), False)


def total(*terms: Expression) -> Expression:
    terms = tuple(t for t in terms if not isinstance(t, LinearForm) or t.sizes or t.offset)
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
        self.point = point
        self._known: dict[int, tuple[Expression, float]] = {}

    def __call__(self, one: Expression) -> float:
        if id(one) not in self._known:  # which is kept, so that its id stays its own
            self._known[id(one)] = one, self._value(one)
        return self._known[id(one)][1]

    def _value(self, one: Expression) -> float:
        if isinstance(one, LinearForm):
            value = one.constant + sum(w * self.point[k] for k, w in one.weights.items())
            if (peak := one.peak) is not None:
                value -= max(peak.sign * self.point[k] for k in peak.members)
            return value if value or one.relation in ("<", "lead") else -1e-300
        if isinstance(one, Cases):
            cases = zip(one.unless, one.parts)
            return next((self(part) for unless, part in cases if not self(unless) < 0), math.nan)
        if one.is_maximum:
            return max(map(self, one.parts), default=-math.inf)
        return min(map(self, one.parts), default=math.inf)


class Multiplier:
    """Multiplies formulas out. Atoms that name an output must hold by `margin`."""

    def __init__(self, margin: float) -> None:
        self.margin = margin
        self._known: dict[int, tuple[Expression, list[Clause]]] = {}

    def __call__(self, formula: Expression) -> list[Clause]:
        """As an AND of ORs."""
        if id(formula) not in self._known:  # which is kept, so that its id stays its own
            self._known[id(formula)] = formula, self._clauses(formula)
        return self._known[id(formula)][1]

    def _clauses(self, formula: Expression) -> list[Clause]:
        if isinstance(formula, LinearForm):
            if not any(formula.weights.values()) or math.isinf(formula.constant):
                is_tie = formula.relation in ("<=", "==") and not formula.constant
                return [] if formula.constant < 0 or is_tie else [()]
            return [(self._atom(formula).checked(),)]
        if isinstance(formula, Cases):
            pairs = [
                (self(unless), self(part)) for unless, part in zip(formula.unless, formula.parts)
            ]
            return [clause for pair in pairs for clause in _either(pair)]
        parts = [self(part) for part in formula.parts]
        if formula.is_maximum:
            return list({id(clause): clause for part in parts for clause in part}.values())
        return _either(parts)

    def _atom(self, one: LinearForm) -> Atom:
        outputs, inputs = _by_side(one.weights)
        relation = "<" if one.relation == "lead" else one.relation
        if relation == "==" and not outputs:  # no tolerance lets an input off
            relation = "<="
        margin = self.margin * (bool(outputs) and relation != "==")
        limit, count = 0 - one.constant - margin, len(one.sizes) + bool(one.peak)
        is_unit = all(abs(w) == 1 for w in one.weights.values())
        is_exact = one.steps <= 1 and is_unit and count + bool(limit) <= 2
        if is_exact and (relation != "==" or len(outputs) == 1):
            relation = "==" if one.relation == "==" else relation
            return Atom(outputs, inputs, limit, relation, EXACT, one.peak)
        written = Written(one.steps + bool(margin), *_by_side(one.sizes), one.offset + margin)
        return Atom(outputs, inputs, limit, relation, written, one.peak)


def _by_side(weights: dict[int, float]) -> tuple[Terms, Terms]:
    outputs = tuple(sorted((k, w) for k, w in weights.items() if w and k >= 0))
    return outputs, tuple(sorted((~k, w) for k, w in weights.items() if w and k < 0))


def _either(parts: Sequence[list[Clause]]) -> list[Clause]:
    has_peak = any(atom.peak for part in parts for clause in part[:1] for atom in clause)
    if has_peak or math.prod(map(len, parts)) > MOST_COPIES:
        parts = [_as_peak(part) for part in parts]
    spend(math.prod(map(len, parts)) * sum(max(map(len, part), default=0) for part in parts))
    return [tuple(dict.fromkeys(a for clause in one for a in clause)) for one in product(*parts)]


def _as_peak(clauses: list[Clause]) -> list[Clause]:
    """Inputs that are all below one limit, as one atom on the largest of them."""
    atoms = [clause[0] for clause in clauses if len(clause) == 1]
    lone = [a for a in atoms if a.written == EXACT and not a.outputs and len(a.inputs) == 1]
    kinds = {(atom.inputs[0][1], atom.limit, atom.relation) for atom in lone}
    if len(lone) < max(2, len(clauses)) or len(kinds) > 1:
        return clauses
    ((sign, limit, relation),) = kinds
    peak = Peak(tuple(atom.inputs[0][0] for atom in lone), sign)
    return [(Atom((), (), limit, relation, EXACT, peak),)]
