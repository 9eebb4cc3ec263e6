"""A guard on the user's own object."""

import copy
import dataclasses
import functools
import inspect
import io
import pickle
from collections import namedtuple

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import nn
from torch.utils.data import DataLoader

from lightning_patchpro import Guard, PatchRepairModule, RepairAfterFit, Rule
from lightning_patchpro.metrics import ChangedShare
from tests.helpers import Apply, assert_robust, mlp, quickly, robustness, trainer

X = torch.randn(20, 2, generator=torch.Generator().manual_seed(0))


def floor(limit=0):
    return Guard(Rule(lambda x, y: y >= limit), 2)


def price(batch, horizon=1):
    return batch["price"]


class Forecaster(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Identity()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, batch, horizon: int = 1):
        """Repeats the last value."""
        return {
            "prediction": self.gain * batch["last"][:, None].expand(-1, horizon, -1),
            "state": 7,
        }

    def predict_step(self, batch, batch_idx=0):
        return self.forward({"last": batch})["prediction"]


def test_the_object_is_as_it_was_but_for_the_rule():
    model, batch = Forecaster(), {"last": X, "price": X[:, 0].abs()}
    before, held = model(batch, 3), dict(vars(model))
    signature, keys = inspect.signature(model.forward), list(model.state_dict())
    guard = Guard(Rule(lambda x, y: y <= x), 2, ())
    with guard.attach(model, output="prediction", x=price) as handle:
        assert "never called" in repr(handle)
        after = model.forward(batch, horizon=3)
        assert after["prediction"].equal(before["prediction"].minimum(X[:, :1, None].abs()))
        assert (
            after["state"] == 7 and type(model) is Forecaster and list(model.state_dict()) == keys
        )
        assert (
            inspect.signature(model.forward) == signature
            and model.forward.__doc__ == "Repeats the last value."
        )
        assert (handle.rows, handle.changed) == (60, 3 * (X[:, 1] > X[:, 0].abs()).sum())
        assert f"changed {handle.changed} of 60 rows" in repr(handle)
        assert ChangedShare()(handle.latest) == handle.changed / 60
    assert vars(model) == held and model(batch, 3)["prediction"].equal(before["prediction"])
    assert "removed" in repr(handle)


def test_lightning_sees_its_hook():
    model = Forecaster()
    floor().attach(model, "predict_step")
    assert is_overridden("predict_step", model)
    assert torch.cat(trainer().predict(model, DataLoader(X, 8)))[:, 0].equal(X.relu())


@dataclasses.dataclass(frozen=True)
class Frozen:
    scores: torch.Tensor


@pytest.mark.parametrize(
    ("pack", "output", "read"),
    [
        (lambda y: (7, y), -1, lambda r: r[1]),
        (namedtuple("One", "scores"), "scores", lambda r: r.scores),
        (Frozen, "scores", lambda r: r.scores),
        (lambda y: {"logits": y}, None, lambda r: r["logits"]),
    ],
)
def test_the_result_keeps_its_type(pack, output, read):
    model = Apply(pack)
    floor().attach(model, output=output)
    assert type(model(X)) is type(pack(X)) and read(model(X)).equal(X.relu())


def through_torch(model):
    torch.save(model, buffer := io.BytesIO())
    return pickle.loads(pickle.dumps(model)) if buffer.tell() else None


@pytest.mark.parametrize("twin_of", [copy.deepcopy, through_torch])
def test_a_copy_guards_itself(twin_of):
    model = nn.Linear(2, 2)
    handle = floor().attach(model)
    twin = twin_of(model)
    twin.bias.data += 1
    assert twin(X).equal(nn.Linear.forward(twin, X).relu()) and handle.rows == 0
    handle.remove()
    assert twin(X).min() == 0 > model(X).min()


def test_a_lambda_copies_and_says_why_it_does_not_pickle():
    model = nn.Identity()
    Guard(Rule(lambda x, y: y <= x), 2, 2).attach(model, x=lambda x: -x)
    assert copy.deepcopy(model)(X).equal(-X.abs())
    with pytest.raises(pickle.PicklingError, match="x= of its guard.*def at the top of a module"):
        pickle.dumps(model)


