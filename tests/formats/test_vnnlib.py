import gc
import gzip
import itertools
import math
from fractions import Fraction
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_patchpro import read_vnnlib
from lightning_patchpro.properties.clauses import Atom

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


def test_inequalities_that_are_not_bounds_join_the_clause():
    (box,) = read(HEAD + BOX + "(assert (<= (+ X_1 X_0) 1))(assert (>= Y_1 (+ 3 (* 0.1 X_1))))")
    polytope, limit = Atom((), ((0, -1), (1, -1)), -1), Atom(((1, 1),), ((1, -0.1),), 3)
    assert box.condition == ((polytope, limit),)
    assert box.lower.tolist() == [[-2, -2]] and box.upper.tolist() == [[2, 2]]


def test_missing_bounds_are_infinite():
    (box,) = read(HEAD + "(assert (>= X_0 1))(assert (<= Y_0 0))")
    assert box.lower.tolist() == [[1, -math.inf]] and box.upper.tolist() == [[math.inf] * 2]


def test_a_file_cut_anywhere_is_refused():
    for end in range(1, len(CLEAN) - 1):
        with pytest.raises(ValueError, match="truncated"):
            read(CLEAN[:end])


def test_a_file_that_may_be_cut_among_its_last_bounds_gets_a_warning():
    text = HEAD + "(assert (<= Y_0 0))" + BOX
    assert len(read(text)) == 1
    with pytest.warns(UserWarning, match="X_1 unbounded. Is it truncated"):
        read(text[: text.rindex("(assert")])


def test_equal_boxes_are_one_property_and_empty_ones_are_dropped():
    choice = "(and (<= X_0 0) (<= Y_0 1)) (>= X_1 3) (and (>= (* -2 X_0) -0.0) (<= Y_1 2))"
    (box,) = read(HEAD + BOX + f"(assert (or {choice}))")
    assert box.name == "p.vnnlib" and box.upper.tolist() == [[0, 2]]
    assert [atom.limit for (atom,) in box.condition] == [-1, -2]


decimals = st.builds("{}e{}".format, st.integers(1, 10**25), st.integers(-26, -20))


@given(decimals, decimals, decimals)
def test_numbers_are_rounded_once(a, b, c):
    (box,) = read(
        HEAD + f"(assert (= (* {a} X_0) {b}))(assert (>= X_1 {c}))(assert (<= X_1 {c}))"
        f"(assert (>= (+ (/ Y_0 {a}) (* {b} Y_0 {c})) (- {a} {b} {c})))"
    )
    a, b, c = map(Fraction, (a, b, c))
    assert box.condition == ((Atom(((0, float(1 / a + b * c)),), (), float(a - b - c)),),)
    for lower, upper, exact in zip(box.lower[0], box.upper[0], (b / a, c)):
        assert lower.item() <= float(exact) <= upper.item() and upper <= lower.nextafter(upper)


def scalars(*names):
    return "".join(f"(declare-const {name} Real)" for name in names)


@pytest.mark.parametrize(
    ("x", "y"), [("X", "out"), ("input", "FC_6"), ("obs", "Y"), ("input.1", "output_0")]
)
def test_tensors_may_have_other_names(x, y):
    assert summary(read(CLEAN.replace("X_", x + "_").replace("Y_", y + "_"))) == summary(
        read(CLEAN)
    )


@pytest.mark.parametrize("step", [1, -1])
def test_tensor_style_names_are_numbered_by_row_in_any_order_of_declaration(step):
    inputs = [f"X_0-{row}-{column}" for row in range(2) for column in range(11)]
    outputs = ["Y_0-0", "Y_0-1", "Y_1-0", "Y_1-1"]
    bounds = "".join(f"(assert (= {name} {k}))" for k, name in enumerate(inputs))
    (box,) = read(scalars(*(inputs + outputs)[::step]) + bounds + "(assert (>= Y_1-0 X_0-1-0))")
    assert torch.equal(box.lower, torch.arange(22.0).view(1, 2, 11))
    assert box.condition == ((Atom(((2, 1),), ((11, -1),), 0),),) and box.outputs == 4


def test_other_commands_are_skipped():
    other = '(set-logic QF_LRA)(set-info :source |a ; (b|)(set-info :x ("c)" (d)))(check-sat)'
    text = other + CLEAN.replace("(declare-const X_1 Real)", "(declare-fun X_1 () Real)")
    assert summary(read(text)) == summary(read(CLEAN))


def test_the_collector_is_left_as_it_was():
    with pytest.raises(ValueError):
        read(HEAD)
    assert gc.isenabled()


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
        (CLEAN + "(assert (<= X_0 1e39))", "too large.*leave the bound out"),
        (CLEAN + "(assert (<= X_0 1_0))", "'1_0' is neither"),
        (CLEAN + "(assert (<= (* 1e-40 Y_0) 1))", "too small"),
        (CLEAN + "(assert (<= (/ Y_0 (- 1 1)) 1))", "division by zero"),
        (CLEAN + "(assert (<= (abs Y_0) 1))", "non-linear.*'abs'"),
        (CLEAN + "(assert (<= Y_0))", "takes two operands"),
        (CLEAN + "(assert (distinct Y_0 Y_1 1))", "takes two operands"),
        (CLEAN + "(assert (not true false))", "takes one formula"),
        (CLEAN + "(assert (<= Y_0 1)\n(assert (<= Y_0 1))", "line 12: .*missing"),
        (CLEAN + "(assert ((<= Y_0 1)))", "but got a list"),
        (CLEAN + "(assert (< 1 1))", "contradict"),
        (CLEAN + "(declare-const X_2 Int)", "declare-const NAME Real"),
        (CLEAN + "(declare-const speed Real)", "a name such as X_0"),
        (CLEAN + scalars("Z_0"), "cannot tell the input and the output among X, Y, Z"),
        (CLEAN.replace("X_", "a_").replace("Y_", "b_"), "cannot tell .* among a, b"),
        (CLEAN + scalars("X_0-1"), "number of indices"),
        (scalars("X_0-0", "X_0-1", "X_1-1", "Y_0"), "X_1-0 is not declared"),
        (HEAD + BOX + "(assert (<= X_0 X_1))", "no condition on the outputs"),
        (CLEAN + "(assert (>= X_1 3))", "empty: X_1 is at least 3 and at most 2"),
        (HEAD + BOX, "no condition on the outputs"),
        (CLEAN + "(declare-const X_3 Real)", "X_2 is not declared"),
        (CLEAN + "(assert " + "(and " * 5000, "nested deeper than the limit"),
        (gzip.compress(b" " * (2**27 + 1), 1), "larger than the limit"),
    ],
    ids=itertools.count(),
)
def test_bad_files_are_refused_with_their_cause(text, message):
    with pytest.raises(ValueError, match=f"p.vnnlib.*{message}"):
        read(text)
