import errno
import json
import os
from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_patchpro import LocalRobustness, RepairedNetwork
from tests.helpers import fit, linear, mlp, probes, python, robustness, wiggle


@pytest.fixture
def saved():
    repaired = fit(mlp(8, 16, 3), robustness()).repaired
    repaired.save("out")
    return repaired


SERVE = """
import sys
for name in ("pytorch_lightning", "lightning", "torchmetrics", "numpy", "onnx", "PIL"):
    sys.modules[name] = None
import torch
from torch import nn
from lightning_patchpro import RepairedNetwork
state, points, expected = torch.load("case.pt", weights_only=True)
model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 3))
model.load_state_dict(state)
for folder, outputs in expected.items():
    repaired = RepairedNetwork.load(folder, model)
    assert repaired.certificate.proved.all() and torch.equal(repaired(points), outputs), folder
print("served", len(expected))
"""


def test_a_new_process_with_torch_and_safetensors_alone_gives_identical_outputs():
    model, regions, expected = mlp(8, 16, 3), robustness(), {}
    points = torch.cat([probes(*ends, 20) for ends in zip(regions.lower - 0.001, regions.upper)])
    for name, value in {
        "dose": "full",
        "patch_widths": [4],
        "feature_layer": "auto",
        "patch_inputs": 3,
    }.items():
        repaired = fit(model, regions, **{name: value}).repaired
        repaired.save(name)
        expected[name] = repaired(points)
    torch.save((model.state_dict(), points, expected), "case.pt")
    assert "served 4" in python("-c", SERVE).stdout


def test_an_unproved_certificate_survives_whole():
    model, limit = wiggle()
    repaired = fit(model, limit, dose="full", max_iterations=1, epochs_per_iteration=1).repaired
    repaired.save("out")
    assert repaired.certificate.counterexamples
    assert (
        RepairedNetwork.load("out", model).certificate.to_dict() == repaired.certificate.to_dict()
    )


def test_another_base_is_refused(saved):
    with pytest.raises(ValueError, match="other weights"):
        RepairedNetwork.load("out", mlp(8, 16, 3, seed=1))
    model = mlp(8, 16, 3)
    model[1] = nn.Tanh()
    with pytest.raises(ValueError, match="same weights but other outputs"):
        RepairedNetwork.load("out", model)


def test_a_difference_that_the_probe_misses_is_proved_again():
    def model(activation):
        return nn.Sequential(linear([[1]]), activation, linear([[1], [0]], [0.0, 7.0]))

    fit(model(nn.ReLU6()), LocalRobustness([[3.0]], [1], 5, domain=None)).repaired.save("out")
    assert RepairedNetwork.load("out", model(nn.ReLU6())).certificate.by == ("patch",)
    assert RepairedNetwork.load("out", model(nn.ReLU())).certificate.by == ("anchor",)


@pytest.mark.parametrize("pattern", ["*.json", "*.safetensors"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b.replace(b"1", b"2")[:-1] + b[-1:]],
)
def test_a_damaged_file_is_named(saved, pattern, damage):
    (file,) = Path("out").glob("[!.]" + pattern)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match=f"{file.name} is truncated"):
        RepairedNetwork.load("out", mlp(8, 16, 3))


def test_a_newer_or_missing_repair_is_refused(saved):
    Path("out/repair.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(ValueError, match="upgrade lightning_patchpro"):
        RepairedNetwork.load("out", mlp(8, 16, 3))
    with pytest.raises(FileNotFoundError, match="not a saved repair"):
        RepairedNetwork.load("elsewhere", mlp(8, 16, 3))


@pytest.mark.parametrize("writes", [0, 1])
def test_a_full_disk_leaves_the_folder_as_it_was(saved, monkeypatch, writes):
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    left = iter(range(writes))

    def sync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match="Cannot write .* No space"):
        fit(mlp(8, 16, 3), robustness(2)).repaired.save("out")
    assert {file: file.read_bytes() for file in Path("out").iterdir()} == before


KILLED = """
import os, pathlib, signal
from lightning_patchpro import RepairedNetwork
from tests.helpers import mlp
repaired, replace = RepairedNetwork.load("new", mlp(8, 16, 3)), pathlib.Path.replace
def die_before_the_manifest(self, target):
    if target.name == "repair.json":
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(self, target)
pathlib.Path.replace = die_before_the_manifest
repaired.save("out")
"""


def test_a_kill_during_save_leaves_the_earlier_repair_whole(saved):
    new = fit(mlp(8, 16, 3), robustness(2)).repaired
    new.save("new")
    Path("out/notes.txt").write_text("mine")
    assert python("-c", KILLED, check=False).returncode == -9
    assert len(RepairedNetwork.load("out", mlp(8, 16, 3)).certificate) == 6
    new.save("out")
    assert sorted(file.suffix for file in Path("out").glob("[!.]*")) == [
        ".json",
        ".safetensors",
        ".txt",
    ]
