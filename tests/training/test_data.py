import re

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from lightning_patchpro import (
    AdversarialRegions,
    PatchRepairModule,
    RepairAfterFit,
    RepairDataModule,
    RepairedNetwork,
)
from tests.helpers import ROOT, fit, linear, python, trainer

# The larger coordinate wins. Row 0 is robust, row 2 is wrong, and row 4 is too close to row 1.
INPUTS = torch.tensor([[0.9, 0.1], [0.12, 0.1], [0.3, 0.32], [0.5, 0.52], [0.1, 0.12], [0.82, 0.8]])
LABELS = torch.tensor([0, 0, 0, 1, 1, 0])
DATASET = TensorDataset(INPUTS, LABELS)
MODEL = linear([[1, 0], [0, 1]])


class Stream(IterableDataset):
    def __iter__(self):
        return ({"label": label, "image": x} for x, label in DATASET)


class Data(pl.LightningDataModule):
    def setup(self, stage):
        self.rows = DATASET

    def train_dataloader(self):
        return DataLoader(self.rows, 2, shuffle=True)


@pytest.mark.parametrize(
    "source",
    [
        DATASET,
        DataLoader(DATASET, 4, shuffle=True),
        Data(),
        Stream(),
        (INPUTS.numpy(), LABELS.numpy()),
    ],
)
def test_any_source_gives_the_same_regions(source):
    module = fit(MODEL, AdversarialRegions(source, 0.05, count=3))
    assert torch.equal(module.repaired._repair.regions.centre, INPUTS[[1, 3, 5]])
    assert module.certificate.proved.all()


def test_a_loaders_subset_is_respected_and_a_short_count_is_reported():
    loader = DataLoader(DATASET, 2, sampler=SubsetRandomSampler([0, 5]))
    with pytest.warns(UserWarning, match="only 1 of 3"):
        assert len(fit(MODEL, AdversarialRegions(loader, 0.05, count=3)).certificate) == 1


def test_nothing_to_repair_is_refused():
    with pytest.raises(ValueError, match="no adversarial example"):
        fit(MODEL, AdversarialRegions(DATASET, 0.001))
    with pytest.raises(ValueError, match="no properties"):
        fit(MODEL, None)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_every_stage_by_hand(precision, capsys):
    test = TensorDataset(
        torch.tensor([[0.32, 0.3], [0.2, 0.7], [0.7, 0.2], [0.5, 0.49]]), torch.tensor([0, 1, 1, 1])
    )
    module, data = (
        PatchRepairModule(MODEL, dose="full"),
        RepairDataModule(DATASET, 0.05, 3, test=test),
    )
    fitter = trainer(precision=precision)
    fitter.fit(module, data)
    (results,) = fitter.test(module, data, verbose=False)
    expected = {
        "proved": 1,
        "rsr": 1,
        "rgr": 1,
        "dsr": 1,
        "base_rsr": 0,
        "base_rgr": 0,
        "base_dsr": 0,
    }
    expected |= {
        "base_accuracy": 0.5,
        "accuracy": 0.75,
        "drawdown": -0.25,
        "fidelity_drawdown": 0.25,
    }
    expected |= {
        "region_fidelity": 1,
        "base_dgsr": 0.25,
        "dgsr": 0.75,
        "base_cold_dgsr": 0.25,
        "cold_dgsr": 0.5,
    }
    assert results == {f"test/{name}": value for name, value in expected.items()}
    assert re.search(
        r"\ndefence generalisation success rate \(DGSR\) +25.00 +75.00", capsys.readouterr().out
    )
    assert len(module.repaired.allocated) == 0
    assert fitter.validate(module, DataLoader(test, 3), verbose=False)[0]["val/accuracy"] == 0.75
    assert torch.cat(fitter.predict(module, data)).argmax(1).tolist() == [0, 1, 0, 1]


class Project(pl.LightningModule):
    def __init__(self, activation=None):
        super().__init__()
        self.net = torch.nn.Sequential(
            linear([[1, 0], [0, 1]]), activation or torch.nn.Dropout(0.1)
        )

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def test_the_callback_leaves_the_project_as_it_was():
    outcomes, repair = [], RepairAfterFit(radius=0.05, count=3, dose="full", max_splits=5)
    for callbacks in ([], [repair]):
        torch.manual_seed(0)
        project = Project()
        fitter = trainer(
            max_epochs=2,
            callbacks=callbacks,
            enable_checkpointing=True,
            default_root_dir=str(len(callbacks)),
        )
        fitter.fit(project, Data())
        outcomes.append([*project.parameters(), torch.get_rng_state()])
    assert all(map(torch.equal, *outcomes)) and project.training
    assert repair.certificate.proved.tolist() == [True] * 3
    restored = Project.load_from_checkpoint(fitter.checkpoint_callback.best_model_path)
    assert RepairedNetwork.load("1/checkpoints/repair", restored).dose == "full"


def test_the_callback_refuses_a_model_before_it_is_trained():
    fitter = trainer(max_epochs=2, callbacks=[RepairAfterFit(radius=0.05, fallback=False)])
    with pytest.raises(ValueError, match="Softmin"):
        fitter.fit(Project(torch.nn.Softmin(1)), Data())
    assert fitter.global_step == 0


@pytest.mark.parametrize(
    ("own", "precision", "message"),
    [
        ({"dirpath": __file__}, None, "is a file"),
        ({"optimizer": None}, None, "no setting 'optimizer'"),
        ({}, "64-true", "casts the model"),
    ],
)
def test_the_callback_refuses_settings_before_training(own, precision, message):
    project = Project()
    with pytest.raises((ValueError, OSError), match=message):
        callbacks = [RepairAfterFit(radius=0.05, **own)]
        trainer(max_epochs=1, precision=precision, callbacks=callbacks).fit(project, Data())
    assert project.global_step == 0


@pytest.mark.parametrize("unified", [False, True])
def test_the_example_project_runs_under_both_namespaces(unified, tmp_path):
    before, after = (
        (ROOT / f"examples/project_{name}.py").read_text() for name in ("before", "after")
    )
    assert len(set(after.splitlines()) - set(before.splitlines())) == 2
    if unified:
        after = after.replace("pytorch_lightning", "lightning.pytorch").replace(
            "patchpro import", "patchpro.unified import"
        )
    assert "proved 100/100" in python("-c", after).stdout
    assert len(list(tmp_path.glob("lightning_logs/*/checkpoints/repair/repair.json"))) == 1
