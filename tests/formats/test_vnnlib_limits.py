import itertools
import tracemalloc

import pytest

from lightning_patchpro import read_vnnlib
from lightning_patchpro.formats.vnnlib import limits as vnnlib_limits
from tests.formats.test_vnnlib import CLEAN, read, scalars
from tests.formats.test_vnnlib_2 import network

EITHER = "(or (<= Y_0 1) (<= Y_1 1))"


def test_many_flat_clauses_are_read():
    rows = (
        f"(and (>= X_0 {k}) (<= X_0 {k}.5) ({side} Y_0 {k}))"
        for k in range(5001)
        for side in ("<=", ">=")
    )
    boxes = read(scalars("X_0", "Y_0") + f"(assert (or {''.join(rows)}))")
    assert len(boxes) == 5001 and {len(box.condition) for box in boxes} == {2}
    assert boxes[-1].upper.item() == 5000.5


def test_the_largest_public_file_is_read(data):
    boxes = read_vnnlib(data / "families/lindex_60000.vnnlib.gz")
    assert sum(len(box.condition) for box in boxes) == 120_000


def test_clauses_share_their_box():
    inputs, outputs = [f"X_{k}" for k in range(2000)], [f"Y_{k}" for k in range(1000)]
    bounds = "".join(f"(>= {name} 0)(<= {name} 1)" for name in inputs)
    labels = "".join(f"(>= {name} Y_0)" for name in outputs[1:])
    tracemalloc.start()
    try:
        (box,) = read(scalars(*inputs, *outputs) + f"(assert (and {bounds} (or {labels})))")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(box.condition) == 999 and peak < 25e6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + f"(assert {EITHER})" * 18, "250,000 clauses"),
        (CLEAN + f"(assert (or {f'(and {EITHER * 17})' * 2}))", "250,000 clauses"),
        (CLEAN + f"(assert (and {EITHER * 15} (= {'Y_0 1 ' * 290})))", "10,000,000 terms"),
        (CLEAN + f"(assert (<= Y_0 (* {'1e999 ' * 5000})))", "4,096 bits"),
        (CLEAN + f"(assert (<= Y_0 (/ Y_1 {'3 ' * 5000})))", "4,096 bits"),
        (CLEAN + f"(assert (<= Y_0 (- {'1' * 5000})))", "4,096 bits"),
        (CLEAN + "(assert (and " + "()" * 10**6, "expected and, or, not"),
        (CLEAN + f"(assert (and {EITHER * 99} false))", "contradict"),
        (network("(declare-input X Real [100000, 100000])"), "10,000,000 inputs"),
        (network(outputs="(declare-output Y Real [100000000])"), "10,000,000 outputs"),
        (
            network("(declare-input X Real [5000001])")
            + "(assert (<= Y[0] 0))(assert (!= X[0] 0))",
            "10,000,000 for boxes times inputs",
        ),
    ],
    ids=itertools.count(),
)
def test_what_would_blow_up_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "piece",
    [
        "; note\n",
        "(set-info (a (b)))",
        "(assert (<= X_0 1))",
        f"(assert (<= Y_0 (+ {'1 ' * 99})))",
    ],
    ids=itertools.count(),
)
def test_steps_add_up_over_the_whole_file(monkeypatch, piece):
    monkeypatch.setattr(vnnlib_limits, "MAX_STEPS", 1000)
    assert len(read(CLEAN + piece)) == 1
    with pytest.raises(ValueError, match="steps of reading"):
        read(CLEAN + piece * 1000)
