"""Every road on a GPU. The stand-in changes PyTorch for good, so this runs in a process of its own.

Usage: python devices.py cuda|mps ROAD...
It takes the stand-in under that device's rules, unless PATCHPRO_DEVICE names a real one.
"""

import os
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from torch import inf, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_patchpro import (
    AdversarialRegions,
    Domain,
    Examples,
    Guard,
    LocalRobustness,
    Monotone,
    PatchRepairModule,
    RepairAfterFit,
    RepairedNetwork,
    Rule,
    Sensitivity,
    WeightRepairModule,
    check,
    read_network,
)
from lightning_patchpro.formats.onnx.runner import run_onnx
from lightning_patchpro.report import page
from lightning_patchpro.synthesis.checking import verifier_for
from lightning_patchpro.verification import search
from tests.helpers import QUIET, ROOT, assert_robust, fit, linear, mlp, robustness, wiggle
from tests.verification.test_neurons import hard

DEVICE = os.environ.get("PATCHPRO_DEVICE", "sim")
if DEVICE == "sim":
    from tests import standin
else:
    standin = SimpleNamespace(
        trainer_options=lambda: {"accelerator": DEVICE, "devices": 1}, waits={}, calls={}
    )

X = torch.rand(60, 8, generator=torch.Generator().manual_seed(0))


def on_device(**options):
    return pl.Trainer(**{**QUIET, "accelerator": "auto", **standin.trainer_options(), **options})


def normalised():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 3)).eval()


def properties():
    return [
        robustness(),
        LocalRobustness(X[:2] + 2, [0, 1], 0.1, None, norm=2),
        Rule(lambda x, y: (y.sum() < x[0]) & (y[0] > y[1]), 4, [5] * 8, fade=0.5),
        Rule(lambda x, y: abs(y) < 50, -inf, [inf] * 8),
        Rule(lambda x, y: (y[0] > 1) & (y[0] < 0), 8, [9] * 8),
    ]


def serves_alike(ours, theirs):
    points = torch.cat([X, X[:9] + 4, X[:2] + 2, robustness().inputs])
    served = ours.to(DEVICE)(points.to(DEVICE))
    assert served.device.type == DEVICE
    torch.testing.assert_close(served.cpu(), theirs(points), atol=1e-4, rtol=1e-4)
    assert ours.explain(points.to(DEVICE)).region.cpu().equal(theirs.explain(points).region)
    return points, served.cpu()


def fit_save_export_report():
    short = {"max_iterations": 2, "epochs_per_iteration": 3}
    expected = fit(normalised(), properties(), **short).repaired
    for home, options in (("cpu", {}), (DEVICE, {"feature_layer": "auto"})):
        module = PatchRepairModule(normalised().to(home), properties(), **short, **options)
        on_device().fit(module)
        repaired = module.repaired
        assert {t.device.type for t in repaired.state_dict().values()} == {home}
        assert repaired.certificate.status == expected.certificate.status
        points, served = serves_alike(repaired, expected)
        assert repaired.verify().status == expected.certificate.status
        repaired.save("out")
        assert_robust(RepairedNetwork.load("out", normalised()), robustness())
        serves_alike(RepairedNetwork.load("out", normalised().to(DEVICE)), expected)
        repaired.export_onnx("a.onnx")
        torch.testing.assert_close(run_onnx("a.onnx", points), served, atol=1e-4, rtol=1e-4)
    repaired.report("report.html", X)
    assert "violated" in Path("report.html").read_text("utf-8")


def resume():
    first = on_device(max_epochs=12, enable_checkpointing=True)
    first.fit(PatchRepairModule(*wiggle(), fallback=False))
    module = PatchRepairModule(*wiggle(), fallback=False)
    on_device().fit(module, ckpt_path=first.checkpoint_callback.best_model_path)
    assert module.certificate.by == ("patch",)


