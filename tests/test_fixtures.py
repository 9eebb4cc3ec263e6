"""What users stored with each released format still opens. Never regenerate a fixture."""

import pytest
import torch
from safetensors.torch import load_file

from lightning_patchpro import (
    Examples,
    Guard,
    PatchRepairModule,
    RepairedNetwork,
    WeightRepairModule,
    zoo,
)
from lightning_patchpro.cli import main
from lightning_patchpro.formats.onnx.runner import run_onnx
from tests.helpers import ROOT, mlp, trainer, wiggle

V1, V2, V3, V4 = (ROOT / f"tests/fixtures/v{number}" for number in (1, 2, 3, 4))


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


def test_rules_with_ties_and_an_equality_in_format_3():
    expected = load_file(V3 / "expected.safetensors")
    model = zoo.load_weights(mlp(4, 6, 3), V1 / "base.safetensors")
    repaired, guard = RepairedNetwork.load(V3 / "rules", model), Guard.load(V3 / "guard")
    inputs = expected["inputs"]
    torch.testing.assert_close(repaired(inputs), expected["rules"], atol=1e-4, rtol=1e-4)
    assert repaired.certificate.by == repaired.verify().by == ("patch", "anchor")
    named = {"total": inputs[:, 0], "rest": inputs[:, 1:]}
    torch.testing.assert_close(guard(model(inputs), x=named), expected["guard"])


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_new_weights_in_format_3():
    assert main(["verify", str(V3 / "weights")]) == 0
    model, rule = wiggle()
    module = WeightRepairModule(model, rule, torch.linspace(-1, 2, 9)[:, None], max_iterations=3)
    module.load_state_dict(torch.load(V3 / "weights.ckpt", weights_only=True)["state_dict"])
    assert module.run.progress.steps == 30
    trainer().fit(module, ckpt_path=V3 / "weights.ckpt", weights_only=True)
    assert module.certificate.by == ("weights",)


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_format_4():
    expected = load_file(V4 / "expected.safetensors")
    model, inputs = zoo.load_weights(mlp(4, 6, 3), V1 / "base.safetensors"), expected["inputs"]
    repaired, guard = RepairedNetwork.load(V4 / "rules", model), Guard.load(V4 / "guard")
    weights = WeightRepairModule.load(V4 / "weights", model)
    assert repaired.verify() and weights.certificate.by == ("weights",) * 4
    served = repaired(inputs), guard(model(inputs), x=inputs), weights.repaired(inputs)
    for name, outputs in zip(("rules", "guard", "weights"), served):
        torch.testing.assert_close(outputs, expected[name], atol=1e-4, rtol=1e-4)
    wanted = Examples(inputs[:2], model(inputs[:2]).argmin(1))
    module = WeightRepairModule(model, wanted, inputs, generalize=True)
    trainer().fit(module, ckpt_path=V4 / "lessons.ckpt", weights_only=True)
    assert module.certificate and module.run.progress.steps > 10


def test_the_repairs_that_users_saved(data):
    folders = [path.parent for path in (data / "saved").glob("**/repair.json")]
    with_network = [folder for folder in folders if any(folder.glob("network-*"))]
    assert with_network and {main(["verify", str(folder)]) for folder in with_network} == {0}


def test_a_filter_with_a_domain_in_format_4():
    guard, expected = Guard.load(V4 / "filter"), load_file(V4 / "filter.safetensors")
    assert guard.certificate.status == ("proved", "proved", "checked")
    named = {name: expected["x"][:, k] for k, name in enumerate(("g0", "g1", "h"))}
    served = guard(expected["y"], x=named)
    torch.testing.assert_close(served, expected["served"], atol=1e-2, rtol=0)
