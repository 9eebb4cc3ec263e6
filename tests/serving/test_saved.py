import errno
import json
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_patchpro import LocalRobustness, RepairedNetwork
from lightning_patchpro.serving.storage import folder
from lightning_patchpro.serving.storage.files import Directory
from tests.helpers import fit, linear, mlp, probes, python, quickly, robustness, wiggle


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
    Path("out/repair.json").write_text(json.dumps({"format_version": 999}))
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
import itertools, os, shutil, signal, torch
from lightning_patchpro import RepairedNetwork, read_network
from lightning_patchpro.cli import main
from lightning_patchpro.serving.storage import folder
from tests.cli.test_files import LIMIT, REPAIR, write_inputs
write_inputs()
main([*REPAIR[:-1], "old", "--max-iterations", "1"])
open("limit.vnnlib", "w").write(LIMIT.replace("X_0 2", "X_0 3"))
main([*REPAIR[:-1], "new", "--max-iterations", "1"])
new, replace = RepairedNetwork.load("new", read_network("my net.onnx")), os.replace
again = [*REPAIR, "--overwrite", "--max-iterations", "1"]
for save in (lambda: new.save("out"), lambda: main(again)):
    ends = []
    for fatal in itertools.count():
        shutil.rmtree("out", ignore_errors=True), shutil.copytree("old", "out")
        if (child := os.fork()) == 0:
            calls = itertools.count()
            die = lambda: os.kill(os.getpid(), signal.SIGKILL)
            os.replace = lambda *paths: die() if next(calls) == fatal else replace(*paths)
            save(), os._exit(0)
        killed = os.waitpid(child, 0)[1] != 0
        stored = folder.read("out", whole=True)
        assert not stored.changed
        assert stored.manifest["export"] == folder.content_hash(stored.files["repaired.onnx"])
        ends.append(stored.tensors["regions.upper"].item())
        new.save("out")  # and the next save clears up
        assert [name for name in os.listdir("out") if name[0] == "."] == [".lock"]
        if not killed:
            break
    print("ends", *ends)
"""


def test_a_kill_before_any_rename_leaves_one_whole_repair():
    lines = re.findall(r"^ends (.*)", python("-c", KILLED).stdout, re.M)
    assert len(lines) == 2 and all(re.fullmatch(r"(2.0 ){3,}3.0 3.0", line) for line in lines)


def test_saves_and_loads_at_once_always_meet_one_whole_repair():
    repairs = [quickly(mlp(8, 3), robustness(count)) for count in (1, 2, 3)]
    repairs[0].save("out")
    Path("out/notes.txt").write_text("mine")

    def work(k):
        if k % 2:
            return repairs[k % 3].save("out")
        stored = folder.read("out")
        assert len(stored.manifest["names"]) == len(stored.tensors["regions.lower"])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(120)))
    assert sorted(f.suffix for f in Path("out").glob("[!.]*")) == [".json", ".safetensors", ".txt"]


def test_a_load_that_a_save_overtakes_reads_the_new_repair(saved, monkeypatch):
    new, read = [quickly(mlp(8, 16, 3), robustness(2))], Directory.read

    def overtaken(self, name):
        if name.startswith("tensors") and new:
            new.pop().save("out")
        return read(self, name)

    monkeypatch.setattr(Directory, "read", overtaken)
    assert len(RepairedNetwork.load("out", mlp(8, 16, 3)).certificate) == 2


def test_loading_writes_nothing(saved):
    Path("out/.lock").unlink(missing_ok=True)
    before = sorted(Path("out").iterdir())
    assert RepairedNetwork.load("out", mlp(8, 16, 3)).certificate.proved.all()
    assert sorted(Path("out").iterdir()) == before


def test_a_remote_folder(saved):
    for repaired in (quickly(mlp(8, 16, 3), robustness(2)), saved):
        repaired.save("memory://saved/repair")
    assert len(RepairedNetwork.load("memory://saved/repair", mlp(8, 16, 3)).certificate) == 6
    assert len(Directory("memory://saved/repair").names()) == 2 and not Path("memory:").exists()


def test_an_export_that_cannot_be_renewed_is_set_aside():
    repaired = quickly(mlp(8, 3), robustness(), dose="full", patch_widths=[3])
    repaired.export_onnx("out/repaired.onnx")
    repaired.protect(torch.zeros(1, 8))
    with pytest.warns(UserWarning, match="is now earlier-repaired.onnx"):
        repaired.save("out")
    assert [path.name for path in Path("out").glob("*.onnx")] == ["earlier-repaired.onnx"]
    assert len(RepairedNetwork.load("out", mlp(8, 3)).allocated) == 1
