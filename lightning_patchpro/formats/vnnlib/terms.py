"""Linear terms of VNN-LIB, in exact arithmetic."""

import math
import re

from .limits import MAX_BITS, Budget
from .s_expressions import Form, describe
from .variables import Variable, Variables

NUMBER = re.compile(r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,3})?")
_TOO_LONG = f"a number is too large or too fine: exactly, it passes the limit of {MAX_BITS:,} bits"

Term = tuple[dict[Variable | None, int], int]
"""Numerators by variable, with the constant's under None, and their positive denominator.

Plain integers are several times faster than fractions, and Python rounds their quotient correctly.
"""


class Terms:
    """Evaluates terms, and charges the budget by the size of the numbers."""

    def __init__(self, variables: Variables, budget: Budget) -> None:
        self._variables, self._spend = variables, budget.spend

    def read(self, form: Form | str) -> Term:
        if isinstance(form, str):
            if (variable := self._variables.known.get(form)) is not None:
                return {variable: 1}, 1
            if NUMBER.fullmatch(form):
                return self._number(form)
            return {self._variables.find(form): 1}, 1
        items = iter(form)
        head, first = next(items, ""), next(items, None)
        if head not in ("+", "-", "*", "/") or first is None:
            raise ValueError(
                f"this term is non-linear or malformed: it begins with {describe(head)}, "
                "but only +, -, * and / with their operands are allowed"
            )
        total, alone = self.read(first), True
        for item in items:
            other, alone = self.read(item), False
            if head in ("+", "-"):
                total = self._add(total, other, 1 if head == "+" else -1)
            else:
                total = self._multiply(total, other, divide=head == "/")
        return self._scale(total, -1, 1) if alone and head == "-" else total

    def difference(self, left: Term, right: Term) -> Term:
        return self._add((left[0].copy(), left[1]), right, -1)

    def _number(self, word: str) -> Term:
        if len(word) > MAX_BITS:  # too slow even to convert
            raise ValueError(_TOO_LONG)
        mantissa, _, exponent = word.lower().partition("e")
        whole, _, decimals = mantissa.partition(".")
        above, below = int(whole + decimals), 10 ** len(decimals)
        if exponent:
            power = int(exponent)
            above, below = above * 10 ** max(power, 0), below * 10 ** max(-power, 0)
            self._charge(above.bit_length() + below.bit_length())
        return {None: above}, below

    def _add(self, total: Term, other: Term, sign: int) -> Term:
        """In place where it can be, so that a long sum takes linear time."""
        if total[1] % other[1]:
            factor = other[1] // math.gcd(total[1], other[1])
            total = self._scale(total, factor, factor)
        numerators, factor = total[0], sign * total[1] // other[1]
        for key, value in other[0].items():
            numerators[key] = value = numerators.get(key, 0) + factor * value
            self._charge(value.bit_length() + total[1].bit_length())
        return total

    def _multiply(self, term: Term, other: Term, *, divide: bool) -> Term:
        if not divide and _is_constant(term):
            term, other = other, term
        if not _is_constant(other):
            raise ValueError("this term is non-linear: it multiplies or divides by a variable")
        above, below = other[0].get(None, 0), other[1]
        if not divide:
            return self._scale(term, above, below)
        if not above:
            raise ValueError("division by zero")
        return self._scale(term, below if above > 0 else -below, abs(above))

    def _scale(self, term: Term, above: int, below: int) -> Term:
        numerators, denominator = term[0], term[1] * below
        for key, value in numerators.items():
            numerators[key] = value = value * above
            self._charge(value.bit_length() + denominator.bit_length())
        return numerators, denominator

    def _charge(self, bits: int) -> None:
        if bits > MAX_BITS:
            raise ValueError(_TOO_LONG)
        self._spend(1 + bits // 256)


def _is_constant(term: Term) -> bool:
    return not any(value for key, value in term[0].items() if key is not None)
