"""New weights, attacked as the user gets them: in their own model, and in the written file."""

import copy
import json
import os
import signal
import tempfile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.data import DataLoader

from lightning_patchpro import (
    Examples,
    Guard,
    Monotone,
    PatchRepairModule,
    Rule,
    WeightRepairModule,
    check,
    read_network,
)
from lightning_patchpro.cli import main
from lightning_patchpro.synthesis.patches import refinement
from lightning_patchpro.synthesis.weights.training import WeightTraining
from lightning_patchpro.verification.target import Target
from tests.helpers import Apply, linear, mlp, probes, trainer, wiggle
from tests.synthesis.test_weights import BOX, RISES, X, cap, fitted, write_job

OUTSIDE = []


class Holding(nn.Module):
    """Its second layer gets its matrix in one of the ways that people hold one."""

    def __init__(self, how):
        super().__init__()
        self.how, self.first, self.second = how, nn.Linear(3, 3), nn.Linear(3, 3)
        self.kept = None
        if how == "tied":
            self.second.weight = self.first.weight
        if how == "twice":
            self.second = self.first
        if how == "view":
            self.kept = self.first.weight.t()
        if how == "buffer":
            self.register_buffer("other", self.first.weight.data.t())
        if how == "array":
            self.kept = self.first.weight.detach().numpy()
        if how == "normed":
            parametrizations.weight_norm(self.second)
        if how == "pruned":
            prune.l1_unstructured(self.second, "weight", 0.3)
        if how == "global":
            OUTSIDE[:] = [self.first]

    def forward(self, x):
        if self.how == "cached" and self.kept is None:
            self.kept = self.first.weight.detach().clone()
        hidden = self.first(x).tanh()
        if self.how == "global":
            return OUTSIDE[0](hidden)
        matrix = getattr(self, "other", self.kept)
        return self.second(hidden) if matrix is None else F.linear(hidden, torch.as_tensor(matrix))


WAYS = ["plain", "tied", "twice", "view", "buffer", "array", "normed", "pruned", "global", "cached"]
STOPS = [{}, {"max_epochs": 2}, {"max_steps": 13}]


@pytest.mark.attack
@pytest.mark.filterwarnings("ignore:.*does not have many workers")
@pytest.mark.filterwarnings("ignore:The new weights cost much")
@settings(max_examples=14)
@given(
    st.sampled_from(WAYS),
    st.sampled_from(["32-true", "bf16-mixed", "64-true"]),
    st.sampled_from(STOPS),
    st.sampled_from([None, "first"]),
    st.integers(0, 10**6),
)
def test_what_is_proved_holds_in_the_users_own_model(how, precision, stop, layers, seed):
    torch.manual_seed(seed)
    model = Holding(how).eval()
    rule, top = cap(model)
    with tempfile.TemporaryDirectory() as folder:
        saver = ModelCheckpoint(folder, save_last=True)
        fitter = trainer(precision=precision, callbacks=[saver], enable_checkpointing=True, **stop)
        try:
            module = fitted(model, rule, fitter=fitter, layers=layers, max_iterations=2)
        except ValueError as error:
            assert how in ("view", "buffer", "array", "global") and "first.weight" in str(error)
            return
        job = {"model": model, "properties": rule, "data": X, "weights_only": True}
        resumed = WeightRepairModule.load_from_checkpoint(saver.last_model_path, **job)
        assert resumed.certificate.to_dict() == module.certificate.to_dict()
        module.save(f"{folder}/saved")
        loaded = WeightRepairModule.load(
            f"{folder}/saved", Holding(how) if how == "plain" else model
        )
    if module.certificate:
        points = probes(*BOX, 500)
        model.load_state_dict(module.repaired.state_dict())
        predicted = torch.cat(fitter.predict(module, DataLoader(points, 700)))
        for outputs in (model(points), predicted, loaded.repaired(points)):
            assert outputs.dtype == torch.float32 and outputs[:, 0].max() < top


def stored(name, array, layout):
    """The nodes and the initializers that give a weight."""
    make, tensor = onnx.helper.make_node, onnx.numpy_helper.from_array
    if layout == "Constant":
        return [make("Constant", [], [name], value=tensor(array))], []
    if layout == "Reshape":
        parts = [tensor(array.ravel(), f"{name}0"), tensor(np.array(array.shape), f"{name}1")]
        return [make(layout, [f"{name}0", f"{name}1"], [name])], parts
    if layout == "DequantizeLinear":
        parts = [
            tensor((array * 99).astype("i1"), f"{name}0"),
            tensor(np.float32(0.01), f"{name}1"),
        ]
        return [make(layout, [f"{name}0", f"{name}1"], [name])], parts
    if layout == "plain":
        return [], [tensor(array, name)]
    return [make(layout, [f"{name}0"], [name])], [
        tensor(array.T if layout == "Transpose" else array, f"{name}0")
    ]


