"""`patchpro fit`, `validate`, `test` and `predict`, and the configs."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback

from lightning_patchpro import RepairedNetwork, WeightRepairModule, zoo
from lightning_patchpro.cli import main, stages
from lightning_patchpro.zoo import models
from tests.cli.test_files import write_inputs
from tests.helpers import ROOT, python

CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))
SMALL = [
    "--config",
    str(ROOT / "configs/fnn_small.yaml"),
    "--data.count",
    "5",
    "--model.model.epochs",
    "3",
]


def test_every_stage_from_a_saved_repair_and_a_checkpoint(capsys):
    assert main(["fit", *SMALL, "--data.radius", "8/255", "--output", "out"]) == 0
    assert "proved 5/5" in capsys.readouterr().out
    assert (
        main(["fit", *SMALL, "--output", "out"]) == 2 and "--overwrite" in capsys.readouterr().err
    )
    (checkpoint,) = Path().glob("lightning_logs/*/checkpoints/*.ckpt")
    assert main(["validate", *SMALL, "--ckpt_path", str(checkpoint)]) == 0
    assert (
        main(["test", *SMALL, "--repair", "out", "--model.evaluation.attacked_inputs", "20"]) == 0
    )
    (validated,), (tested,) = (
        [json.loads(p.read_text()) for p in Path().glob(f"*/*/{s}.json")] for s in ("val", "test")
    )
    assert tested["dsr"] == {"base": 0, "repaired": 1} and {"dgsr", "cold_dgsr"} <= set(tested)
    assert validated == {name: tested[name] for name in validated}
    assert main(["predict", *SMALL, "--repair", "out", "--output", "."]) == 0
    repaired = RepairedNetwork.load(
        "out", zoo.mnist_network("fnn_small", "weights/fnn_small.safetensors")
    )
    torch.testing.assert_close(
        torch.from_numpy(np.load("predictions.npy")), repaired(zoo.mnist(train=False)[:][0])
    )


WIGGLE = """# é
model:
  model:
    class_path: lightning_patchpro.read_network
    init_args: {path: my net.onnx}
  properties: [limit.vnnlib]
  max_splits: ${model.max_iterations}
  max_iterations: 20
