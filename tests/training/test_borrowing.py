import warnings

import pytest
import torch

from lightning_patchpro import PatchRepairModule, Rule, WeightRepairModule
from tests.helpers import mlp, trainer

RULE = Rule(lambda x, y: y[0] > 3, [0, 0], [1, 1])


@pytest.mark.parametrize("setting", ["val_check_interval", "limit_train_batches"])
def test_a_share_of_the_projects_epoch_does_not_stop_a_repair(setting):
    module, fitter = PatchRepairModule(mlp(2, 1), RULE), trainer(**{setting: 0.25})
    fitter.fit(module)
    assert module.certificate and getattr(fitter, setting) == 0.25


@pytest.mark.parametrize("layers", [None, "2"])
def test_more_layers_are_advised_only_if_there_are_any(layers):
    options = {"layers": layers, "max_iterations": 2, "epochs_per_iteration": 5}
    module = WeightRepairModule(mlp(2, 4, 1), RULE, torch.rand(50, 2), **options)
    with warnings.catch_warnings(record=True, action="always") as said:
        trainer().fit(module)
    (text,) = [str(one.message) for one in said if "cost much" in str(one.message)]
    assert ("more layers" in text) == bool(layers)
