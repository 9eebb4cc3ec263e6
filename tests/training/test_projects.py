"""Lightning as people run it."""

from functools import partial
from pathlib import Path

import fsspec
import pytest
import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.distributed import DistributedSamplerWrapper
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.tuner import Tuner
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from lightning_patchpro import (
    AdversarialRegions,
    LocalRobustness,
    PatchRepairModule,
    RepairAfterFit,
    RepairedNetwork,
    zoo,
)
from lightning_patchpro.properties.batches import split_batch
from lightning_patchpro.synthesis.batches import deal
from lightning_patchpro.synthesis.ranks import Ranks
from tests.helpers import fit, mlp, robustness, trainer, wiggle

X = torch.rand(200, 6, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(X, X[:, :3].argmax(1))


class Classifier(pl.LightningModule):
    def __init__(self, prepare=lambda x: x):
        super().__init__()
        self.net, self.prepare = mlp(6, 16, 3), prepare

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self(self.prepare(batch[0]))
        self.log("age", float(self.current_epoch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


def after_fit(model, *callbacks, data=None, own=None, **options):
    repair = RepairAfterFit(radius=0.3, count=2, **(own or {}))
    fitter = trainer(callbacks=[repair, *callbacks], **{"max_epochs": 2, **options})
    fitter.fit(model, *([data] if data else [DataLoader(DATA, 100)] * 2))
    return repair


@pytest.mark.filterwarnings("ignore:You have overridden")
def test_regions_surround_what_the_transfer_hooks_give():
    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            return DataLoader(DATA, 100)

        val_dataloader = train_dataloader

        def on_after_batch_transfer(self, batch, _):
            return [batch[0] * 4 + self.trainer.training * torch.rand(1), batch[1]]

    class Model(Classifier):
        def on_before_batch_transfer(self, batch, _):
            return [batch[0] - 0.5, batch[1]]

    repaired = after_fit(Model(), data=Data(), own={"domain": None}).repaired
    centres = repaired.record().repair.regions.centre
    assert (centres[:, None] == (X - 0.5) * 4).all(2).any(1).tolist() == [True, True]


def test_a_validation_step_that_feeds_something_else_is_refused_at_once():
    model = Classifier(lambda x: x - 0.5)
    with pytest.raises(ValueError, match="validation_step changes the inputs"):
        after_fit(model)
    assert model.global_step == 0


def test_a_wrapped_sampler_keeps_its_rows():
    sampler = DistributedSamplerWrapper(
        SubsetRandomSampler(range(150, 160)), num_replicas=2, rank=0
    )
    ((inputs, _),) = deal(DataLoader(DATA, 4, sampler=sampler), Ranks())
    assert torch.equal(inputs, X[150:160])


def test_labels_in_a_dict_are_found_by_name_or_not_at_all():
    labels, weight = torch.tensor([2, 1]), torch.ones(2)
    for batch in (
        {"rows": X[:2], "weight": weight, "label": labels},
        {"kind": labels, "rows": X[:2]},
    ):
        assert all(map(torch.equal, split_batch(batch), (X[:2], labels)))
    with pytest.raises(ValueError, match="Cannot tell the inputs and the labels"):
        split_batch({"rows": X[:2], "weight": weight, "kind": labels})


@pytest.mark.parametrize("root", ["local", "memory://best/run"])
def test_the_best_checkpoint_is_repaired_and_the_repair_lands_beside_it(root):
    best, model = ModelCheckpoint(monitor="age"), Classifier()
    after_fit(
        model, best, own={"checkpoint": "best"}, enable_checkpointing=True, default_root_dir=root
    )
    folder = f"{best.dirpath}/repair"
    assert "epoch=0" in best.best_model_path and not Path("memory:").exists()
    assert fsspec.open(f"{folder}/repair.json").fs.exists(f"{folder}/repair.json")
    assert RepairedNetwork.load(
        folder, zoo.load_weights(Classifier(), best.best_model_path)
    ).certificate.proved.all()
    with pytest.raises(ValueError, match="other weights"):
        RepairedNetwork.load(folder, model)
    with pytest.raises(ValueError, match=r"needs a ModelCheckpoint\(monitor"):
        after_fit(model, own={"checkpoint": "best"})


class NoFolder(pl.loggers.Logger):
    name, version = "none", 0

    def log_metrics(self, *_, **__):
        pass

    log_hyperparams = log_metrics


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options", [{"logger": NoFolder()}, {"fast_dev_run": True}, {"profiler": "pytorch"}]
)
def test_trainer_settings(options):
    repaired = after_fit(Classifier(), **options).repaired
    assert repaired.certificate.by == ("patch", "patch")
    module = PatchRepairModule(mlp(8, 3), robustness())
    trainer(**options).fit(module)
    assert trainer(**options).validate(module, verbose=False)[0]["val/proved"] == 1
    assert (
        Path("repair/repair.json").exists()
        == Path("val.json").exists()
        == ("fast_dev_run" not in options)
    )


@pytest.mark.filterwarnings("ignore")
def test_the_tuner_and_then_a_fit():
    module = PatchRepairModule(*wiggle(), optimizer=partial(torch.optim.SGD, lr=0.1))
    module.lr, fitter = 0.1, trainer()
    assert Tuner(fitter).lr_find(module, num_training=12).results["loss"]
    fitter.fit(module)
    assert module.certificate.proved.all()


def test_more_than_a_thousand_epochs():
    module = PatchRepairModule(*wiggle(), fallback=False, max_iterations=101, max_splits=0)
    with pytest.warns(UserWarning) as said:
        trainer(max_epochs=None).fit(module)
    assert "Pass Trainer(max_epochs=-1)" in str(said[-1].message)


def test_no_gpu_generator_is_seeded(monkeypatch):
    model, seeds = mlp(6, 3), []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    fit(model, AdversarialRegions(DataLoader(TensorDataset(X, model(X).argmax(1)), 50), 0.9, 2))
    assert seeds == []


def test_inputs_leave_their_device_before_they_become_float64():
    class NoFloat64(torch.Tensor):
        def to(self, *args, **kwargs):
            assert torch.float64 not in args
            return super().to(*args, **kwargs)

        def double(self):
            raise TypeError("this device has no float64")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    assert torch.equal(LocalRobustness(X[:2].as_subclass(NoFloat64), [0, 1], 0).lower, X[:2])
