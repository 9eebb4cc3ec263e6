"""What users stored with each released format still opens. Never regenerate a fixture."""

import pytest
import torch
from safetensors.torch import load_file

from lightning_patchpro import PatchRepairModule, RepairedNetwork, zoo
from lightning_patchpro.cli import main
from lightning_patchpro.formats.onnx.runner import run_onnx
from tests.helpers import ROOT, mlp, trainer, wiggle

V1, V2 = ROOT / "tests/fixtures/v1", ROOT / "tests/fixtures/v2"


@pytest.mark.parametrize("name", ["linear", "relu", "features"])
def test_a_saved_repair(name):
    repaired = RepairedNetwork.load(
        V1 / name, zoo.load_weights(mlp(4, 6, 3), V1 / "base.safetensors")
    )
    expected = load_file(V1 / "expected.safetensors")
    torch.testing.assert_close(repaired(expected["inputs"]), expected[name], atol=1e-5, rtol=1e-4)
    assert repaired.certificate.proved.tolist() == [True] * 3 == repaired.verify().proved.tolist()
    assert len(repaired.allocated) == 1


def test_a_saved_repair_with_anchors():
    repaired = RepairedNetwork.load(
        V2 / "rules", zoo.load_weights(mlp(4, 6, 3), V1 / "base.safetensors")
    )
    expected = load_file(V2 / "expected.safetensors")
    torch.testing.assert_close(
        repaired(expected["inputs"]), expected["rules"], atol=1e-4, rtol=1e-4
    )
    assert (
        repaired.certificate.by
        == ("patch", "patch", "anchor", "anchor", "")
        == repaired.verify().by
    )
    assert repaired.certificate.reason[4].startswith("impossible") and repaired.allocated.all()


def test_a_repair_in_format_1_keeps_its_outputs_when_it_is_saved_again():
    model, expected = (
        zoo.load_weights(mlp(4, 6, 3), V1 / "base.safetensors"),
        load_file(V1 / "expected.safetensors"),
    )
    RepairedNetwork.load(V1 / "linear", model).save("out")
    RepairedNetwork.load("out", model).export_onnx("a.onnx")
    for outputs in (
        RepairedNetwork.load("out", model)(expected["inputs"]),
        run_onnx("a.onnx", expected["inputs"]),
    ):
        torch.testing.assert_close(outputs, expected["linear"], atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("version", [V1, V2], ids=["1", "2"])
def test_a_folder_from_the_command_line(version):
    assert main(["verify", str(version / "files")]) == 0


@pytest.mark.parametrize("version", [V1, V2], ids=["1", "2"])
def test_a_checkpoint_from_the_middle_of_refinement(version):
    module = PatchRepairModule.load_from_checkpoint(
        version / "wiggle.ckpt", model=wiggle()[0], weights_only=True
    )
    assert module.certificate.boxes.tolist() == [2]
    trainer().fit(module, ckpt_path=version / "wiggle.ckpt", weights_only=True)
    assert module.certificate.by == ("patch",)
