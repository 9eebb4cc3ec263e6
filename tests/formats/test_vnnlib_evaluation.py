"""What is read, against the file's formula evaluated directly."""

import itertools
import math
import operator
import random
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.test_vnnlib import read, scalars

RELATIONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
    "==": operator.eq,
    "!=": operator.ne,
}
OPERATIONS = {
    "and": all,
    "or": any,
    "not": lambda rest: not rest[0],
    "+": sum,
    "-": lambda rest: rest[0] - sum(rest[1:]) if rest[1:] else -rest[0],
    "*": math.prod,
    "/": lambda rest: rest[0] / rest[1],
}
NAMES = ["x0", "x1", "x2", "y0", "y1"]
DIALECTS = {
    "1.0": (
        scalars("X_0", "X_1", "X_2", "Y_0", "Y_1"),
        {"x0": "X_0", "x1": "X_1", "x2": "X_2", "y0": "Y_0", "y1": "Y_1", "==": "="},
    ),
    "2.0": (
        "(vnnlib-version <2.0>)(declare-network f (declare-input A float32 [2, 1])"
        "(declare-input B float32 [])(declare-output P Real [])(declare-output Q Real [1,1]))",
        {"x0": "A[0,0]", "x1": "A[1, 0]", "x2": "B", "y0": "P", "y1": "Q[0,0]"},
    ),
}

numbers = st.integers(-3, 3).flatmap(
    lambda n: st.sampled_from([str(n), f"{n}.0", f"{10 * n}e-1", f"{n}.5", ("-", str(-n))])
)
variables = st.sampled_from(NAMES)
terms = st.recursive(
    variables | numbers,
    lambda term: (
        st.tuples(st.sampled_from("+-"), term, term)
        | st.tuples(st.sampled_from("+-"), term, term, term)
        | st.tuples(st.just("*"), numbers, term)
        | st.tuples(st.sampled_from("*/"), term, st.sampled_from(["2", "-4", "0.5"]))
        | st.tuples(st.just("-"), term)
    ),
    max_leaves=3,
)
relations = st.sampled_from(list(RELATIONS))
comparisons = (
    st.tuples(relations, terms, terms)
    | st.tuples(relations, variables, numbers | variables)
    | st.tuples(st.sampled_from(["<=", ">", "=="]), numbers, variables, terms)
)
formulas = st.recursive(
    comparisons,
    lambda inner: (
        st.tuples(st.just("not"), inner)
        | st.builds(
            lambda head, rest: (head, *rest),
            st.sampled_from(["and", "or"]),
            st.lists(inner, min_size=1, max_size=3),
        )
    ),
    max_leaves=5,
)


def show(form, spelling):
    if isinstance(form, str):
        return spelling.get(form, form)
    return f"({' '.join(show(part, spelling) for part in form)})"


def evaluate(form, values):
    if isinstance(form, str):
        return values[form] if form in values else Fraction(form)
    head, rest = form[0], [evaluate(part, values) for part in form[1:]]
    if head in RELATIONS:
        return all(itertools.starmap(RELATIONS[head], itertools.pairwise(rest)))
    return OPERATIONS[head](rest)


def holds(atom, x, y):
    total = sum(w * y[k] for k, w in atom.outputs) + sum(w * x[k] for k, w in atom.inputs)
    return total < atom.limit


def violates(boxes, x, y):
    return any(
        all(low <= value <= high for low, value, high in zip(lower, x, upper))
        and not all(any(holds(atom, x, y) for atom in clause) for clause in condition)
        for lower, upper, condition in boxes
    )


@pytest.mark.parametrize("dialect", DIALECTS)
@settings(max_examples=100)
@given(asserts=st.lists(formulas, min_size=1, max_size=2))
def test_against_direct_evaluation(dialect, asserts):
    """Off the boundaries the two agree. On them, whatever the file calls unsafe is unsafe."""
    declarations, spelling = DIALECTS[dialect]
    asserts = [*asserts, ("<=", "y0", "99")]
    try:
        properties = read(declarations + "".join(f"(assert {show(f, spelling)})" for f in asserts))
    except ValueError as error:
        assert "box is empty" in str(error)
        properties = []
    boxes = [(p.lower[0].tolist(), p.upper[0].tolist(), p.condition) for p in properties]
    draw = random.Random(0)
    for _ in range(40):
        generic = [draw.uniform(-4, 4) for _ in NAMES]
        for point in (generic, [round(value) for value in generic]):
            values = dict(zip(NAMES, map(Fraction, point)))
            direct = all(evaluate(form, values) for form in asserts)
            ours = violates(boxes, point[:3], point[3:])
            assert ours == direct if point is generic else ours >= direct
