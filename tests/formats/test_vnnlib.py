import gzip
import itertools
import math
import operator
from fractions import Fraction
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_patchpro import read_vnnlib
from tests.helpers import clause_violation

HEAD = "".join(f"(declare-const {name} Real)\n" for name in ("X_0", "X_1", "Y_0", "Y_1"))
BOX = (
    "(assert (>= X_0 -2))\n(assert (<= X_0 2))\n"
    "(assert (<= (- 2.0) X_1))\n(assert (>= 0.2e1 X_1))\n"
)
CLEAN = HEAD + "; a comment (with é)\n" + BOX + "(assert (>= Y_0 Y_1))\n"


def read(text, name="p.vnnlib", **options):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_vnnlib(name, **options)


def summary(properties):
    return [
        (p.lower.tolist(), p.upper.tolist(), [(A.tolist(), b.tolist()) for A, b in p.clauses])
        for p in properties
    ]


def test_the_unsafe_set_is_negated():
    assert summary(read(CLEAN)) == [([[-2, -2]], [[2, 2]], [([[1, -1]], [0])])]
    assert read(CLEAN, input_shape=(1, 2))[0].lower.shape == (1, 1, 2)


def test_each_box_gets_its_own_condition():
    choice = (
        "(assert (or (and (<= X_0 0) (>= Y_0 1) (<= Y_1 2)) (and (>= X_0 1) (<= (* 2 Y_1) 3))))"
    )
    properties = read(HEAD + BOX + choice)
    assert [p.name for p in properties] == ["p.vnnlib[0]", "p.vnnlib[1]"]
    assert summary(properties) == [
        ([[-2, -2]], [[0, 2]], [([[1, 0], [0, -1]], [1, -2])]),
        ([[1, -2]], [[2, 2]], [([[0, -2]], [-3])]),
    ]


RELATIONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
numbers = st.integers(-3, 3).flatmap(
    lambda n: st.sampled_from([str(n), f"{n}.0", f"{10 * n}e-1", ("-", str(-n))])
)
terms = st.recursive(
    st.sampled_from(["Y_0", "Y_1"]) | numbers,
    lambda term: (
        st.tuples(st.sampled_from("+-"), term, term)
        | st.tuples(st.just("*"), numbers, term)
        | st.tuples(st.just("-"), term)
    ),
    max_leaves=3,
)
relations, inputs = st.sampled_from(list(RELATIONS)), st.sampled_from(["X_0", "X_1"])
atoms = (
    st.tuples(relations, terms, terms)
    | st.tuples(relations, inputs, numbers)
    | st.tuples(relations, numbers, inputs)
)
formulas = st.recursive(
    atoms,
    lambda inner: (
        st.tuples(st.just("not"), inner)
        | st.builds(
            lambda head, rest: (head, *rest),
            st.sampled_from(["and", "or"]),
            st.lists(inner, min_size=1, max_size=3),
        )
    ),
    max_leaves=6,
)


def show(form):
    return form if isinstance(form, str) else f"({' '.join(map(show, form))})"


def evaluate(form, values):
    if isinstance(form, str):
        return values[form] if form in values else float(Fraction(form))
    head, rest = form[0], [evaluate(part, values) for part in form[1:]]
    if head == "-":
        return -rest[0] if len(rest) == 1 else rest[0] - rest[1]
    if head in RELATIONS:
        return RELATIONS[head](*rest)
    return {"and": all, "or": any, "not": lambda r: not r[0], "+": sum, "*": math.prod}[head](rest)


@settings(max_examples=150)
@given(st.lists(formulas, min_size=1, max_size=3))
def test_against_direct_evaluation(asserts):
    """Off the boundaries the two agree. On them, whatever the file calls unsafe is unsafe."""
    asserts = [*asserts, ("<=", "Y_0", "99")]
    try:
        properties = read(HEAD + BOX + "".join(f"(assert {show(form)})" for form in asserts))
    except ValueError as error:
        assert "box is empty" in str(error)
        properties = []
    generic = 8 * torch.rand(150, 4, dtype=torch.float64) - 4
    generic[:, :2] /= 2
    points = torch.cat([generic, generic.round()])
    ours = torch.zeros(300, dtype=torch.bool)
    for box in properties:
        inside = ((box.lower <= points[:, :2]) & (points[:, :2] <= box.upper)).all(1)
        ours |= inside & (clause_violation(box, points[:, 2:]) >= 0)
    values = [dict(zip(("X_0", "X_1", "Y_0", "Y_1"), point)) for point in points.tolist()]
    direct = torch.tensor([all(evaluate(form, value) for form in asserts) for value in values])
    assert torch.equal(ours[:150], direct[:150]) and (ours | ~direct).all()


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n")),
        CLEAN.replace(" ", "\t").encode(),
        gzip.compress(CLEAN.encode()),
    ],
)
def test_files_as_people_save_them(content):
    assert summary(read(content, "my prop.VNNLIB")) == summary(read(CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN[:-3], "line 10: this '.' is never closed"),
        (CLEAN + ")", "line 11: expected '.'"),
        (CLEAN + "(assert (<= Y_2 1))", "line 11: 'Y_2' is neither"),
        (CLEAN + "(assert (<= Y_0 nan))", "'nan' is neither"),
        (CLEAN + "(assert (<= Y_0 1e999))", "too large"),
        (CLEAN + "(assert (<= (* Y_0 Y_1) 1))", "line 11: this term is non-linear"),
        (CLEAN + "(assert (<= X_0 X_1))", "compared with a constant"),
        (CLEAN + "(assert (>= X_1 3))", "empty: X_1 is at least 3 and at most 2"),
        (CLEAN.replace("(assert (<= X_0 2))", ""), "X_0 has no upper bound"),
        (HEAD + BOX, "no condition on the outputs"),
        (CLEAN + "(declare-const X_3 Real)", "X_2 is not declared"),
        (CLEAN + "(assert " + "(and " * 5000, "nested deeper than the limit"),
        (CLEAN + "(assert (or (<= Y_0 1) (<= Y_1 1)))" * 60, "limit of 10,000 clauses"),
        (gzip.compress(b" " * (2**27 + 1), 1), "larger than the limit"),
    ],
    ids=itertools.count(),
)
def test_bad_files_are_refused_with_their_cause(text, message):
    with pytest.raises(ValueError, match=f"p.vnnlib.*{message}"):
        read(text)