@pytest.mark.parametrize("first", [0, 1])
def test_guards_stack_and_come_off_in_any_order(first):
    model = nn.Identity()
    handles = [floor().attach(model), Guard(Rule(lambda x, y: y <= 1), 2).attach(model)]
    assert model(X).equal(X.clamp(0, 1))
    handles.pop(first).remove()
    assert model(X).equal(X.relu() if first else X.clamp(max=1))
    handles[0].remove()
    assert "forward" not in vars(model)


def test_mixed_precision_training_and_wrong_units():
    model = nn.Linear(2, 2)
    handle = floor(100).attach(model)
    with torch.autocast("cpu"):
        served = model(X)
    assert served.dtype == torch.float32 and served.requires_grad and (served == 100).all()
    assert "same units" in repr(handle)


def test_a_guard_that_is_lost_says_so():
    model = nn.Identity()
    handle = floor().attach(model)
    inner = model.forward
    model.forward = functools.wraps(inner)(lambda x: inner(x))
    assert model(X).min() == 0 and handle.rows == 20
    model.forward = abs
    with pytest.warns(UserWarning, match="overwritten"):
        assert handle.rows == 20

    class Forgetful(nn.Identity):
        def __getstate__(self):
            return {k: v for k, v in vars(self).items() if not callable(v)}

    with pytest.warns(UserWarning, match="A copy or a pickle"):
        floor().attach(Forgetful())


class Redirected:
    predict = property(lambda self: abs)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("make", "method", "said"),
    [
        (Forecaster, "predict", "no method 'predict'. It has forward, predict_step"),
        (Forecaster, "__call__", "would bypass"),
        (Forecaster, "net", "is a submodule"),
        (Redirected, "predict", "would be bypassed"),
        (lambda: torch.jit.script(nn.Identity()), "forward", "would bypass"),
    ],
)
def test_a_failed_attach_leaves_the_model(make, method, said):
    model = make()
    held = set(vars(model))
    with pytest.raises((ValueError, TypeError), match=said):
        floor().attach(model, method)
    assert set(vars(model)) == held


def test_an_output_that_does_not_exist_lists_those_that_do():
    model = Forecaster()
    floor().attach(model, output="forecast")
    with pytest.raises(ValueError, match="output='prediction'"):
        model({"last": X})


@pytest.mark.parametrize("options", [{}, {"dose": "full", "feature_layer": "auto"}])
def test_a_repair_on_the_users_own_model(options):
    model, regions = mlp(8, 16, 3), robustness()
    repaired = quickly(model, regions, **options)
    with repaired.attach(model) as handle:
        assert model(regions.inputs).equal(repaired(regions.inputs)) and handle.changed
        assert_robust(pickle.loads(pickle.dumps(model)), regions)
        model[2].bias.data[0] += 50  # the last check does not care
        assert_robust(model, regions)
    with pytest.raises(ValueError, match="other weights"):
        repaired.attach(model)


class Regressor(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 2))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return self(batch).square().mean()

    def test_step(self, batch):
        self.log("least", self(batch).min(), reduce_fx="min", sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_after_a_fit_the_trainer_serves_the_repair():
    repair, model = RepairAfterFit(Rule(lambda x, y: y >= 3), attach=True), Regressor()
    fitter, loader = trainer(max_epochs=1, callbacks=[repair]), DataLoader(X, 10)
    fitter.fit(model, loader)
    assert fitter.test(model, loader, verbose=False)[0]["least"] >= 3
    assert torch.cat(fitter.predict(model, loader)).min() >= 3 and repair.handle.rows == 40
    model.predict_step = lambda batch, *_: model.net(batch)
    with pytest.warns(UserWarning, match="never calls the module's forward"):
        fitter.predict(model, loader)
    trainer(max_epochs=1, callbacks=[repair]).fit(model, loader)
    assert repair.handle.rows == 0 and len(model.forward.handles) == 1


@pytest.mark.parametrize("model", [nn.Bilinear(2, 2, 2), nn.Linear(2, 2).double()])
def test_a_refused_model_is_pointed_to_a_guard(model):
    with pytest.raises(ValueError, match=r"Guard\(rules, output_shape, input_shape\).attach"):
        PatchRepairModule(model, Rule(lambda x, y: y >= 0, 0, [1, 1]))
