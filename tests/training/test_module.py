import json
from functools import partial
from pathlib import Path

import lightning
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
    TQDMProgressBar,
)
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from lightning_patchpro import (
    BisectionRefinement,
    DeepPoly,
    LocalRobustness,
    PatchRepairModule,
    RepairedNetwork,
    SafetyProperty,
    unified,
)
from lightning_patchpro.patches.proof import BaseBound
from tests.helpers import (
    QUIET,
    assert_robust,
    assert_safe,
    fit,
    linear,
    mlp,
    robustness,
    trainer,
    wiggle,
)


def test_a_bare_trainer_stops_once_all_is_proved(capsys):
    module = PatchRepairModule(mlp(8, 16, 3), robustness())
    with pytest.raises(RuntimeError, match="no repair yet"):
        _ = module.certificate
    pl.Trainer(max_epochs=-1).fit(module)
    assert module.certificate.proved.all() and module.trainer.current_epoch < 10
    said = capsys.readouterr()
    assert said.out == "proved 6/6\n"  # no table of parameters, and no count of batches
    assert "properties proved" in said.err and "1/?" not in said.err
    assert module.trainer.progress_bar_callback.is_enabled


def test_progress_shows_each_iteration_and_the_verdict(capsys):
    module = PatchRepairModule(*wiggle(), fallback=False)
    callbacks = [BisectionRefinement(2, 2, 3), TQDMProgressBar()]
    trainer(callbacks=callbacks, enable_progress_bar=True).fit(module)
    said = capsys.readouterr()
    assert "iteration 1" in said.err and said.out.splitlines()[-1].startswith("proved 0/1")
    assert "falls short" in said.out


def test_the_first_loss_is_the_papers():
    model, regions = mlp(8, 16, 3), robustness()
    upper = DeepPoly(model)(regions.lower, regions.upper, regions.conditions(3).matrix(3)).upper
    fitter = trainer(max_epochs=1)
    fitter.fit(PatchRepairModule(model, regions))
    assert fitter.callback_metrics["loss"].item() == pytest.approx(
        upper.relu().sum().item(), rel=1e-3
    )


def test_the_papers_recipe():
    regions = robustness()
    module = fit(mlp(8, 16, 3), regions, optimizer=partial(torch.optim.SGD, lr=10), dose="full")
    assert module.certificate.proved.all()
    assert_robust(module.repaired, regions)


def test_one_shared_patch():
    regions = robustness(3, radius=0.01)
    module = fit(mlp(8, 16, 3), regions, shared_patch=True)
    assert len(module.patches) == 1 and module.certificate.proved.all()
    assert_robust(module.repaired, regions)


def test_the_users_callback_sets_the_budget_and_each_box_is_bounded_once(monkeypatch):
    bounded, fill = [], BaseBound.fill
    monkeypatch.setattr(
        BaseBound, "fill", lambda *args: bounded.append(len(args[1])) or fill(*args)
    )
    narrow = SafetyProperty([-9, -9], [9, 9], [[1], [-1]], [0.001, 0])
    module = PatchRepairModule(mlp(2, 8, 1), narrow, fallback=False)
    fitter = trainer(callbacks=[BisectionRefinement(5, 2, 3)], enable_progress_bar=True)
    fitter.fit(module)
    assert sum(isinstance(c, BisectionRefinement) for c in fitter.callbacks) == 1
    assert fitter.current_epoch == 10 and module.certificate.boxes.tolist() == [1 + 1 + 2 + 3 + 3]
    assert bounded == [1, 2, 4, 6, 6]


def test_bisection_takes_the_axis_that_matters():
    model, _ = wiggle()
    limit = SafetyProperty([0, -1, 0], [1, 2, 1], [[1], [-1]], [5.6, -4.4])
    module = fit(nn.Sequential(linear([[0, 1, 0]]), model), limit)
    path = module.repaired._repair.boxes.path
    assert module.certificate.proved.all() and set((path[path >= 0] // 2).tolist()) == {1}


def test_the_users_optimiser_scheduler_logger_and_callbacks_work():
    model, limit = wiggle()
    easy = SafetyProperty([5.0], [6.0], [1], 0.9)
    module = PatchRepairModule(
        model,
        [easy, limit],
        optimizer=partial(torch.optim.AdamW, lr=0.3, weight_decay=0.2),
        lr_scheduler=partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=1),
    )
    best, stop = ModelCheckpoint(monitor="loss"), EarlyStopping("loss", patience=12, min_delta=99)
    trainer(callbacks=[best, stop], enable_checkpointing=True, logger=CSVLogger(".")).fit(module)
    assert stop.stopped_epoch == 12 and Path(best.best_model_path).is_file()
    assert module.certificate.proved[0], "weight decay must not undo a retired patch"
    assert "boxes,epoch,loss,proved" in next(Path().glob("*/*/metrics.csv")).read_text()


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true", "medium"])
@pytest.mark.parametrize("feature_layer", [None, "auto"])
def test_the_trainers_precision_does_not_reach_the_certificate(precision, feature_layer):
    model, regions = mlp(8, 64, 64, 3), robustness(40)
    expected = fit(model, regions, feature_layer=feature_layer)
    module = PatchRepairModule(model, regions, feature_layer=feature_layer)
    torch.set_float32_matmul_precision("medium" if precision == "medium" else "highest")
    try:
        trainer(precision=None if precision == "medium" else precision).fit(module)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert module.certificate.proved.all()
    assert torch.equal(module.certificate.margin, expected.certificate.margin)
    assert torch.equal(module.repaired(regions.upper), expected.repaired(regions.upper))


@pytest.mark.parametrize(
    "options", [{"gradient_clip_val": 0.01}, {"accumulate_grad_batches": 16}], ids=str
)
def test_scaled_gradients_do_not_change_the_default_optimisers_steps(options):
    module = PatchRepairModule(*wiggle())
    trainer(**options).fit(module)
    assert module.certificate.to_dict() == fit(*wiggle()).certificate.to_dict()


def test_the_users_optimiser_is_clipped():
    module = PatchRepairModule(*wiggle(), optimizer=partial(torch.optim.SGD, lr=1))
    trainer(max_epochs=1, gradient_clip_val=0.01).fit(module)
    step = torch.cat([parameter.detach().flatten() for parameter in module.patches.parameters()])
    assert step.norm().item() == pytest.approx(0.01, rel=1e-3)


def test_a_fit_that_overflows_does_not_log_a_loss_of_zero():
    module = PatchRepairModule(
        mlp(8, 16, 3), robustness(), optimizer=partial(torch.optim.SGD, lr=3e38)
    )
    trainer(max_epochs=3).fit(module)
    assert module.trainer.callback_metrics["loss"] == torch.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adam"}, "must be a function that makes one"),
        ({"optimizer": lambda _: torch.optim.Adam(mlp(1, 1).parameters())}, "none of the patches"),
        ({"patch_widths": 32}, "must be a list"),
    ],
)
def test_slips_in_the_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(*wiggle(), **options)


