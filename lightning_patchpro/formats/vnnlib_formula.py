"""VNN-LIB commands as a formula in disjunctive normal form, in exact arithmetic."""

import itertools
import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from .s_expressions import Form

MAX_CLAUSES = 10_000
MAX_INEQUALITIES = 10_000_000

_NUMBER = re.compile(r"[-+]?(\d{1,400}\.?\d{0,400}|\.\d{1,400})([eE][-+]?\d{1,3})?", re.ASCII)
_VARIABLE = re.compile(r"([XY])_(0|[1-9]\d{0,8})", re.ASCII)
_OPPOSITE = {"<=": ">", "<": ">=", ">=": "<", ">": "<="}

Variable = tuple[str, int]
Sum = dict[Variable | None, Fraction]
"""A linear term. The key None holds the constant."""


class Inequality(NamedTuple):
    """`sum(weight * variable) <= limit`. A strict one is widened to this, on the safe side."""

    weights: dict[Variable, Fraction]
    limit: Fraction


Disjunction = list[list[Inequality]]


class Formula:
    """The declared variables, and the conjunction of all asserts as `disjuncts`."""

    def __init__(self, commands: Iterable[Form]) -> None:
        self.variables: dict[str, Variable] = {}
        asserted = []
        for command in commands:
            head, *rest = command.items or [""]
            if head == "declare-const" or (head == "declare-fun" and len(rest) == 3):
                self._declare(command)
            elif head == "assert" and len(rest) == 1:
                asserted.append(self._formula(rest[0], command, negated=False))
            elif head in ("vnnlib-version", "declare-network"):
                raise command.error("this is VNN-LIB 2; only version 1.0 is read")
            elif head not in ("set-logic", "set-info", "check-sat", "get-model", "exit"):
                raise command.error("expected (declare-const NAME Real) or (assert FORMULA)")
        self.disjuncts = _conjoin(asserted)

    def count(self, kind: str) -> int:
        """How many variables `X` or `Y` there are."""
        numbers = {number for letter, number in self.variables.values() if letter == kind}
        missing = next(k for k in itertools.count() if k not in numbers)
        if missing < len(numbers) or not numbers:
            raise ValueError(f"{kind}_{missing} is not declared")
        return len(numbers)

    def _declare(self, command: Form) -> None:
        name = command.items[1] if len(command.items) >= 3 else None
        match = _VARIABLE.fullmatch(name) if isinstance(name, str) else None
        if not match or command.items[-1] != "Real":
            raise command.error("expected (declare-const X_0 Real), with a name X_k or Y_k")
        self.variables[match[0]] = (match[1], int(match[2]))

    def _formula(self, form: Form | str, parent: Form, *, negated: bool) -> Disjunction:
        if form in ("true", "false"):
            return [[]] if (form == "true") != negated else []
        if isinstance(form, str) or not form.items or not isinstance(form.items[0], str):
            raise parent.error("expected a formula such as (<= X_0 1.0)")
        head, rest = form.items[0], form.items[1:]
        if head == "not" and len(rest) == 1:
            return self._formula(rest[0], form, negated=not negated)
        if head in ("and", "or"):
            parts = [self._formula(part, form, negated=negated) for part in rest]
            every = (head == "and") != negated
        elif (head in _OPPOSITE or head == "=") and len(rest) >= 2:
            relations = ["<=", ">="] if head == "=" else [head]
            parts = [
                _compare(form, _OPPOSITE[relation] if negated else relation, left, right)
                for left, right in itertools.pairwise(self._term(part, form) for part in rest)
                for relation in relations
            ]
            every = not negated
        else:
            raise form.error(f"cannot read ({head} ...) with {len(rest)} operands")
        if every:
            return _conjoin(parts)
        _check_size(sum(map(len, parts)), sum(len(one) for part in parts for one in part))
        return [disjunct for part in parts for disjunct in part]

    def _term(self, form: Form | str, parent: Form) -> Sum:
        if isinstance(form, str):
            if form in self.variables:
                return {self.variables[form]: Fraction(1)}
            if _NUMBER.fullmatch(form):
                return {None: Fraction(form)}
            raise parent.error(f"{form[:40]!r} is neither a number nor a declared variable")
        head, *rest = form.items or [""]
        if head not in ("+", "-", "*", "/") or not rest:
            raise form.error("this term is not linear: only +, -, * and / are allowed")
        first, *others = (self._term(part, form) for part in rest)
        if head == "-" and not others:
            return _combine({}, first, Fraction(-1))
        for other in others:
            if head in ("+", "-"):
                first = _combine(first, other, Fraction(1 if head == "+" else -1))
                continue
            if head == "*" and set(first) <= {None}:
                first, other = other, first
            if not set(other) <= {None}:
                raise form.error("this term is non-linear: it multiplies or divides by a variable")
            factor = other.get(None, Fraction(0))
            if head == "/" and factor == 0:
                raise form.error("division by zero")
            first = _combine({}, first, factor if head == "*" else 1 / factor)
        return first


def _combine(first: Sum, second: Sum, factor: Fraction) -> Sum:
    total = dict(first)
    for key, value in second.items():
        total[key] = total.get(key, 0) + factor * value
    return {key: value for key, value in total.items() if value}


def _compare(form: Form, relation: str, left: Sum, right: Sum) -> Disjunction:
    small, large = (left, right) if "<" in relation else (right, left)
    difference = _combine(small, large, Fraction(-1))
    limit = -difference.get(None, Fraction(0))
    weights = {key: value for key, value in difference.items() if key is not None}
    if not weights:
        return [[]] if limit > 0 or (limit == 0 and "=" in relation) else []
    if len(weights) > 1 and any(kind == "X" for kind, _ in weights):
        raise form.error("an input may only be compared with a constant, so that regions are boxes")
    if not all(abs(value) < 2**127 for value in (limit, *weights.values())):
        raise form.error("a number is too large for float32")
    if not all(abs(value) > 2**-99 for value in weights.values()):
        raise form.error("a coefficient is too small for float32")
    return [[Inequality(weights, limit)]]


def _conjoin(parts: list[Disjunction]) -> Disjunction:
    common = [inequality for part in parts if len(part) == 1 for inequality in part[0]]
    choices = [part for part in parts if len(part) != 1]
    count = math.prod(map(len, choices))
    _check_size(count, count * (len(common) + sum(max(map(len, c), default=0) for c in choices)))
    return [[*common, *itertools.chain(*choice)] for choice in itertools.product(*choices)]


def _check_size(clauses: int, inequalities: int) -> None:
    if clauses > MAX_CLAUSES or inequalities > MAX_INEQUALITIES:
        raise ValueError(
            f"it expands past the limit of {MAX_CLAUSES:,} clauses or {MAX_INEQUALITIES:,} "
            "inequalities. Split it into several files"
        )