def search_test_and_allocate():
    model = normalised()
    loader = DataLoader(TensorDataset(X, model(X).argmax(1)), 30)
    module = PatchRepairModule(
        model, AdversarialRegions(loader, 0.4, 2), evaluation={"attack_options": {"steps": 2}}
    )
    on_device().fit(module)
    (results,) = on_device().test(module, loader, verbose=False)
    assert results["test/proved"] == results["test/dsr"] == 1
    repaired = module.repaired.to(DEVICE)
    repaired.protect(X[-2:].to(DEVICE), radius=0.01)
    repaired.allocate_automatically(4)
    assert repaired(X.to(DEVICE)).cpu().isfinite().all() and repaired.verify().proved.all()


def checking():
    rules = [Rule(lambda x, y, top=top: y[0] < top, 0, [1] * 8) for top in (9, -9)]
    assert check(normalised().to(DEVICE), rules).verdict == ("holds", "violated")


def other_models():
    class Recurrent(nn.LSTM):
        def forward(self, x):
            return super().forward(x.view(-1, 2, 4))[0][:, -1]

    convolving = [nn.Unflatten(1, (2, 2, 2)), nn.Conv2d(2, 3, 1), nn.MaxPool2d(2), nn.Flatten()]
    models = [Recurrent(4, 3, batch_first=True), nn.Sequential(*convolving)]
    for model in [*models, nn.Sequential(mlp(8, 3), nn.Softmax(1))]:
        module = PatchRepairModule(model, robustness())
        on_device().fit(module)
        assert module.certificate.by == fit(model, robustness()).certificate.by
        assert_robust(module.repaired, robustness())
    files = ROOT / "tests/fixtures/v2/files"
    module = PatchRepairModule(read_network(next(files.glob("network*"))), files)
    on_device().fit(module)
    assert module.certificate.proved.all()


