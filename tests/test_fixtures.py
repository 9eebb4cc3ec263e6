"""What users stored with each released format still opens. Never regenerate a fixture."""

import pytest
import torch
from safetensors.torch import load_file

from lightning_patchpro import PatchRepairModule, RepairedNetwork, zoo
from lightning_patchpro.cli import main
from tests.helpers import ROOT, mlp, trainer, wiggle

V1 = ROOT / "tests/fixtures/v1"


@pytest.mark.parametrize("name", ["linear", "relu", "features"])
def test_a_saved_repair(name):
    repaired = RepairedNetwork.load(
        V1 / name, zoo.load_weights(mlp(4, 6, 3), V1 / "base.safetensors")
    )
    expected = load_file(V1 / "expected.safetensors")
    torch.testing.assert_close(repaired(expected["inputs"]), expected[name], atol=1e-5, rtol=1e-4)
    assert repaired.certificate.proved.tolist() == [True] * 3 == repaired.verify().proved.tolist()
    assert len(repaired.allocated) == 1


def test_a_folder_from_the_command_line():
    assert main(["verify", str(V1 / "files")]) == 0


def test_a_checkpoint_from_the_middle_of_refinement():
    module = PatchRepairModule.load_from_checkpoint(
        V1 / "wiggle.ckpt", model=wiggle()[0], weights_only=True
    )
    assert module.certificate.boxes.tolist() == [2]
    trainer().fit(module, ckpt_path=V1 / "wiggle.ckpt", weights_only=True)
    assert module.certificate.proved.all()
