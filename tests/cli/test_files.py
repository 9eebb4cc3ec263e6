"""`patchpro repair`, `verify` and `check`."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from lightning_patchpro import RepairedNetwork, Rule, read_network
from lightning_patchpro.cli import main
from lightning_patchpro.formats.onnx.runner import run_onnx
from lightning_patchpro.serving.storage import folder
from tests.helpers import ROOT, fit, python, quickly, wiggle, write_onnx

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
    assert main([*REPAIR, "--max-splits", "0", "--no-fallback"]) == 1 == main(["verify", "out"])
    assert main(REPAIR) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*REPAIR, "--overwrite"]) == 0 == main(["verify", "out"])


def forge(change):
    """Edit the saved repair and mend every hash, as someone who knows the format would."""
    stored = folder.read("out", whole=True)
    del stored.files[folder.EXPORT]
    Path("out/repaired.onnx").unlink()
    change(stored.manifest, stored.tensors)
    folder.write("out", folder.Content(stored.manifest, stored.tensors, stored.files, lambda: b""))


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
        (lambda _, t: t["regions.table.limit_0"].add_(9), "not those of the VNN-LIB"),
    ],
)
def test_verify_rejects_a_forged_repair(capsys, change, problem):
    assert main([*REPAIR, "--no-fallback"]) == 0
    forge(change)
    code, result = report(capsys, "verify", "out")
    assert code == 1 and not result["ok"] and problem in " ".join(result["problems"])


def test_verify_trusts_no_stored_verdict(capsys):
    assert main([*REPAIR, "--max-splits", "0", "--no-fallback"]) == 1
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
    next(node for node in model.graph.node if node.op_type == "Relu").op_type = "Abs"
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


def test_repair_imports_neither_lightning_nor_the_compiler():
    said = python("-X", "importtime", "-m", "lightning_patchpro", *REPAIR).stderr
    assert " torch\n" in said and not re.search(
        r" (torch._dynamo|pytorch_lightning|scipy|sympy)\n", said
    )


def test_verify_proves_anchors_again(capsys):
    code, result = report(capsys, *REPAIR, "--max-splits", "0")
    assert (code, result["properties"][0]["by"], result["may_move"]) == (0, "anchor", [0])
    assert main(["verify", "out"]) == 0
    forge(lambda _, t: t["regions.table.limit_0"].sub_(0.6))
    code, result = report(capsys, "verify", "out")
    assert code == 1 and result["proved"] == 0


def test_a_folder_in_format_1_fails_with_another_export(capsys):
    assert main(REPAIR) == 0
    shutil.copytree(ROOT / "tests/fixtures/v1/files", "old")
    own = onnx.load("old/repaired.onnx")
    tensors = folder.read("old").tensors
    for tensor in own.graph.initializer:  # the same file, for a box that ends a little sooner
        if tensor.raw_data == tensors["regions.upper"].numpy().tobytes():
            tensor.raw_data = (tensors["regions.upper"] - 1e-6).numpy().tobytes()
    others = [Path("out/repaired.onnx"), next(Path("old").glob("network*"))]
    for swapped in (*(path.read_bytes() for path in others), own.SerializeToString(), b"junk"):
        Path("old/repaired.onnx").write_bytes(swapped)
        code, result = report(capsys, "verify", "old")
        assert code == 1 and "not the export" in result["problems"][0]


def test_a_python_save_keeps_the_property_files_and_renews_the_export(capsys):
    assert main(REPAIR) == 0
    model = read_network("my net.onnx")
    more = Rule(lambda x, y: y > 9, [5], [6])
    quickly(model, more).save("alone")
    fit(model, more, start_from="out").repaired.save("out")
    assert run_onnx("out/repaired.onnx", torch.tensor([[5.5]])) > 9
    for name, note in (("out", "only the first 1 properties"), ("alone", "compared with none")):
        code, result = report(capsys, "verify", name)
        assert code == 0 and note in result["notes"][0]
    RepairedNetwork.load("alone", model).save("out")
    assert "not those of the VNN-LIB" in report(capsys, "verify", "out")[1]["problems"][0]


def test_a_folder_serves_as_the_properties(capsys):
    assert main(REPAIR) == 0
    write_onnx("new.onnx", [("Sin", "x", {})], [1, 1])
    assert main(["repair", "new.onnx", "out", "-o", "again"]) == 0
    code, result = report(capsys, "verify", "again")
    assert code == 0 and result["notes"] == []
    assert (run_onnx("again/repaired.onnx", torch.zeros(1, 1)) - 5).abs() < 0.6


@pytest.mark.parametrize("value", [None, 7, -1, "x", [], {}, [[1]], 1e400])
def test_a_hand_edited_manifest_gives_no_traceback(value):
    assert main([*REPAIR, "--max-iterations", "1"]) == 0
    whole, codes = json.loads(Path("out/repair.json").read_text()), set()
    Path("out/repaired.onnx").unlink()
    for parent in (
        whole,
        whole["base"],
        whole["output_space"],
        whole["certificate"]["properties"][0],
    ):
        for key, before in list(parent.items()):
            parent[key] = value
            Path("out/repair.json").write_text(json.dumps(whole))
            codes.add(main(["verify", "out"]) if value != before else 1)
            parent[key] = before
    assert codes == {1, 2}


def test_control_characters_never_reach_the_terminal(capsys):
    name = "x\nproved 9 of 9\x1b[0m.vnnlib"
    Path(name).write_text(LIMIT)
    assert main(["repair", "my net.onnx", name, "-o", "\x1bout"]) == 0
    assert main(["check", "my net.onnx", name]) == 1
    Path(name).write_text("(\x1b")
    assert main(["check", "my net.onnx", name]) == 2
    said = "".join(capsys.readouterr())
    assert "\x1b" not in said and "\nproved 9" not in said and said.count(r"x\nproved 9") == 3


def test_check_and_its_result_file(capsys):
    code, result = report(capsys, "check", "my net.onnx", "limit.vnnlib", "--result", "r.txt")
    (x,) = result["properties"][0]["counterexample"]
    assert (code, result["violated"]) == (1, 1)
    assert (
        Path("r.txt").read_text()
        == f"sat\n((X_0 {x})\n (Y_0 {wiggle()[0](torch.tensor([x])).item()}))\n"
    )
    Path("limit.vnnlib").write_text(BOX + "(assert (>= Y_0 1.01))")
    for timeout, code, word in (("60", 0, "unsat"), ("0", 1, "timeout")):
        assert (
            main(
                ["check", "my net.onnx", "limit.vnnlib", "--result", "r.txt", "--timeout", timeout]
            )
            == code
        )
        assert Path("r.txt").read_text() == f"{word}\n"


def unit_box(inputs, outputs, unsafe):
    names = [f"{v}_{k}" for v, count in (("X", inputs), ("Y", outputs)) for k in range(count)]
    bounds = (f"(assert (>= X_{k} 0))(assert (<= X_{k} 1))" for k in range(inputs))
    Path("p.vnnlib").write_text(
        "".join([*(f"(declare-const {n} Real)" for n in names), *bounds, f"(assert {unsafe})"])
    )
    return "p.vnnlib"


def test_a_limit_on_a_probability_is_never_proved_of_a_logit(capsys):
    write_onnx(
        "n.onnx", [("MatMul", "x w", {}), ("Softmax", "n0", {})], [1, 1], {"w": [[1.0, 0.0]]}
    )
    command = ["repair", "n.onnx", unit_box(1, 2, "(>= Y_0 0.2)"), "-o", "out"]
    assert (
        main([*command, "--drop-softmax"]) == 2
        and "limits a probability" in capsys.readouterr().err
    )
    assert main(command) == 0
    assert run_onnx("out/repaired.onnx", torch.ones(1, 1))[0].tolist() == pytest.approx(
        [0.2, 0.8], abs=1e-4
    )
    unit_box(1, 2, "(>= Y_0 Y_1)")
    assert main([*command, "--drop-softmax", "--overwrite"]) == 0 == main(["verify", "out"])


def test_a_property_in_a_nnet_files_raw_units_is_refused(capsys):
    Path("n.nnet").write_text("1,1,1,1,\n1,1,\n0,\n0,\n60000,\n30000,0,\n60000,1,\n-1,\n0,\n")
    Path("p.vnnlib").write_text(LIMIT.replace("X_0 -1", "X_0 1500").replace("X_0 2", "X_0 1800"))
    assert main(["repair", "n.nnet", "p.vnnlib", "-o", "out"]) == 2
    assert "the network's from -0.5 to 0.5" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("classes", "flags"), [(2, []), (3, ["--repair-output", "output_probability"])]
)
def test_a_scikit_learn_classifier_drops_in(classes, flags):
    from skl2onnx import to_onnx
    from sklearn import neural_network, pipeline, preprocessing

    x = np.random.default_rng(0).uniform(-1, 1, (300, 3)).astype(np.float32)
    network = neural_network.MLPClassifier([8], learning_rate_init=0.05, random_state=0)
    model = pipeline.make_pipeline(preprocessing.StandardScaler(), network).fit(
        x, x[:, :classes].argmax(1)
    )
    onnx.save(to_onnx(model, x[:1]), "n.onnx")
    assert (
        main(["repair", "n.onnx", unit_box(3, classes, "(>= Y_0 0.3)"), "-o", "out", *flags])
        == 0
        == main(["verify", "out"])
    )
    labels, shares = onnxruntime.InferenceSession("out/repaired.onnx").run(None, {"X": x})
    shares, inside = np.array([list(row.values()) for row in shares]), (x >= 0).all(1)
    assert (model.predict(x[inside]) == 0).any() and (shares[inside, 0] < 0.3).all()
    assert (labels == shares.argmax(1)).all() and (labels == model.predict(x))[~inside].all()
    assert (shares >= 0).all() and np.allclose(shares.sum(1), 1, atol=1e-5)


@pytest.mark.parametrize("flags", [[], ["--repair-output", "n1"]])
def test_an_actor_critic_policy_keeps_both_outputs(flags):
    nodes = [("MatMul", "x a", {}), ("Softmax", "n0", {}), ("MatMul", "x c", {})]
    model = onnx.load(
        write_onnx("n.onnx", nodes, ["batch", 2], {"a": torch.eye(2), "c": torch.ones(2, 1)})
    )
    model.graph.output.insert(0, onnx.helper.make_tensor_value_info("n1", 1, ["batch", 2]))
    onnx.save(model, "n.onnx")
    unsafe = (
        unit_box(2, 2, "(>= Y_0 0.4)")
        if flags
        else unit_box(2, 3, "(or (>= Y_0 0.4) (>= Y_2 1.5))")
    )
    assert main(["repair", "n.onnx", unsafe, "-o", "out", *flags]) == 0 == main(["verify", "out"])
    x = np.float32([[1, 1], [0, 1], [2, 2]])
    policy, value = onnxruntime.InferenceSession("out/repaired.onnx").run(["n1", "n2"], {"x": x})
    np.testing.assert_allclose(policy, [[0.4, 0.6], [0.26894, 0.73106], [0.5, 0.5]], atol=1e-4)
    np.testing.assert_allclose(value.ravel(), [2 if flags else 1.5, 1, 4], atol=1e-4)
