"""The programs that `test_processes.py` starts: `python -m tests.training.processes NAME ...`."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_patchpro import (
    Examples,
    Guard,
    LocalRobustness,
    Monotone,
    PatchRepairModule,
    RepairAfterFit,
    RepairDataModule,
    RepairedNetwork,
    Rule,
    SafetyProperty,
    WeightRepairModule,
)
from lightning_patchpro.metrics import ChangedShare
from tests.helpers import mlp, robustness, trainer, wiggle
from tests.training.test_data import Data, Project


def task(count):
    """Robustness regions, and one two-sided limit that needs bisection."""
    model = mlp(4, 16, 3)
    for parameter in model.parameters():
        parameter.data *= 3
    inputs = torch.rand(300, 4)
    labels = model(inputs).argmax(1)
    limit = SafetyProperty([2.0, -3, 0, 0], [3.0, 3, 0, 0], [[1, 0, 0], [-1, 0, 0]], [1.5, 1.5])
    regions = (
        [LocalRobustness(inputs[: count - 1], (labels[: count - 1] + 1) % 3, 0.01)]
        if count > 1
        else []
    )
    return model, [*regions, limit], TensorDataset(inputs[-33:], labels[-33:])


def outcome(fitter, count):
    model, properties, test = task(count if isinstance(count, int) else 1)
    options, data = (
        {"evaluation": {"attack_options": {"steps": 3}}},
        RepairDataModule(test=test, batch_size=7),
    )
    if count == "found":
        properties, options["feature_layer"] = None, "auto"
        inputs = torch.rand(900, 4)
        data = RepairDataModule(TensorDataset(inputs, model(inputs).argmax(1)), 0.03, 20, test=test)
    module = PatchRepairModule(model, properties, **options)
    fitter.fit(module, data)
    result = {"status": module.certificate.status, "boxes": module.certificate.boxes.tolist()}
    result["outputs"] = module.repaired(module.repaired._repair.regions.upper).flatten().tolist()
    result["test"] = fitter.test(module, data, verbose=False)[0]
    result["validate"] = fitter.validate(module, DataLoader(test, 4), verbose=False)[0]
    return result


def compare():
    for count in (1, 7, 100, "found"):
        fitter = trainer(devices=2, strategy="ddp")
        result = outcome(fitter, count)
        Path(f"{count}-{fitter.global_rank}.json").write_text(json.dumps(result))
    repair = RepairAfterFit(radius=0.05, count=3)
    fitter = trainer(devices=2, strategy="ddp", max_epochs=1, callbacks=[repair])
    fitter.fit(Project(), Data())
    assert repair.certificate.proved.tolist() == [True] * 3


class Normalised(Project):
    def __init__(self):
        super().__init__(torch.nn.BatchNorm1d(2, momentum=0.9))


class Drift(pl.Callback):
    """Rank 1's patches alone are ruined once all is proved."""

    def on_train_end(self, fitter, module):
        if fitter.global_rank == 1:
            module.patches.biases[0].data[:, 0] += 1e4


def differ():
    """Whatever differs between the ranks, no verdict about one copy passes for another's."""

    def two(**options):
        return trainer(devices=2, strategy="ddp", **options)

    torch.manual_seed(0)
    inputs = torch.rand(64, 2)
    project, repair = Normalised(), RepairAfterFit(LocalRobustness(inputs[:9], [0] * 9, 0.05))
    fitter = two(max_epochs=1, callbacks=[repair])
    fitter.fit(project, DataLoader(TensorDataset(inputs, inputs.argmax(1)), 4))
    rank, mean = fitter.global_rank, project.net[1].running_mean
    assert torch.equal(fitter.strategy.broadcast(mean), mean) == (rank == 0)
    assert repair.certificate.proved.all() and repair.repaired.verify().proved.all()
    assert rank == 1 or RepairedNetwork.load("repair", project).verify().proved.all()

    with pytest.raises(ValueError, match="weights differ between the processes"):
        two().fit(PatchRepairModule(mlp(8, 3, seed=rank), robustness()))
    with pytest.raises(ValueError, match="properties differ between the processes"):
        two().fit(PatchRepairModule(mlp(8, 3), robustness(seed=rank)))

    module = PatchRepairModule(mlp(8, 3), robustness())
    two(callbacks=[Drift()]).fit(module)
    expected = ("patch", *["anchor" if rank else "patch"] * 2) * 2
    assert module.certificate.by == module.repaired.verify().by == expected

    module = PatchRepairModule(*wiggle(), optimizer=torch.optim.LBFGS, max_iterations=2)
    two().fit(module)  # it reads the loss to decide how often to ask for it
    print("all agreed")