def test_true_half_precision_is_refused():
    with pytest.raises(ValueError, match="would round the inputs"):
        trainer(precision="bf16-true").fit(PatchRepairModule(*wiggle()))


def test_both_namespaces_work_and_mixing_is_refused():
    module = unified.PatchRepairModule(*wiggle())
    lightning.Trainer(**QUIET, callbacks=[unified.BisectionRefinement()]).fit(module)
    assert module.certificate.proved.all()
    with pytest.raises(TypeError, match="must be a `LightningModule`|single import style"):
        lightning.Trainer(**QUIET).fit(PatchRepairModule(*wiggle()))
    with pytest.raises(TypeError, match="must be a `LightningModule`|single import style"):
        trainer().fit(module)


def test_tensorboard_gets_scalars_hyperparameters_margins_and_images():
    model = nn.Sequential(nn.Flatten(), mlp(16, 3))
    module = PatchRepairModule(model, LocalRobustness(torch.rand(3, 1, 4, 4), [0, 1, 2], 0.05))
    fitter = trainer(logger=TensorBoardLogger("."))
    fitter.fit(module)
    fitter.validate(module, verbose=False)
    events = EventAccumulator(fitter.logger.log_dir).Reload()
    assert events.Scalars("loss")[0].value > 0 and events.Scalars("loss")[-1].value == 0
    assert [events.Scalars(tag)[-1].value for tag in ("proved", "boxes", "val/rsr")] == [1, 3, 1]
    assert events.Histograms("margins")[0].histogram_value.num == 3
    assert all(events.Images(f"inputs/{name}")[0].width > 300 for name in ("clean", "attacked"))
    assert b"max_splits" in b"".join(events.PluginTagToContent("hparams").values())
    assert json.loads(Path(fitter.log_dir, "val.json").read_text())["rsr"] == {
        "base": 0,
        "repaired": 1,
    }


def test_ctrl_c_leaves_a_usable_repair_with_a_true_certificate():
    def interrupt(fitter, *_):
        if fitter.current_epoch == 6:
            raise KeyboardInterrupt

    model, limit = wiggle()
    easy = SafetyProperty([5.0], [6.0], [1], -3)
    module = PatchRepairModule(model, [easy, limit])
    with pytest.raises(SystemExit):
        trainer(callbacks=[LambdaCallback(on_after_backward=interrupt)]).fit(module)
    assert module.certificate.by == ("patch", "anchor")
    module.repaired.save("out")
    for box in (easy, limit):
        assert_safe(RepairedNetwork.load("out", model), box)


@pytest.mark.parametrize("options", [{}, {"patch_widths": [4]}, {"feature_layer": "auto"}])
def test_no_tensor_is_made_on_the_default_device(options):
    """With `meta` as the default, a tensor made without a device cannot meet the real ones."""
    from lightning_patchpro.synthesis.options import Options, Schedule
    from lightning_patchpro.synthesis.patches.refinement import solve
    from lightning_patchpro.synthesis.ranks import Ranks
    from lightning_patchpro.synthesis.task import RepairTask
    from lightning_patchpro.training.measures import Evaluation, check_settings

    layers = [
        nn.Conv2d(1, 2, 2, 2, 1),
        nn.BatchNorm2d(2),
        nn.Tanh(),
        nn.MaxPool2d(2, 1),
        nn.AvgPool2d(2, 1),
    ]
    model, images = nn.Sequential(*layers, nn.Flatten(), mlp(2, 4, 3)), torch.rand(3, 1, 4, 4)
    with torch.device("meta"):
        impossible = SafetyProperty(images[2] + 2, images[2] + 3, [[1, 0, 0], [-1, 0, 0]], [0, -1])
        task = RepairTask(
            model, [LocalRobustness(images[:2], [0, 1], 0.05), impossible], Options(**options)
        )
        repaired = solve(task.prepare(Ranks(), torch.device("cpu")), Schedule(2, 5, 5), Ranks())
        repaired.protect(images[2:])
        repaired.allocate_automatically(3)
        assert repaired.verify().proved.tolist() == [True, True, False]
        assert repaired(torch.cat([images, 1 - images])).device.type == "cpu"
        repaired.save("out")
        assert RepairedNetwork.load("out", model)(images).argmax(1)[:2].tolist() == [0, 1]
        Evaluation(repaired, check_settings(None), Ranks(), attacks=False).measure_regions()
