"""Runs the commands of a VNN-LIB file, and gathers its asserts into one conjunction.

A proof counts the boundary of a strict inequality as unsafe, and a counterexample does not. Each
number is rounded once, to the nearest float64. That cannot cross a float32, so a box loses no
float32 input.
"""

import itertools
import re
from collections.abc import Iterator

from ...properties.clauses import Atom
from .boxes import Conjunction
from .limits import KEEP, Budget
from .s_expressions import Form, Parser, describe
from .terms import NUMBER, Term, Terms
from .variables import Variables

_LARGEST, _SMALLEST = 2.0**127, 2.0**-99
_TOO_LARGE = "a number is too large for float32. For an input with no bound, leave the bound out"
_VERSION = re.compile(r"<?[12](\.\d+)*>?")
_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")
_SIGN = {"<=": 1, "<": 1, ">=": -1, ">": -1}
_OPPOSITE = {"<=": ">", "<": ">=", ">=": "<", ">": "<="}
_EQUAL, _UNEQUAL = ("=", "=="), ("!=", "distinct")


class FormulaReader:
    """Reads `text`, and adds what it declares to `variables`."""

    def __init__(self, text: str, variables: Variables, budget: Budget) -> None:
        self._parser = Parser(text, budget.spend)
        self._variables, self._budget = variables, budget
        self._terms = Terms(variables, budget)
        self.ends_in_bounds = False
        """Whether the last assert did no more than bound inputs."""

    def read(self) -> Conjunction:
        unsafe = Conjunction()
        try:
            for command in self._parser:
                self._run(iter(command), unsafe)
        except ValueError as error:
            raise ValueError(f"line {self._parser.line}: {error}") from None
        return unsafe

    def _run(self, items: Iterator[Form | str], unsafe: Conjunction) -> None:
        head = next(items, "")
        if head == "assert":
            before = len(unsafe.atoms) + len(unsafe.choices)
            self._require(next(items, ""), unsafe, False)
            self.ends_in_bounds = before == len(unsafe.atoms) + len(unsafe.choices)
            if next(items, None) is not None:
                raise ValueError("assert takes one formula. Is a ')' missing before this?")
        elif head in ("declare-const", "declare-fun"):
            name, rest = next(items, ""), list(itertools.islice(items, 3))
            if not isinstance(name, str) or rest not in (["Real"], [[], "Real"]):
                raise ValueError("expected (declare-const NAME Real)")
            self._variables.declare_scalar(name)
        elif head == "declare-network":
            self._variables.declare_network(items)
        elif head == "vnnlib-version":
            version = next(items, "")
            if not isinstance(version, str) or not _VERSION.fullmatch(version):
                raise ValueError(f"VNN-LIB 1 and 2 are read, but this is {describe(version)}")
        elif head not in _IGNORED:
            raise ValueError(f"expected a declaration or an assert, but got {describe(head)}")

    def _require(self, form: Form | str, into: Conjunction, negated: bool) -> None:
        """Add the formula, or its negation, to the conjunction."""
        if isinstance(form, list) and len(form) == 3 and self._shortcut(form, into, negated):
            return
        if isinstance(form, str):
            if form not in ("true", "false"):
                raise ValueError(f"expected a formula such as (<= X_0 1.0), not {describe(form)}")
            self._budget.spend(1)
            into.possible &= (form == "true") != negated
            return
        items = iter(form)
        head = next(items, "")
        if head == ("or" if negated else "and"):
            for item in items:
                self._require(item, into, negated)
        elif head in ("and", "or"):
            alternatives: list[Conjunction] = []
            for item in items:
                self._require(item, self._alternative(alternatives), negated)
            into.choose(alternatives, self._budget)
        elif head == "not":
            self._require(next(items, ""), into, not negated)
            if next(items, None) is not None:
                raise ValueError("not takes one formula")
        elif isinstance(head, str) and (head in _SIGN or head in _EQUAL or head in _UNEQUAL):
            self._chain(head, items, into, negated != (head in _UNEQUAL))
        else:
            raise ValueError(f"expected and, or, not or a comparison, but got {describe(head)}")

    def _alternative(self, alternatives: list[Conjunction]) -> Conjunction:
        self._budget.spend(KEEP)
        alternatives.append(Conjunction())
        return alternatives[-1]

    def _shortcut(self, words: list[str], into: Conjunction, negated: bool) -> bool:
        """Add `(<= X_0 1.5)`, `(>= Y_0 Y_1)` or their like, of which large files consist.

        They need no arithmetic. False if the words are anything else.
        """
        relation, left, right = words
        if relation not in _SIGN:
            return False
        sign = -_SIGN[relation] if negated else _SIGN[relation]
        known, safe = self._variables.known, "<" if ("=" in relation) != negated else "<="
        if (first := known.get(left)) is None:
            if NUMBER.fullmatch(left):
                return False
            first = self._variables.find(left)
        if NUMBER.fullmatch(right):
            limit = sign * float(right)
            if abs(limit) >= _LARGEST:
                raise ValueError(_TOO_LARGE)
            if first >= 0:
                into.bound(first if sign > 0 else ~first, limit)
                return True
            atom = Atom(((~first, -1.0 * sign),), (), 0.0 - limit, safe)
        elif first < 0 and (second := known.get(right, 0)) < 0 and first != second:
            atom = Atom(
                tuple(sorted([(~first, -1.0 * sign), (~second, 1.0 * sign)])), (), 0.0, safe
            )
        else:
            return False
        self._budget.spend(KEEP)
        into.atoms.append(atom)
        return True

    def _chain(
        self, head: str, operands: Iterator[Form | str], into: Conjunction, negated: bool
    ) -> None:
        """Add a comparison of each operand with the next."""
        alternatives: list[Conjunction] = []
        pairs = 0
        for left, right in itertools.pairwise(map(self._terms.read, operands)):
            pairs += 1
            difference = self._terms.difference(left, right)
            for relation in (head,) if head in _SIGN else ("<=", ">="):
                if negated:
                    self._compare(difference, _OPPOSITE[relation], self._alternative(alternatives))
                else:
                    self._compare(difference, relation, into)
        if not pairs or (pairs > 1 and head in _UNEQUAL):
            raise ValueError(f"{head} takes two operands")
        if negated:
            into.choose(alternatives, self._budget)

    def _compare(self, term: Term, relation: str, into: Conjunction) -> None:
        """Add `term RELATION 0`."""
        (numerators, denominator), sign = term, _SIGN[relation]
        limit = -sign * numerators.get(None, 0)
        weights = [(key, sign * n) for key, n in numerators.items() if n and key is not None]
        if not weights:
            into.possible &= limit > 0 or (limit == 0 and "=" in relation)
        elif len(weights) == 1 and weights[0][0] >= 0:
            axis, weight = weights[0]
            into.bound(axis if weight > 0 else ~axis, _quotient(limit, abs(weight)))
        else:
            # The opposite of `a @ v <= b` is `-a @ v < -b`.
            self._budget.spend(KEEP + len(weights))
            outputs, inputs = [], []
            for key, weight in weights:
                value = _quotient(-weight, denominator)
                if abs(value) <= _SMALLEST:
                    raise ValueError("a coefficient is too small for float32. Rescale its row")
                if key < 0:
                    outputs.append((~key, value))
                else:
                    inputs.append((key, value))
            bound = _quotient(-limit, denominator)
            safe = "<" if "=" in relation else "<="
            into.atoms.append(Atom(tuple(sorted(outputs)), tuple(sorted(inputs)), bound, safe))


def _quotient(above: int, below: int) -> float:
    if abs(above) >= below << 127:
        raise ValueError(_TOO_LARGE)
    return above / below
