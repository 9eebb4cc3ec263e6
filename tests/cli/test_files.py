"""`patchpro repair` and `patchpro verify`."""

import json
from pathlib import Path

import onnx
import pytest
import torch

from lightning_patchpro.cli import main
from lightning_patchpro.serving import folder
from lightning_patchpro.formats.onnx_runner import run_onnx
from tests.helpers import fit, python, wiggle, write_onnx

BOX = "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (>= X_0 -1))(assert (<= X_0 2))\n"
LIMIT = BOX + "(assert (or (>= Y_0 5.6) (<= Y_0 4.4)))"
REPAIR = ["repair", "my net.onnx", "limit.vnnlib", "--output", "out"]


def write_inputs():
    weights = {k: v.detach() for k, v in zip("abc", wiggle()[0].parameters())}
    nodes = [("Gemm", "x a b", {"transB": 1}), ("Relu", "n0", {}), ("Gemm", "n1 c", {"transB": 1})]
    write_onnx("my net.onnx", nodes, [1, 1], weights, opset=18)
    Path("limit.vnnlib").write_text(LIMIT)


@pytest.fixture(autouse=True)
def _inputs(_isolated):
    write_inputs()


def report(capsys, *arguments):
    capsys.readouterr()
    code = main([*arguments, "--json"])
    return code, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "options", [[], ["--dose", "full", "--patch-widths", "8"], ["--feature-layer", "auto"]]
)
def test_repair_then_verify_from_the_folder_alone(capsys, options):
    code, result = report(capsys, *REPAIR, *options)
    assert code == 0 and result["properties"][0]["status"] == "proved"
    Path("my net.onnx").unlink(), Path("limit.vnnlib").unlink(), Path("out").rename("moved")
    assert (
        (run_onnx("moved/repaired.onnx", torch.linspace(-1, 2, 99)[:, None]) - 5).abs() < 0.6
    ).all()
    code, again = report(capsys, "verify", "moved")
    assert code == 0 and again["ok"] and again["properties"] == result["properties"]


def test_a_folder_is_not_overwritten_unless_asked(capsys):
    assert main([*REPAIR, "--max-splits", "0"]) == 1 == main(["verify", "out"])
    assert main(REPAIR) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*REPAIR, "--overwrite"]) == 0 == main(["verify", "out"])


def forge(change, keep_export=False):
    """Edit the saved repair and mend every hash, as someone who knows the format would."""
    manifest, tensors = folder.read("out")
    roles = set(manifest["files"]) - {folder.TENSORS}
    files = {role: folder.attached("out", manifest, role).read_bytes() for role in roles}
    change(manifest, tensors)
    folder.write("out", manifest, tensors, files)
    if not keep_export:
        Path("out/repaired.onnx").unlink()


def drop_a_box(_, tensors):
    tensors.update({k: t[1:] for k, t in tensors.items() if k.startswith("boxes.")})


def repeat_a_box(_, tensors):
    tensors["boxes.path"][0] = tensors["boxes.path"][1]


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda _, t: t["patching.patches.weights.0"].add_(1), "verdicts differ"),
        (lambda _, t: t["patching.patches.biases.0"].fill_(torch.nan), "verdicts differ"),
        (drop_a_box, "do not cover"),
        (repeat_a_box, "do not cover"),
        (lambda _, t: t["regions.upper"].fill_(0), "not those of the VNN-LIB"),
        (lambda _, t: t["regions.limit"].add_(9), "not those of the VNN-LIB"),
    ],
)
def test_verify_rejects_a_forged_repair(capsys, change, problem):
    assert main(REPAIR) == 0
    forge(change)
    code, result = report(capsys, "verify", "out")
    assert code == 1 and not result["ok"] and problem in " ".join(result["problems"])


def test_verify_trusts_no_stored_verdict(capsys):
    assert main([*REPAIR, "--max-splits", "0"]) == 1
    forge(
        lambda manifest, _: manifest["certificate"]["properties"][0].update(
            status="proved", margin=1
        )
    )
    code, result = report(capsys, "verify", "out")
    assert code == 1 and result["proved"] == 0


def test_verify_checks_the_exported_file_and_plain_edits(capsys):
    assert main(REPAIR) == 0
    model = onnx.load("out/repaired.onnx")
    model.graph.node[1].op_type = "Abs"
    onnx.save(model, "out/repaired.onnx")
    Path("out/repair.json").write_text(
        Path("out/repair.json").read_text().replace('"boxes": ', '"boxes": 1')
    )
    code, result = report(capsys, "verify", "out")
    assert code == 1 and [problem.split()[0] for problem in result["problems"]] == [
        "repair.json",
        "repaired.onnx",
    ]


def test_verify_refuses_tensors_that_the_proof_would_misread(capsys):
    assert main(REPAIR) == 0
    forge(lambda _, t: t["boxes.path"].fill_(-3))
    assert main(["verify", "out"]) == 2 and "damaged" in capsys.readouterr().err


def test_verify_names_the_way_for_a_pytorch_base(capsys):
    fit(*wiggle()).repaired.save("out")
    assert main(["verify", "out"]) == 2 and ".verify()" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("files", "text", "message"),
    [
        (["limit.vnnlib", "my net.onnx"], LIMIT, "swapped"),
        (["none.onnx", "limit.vnnlib"], LIMIT, "none.onnx does not exist"),
        (REPAIR[1:3], LIMIT[:-1], "line 2"),
        (REPAIR[1:3], LIMIT + "(declare-const Y_1 Real)", "about 2 outputs, but the model has 1"),
        (
            REPAIR[1:3],
            LIMIT + "(declare-const X_1 Real)(assert (= X_1 0))",
            "2 inputs, but the network has 1",
        ),
        ([*REPAIR[1:3], "--feature-layer", "relu"], LIMIT, "closest names are relu1"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(capsys, files, text, message):
    Path("limit.vnnlib").write_text(text)
    assert main(["repair", *files, "--output", "out"]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not Path("out").exists()


def test_help_does_not_import_pytorch():
    done = python("-X", "importtime", "-m", "lightning_patchpro", "--help")
    assert "verify" in done.stdout and " torch" not in done.stderr
