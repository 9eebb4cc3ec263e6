"""Repairs of the weights, and `Monotone`. Whatever is called proved is attacked."""

import copy
import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import inf, nn
from torch.utils.data import DataLoader, TensorDataset

from examples.closed_loop import Rollout, cart
from lightning_patchpro import (
    Guard,
    LocalRobustness,
    Monotone,
    PatchRepairModule,
    RepairedNetwork,
    Rule,
    WeightRepairModule,
    check,
    read_network,
)
from lightning_patchpro.cli import main
from lightning_patchpro.formats.onnx.runner import run_onnx
from lightning_patchpro.report import page
from tests.helpers import Apply, assert_robust, attack, linear, mlp, probes, trainer, write_onnx

X = torch.rand(200, 3, generator=torch.Generator().manual_seed(0))
SHORT = {"max_iterations": 3, "epochs_per_iteration": 4}
BOX = torch.zeros(3), torch.ones(3)
RISES = Monotone(*BOX, increasing=[0], decreasing=[2])


def fitted(model, properties, data=X, fitter=None, **options):
    module = WeightRepairModule(model, properties, data, **{**SHORT, **options})
    (fitter or trainer()).fit(module)
    return module


def cap(model, share=0.9):
    """A limit that the highest outputs break."""
    top = model(X)[:, 0].quantile(share).item()
    return Rule(lambda x, y: y[0] < top, *BOX), top


def largest_dip(model, rule):
    """In float64, over pairs that differ in all named columns at once, and in one."""
    model, (lower, upper) = copy.deepcopy(model).double(), (rule.lower[0], rule.upper[0])
    first, worst = probes(lower, upper, 500).double(), -inf
    for columns in (rule.directions, *({k: v} for k, v in rule.directions.items())):
        second = first.clone()
        for k, sign in columns.items():
            end = (upper if sign > 0 else lower)[k]
            second[:, k] += (end - first[:, k]) * torch.rand(len(first)) ** 3
        worst = max(worst, (model(first) - model(second))[:, rule.output].max().item())
    return worst


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.sampled_from([nn.ReLU, nn.Tanh, nn.ELU, nn.LeakyReLU]))
def test_what_is_proved_survives_an_attack(seed, activation):
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(3, 8), activation(), nn.Linear(8, 8), activation(), nn.Linear(8, 2)
    )
    rule, top = cap(model)
    first, second, _ = torch.randperm(3).tolist()
    monotone = Monotone(*BOX, [first], [second], output=seed % 2)
    module = fitted(model, [monotone, rule], max_iterations=4, epochs_per_iteration=3)
    assert module.certificate.by == ("weights", "weights")
    assert largest_dip(module.repaired, monotone) < 1e-12
    assert attack(module.repaired, *BOX, lambda y: y[:, 0].double()) < top
    assert check(module.repaired, [monotone, rule]).verdict == ("holds", "holds")


@given(st.integers(0, 10**6), st.sampled_from([nn.ReLU, nn.Sigmoid, nn.GELU]), st.floats(0, 3))
def test_check_never_contradicts_a_counterexample(seed, activation, push):
    torch.manual_seed(seed)
    inner = nn.Sequential(nn.Linear(3, 6), activation(), nn.Linear(6, 1))
    model = Apply(lambda x, net: net(4 * x - 2) + push * x[:, :1], inner)
    rule = Monotone(*BOX, increasing=[0])
    findings, dip = check(model, rule, 1), largest_dip(model, rule)
    assert findings.verdict != ("holds",) or dip < 1e-12
    assert findings.verdict == ("violated",) or dip < 1e-3
    for pair in findings.counterexamples.values():
        assert pair[0, 0] < pair[1, 0] and pair[0, 1:].equal(pair[1, 1:])
        assert model(pair[:1]) > model(pair[1:]) and pair.equal(pair.clamp(0, 1))