"""


def test_a_config_is_utf8_in_any_locale(monkeypatch):
    write_inputs()
    Path("a.yaml").write_text(WIGGLE, "utf-8")
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    arguments = ["fit", "--config", "a.yaml", "--trainer.enable_progress_bar", "false"]
    assert "proved 1/1" in python("-m", "lightning_patchpro", *arguments).stdout


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_as_windows_saves_it(encoding, capsys):
    write_inputs()
    Path("my config.yaml").write_bytes(WIGGLE.replace("\n", "\r\n").encode(encoding))
    assert main(["fit", "--config=my config.yaml"]) == 0
    output = capsys.readouterr().out
    assert output.count("proved 1/1") == 1
    assert "max_splits: 20" in next(Path().glob("*/*/config.yaml")).read_text()


def test_fit_exits_1_if_asked_and_something_is_unproved():
    write_inputs()
    Path("a.yaml").write_text(WIGGLE.replace("20", "1"), "utf-8")
    unproved = ["fit", "-c", "a.yaml", "--model.fallback", "false"]
    assert [main(unproved), main([*unproved, "--strict"]), main([*unproved[:3], "--strict"])] == [
        0,
        1,
        0,
    ]


def test_files_and_classes_by_name_and_a_top_level_optimiser():
    write_inputs()
    np.savez("a.npz", x=np.float32([[0.5], [0.1]]), y=[0, 0])
    Path("a.yaml").write_text(WIGGLE, "utf-8")
    stated = {
        "class_path": "lightning_patchpro.SafetyProperty",
        "init_args": {"lower": [0], "upper": [1], "A": [1], "b": -2},
    }
    for properties in ("limit.vnnlib", json.dumps(stated), json.dumps([stated, stated])):
        options = [
            "--model.properties",
            properties,
            "--data.test",
            "a.npz",
            "--output",
            "out",
            "--overwrite",
        ]
        assert (
            main(["fit", "-c", "a.yaml", *options, "--optimizer", "SGD", "--optimizer.lr", "0.05"])
            == 0
        )
        assert main(["verify", "out"]) == 0
    assert (
        main(
            ["predict", "-c", "a.yaml", "--repair", "out", "--data.test", "a.npz", "--output", "."]
        )
        == 0
    )
    assert (np.load("predictions.npy") < -2).all()


class Interrupt(Callback):
    def on_after_backward(self, trainer, _):
        if trainer.current_epoch == 3:
            raise KeyboardInterrupt


def test_ctrl_c_saves_what_there_is():
    write_inputs()
    Path("a.yaml").write_text(WIGGLE, "utf-8")
    with pytest.raises(SystemExit):
        main(["fit", "-c", "a.yaml", "--output=out", f"--trainer.callbacks={__name__}.Interrupt"])
    assert (
        json.loads(Path("out/repair.json").read_text())["certificate"]["properties"][0]["by"]
        == "anchor"
    )
    assert main(["fit", "-c", "a.yaml", "--repair=out", "--output=out", "--overwrite"]) == 0
    assert main(["verify", "out"]) == 0


def test_two_processes_from_the_command_line():
    write_inputs()
    Path("a.yaml").write_text(WIGGLE, "utf-8")
    done = python(
        "-m",
        "lightning_patchpro",
        "fit",
        "-c",
        "a.yaml",
        "--trainer.devices=2",
        "--trainer.accelerator=cpu",
        "--output=out",
    )
    assert done.stdout.count("Saved the repair") == 1 and main(["verify", "out"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", *SMALL, "--config", "typo.yaml"], "model.dosee"),
        (["fit", "--config", "none.yaml"], "none.yaml does not exist"),
        (["fit", *SMALL, "--data.raduis", "1"], "--data.raduis"),
        (["fit", *SMALL, "--ckpt_path", "none.ckpt"], "none.ckpt"),
        (["fit", *SMALL, "--data.root", "nowhere"], "looked in"),
        (
            [
                "fit",
                "-c",
                str(ROOT / "configs/acasxu.yaml"),
                "--model.model.path",
                "ACASXU_run2a.onnx",
            ],
            "vnncomp2021",
        ),
        (["test", *SMALL], "--repair DIR"),
    ],
)
def test_a_mistake_takes_a_line(arguments, message, capsys):
    Path("typo.yaml").write_text("model:\n  dosee: full\n")
    assert main(arguments) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") <= 2


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_known_failures_from_a_config():
    inputs = np.random.default_rng(0).random((3, 1, 28, 28), dtype=np.float32)
    np.savez("failures.npz", x=inputs, y=[1, 2, 3])
    config = ["-c", str(ROOT / "configs/known_failures.yaml"), "--model.model.epochs", "1"]
    assert main(["fit", "--weights", *config, "--output", "out", "--strict"]) == 0
    model = zoo.mnist_network("fnn_small", "weights/fnn_small.safetensors")
    repaired = WeightRepairModule.load("out", model).repaired
    assert repaired(torch.tensor(inputs)).argmax(1).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "config",
    [c for c in CONFIGS if "--weights" not in c.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_every_config_is_parsed_and_instantiated(config, monkeypatch, tmp_path):
    """The users' files are stood in for, and the fit itself is left out."""
    write_inputs()
    Path("acasxu").mkdir()
    Path("my net.onnx").rename("acasxu/ACASXU_run2a_2_1_batch_2000.onnx")
    Path("limit.vnnlib").rename("acasxu/prop_2.vnnlib")
    monkeypatch.setenv("PATCHPRO_DATA", str(tmp_path))
    monkeypatch.setattr(models, "load_weights", lambda network, path: network)
    built = []
    monkeypatch.setattr(stages._Cli, "fit", lambda cli, **_: built.append(cli))
    untrained = ["--model.model.epochs", "0"] if "mnist_network" in config.read_text() else []
    assert main(["fit", "--config", str(config), *untrained]) == 0
    (cli,) = built
    assert cli.model._task.run is not None or cli.datamodule._regions.radius > 0


def test_the_config_for_new_weights(data):
    config = next(path for path in CONFIGS if "weights" in path.stem)
    short = ["--trainer.max_epochs", "1", "--trainer.accelerator", "cpu"]
    assert main(["fit", "--weights", "--config", str(config), "--output", "out", *short]) == 0
    assert Path("out/repaired.onnx").is_file() and Path("out/repair.json").is_file()