class Counting(Project):
    """A project that guards itself, and logs how often."""

    def __init__(self):
        super().__init__()
        self.share = ChangedShare()
        self.handle = Guard(Rule(lambda x, y: y[0] <= y[1]), 2).attach(self)

    def test_step(self, batch):
        self(batch[0])
        self.share.update(self.handle.latest)
        self.log("share", self.share)


def weights_and_guards():
    model, data = mlp(3, 8, 2), torch.rand(64, 3)
    rules = [Rule(lambda x, y: y[0] > 0.3, 0, 1), Monotone(0, 1, [0], output=1)]
    module = WeightRepairModule(model, rules, data, max_iterations=3, epochs_per_iteration=3)
    fitter = trainer(devices=2, strategy="ddp")
    fitter.fit(module)
    weight = module.repaired[0].weight.detach()
    assert module.certificate.proved.all() and fitter.strategy.broadcast(weight).equal(weight)

    wanted = Examples(data[:2], model(data[:2]).argmin(1))
    for options in ({"layers": "2"}, {}, {"generalize": True}):
        fitter = trainer(devices=2, strategy="ddp")
        fitter.fit(module := WeightRepairModule(model, wanted, data[2:40], **options))
        weight = module.repaired[2].weight.detach()
        assert module.certificate and fitter.strategy.broadcast(weight).equal(weight)

    project, inputs = Counting(), 4 * torch.randn(64, 2)
    plain = project.net.eval()(inputs)
    loader = DataLoader(TensorDataset(inputs, inputs.argmax(1)), 8)
    (result,) = trainer(devices=2, strategy="ddp").test(project, loader, verbose=False)
    assert 0 < result["share"] == (plain[:, 0] > plain[:, 1]).float().mean()

    project = Project()
    repair = RepairAfterFit(Rule(lambda x, y: y[0] > 9, 0, [1, 1]), attach=True)
    fitter = trainer(devices=2, strategy="ddp", max_epochs=1, callbacks=[repair])
    fitter.fit(project, loader)
    assert (torch.cat(fitter.predict(project, DataLoader(torch.rand(50, 2), 8)))[:, 0] > 9).all()
    print("all agreed")


def spawn():
    model, properties, _ = task(7)
    module = PatchRepairModule(model, properties)
    trainer(devices=2, strategy="ddp_spawn").fit(module)
    assert module._task.result is not None, "the parent got the certificate, and did not redo it"
    Path("parent.json").write_text(json.dumps(module.certificate.to_dict()))


class Sabotage(pl.Callback):
    def __init__(self, how):
        self.how = how

    def on_after_backward(self, fitter, _):
        if self.how == "kill" and fitter.current_epoch == 13:
            os.kill(os.getpid(), signal.SIGKILL)
        if self.how == "fail" and fitter.global_rank == 1:
            raise OSError("rank 1 broke")


def kill():
    trainer(callbacks=[Sabotage("kill")], enable_checkpointing=True).fit(
        PatchRepairModule(*task(7)[:2])
    )


def resume():
    module, fitter = PatchRepairModule(*task(7)[:2]), trainer(devices=2, strategy="ddp")
    fitter.fit(module, ckpt_path=sys.argv[2])
    assert module.certificate.proved.all()
    print("resumed and proved")


def fail():
    trainer(devices=2, strategy="ddp", callbacks=[Sabotage("fail")]).fit(
        PatchRepairModule(*wiggle())
    )


if __name__ == "__main__":
    globals()[sys.argv[1]]()