def a_module_that_reads_its_device():
    class Project(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = mlp(8, 1)

        def forward(self, x):
            return self.net(x - torch.ones(8, device=self.device))

        def training_step(self, batch):
            return self(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    repair = RepairAfterFit(Rule(lambda x, y: y[0] > 2, 0, [1] * 8), dirpath="own")
    on_device(max_epochs=1, callbacks=[repair]).fit(Project(), DataLoader(X, 30))
    for device in (DEVICE, "cpu"):
        assert (repair.repaired.to(device)(X.to(device)).cpu() > 2).all()


def guards():
    """A guard in closed form never makes the host wait, and any guard serves as on the CPU."""
    y, x = torch.randn(40, 6), X[:40]
    given, there = y.to(DEVICE), x.to(DEVICE)
    for waits, rule in (
        (False, lambda x, y: (y >= 0) & (y <= 1)),
        (False, lambda x, y: y.sum() == x[:3].sum()),
        (False, lambda x, y: y.diff() >= 0),
        (False, lambda x, y: (y >= 0) & (y.sum() == 1)),
        (False, lambda x, y: (x[:6] < 0.5).all() | (x[:6] >= 0.5)[y.argmax()]),
        (True, lambda x, y: (y[:3].sum() <= y[3]) & (y[1:].sum() >= 1) & (y[0] >= y[4] + y[5])),
    ):
        guard, model = Guard(Rule(rule, 0, 1), 6, 8), nn.Identity()
        guard.to(DEVICE).attach(model, x=lambda _: there)
        standin.waits.clear()
        served = model(given)
        assert waits or not standin.waits, standin.waits
        torch.testing.assert_close(served.cpu(), guard(y, x=x), atol=1e-3, rtol=0)
        assert guard.meets(served, x=there).cpu().all()


def filters():
    rules = [
        Rule(lambda x, y: x[:2] @ y <= x[2], lower=0),
        Rule(lambda x, y: y.norm() <= 1),
        Rule(lambda x, y: abs(y - x[3:5]) <= 0.3, priority=1),
    ]
    y, x = torch.randn(8, 2), X[:8]
    for some in (rules[:1], rules):
        guard = Guard(some, 2, 8)
        given = y.to(DEVICE).requires_grad_()
        served = guard(given, x=x.to(DEVICE))
        served.sum().backward()
        torch.testing.assert_close(served.detach().cpu(), guard(y, x=x), atol=2e-2, rtol=0)
        assert given.grad.cpu().isfinite().all()


def tables():
    class Score(nn.Module):
        def __init__(self):
            super().__init__()
            self.jobs, self.head = nn.Embedding(3, 2), mlp(3, 4, 1)

        def forward(self, x):
            return self.head(torch.cat([x[:, :1], self.jobs(x[:, 1].long())], 1))

    domain, model = Domain({"income": (0, 1), "job": (0, 2)}, integers=["job"]), Score()
    limits = [Sensitivity(domain, columns=["job"], at_most=limit) for limit in (9, 1e-6)]
    wanted = [Monotone(domain, increasing=["income"]), limits[0]]
    data = torch.stack([X[:, 0], (2 * X[:, 1]).round()], 1)
    module = WeightRepairModule(model, wanted, data, max_iterations=1, epochs_per_iteration=1)
    on_device().fit(module)
    assert module.certificate.proved[1]
    assert check(model.to(DEVICE), limits).verdict == ("holds", "violated")


def weights():
    model = nn.Sequential(linear([[1, -0.1], [0.5, 1]]), nn.ReLU())
    rules = [Rule(lambda x, y: y[1] < 1.45, 0, [1, 1]), Monotone(0, [1, 1], [1])]
    options = {"decision": "argmax", "max_iterations": 2, "epochs_per_iteration": 1}
    module = WeightRepairModule(model, rules, X[:, :2], **options)
    on_device().fit(module)
    assert module.certificate.proved.all() and module.repaired[0].weight.device.type == "cpu"
    assert check(module.repaired.to(DEVICE), rules).verdict == ("holds", "holds")


def examples_and_wide_regions():
    model, data = mlp(30, 12, 3), torch.rand(60, 30)
    wanted = Examples(data[:2], model(data[:2]).argmin(1))
    region = LocalRobustness(data[2:3], model(data[2:3]).argmax(1), 0.01)
    for given, options in ((wanted, {"layers": "2"}), ([wanted, region], {"generalize": True})):
        module = WeightRepairModule(model, given, data, **options)
        on_device().fit(module)
        assert module.certificate and module.repaired(data[:2]).argmax(1).equal(wanted.labels)
    model, rule = hard()
    verifier = verifier_for(model.to(DEVICE), rule(0.06), None).spend(0.2)
    assert verifier.findings() and verifier.provers[0].counts.item() > 3


def predict_from_a_repair_with_protected_inputs():
    earlier = fit(normalised(), robustness()).repaired
    earlier.protect(X[:3])
    module = PatchRepairModule(normalised(), start_from=earlier)
    served = torch.cat(on_device().predict(module, DataLoader(X[:6], 3)))
    torch.testing.assert_close(served.cpu(), earlier(X[:6]), atol=1e-4, rtol=1e-4)


def the_example_project():
    from examples import project_after

    def run(**options):
        fitter = project_after.main(logger=False, enable_progress_bar=False, **options)
        repair = next(c for c in fitter.callbacks if isinstance(c, RepairAfterFit))
        return repair.certificate, f"{fitter.checkpoint_callback.dirpath}/repair", fitter.model

    here = run(accelerator="cpu", default_root_dir="cpu")
    there = run(default_root_dir="there", **standin.trainer_options())
    assert here[0].by == there[0].by == ("patch",) * 100
    for (_, folder, model), other in ((here, DEVICE), (there, "cpu")):
        assert RepairedNetwork.load(folder, model.to(other)).verify().proved.all()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    standin.FLOAT64 = standin.ATOMICS = sys.argv[1] == "cuda"
    page.CHECK_SECONDS = 0.5
    whole = search.worst_points  # each step is slow here, and two show as much as twenty
    search.worst_points = lambda *arguments, steps: whole(*arguments, 2)
    with pytest.MonkeyPatch.context() as patch:
        fork = torch.random.fork_rng  # with no devices named, it would wake every GPU
        patch.setattr(torch.random, "fork_rng", lambda devices, **more: fork(devices, **more))
        for road in sys.argv[2:]:
            start = time.process_time()
            globals()[road]()
            print("ran", road, f"in {time.process_time() - start:.0f} s")
    lacking = [c for c in standin.calls if "scatter_reduce" in c[0] and "float" not in c[1]]
    assert not lacking, f"MPS has no {lacking}"
