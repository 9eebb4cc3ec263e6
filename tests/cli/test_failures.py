"""Neither the exit code nor the result file of a failed run passes for a verdict."""

from pathlib import Path

import onnx
import pytest

from lightning_patchpro.cli import main

CHECK = ["check", "n.onnx", "p.vnnlib"]
NETWORK = """<ir_version: 8, opset_import: ["" : 18]>
g (float[1,2] a, float[1,1] b) => (float[1,2] y) { y = Add(a, b) }"""
QUERY = """(vnnlib-version <2.0>)
(declare-network f (declare-input A float32 [1, 2]) (declare-input B float32 [1, 1])
    (declare-output Y float32 [1, 2]))
(assert (= A[0,0] 1.0)) (assert (= A[0,1] 2.0)) (assert (= B[0,0] 0.5)) (assert (>= Y[0,0] 1.0))"""


@pytest.fixture(autouse=True)
def _inputs(_isolated):
    onnx.save(onnx.parser.parse_model(NETWORK), "n.onnx")
    Path("p.vnnlib").write_text(QUERY)


def fail_with(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr("lightning_patchpro.cli.files.verifier_for", fail)


def test_a_counterexample_is_written_in_the_terms_of_its_own_query():
    Path("holds.vnnlib").write_text(QUERY.replace("Y[0,0] 1.0", "Y[0,0] 9.0").replace("B", "C"))
    assert main(["check", "n.onnx", "holds.vnnlib", "p.vnnlib", "--result", "r.txt"]) == 1
    assert Path("r.txt").read_text().splitlines() == [
        "sat",
        *("A float32 [1,2]", "1.0", "2.0"),
        *("B float32 [1,1]", "0.5"),
        *("Y float32 [1,2]", "1.5", "2.5"),
    ]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError(), "out of memory"),
        (RuntimeError("no kernel"), "RuntimeError: no kernel"),
        (TypeError("no length"), "TypeError: no length"),
        (SystemExit("gave up"), "gave up"),
    ],
)
@pytest.mark.parametrize("traceback", ["", "1"])
def test_a_crash_exits_2_and_leaves_no_result(monkeypatch, capsys, error, message, traceback):
    Path("r.txt").write_text("sat\n((X_0 1.0))\n")
    monkeypatch.setenv("PATCHPRO_TRACEBACK", traceback)
    fail_with(monkeypatch, error)
    assert main([*CHECK, "--result", "r.txt"]) == 2 and not Path("r.txt").exists()
    said = capsys.readouterr().err
    assert message in said and ("most recent call" in said) == bool(traceback)


def test_lightnings_exit_after_ctrl_c_is_130(monkeypatch):
    stop = SystemExit(1)
    stop.__context__ = KeyboardInterrupt()
    fail_with(monkeypatch, stop)
    with pytest.raises(SystemExit, match="130"):
        main(CHECK)


def test_a_mistyped_flag_leaves_no_earlier_result():
    Path("r.txt").write_text("unsat\n")
    with pytest.raises(SystemExit, match="2"):
        main([*CHECK, "--timeout", "soon", "--result=r.txt"])
    assert not Path("r.txt").exists()


def test_the_result_never_replaces_an_input(capsys):
    assert main([*CHECK, "--result", "./p.vnnlib"]) == 2
    assert "is an input" in capsys.readouterr().err and Path("p.vnnlib").read_text() == QUERY