def test_check_bisects_and_takes_boxes_without_an_end():
    # relu(x) - relu(x - 1) / 2 rises, though one bound on all of [-2, 2] cannot show it.
    model = nn.Sequential(linear([[1], [1]], [0.0, -1.0]), nn.ReLU(), linear([[1, -0.5]]))
    rules = [Monotone([-2], [2], [0]), Rule(lambda x, y: y < 0, 0, 1), Monotone(-inf, inf, (), [0])]
    assert check(model, rules).verdict == ("holds", "violated", "violated")
    assert check(nn.Tanh(), Monotone(-inf, inf, [0])).verdict == ("holds",)
    assert check(Apply(torch.atan), Monotone(0, 1, [0]), 0.1).verdict == ("unknown",)
    assert check(Apply(torch.atan), Monotone(0, 1, (), [0])).verdict == ("violated",)


def test_the_result_is_a_plain_copy_and_the_model_is_left_alone(monkeypatch):
    model = nn.Sequential(
        nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 2)
    )
    rule, before = cap(model.eval())[0], copy.deepcopy(model.train().state_dict())
    loader, fitter = DataLoader(TensorDataset(X, X[:, 0]), 64), trainer()
    module = fitted(model, rule, loader, fitter, layers=["4.weight", "0"], decision="argmin")
    new = module.repaired.state_dict()
    assert module.certificate.by == ("weights",) and type(module.repaired) is nn.Sequential
    assert [k for k in before if not new[k].equal(before[k])] == ["0.weight", "0.bias", "4.weight"]
    assert all(model.state_dict()[k].equal(before[k]) for k in before) and model.training
    assert not module.repaired.training and module(X).equal(module.repaired(X))
    changed = (model.eval()(X).argmin(1) != module(X).argmin(1)).float().mean()
    assert module.change.decisions == changed and module.change.rows == 200
    assert {"distance", "changed", "proved", "loss"} <= set(fitter.callback_metrics)
    monkeypatch.setattr(page, "CHECK_SECONDS", 0.5)
    module.report("report.html")
    assert "1 of 1 proved" in (text := Path("report.html").read_text("utf-8"))
    assert str(module.change) in text and "violated" in text


def test_a_network_that_holds_comes_back_bit_for_bit():
    model, fitter = nn.Sequential(linear([[1, -0.0, -2]]), nn.Tanh()), trainer()
    module = fitted(model, [RISES, Rule(lambda x, y: y < 2, 0, 1)], fitter=fitter)
    assert module.certificate.proved.all() and fitter.global_step == 0 == module.change.distance
    assert module.repaired[0].weight.view(torch.int32).equal(model[0].weight.view(torch.int32))


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_unscaled_columns_and_a_report_on_monotone_alone():
    model, scale = mlp(3, 12, 1, seed=3), torch.tensor([5000, 1, 0.01])
    model[0].weight.data /= scale
    rule = Monotone(0 * scale, scale, [0], [2], name="income")
    assert check(model, rule).verdict == ("violated",)
    module = fitted(model, rule, X * scale)
    assert module.certificate.proved.all() and largest_dip(module.repaired, rule) < 1e-12
    module.report("report.html")
    assert "never falls as x[0] rises, and never rises as x[2] rises" in Path(
        "report.html"
    ).read_text("utf-8")


def test_regions_with_many_inputs_train_on_the_bound_alone():
    model, data = mlp(30, 16, 3), torch.rand(300, 30)
    regions = LocalRobustness(data[:3], (model(data[:3]).argmax(1) + 1) % 3, 0.02)
    with pytest.warns(UserWarning, match="cost much"):  # the labels are arbitrary
        module = fitted(model, regions, data, decision="argmax", max_iterations=9)
    assert module.certificate.proved.all()
    assert_robust(module.repaired, regions)


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_a_controller_in_a_loop_is_one_set_of_weights():
    loop, starts = Rollout(linear([[-1.5, -0.3]]), cart, 8), torch.rand(50, 2) / 5 - 1
    rule = Rule(lambda x, y: y[:, 0] < 0.2, [-1, -1], [-0.8, -0.8])
    assert check(loop, rule).verdict == ("violated",)
    module = fitted(loop, rule, starts, layers="controller")
    assert module.certificate.proved.all() and len(list(module.parameters())) == 2
    assert attack(module.repaired, rule.lower[0], rule.upper[0], lambda y: y[..., 0].amax(1)) < 0.2


