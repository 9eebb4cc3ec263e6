"""Known failures: `Examples`, the least change, `generalize` and the account of what they cost."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from lightning_patchpro import (
    Examples,
    Guard,
    LocalRobustness,
    Monotone,
    RepairAfterFit,
    WeightRepairModule,
    check,
    read_network,
)
from lightning_patchpro.cli import main
from lightning_patchpro.synthesis.weights import job, layers
from lightning_patchpro.verification import examples as running
from tests.helpers import Apply, assert_robust, linear, mlp, quickly, trainer, write_onnx

pytestmark = pytest.mark.filterwarnings("ignore:The new weights cost much")
X = torch.randn(300, 8, generator=torch.Generator().manual_seed(0))


def fitted(*arguments, fitter=None, **options):
    (fitter or trainer()).fit(module := WeightRepairModule(*arguments, **options))
    return module


def failures(model, count=3):
    """The first rows get another label, and as many more keep theirs."""
    with torch.no_grad():
        scores = model(X[: 2 * count])
    return Examples(X[: 2 * count], torch.cat([scores[:count].argmin(1), scores[count:].argmax(1)]))


class Text(nn.Module):
    """Nothing before its head has a bound."""

    def __init__(self):
        super().__init__()
        self.words, self.head = nn.Embedding(50, 16), nn.Linear(16, 3)
        self.body = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True)
        self.eval()

    def forward(self, ids, mask):
        hidden = self.body(self.words(ids), src_key_padding_mask=mask == 0)
        return {"logits": self.head(hidden[:, 0]).view(len(ids), 3)}


def texts(count, length):
    mask = (torch.arange(length) < torch.randint(2, length + 1, (count, 1))).long()
    return {"ids": torch.randint(50, (count, length)), "mask": mask}


@pytest.mark.attack
@settings(max_examples=10)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, "4", "2"]),
    st.booleans(),
    st.sampled_from([1e-3, 1, 1e3]),
    st.booleans(),
)
def test_what_is_proved_by_running_holds_however_it_is_run(seed, chosen, generalize, size, softmax):
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(8, 64), nn.LayerNorm(64), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 4)
    )
    model[4].weight.data *= size
    model[4].bias.data *= size
    model.extend([nn.Softmax(1)] * (softmax and size == 1))
    wanted = failures(model)
    module = fitted(model, wanted, X[6:], chosen, generalize=generalize)
    assert module.certificate and "by running" in module.certificate.notes[0]
    model.load_state_dict(module.repaired.state_dict())
    threads = torch.get_num_threads()
    try:
        for count, batch in ((1, 1), (2, 4), (3, 300)):
            torch.set_num_threads(count)
            assert (
                torch.cat([model(x) for x in X.split(batch)[:6]])[:6].argmax(1).equal(wanted.labels)
            )
    finally:
        torch.set_num_threads(threads)


@pytest.mark.attack
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([None, "gemm2"]))
def test_what_is_proved_by_running_holds_in_onnxruntime(seed, chosen):
    torch.manual_seed(seed)
    weights = {"a": torch.randn(8, 40), "b": torch.randn(40, 3), "c": torch.randn(3)}
    nodes = [("MatMul", "x a", {}), ("Softsign", "n0", {}), ("Gemm", "n1 b c", {})]
    with tempfile.TemporaryDirectory() as folder:
        wanted = failures(
            model := read_network(write_onnx(f"{folder}/n.onnx", nodes, ["n", 8], weights))
        )
        fitted(model, wanted, X[6:], chosen).save(f"{folder}/out")
        assert main(["verify", f"{folder}/out"]) == 0
        session = onnxruntime.InferenceSession(f"{folder}/out/repaired.onnx")
    for batch in (1, 300):
        outputs = [session.run(None, {"x": x.numpy()})[0] for x in X.split(batch)[:6]]
        assert np.concatenate(outputs)[:6].argmax(1).tolist() == wanted.labels.tolist()


def test_a_lead_within_the_rounding_proves_nothing(monkeypatch):
    """The outputs are 1e-3 apart, and float32 loses 3e-5 of each on the way."""
    model = nn.Sequential(
        linear([[1], [1]], [1000.0, 1000.001]), linear([[1, 0], [0, 1]], [-1e3] * 2)
    )
    wanted = Examples([[0.3], [0.7]], [1, 0])
    found = check(model, wanted)
    assert found.verdict == ("unknown", "violated") and "1,000 times" in found.reason[0]
    monkeypatch.setattr(running, "SAFETY", 1)
    assert check(model, wanted).verdict == ("holds", "violated")
    noisy = Apply(lambda x: x + torch.rand_like(x) * 0.1)
    monkeypatch.undo()
    assert check(noisy, Examples([[0.0, 1], [0, 2]], [1, 1])).verdict == ("unknown",) * 2


def test_the_step_on_a_head_is_the_least_in_its_metric():
    model = mlp(8, 12, 3)
    module = fitted(model, wanted := failures(model), X[6:], "2")
    solver, steps = module.run.solver, [step.detach().clone() for step in module.parameters()]
    assert module.certificate and solver.is_head and solver.progress.solved <= 3

    @torch.no_grad()
    def room_left(flat):
        for step, own in zip(module.parameters(), torch.tensor(flat).split([36, 3])):
            step.copy_(own.view_as(step))
        scores = model[:2](X[:6]) @ solver.weights()[0].T + solver.weights()[1]
        lead = scores.gather(1, wanted.labels[:, None]) - scores
        return lead[F.one_hot(wanted.labels, 3) == 0].double().numpy() - least

    ours, least = torch.cat([step.flatten() for step in steps]).double().numpy(), 0.0
    least = room_left(ours).min()
    matrix = np.stack([room_left(row) - room_left(0 * row) for row in np.eye(39)], 1)
    first = room_left(0 * ours)
    limits = {"type": "ineq", "fun": lambda s: matrix @ s + first}
    best = minimize(lambda s: s @ s, ours * 2, jac=lambda s: 2 * s, constraints=limits).fun
    assert ours @ ours == pytest.approx(best, rel=0.01)


def test_a_lone_linear_layer_gets_the_exact_step_and_keeps_its_extra_state():
    class Noted(nn.Linear):
        def get_extra_state(self):
            return {"version": 3}

        def set_extra_state(self, state):
            assert state == {"version": 3}

    module = fitted(model := Noted(8, 3), failures(model), X[6:])
    assert module.certificate and module.run.solver.is_head
    module.save("out")
    assert WeightRepairModule.load("out", model).certificate
    Path("mine").mkdir(), Path("mine/certificate.json").write_text("{}")
    with pytest.raises(FileExistsError, match="not a repair's"):
        module.save("mine")


@pytest.mark.parametrize("rows", [tuple(X), tuple(X.numpy()), list(map(tuple, X.numpy()))])
def test_data_as_a_sequence_of_rows(rows):
    model = mlp(8, 3)
    assert fitted(model, failures(model), rows).held_back.rows == len(X) // 5 - 1  # an example


def test_frozen_layers_run_once_on_inputs_as_the_model_takes_them(monkeypatch, caplog):
    model, rows = Text(), []
    data, given = [texts(40, length) for length in (5, 9, 5)], [texts(2, 5), texts(2, 7)]
    wrong = [(one, model(**one)["logits"].argmin(1)) for one in given]
    monkeypatch.setattr(layers, "MOST_WEIGHTS", 100)
    run = nn.Embedding.forward
    monkeypatch.setattr(nn.Embedding, "forward", lambda m, x: rows.append(len(x)) or run(m, x))
    module = fitted(model, Examples(wrong), data)
    assert module.certificate and 120 <= sum(rows) < 120 + 60
    assert "only head may change" in caplog.text and "only head" in str(module.certificate)
    assert all(module(**one)["logits"].argmax(1).equal(labels) for one, labels in wrong)
    new, old = module.repaired.state_dict(), model.state_dict()
    assert [name for name in old if not old[name].equal(new[name])] == ["head.weight", "head.bias"]
    module.save("out"), module.report("report.html")
    assert WeightRepairModule.load("out", Text()).certificate.status == ("proved",) * 4
    assert check(model, Examples(wrong)).counterexamples[3]["ids"].equal(given[1]["ids"][1])


def test_a_cut_that_some_batch_goes_around_is_given_up():
    def forward(x, a, b):
        return b(a(x).relu()) + (x[:, :3] - 50).relu()

    model = Apply(forward, nn.Linear(8, 16), nn.Linear(16, 3))
    module = fitted(model, failures(model), torch.cat([X[6:], X + 60]), "layers.1")
    assert module.certificate and module.run.job.tail.cut is None and module.change.rows == 594


def test_frozen_layers_before_wide_regions_are_relaxed_once():
    model, data = mlp(30, 20, 20, 3), torch.rand(300, 30)
    regions = LocalRobustness(data[:2], model(data[:2]).argmin(1), 0.002)
    module = fitted(model, [regions, Examples(data[2:4], [0, 1])], data, "4", "argmax")
    assert module.certificate and list(module.run.solver.regions.relaxed) == [0]
    assert_robust(module.repaired, regions)


def test_generalize_mends_failures_of_the_same_kind_and_the_account_is_true():
    from sklearn.datasets import load_digits

    images, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    images, model = images.float() / 16, mlp(64, 64, 10)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(150):
        (
            optimizer.zero_grad(),
            F.cross_entropy(model(images[:1000]), labels[:1000]).backward(),
            optimizer.step(),
        )
    dim, data, gains = images.clamp(min=0.7), TensorDataset(images[:1000], labels[:1000]), []
    for generalize in (False, True):
        wanted, fitter = Examples(dim[1000:1060], labels[1000:1060]), trainer()
        module = fitted(model, wanted, data, generalize=generalize, fitter=fitter)
        gains.append(
            sum(
                (s * (m(dim[1100:]).argmax(1) == labels[1100:]).float().mean())
                for s, m in ((1, module), (-1, model))
            )
        )
        assert module.certificate
    held, account = images[4:1000:5], module.held_back
    assert gains[1] > 0.1 and account.rows == 200 and account.accuracy_after > 0.97
    assert account.changed == pytest.approx(
        (model(held).argmax(1) != module(held).argmax(1)).float().mean()
    )
    for name in ("changed", "accuracy_before", "accuracy_after"):
        assert fitter.callback_metrics[f"held_back/{name}"] == pytest.approx(getattr(account, name))
    module.report("report.html")
    assert str(account) in Path("report.html").read_text("utf-8")


@pytest.mark.filterwarnings("always:The new weights cost much")
def test_a_costly_proof_warns_and_a_long_fit_is_announced(monkeypatch, caplog):
    monkeypatch.setattr(job, "LONG", 0)
    model = mlp(8, 8, 3)
    with pytest.warns(UserWarning, match="cost much"):
        fitted(model, failures(model, 4), X[8:], "2")
    assert "may take about" in caplog.text and "cheaper" in caplog.text


def test_layers_that_cannot_meet_the_examples_name_others():
    model = nn.Sequential(nn.Linear(8, 30), nn.Tanh(), nn.Linear(30, 1), nn.Linear(1, 2))
    order = model[:3](X[:3]).flatten().argsort()
    module = fitted(model, Examples(X[order], [0, 1, 0]), X, "3")
    assert not module.certificate and "add 2 or 0 to layers" in "".join(module.certificate.reason)
    assert fitted(model, Examples(X[order], [0, 1, 0]), X).certificate


def test_examples_from_any_source_and_for_patches_and_guards():
    model, labels = mlp(8, 8, 3), torch.tensor([0, 1, 2])
    np.savez("both.npz", x=X[:3], y=labels)
    np.save("x.npy", X[:3]), np.save("y.npy", labels)
    np.savetxt("table.csv", torch.cat([X[:3], labels[:, None]], 1), delimiter=",")
    pairs = TensorDataset(X[:3], labels)
    for source in [
        ("both.npz",),
        ("x.npy", "y.npy"),
        ("table.csv",),
        (pairs,),
        (DataLoader(pairs, 2),),
        (X[:3].numpy(), [0, 1, 2]),
    ]:
        wanted = Examples(*source)
        assert wanted.labels.equal(labels) and wanted.as_regions().inputs.equal(X[:3])
    assert LocalRobustness("both.npz", "both.npz", 0, None).labels.equal(labels)
    assert quickly(model, wanted)(X[:3]).argmax(1).equal(labels)
    assert Guard(wanted, 3)(model(X[:3]), x=X[:3]).argmax(1).equal(labels)
    pair = Apply(torch.add)
    pair.forward = torch.sub
    assert check(pair, Examples((X[:3], 0 * X[:3]), X[:3].argmax(1)))
    with pytest.raises(ValueError, match="one tensor"):
        Guard(Examples(texts(2, 3), [0, 1]), 3)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"properties": Examples(X[[0, 1, 0]], [0, 1, 2])}, "Rows 0 and 2"),
        (lambda: {"properties": Examples(X[:2], [0, 3])}, "Row 1 of the examples has the label 3"),
        (lambda: {"properties": Examples(X[:2, :5], [0, 1])}, "rejects the first rows of the ex"),
        (lambda: {"properties": Examples(X[:2] / torch.tensor([[1], [0]]), [0, 1])}, "row 1 holds"),
        (lambda: {"properties": Examples(X[:2])}, "needs a label"),
        (lambda: {"data": X[:, :5]}, "rejects row 0 of data"),
        (lambda: {"data": torch.cat([X, X[:1] / 0])}, "row 300 holds"),
        (lambda: {"data": (X, torch.arange(300)), "generalize": True}, "Row 3 of data"),
        (lambda: {"properties": Monotone(0, 1, [0]), "generalize": True}, "each have a class"),
        (lambda: {"model": torch.jit.script(mlp(8, 3))}, "eager model"),
        (
            lambda: {
                "model": nn.Sequential(nn.LayerNorm(8), mlp(8, 3)),
                "properties": LocalRobustness(X[:1], [0], 0.1, None),
            },
            "(?s)LayerNorm.*Learn, then prove",
        ),
    ],
)
def test_bad_input_is_refused_at_once(change, message):
    with pytest.raises(ValueError, match=message):
        WeightRepairModule(
            **{"model": mlp(8, 4, 3), "properties": Examples(X[:2], [0, 1]), "data": X, **change()}
        )


@pytest.mark.parametrize("generalize", [False, True])
def test_a_checkpoint_resumes_to_the_same_weights(generalize):
    model, first = mlp(8, 16, 3), trainer(max_epochs=1, enable_checkpointing=True)
    job = model, failures(model), X[6:], None, None, generalize
    fitted(*job, fitter=first)
    path, module = first.checkpoint_callback.best_model_path, WeightRepairModule(*job)
    trainer().fit(module, ckpt_path=path, weights_only=True)
    assert module.certificate and module.change == pytest.approx(fitted(*job).change, rel=1e-3)


class Project(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = mlp(8, 16, 3)

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize("attach", [False, True])
def test_after_a_fit_on_the_projects_own_data(attach):
    labels, model = X[:, :3].argmax(1), Project()
    wanted = Examples(X[:3], (labels[:3] + 1) % 3)
    repair = RepairAfterFit(wanted, by="weights", layers="net.2", dirpath="out", attach=attach)
    before = copy.deepcopy(model)
    for one, callbacks in ((model, [repair]), (before, [])):
        trainer(max_epochs=3, callbacks=callbacks).fit(
            one, DataLoader(TensorDataset(X, labels), 50)
        )
    loaded = WeightRepairModule.load("out", Project())
    assert repair.certificate and loaded.certificate and loaded.held_back.accuracy_before > 0.5
    assert repair.repaired(X[:3]).argmax(1).equal(wanted.labels)
    assert model(X).equal((repair.repaired if attach else before)(X))
    with pytest.raises(ValueError, match="properties themselves"):
        RepairAfterFit(radius=0.1, by="weights")