def write_layouts(path, layouts, batch, seed):
    random, nodes, weights, last = np.random.default_rng(seed), [], [], "x"
    for k, (shape, layout) in enumerate(zip([(3, 32), (32, 32), (32, 1)], layouts)):
        own, parts = stored(f"w{k}", random.uniform(-0.5, 0.5, shape).astype("f"), layout)
        nodes += [*own, onnx.helper.make_node("MatMul", [last, f"w{k}"], [last := f"m{k}"])]
        nodes += [onnx.helper.make_node("Relu", [last], [last := "r"])] if k == 0 else []
        weights += parts
    ends = [
        [onnx.helper.make_tensor_value_info(n, 1, [batch, s])] for n, s in (("x", 3), (last, 1))
    ]
    graph = onnx.helper.make_graph(nodes, "g", *ends, weights)
    opsets = [onnx.helper.make_opsetid("", 18)]
    onnx.save(onnx.helper.make_model(graph, opset_imports=opsets, ir_version=8), path)


LAYOUTS = ["plain", "Constant", "Identity", "Transpose", "Reshape"]


@pytest.mark.attack
@pytest.mark.filterwarnings("ignore:The file's weights")
@pytest.mark.filterwarnings("ignore:The new weights cost much")
@settings(max_examples=6)
@given(
    st.tuples(*(st.sampled_from(LAYOUTS + ["DequantizeLinear"] * k) for k in (0, 1, 0))),
    st.sampled_from([1, "batch"]),
    st.integers(0, 10**6),
)
def test_what_is_proved_holds_in_the_written_file(layouts, batch, seed):
    with tempfile.TemporaryDirectory() as folder:
        write_layouts(f"{folder}/net.onnx", layouts, batch, seed)
        rule, top = cap(model := read_network(f"{folder}/net.onnx"))
        try:
            module = fitted(model, rule, max_iterations=2)
        except ValueError as error:
            assert "DequantizeLinear" in layouts and "MatMul" in str(error)
            return
        assert len(module.run.changes) == 3 - layouts.count("DequantizeLinear")
        assume(module.certificate)
        module.save(f"{folder}/out")
        session = onnxruntime.InferenceSession(f"{folder}/out/repaired.onnx")
        assert WeightRepairModule.load(f"{folder}/out").certificate
    points = probes(*BOX, 200).numpy()
    assert max(session.run(None, {"x": x[None]})[0][0, 0] for x in points) < top


def test_a_stale_cache_is_named_and_is_missed_without_the_trial(monkeypatch):
    """The model has not run when it is copied, and has by the time that the weights are loaded."""
    model = Holding("cached")
    rule = cap(copy.deepcopy(model))[0]
    job = WeightRepairModule(model, rule, X).run.job
    lower = [value * 0.5 for value in job.trainable.values()]
    lower[1] -= torch.tensor(job.target.model.kept[0].sign().tolist())
    assert "Its kept keeps an old value" in job.checked(lower, 0.1).certificate.reason[0]
    monkeypatch.setattr(Target, "mismatch", lambda *_: None)
    assert job.checked(lower, 0.1).certificate


def test_check_does_not_hold_of_a_file_that_onnxruntime_rewrites():
    write_layouts("net.onnx", ["plain", "DequantizeLinear", "plain"], "batch", 0)
    found = check(read_network("net.onnx"), Rule(lambda x, y: y < 99, *BOX))
    assert found.verdict == ("unknown",) and "node MatMul_3" in found.reason[0]


def test_a_certificate_is_about_the_weights_that_the_user_has():
    module = fitted(model := mlp(3, 8, 2), cap(model)[0])
    digest = module.certificate.digest
    module.repaired[2].bias.data += 9
    assert not module.certificate and "changed" in module.certificate.reason[0]
    with pytest.raises(ValueError, match="verify"):
        module.save("out")
    assert not module.verify() and module.certificate.digest != digest
    module.repaired[2].bias.data -= 10
    assert module.verify() and module.certificate
    module.repaired.train()
    assert not module.certificate


def test_the_output_that_a_rule_is_about():
    heads = Apply(lambda x, a, b: {"logits": a(x), "value": b(x)}, linear([[0.5]]), linear([[5.0]]))
    rule, data = Rule(lambda x, y: y[0] < 4.5, [0], [1]), X[:, :1]
    trainer().fit(patches := PatchRepairModule(heads, rule, output="value"))
    patches.repaired.save("patches")
    for module in (fitted(heads, rule, data, output="value"), fitted(heads, "patches", data)):
        assert module.certificate and module.repaired(torch.ones(1, 1))["value"] < 4.5
        module.save("weights")
        assert WeightRepairModule.load("weights", heads).certificate.margin < 1


