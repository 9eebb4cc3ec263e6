import itertools
import math

import pytest
import torch

from lightning_patchpro import read_vnnlib
from lightning_patchpro.properties.clauses import Atom
from tests.formats.test_vnnlib import read


def network(inputs="(declare-input X float32 [2])", outputs="(declare-output Y float32 [2])"):
    return f"(vnnlib-version <2.0>)\n(declare-network f {inputs} {outputs})\n"


def below(first, second):
    """`y[first] < y[second]`."""
    return Atom(tuple(sorted([(first, 1), (second, -1)])), (), 0)


def between(low, high):
    return (Atom(((0, -1),), (), -low),), (Atom(((0, 1),), (), high),)


def test_several_tensors_are_numbered_flat_in_order():
    inputs = "(declare-input A float32 [2, 3]) (declare-input s float32 [])"
    outputs = "(declare-output P float32 [2]) (declare-output Q float32 [2,2])"
    asserts = "(assert (== A[1, 0] 3))(assert (== s 6))(assert (>= Q[1,0] (+ P [1] s)))"
    (box,) = read(network(inputs, outputs) + asserts)
    assert box.upper.tolist() == [[math.inf] * 3 + [3] + [math.inf] * 2 + [6]]
    assert box.condition == ((Atom(((1, -1), (4, 1)), ((6, -1),), 0),),) and box.outputs == 6


@pytest.mark.parametrize(
    ("declared", "shape"),
    [([], [1]), ([1], [1]), ([1, 6], [6]), ([2, 3], [2, 3]), ([1, 1, 2, 3], [1, 2, 3])],
)
def test_the_shape_is_the_declared_one_less_a_leading_1(declared, shape):
    text = network(f'(declare-input X Real {declared} "in put")') + "(assert (<= Y[0] 0))"
    assert list(read(text)[0].lower.shape) == [1, *shape]
    flat = [math.prod(shape)]
    assert list(read(text, input_shape=flat)[0].lower.shape) == [1, *flat]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (network() + network(), "line 4: it declares several networks"),
        (network("(equal-to g)"), "equal-to relates several networks"),
        (network('(declare-hidden H Real [1] "h")'), "hidden nodes"),
        (network() + "(assert (<= (* X[0] Y[0]) 1))", "line 3: this term is non-linear"),
        (network() + "(assert (<= Y[2] 1))", r"'Y\[2\]' is not an element of Y, of shape \[2\]"),
        (network() + "(assert (<= Y 1))", "one index per axis"),
        (network() + "(assert (<= Y[0,0] 1))", "one index per axis"),
        (network() + "(assert (<= Y[-1] 1))", "one index per axis"),
        (network("(declare-input X Real [20])") + "(assert (<= X[1 2] 1))", "is neither"),
        (network() + "(assert (<= Z[0] 1))", "is neither"),
        (network() + "(assert (<= 2 X[1] 1))", r"empty: X\[1\] is at least 2 and at most 1"),
        (network() + "(assert (<= X[0] 1))", "no condition on the outputs"),
        (network() + "(declare-const X_0 Real)", "cannot be mixed"),
        ("(declare-const X_0 Real)" + network(), "cannot be mixed"),
        (network(outputs=""), "declares no output"),
        (network("(declare-input Y Real [1])"), "Y is declared twice"),
        (network("(declare-input X Real [0])"), "size 0"),
        (network("(declare-input X bool [1])"), "a type such as float32"),
        (network('(declare-input A Real [1] "b")(declare-input B Real [1] "a")'), "by order"),
        (network().replace("2.0", "3.0"), "this is '<3.0>'"),
    ],
    ids=itertools.count(),
)
def test_bad_files_are_refused_with_their_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


ACC = {0: (0, 50), 1: (-50, 50), 2: (0, 150)}
COMMON = (Atom((), ((1, -1.5), (2, 1)), 5), Atom(((0, 1),), (), 0), Atom(((0, -1),), (), -1))
# For each: the input's shape, some bounds by flat position, the outputs, and the condition.
READ = {
    "acc": (
        [3],
        ACC,
        1,
        tuple((Atom((), ((1, 1.5), (2, -1)), 15), atom) for (atom,) in between(-3, 0)),
    ),
    "cartpole": ([4], {3: (0.4034858001, 0.4113479999)}, 2, ((below(0, 1),),)),
    "drones": (
        [12],
        {11: (0.6939113379, 0.8939113379)},
        1,
        between(-14.696421224076236, 20.507437306839908)[::-1],
    ),
    "dubinsrejoin": (
        [8],
        {0: (-0.4054362064, -0.19719843)},
        8,
        ((*(below(1, k) for k in (0, 2, 3)), *(below(5, k) for k in (4, 6, 7))),),
    ),
    "lunarlander": ([8], {7: (0.9666002363, 1.0333997637)}, 4, ((below(2, 3),),)),
    "mnist": (
        [28, 28],
        {0: (0, 1), 1: (-math.inf, math.inf), 783: (0, 1)},
        10,
        (tuple(below(9, k) for k in (0, 1, 7, 8)),),
    ),
    "single_network": (
        [3],
        ACC,
        4,
        tuple(
            (*COMMON, below(a, 2), below(b, 3), below(c, 3))
            for a, b, c in itertools.product((0, 1), repeat=3)
        ),
    ),
}
REFUSED = {
    "initialized": "initialized inputs",
    "intermediate_nodes": "hidden nodes",
    "multiple_networks": "several networks",
    "test_linearise": r"empty: X\[0\] is at least 5 and at most 2",
}


@pytest.mark.parametrize("name", READ)
def test_the_standards_files_that_are_read(data, name):
    shape, bounds, outputs, condition = READ[name]
    (box,) = read_vnnlib(data / f"vnnlib2/{name}.vnnlib")
    assert (list(box.lower.shape[1:]), box.outputs, box.condition) == (shape, outputs, condition)
    ends = torch.stack([box.lower.flatten(), box.upper.flatten()], 1)
    assert ends[list(bounds)].allclose(torch.tensor(list(bounds.values())).float())


@pytest.mark.parametrize("name", REFUSED)
def test_the_standards_files_that_are_refused(data, name):
    with pytest.raises(ValueError, match=REFUSED[name]):
        read_vnnlib(data / f"vnnlib2/{name}.vnnlib")