def test_out_of_budget_is_unproved_with_the_reason():
    model = nn.Sequential(mlp(3, 2), nn.Tanh())
    module = fitted(model, Rule(lambda x, y: y[0] > 2, *BOX), max_iterations=1)
    assert module.certificate.status == ("unproved",) and "budget" in module.certificate.reason[0]
    assert module.repaired(module.certificate.counterexamples[0][None])[0, 0] <= 2


def test_a_checkpoint_resumes_and_knows_its_job():
    model = mlp(3, 8, 2)
    rule, first = cap(model)[0], trainer(max_epochs=6, enable_checkpointing=True)
    fitted(model, rule, fitter=first)
    path, module = (
        first.checkpoint_callback.best_model_path,
        WeightRepairModule(model, rule, X, **SHORT),
    )
    trainer().fit(module, ckpt_path=path, weights_only=True)
    whole = fitted(model, rule)
    assert module.certificate.proved.all() and module.change == pytest.approx(whole.change)
    given = {"model": model, "properties": rule, "data": X, "weights_only": True}
    assert WeightRepairModule.load_from_checkpoint(path, **given).certificate.status
    with pytest.raises(ValueError, match="check properties"):
        WeightRepairModule.load_from_checkpoint(path, **{**given, "properties": RISES})


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_the_other_namespace_a_callback_and_any_precision(precision):
    import lightning

    from lightning_patchpro import unified
    from tests.helpers import QUIET

    module = unified.WeightRepairModule(model := mlp(3, 8, 2), cap(model)[0], X)
    callbacks = [unified.BisectionRefinement(3, 3)]
    fitter = lightning.Trainer(**QUIET, precision=precision, callbacks=callbacks)
    fitter.fit(module)
    assert module.certificate.proved.all() and fitter.current_epoch == 9
    assert module.repaired[0].weight.dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Apply(lambda x, net: net(x).atan(), mlp(3, 2))}, "(?s)atan.*Guard"),
        ({"model": Apply(lambda x, net: net(x).sin(), mlp(3, 2))}, "Sin has no bound on its der"),
        ({"model": nn.Tanh()}, "no weights"),
        ({"properties": [Rule(lambda x, y: y > 1, *BOX), Rule(lambda x, y: y < 0, *BOX)]}, "No w"),
        ({"properties": Rule(lambda x, y: y > 1)}, "no finite box.*Guard"),
        ({"properties": Rule(lambda x, y: y.sum() == 1, *BOX)}, "equality.*Guard"),
        ({"properties": Monotone(*BOX, [0], output=2)}, "has 2 outputs"),
        ({"properties": Monotone(0, 1, [3])}, "columns 0 to 2"),
        ({"data": torch.rand(9, 4)}, r"shape \[batch, 3\]"),
        ({"data": torch.rand(3)}, "rows"),
        ({"data": X[:0]}, "rows"),
        ({"data": X / 0}, "finite"),
        ({"layers": "two"}, "closest names"),
        ({"layers": []}, "empty"),
        ({"decision": "max"}, "argmax"),
    ],
)
def test_bad_input_is_refused_before_training(change, message):
    with pytest.raises(ValueError, match=message):
        WeightRepairModule(**{"model": mlp(3, 4, 2), "properties": RISES, "data": X, **change})


def test_two_parameters_in_one_memory_are_refused():
    model = mlp(3, 3, 3)
    model[2].weight.data = model[0].weight.data.T
    with pytest.raises(ValueError, match="same memory"):
        WeightRepairModule(model, RISES, X)
    model[2].weight = model[0].weight
    assert len(list(WeightRepairModule(model, RISES, X).parameters())) == 3


