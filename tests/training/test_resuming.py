"""Checkpoints, and adding regions to an earlier repair."""

import pytest
import torch

from lightning_patchpro import PatchRepairModule, RepairedNetwork, SafetyProperty
from tests.helpers import assert_robust, assert_safe, fit, linear, mlp, robustness, trainer, wiggle


def checkpoint(model, properties, epochs, **options):
    fitter = trainer(max_epochs=epochs, enable_checkpointing=True)
    fitter.fit(PatchRepairModule(model, properties, **options))
    return fitter.checkpoint_callback.best_model_path


@pytest.mark.parametrize("options", [{}, {"feature_layer": "1"}, {"patch_widths": [4]}])
def test_a_resumed_fit_ends_where_an_unbroken_one_does(options):
    whole = fit(*wiggle(), epochs_per_iteration=3, **options)
    path = checkpoint(*wiggle(), 4, epochs_per_iteration=3, **options)
    assert whole.trainer.current_epoch > 4
    module = PatchRepairModule(*wiggle(), epochs_per_iteration=3, **options)
    trainer().fit(module, ckpt_path=path, weights_only=True)
    assert module.trainer.current_epoch == whole.trainer.current_epoch
    assert module.certificate.to_dict() == whole.certificate.to_dict()


def test_load_from_checkpoint_needs_only_the_model():
    model, limit = wiggle()
    path = checkpoint(model, limit, 99, dose="full")
    module = PatchRepairModule.load_from_checkpoint(path, model=model, weights_only=True)
    assert module.certificate.proved.all() and module.repaired.dose == "full"
    assert_safe(module.repaired, limit)


@pytest.mark.parametrize(
    ("model", "regions", "options", "message"),
    [
        (mlp(8, 3, seed=1), robustness(), {}, "another base"),
        (mlp(8, 3), robustness(seed=1), {}, "other properties"),
        (mlp(8, 3), robustness(), {"patch_widths": [3]}, "other settings"),
    ],
)
def test_a_checkpoint_for_something_else_is_refused(model, regions, options, message):
    path = checkpoint(mlp(8, 3), robustness(), 1)
    with pytest.raises(ValueError, match=f"checkpoint was made (for|with) {message}"):
        trainer().fit(PatchRepairModule(model, regions, **options), ckpt_path=path)


def test_a_checkpoint_of_another_optimiser_is_refused_with_a_way_out():
    model, limit = wiggle()
    path = checkpoint(model, limit, 2, optimizer=torch.optim.Adam)
    with pytest.raises(ValueError, match="optimiser Adam, and this fit has PolyakDescent"):
        trainer().fit(PatchRepairModule(model, limit), ckpt_path=path)
    module = PatchRepairModule.load_from_checkpoint(path, model=model, weights_only=True)
    trainer().fit(module)
    assert module.certificate.proved.all()


@pytest.mark.parametrize("options", [{}, {"feature_layer": "auto"}, {"patch_widths": [4]}])
def test_growing_trains_only_what_is_new(options):
    model, old, new = mlp(8, 16, 3), robustness(), robustness(3, seed=1)
    first = fit(model, old, **options).repaired
    first.protect(torch.zeros(1, 8))
    first.save("out")
    grown = fit(
        model, new, start_from="out", optimizer=lambda p: torch.optim.AdamW(p, 0.1)
    ).repaired
    assert grown.certificate.proved.tolist() == [True] * 9 and len(grown.allocated) == 1
    assert torch.equal(grown(old.upper), first(old.upper))
    grown.save("out")
    assert_robust(RepairedNetwork.load("out", model), new)


def test_an_old_patch_answers_for_a_new_property_that_overlaps_it():
    model, old = linear([[1]]), SafetyProperty([0.0], [2.0], [1], 0)
    new = SafetyProperty([1.0], [3.0], [1], -50)
    grown = fit(model, new, start_from=fit(model, old).repaired).repaired
    assert grown.certificate.proved.all()
    assert_safe(grown, old), assert_safe(grown, new)


def test_an_old_proof_survives_a_new_property_that_contradicts_it():
    model, old = linear([[1]]), SafetyProperty([0.0], [2.0], [1], 0)
    new = SafetyProperty([1.0], [3.0], [-3], -50)
    grown = fit(model, new, start_from=fit(model, old).repaired, max_iterations=2).repaired
    assert grown.certificate.status == ("proved", "unproved")
    assert_safe(grown, old)


def test_an_unproved_old_patch_trains_on_where_a_new_property_needs_it():
    model, limit = wiggle()
    inner = SafetyProperty([0.0], [1.0], [[1], [-1]], [5.6, -4.4])
    unfinished = fit(model, limit, max_iterations=1).repaired
    assert fit(model, inner, start_from=unfinished).certificate.by == ("patch", "patch")


def test_an_unfinished_repair_trains_on_without_new_properties():
    model, limit = wiggle()
    unfinished = fit(model, limit, max_iterations=1).repaired
    assert fit(model, None, start_from=unfinished).certificate.by == ("patch",)
    assert unfinished.certificate.by == ("anchor",)