def test_a_sigmoid_decides_at_a_half():
    model = nn.Sequential(linear([[-0.3, 4, 0]], [-1.5]), nn.Sigmoid())
    module = fitted(model, Monotone(*BOX, [0]), decision="argmax")
    changed = ((model(X) > 0.5) != (module(X) > 0.5)).float().mean()
    assert module.change.decisions == changed > 0
    with pytest.raises(ValueError, match="logit or a probability"):
        fitted(nn.Sequential(model[0], nn.Hardsigmoid()), RISES, decision="argmax")


def test_any_properties_are_saved_loaded_and_verified_in_their_order():
    model = mlp(3, 8, 2)
    examples = Examples(X[:2], model(X[:2]).argmax(1))
    module = fitted(model, [RISES, examples, cap(model)[0]], decision="argmax")
    module.save("out")
    loaded = WeightRepairModule.load("out", mlp(3, 8, 2, seed=1))
    assert loaded.certificate and loaded.certificate.digest == module.certificate.digest
    assert loaded.certificate.boxes.bool().tolist() == [True, False, False, True]
    assert (loaded.change, loaded.held_back) == (module.change, module.held_back)
    assert check(loaded.repaired, "out").verdict == ("holds",) * 4
    assert json.loads(Path("out/certificate.json").read_text())["proved"] == 4
    with pytest.raises(ValueError, match="Monotone is about more"):
        Guard("out", 2)
    with pytest.raises(ValueError, match="do not fit"):
        WeightRepairModule.load("out", mlp(3, 9, 2))
    assert main(["verify", "out"]) == 2


def test_each_kind_of_result_replaces_each_other_whole():
    model, rule = mlp(3, 8, 2), Rule(lambda x, y: y < 9, *BOX)
    write_job()
    file = read_network("net.onnx")
    results = {
        "certificate.json weights.safetensors": fitted(model, rule),
        "repair.json repaired.onnx": fitted(file, rule),
        "certificate.json repaired.onnx": fitted(file, Monotone(*BOX, [0]), max_iterations=1),
    }
    for first in results.values():
        for names, second in results.items():
            first.save("out"), second.save("out")
            assert sorted(n for n in os.listdir("out") if "-" not in n) == [".lock", *names.split()]
            assert len([n for n in os.listdir("out") if n.startswith("tensors")]) == 1
    results["certificate.json weights.safetensors"].save("out")
    Guard(rule, 2).save("out")
    assert sorted(n for n in os.listdir("out") if "-" not in n) == [".lock", "repair.json"]
    assert main(["verify", "out"]) == main(["report", "out"]) == 0
    Path("out/certificate.json").write_text('{"proved": 1}')  # the user's own
    Guard(rule, 2).save("out")
    assert Path("out/certificate.json").exists()


def interrupting(function, call):
    calls = []

    def wrapper(*arguments):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return function(*arguments)

    return wrapper


@pytest.mark.parametrize("command", ["repair", "repair --weights", "fit --weights"])
@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_ctrl_c_saves_what_is_checked(command, monkeypatch):
    write_job()
    monkeypatch.setattr(WeightTraining, "refine", interrupting(WeightTraining.refine, 6))
    monkeypatch.setattr(refinement, "refine", interrupting(refinement.refine, 1))
    network = {"class_path": "lightning_patchpro.read_network", "init_args": {"path": "net.onnx"}}
    model = {
        "model": network,
        "properties": "cap.vnnlib",
        "data": "data.csv",
        "epochs_per_iteration": 4,
    }
    Path("job.yaml").write_text(json.dumps({"model": model, "trainer": {"accelerator": "cpu"}}))
    arguments = {
        "repair": "net.onnx cap.vnnlib",
        "repair --weights": "net.onnx cap.vnnlib --data data.csv --epochs-per-iteration 4",
        "fit --weights": "--config job.yaml",
    }
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's & ignores it
    try:
        code = main(f"{command} {arguments[command]} --output out".split())
    except SystemExit as stop:
        code = stop.code
    finally:
        signal.signal(signal.SIGINT, handler)
    assert code == 130 and main(["verify", "out"]) == 0


@pytest.mark.parametrize("stop", [{"max_epochs": 2}, {"max_steps": 3}, {}])
def test_a_checkpoint_of_patches_gives_what_the_fit_reported(stop):
    saver, (model, rule) = ModelCheckpoint(".", save_last=True), wiggle()
    module = PatchRepairModule(model, rule, fallback=False)
    trainer(callbacks=[saver], enable_checkpointing=True, **stop).fit(module)
    loaded = PatchRepairModule.load_from_checkpoint(
        saver.last_model_path, model=model, weights_only=True
    )
    assert loaded.certificate.to_dict() == module.certificate.to_dict()