def test_monotone_refuses_what_makes_no_sense_and_points_the_way():
    for columns, message in [
        ({"increasing": [1], "decreasing": [0, 1]}, "both"),
        ({}, "no column"),
        ({"increasing": [True, False, True]}, "numbers of columns"),
        ({"increasing": ["age"]}, "numbers of columns"),
        ({"increasing": [-1]}, "numbers of columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            Monotone(*BOX, **columns)
    for make in (lambda: PatchRepairModule(mlp(3, 1), RISES), lambda: Guard(RISES, 1)):
        with pytest.raises(ValueError, match="WeightRepairModule"):
            make()
    with pytest.raises(RuntimeError, match="fit"):
        _ = WeightRepairModule(mlp(3, 1), RISES, X).certificate


def write_job():
    """A file that subtracts a mean first, and uses one matrix twice."""
    weights = {"mean": torch.ones(3) / 2, "a": torch.randn(3, 3), "b": torch.zeros(3)}
    nodes = [("Sub", "x mean", {}), ("MatMul", "n0 a", {}), ("Add", "n1 b", {}), ("Relu", "n2", {})]
    write_onnx("net.onnx", [*nodes, ("MatMul", "n3 a", {})], ["batch", 3], weights)
    top = cap(read_network("net.onnx"))[1]
    names = "".join(f"(declare-const {v}_{k} Real)" for v in "XY" for k in range(3))
    box = "".join(f"(assert (>= X_{k} 0))(assert (<= X_{k} 1))" for k in range(3))
    Path("cap.vnnlib").write_text(f"{names}{box}(assert (>= Y_0 {top}))")
    np.savetxt("data.csv", X, delimiter=",")
    return top


def test_the_command_line_keeps_the_nodes_and_verifies(capsys, monkeypatch):
    top, job = write_job(), ["repair", "net.onnx", "cap.vnnlib", "-o", "out", "--weights"]
    short = ["--data", "data.csv", "--max-iterations", "4", "--epochs-per-iteration", "4"]
    assert main(job) == main([*job, *short, "--static"]) == main(job[:-1] + short) == 2
    assert main([*job, *short]) == 0 and "On 200 rows" in capsys.readouterr().out
    old, new = onnx.load("net.onnx"), onnx.load("out/repaired.onnx")
    assert old.graph.node == new.graph.node and old.graph.input == new.graph.input
    assert [a == b for a, b in zip(old.graph.initializer, new.graph.initializer)] == [1, 0, 0]
    assert run_onnx("out/repaired.onnx", probes(*BOX))[:, 0].max() < top
    monkeypatch.setattr(page, "CHECK_SECONDS", 0.5)
    assert main(["verify", "out"]) == main(["report", "out", "--data", "data.csv"]) == 0
    assert "On 200 rows" in Path("out/report.html").read_text("utf-8")
    assert main(["check", "out/repaired.onnx", "out"]) == 0
    with pytest.raises(ValueError, match="read_network"):
        RepairedNetwork.load("out", read_network("net.onnx"))
    onnx.save(old, "out/repaired.onnx")
    capsys.readouterr()
    assert main(["verify", "out", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["proved"] == 0


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_a_config():
    write_job()
    Path("job.yaml").write_text(
        """
        trainer: {accelerator: cpu, enable_progress_bar: false}
        model:
          model: {class_path: lightning_patchpro.read_network, init_args: {path: net.onnx}}
          properties:
            - class_path: lightning_patchpro.Monotone
              init_args: {lower: 0, upper: 1, increasing: [1]}
          data: data.csv
          max_iterations: 2
          epochs_per_iteration: 3
        """
    )
    assert main(["fit", "--weights", "--config", "job.yaml", "--output", "out", "--strict"]) == 0
    assert check(read_network("out/repaired.onnx"), Monotone(0, 1, [1])).verdict == ("holds",)
    assert json.loads(Path("out/certificate.json").read_text())["proved"] == 1


def test_auto_mpg_becomes_monotone_at_no_cost(data):
    train, test = (
        torch.tensor(np.loadtxt(data / f"monotone/auto_mpg_{part}.csv", delimiter=",", skiprows=1))
        for part in ("train", "test")
    )
    model, cars = read_network(data / "monotone/auto_mpg.onnx"), torch.cat([train, test])[:, :-1]
    rule = Monotone(cars.amin(0), cars.amax(0), decreasing=[1, 2, 3])
    module = fitted(model, rule, train[:, :-1], epochs_per_iteration=10)
    before, after = (
        (network(test[:, :-1].float())[:, 0] - test[:, -1]).square().mean()
        for network in (model, module.repaired)
    )
    assert module.certificate.proved.all() and after < 1.02 * before
