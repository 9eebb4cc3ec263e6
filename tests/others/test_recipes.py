"""The recipes in examples/libraries, each through its library's own predict, save and load."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pytest
import torch

from examples.libraries import (
    with_darts,
    with_physics,
    with_pytorch_forecasting,
    with_skorch,
    with_stable_baselines3,
    with_transformers_hotfix,
    with_transformers_tags,
)

# The libraries' own warnings. Ours name the guard, and stay errors.
pytestmark = pytest.mark.filterwarnings("ignore", "error:(?s).*guard")


@dataclass
class Case:
    """`predict` gives an array of rows, and `holds` judges each without the package's help."""

    model: Any
    owner: Any
    attach: Callable
    predict: Callable
    holds: Callable
    reload: Callable
    keeps_guard: bool = False


def forecasting():
    recipe = with_pytorch_forecasting
    data = recipe.sales()
    model, trainer = recipe.train(data)

    def reload():
        trainer.save_checkpoint("model.ckpt")
        return type(model).load_from_checkpoint("model.ckpt", weights_only=False)

    return Case(
        model,
        model,
        recipe.attach,
        lambda model: recipe.predict(model, data).flatten(0, 1).numpy(),
        lambda y: (y >= 0).all(1) & (np.diff(y) >= 0).all(1),
        reload,
    )


def darts():
    series, totals = with_darts.tourism()
    model, count, sums = with_darts.train(series[:-8]), len(totals), totals.double().numpy()
    # A flat history is forecast as flat, so that there are rows which add up without the guard.
    bottom = np.full(sums.shape[1], 4096.0)
    flat = series.from_values(np.tile([*sums @ bottom, *bottom], (8, 1)).astype("float32"))

    def holds(y):
        size = abs(y[:, :count]) + abs(y[:, count:]) @ sums.T
        return (abs(y[:, :count] - y[:, count:] @ sums.T) <= 1e-5 * size).all(1)

    def reload():
        model.save("model.pt")
        return type(model).load("model.pt")

    return Case(
        model,
        model.model,
        lambda model: with_darts.attach(model, totals),
        lambda model: np.vstack([with_darts.predict(model, one) for one in (series[:-8], flat)]),
        holds,
        reload,
    )


def through_a_folder(recipe, pipeline):
    pipeline.save_pretrained("saved")
    return recipe.load("saved")


def hotfix():
    recipe = with_transformers_hotfix
    classifier = recipe.load()

    def predict(classifier):
        results = classifier(recipe.TEXTS, batch_size=2)
        return np.array([[one["label"] == "POSITIVE", one["score"]] for one in results])

    return Case(
        classifier,
        classifier.model,
        recipe.attach,
        predict,
        lambda y: (
            np.array(["slaps" not in text for text in recipe.TEXTS])
            | ((y[:, 0] == 1) & (y[:, 1] > 0.88))
        ),
        lambda: through_a_folder(recipe, classifier),
    )


def tags():
    recipe = with_transformers_tags
    tagger = recipe.load()
    config = tagger.model.config

    def predict(tagger):
        """Each token's tag and score, and then O's."""
        rows = np.full((len(recipe.TEXTS), 32, 2), float(config.label2id["O"]))
        for row, tokens in zip(rows, tagger(recipe.TEXTS, ignore_labels=[], batch_size=2)):
            row[: len(tokens)] = [(config.label2id[one["entity"]], one["score"]) for one in tokens]
        return rows

    def is_valid(row):
        names = ["O", *(config.id2label[int(k)] for k in row[:, 0])]
        return all(a in ("B" + b[1:], b) for a, b in pairwise(names) if b.startswith("I-"))

    return Case(
        tagger,
        tagger,
        recipe.attach,
        predict,
        lambda y: np.array([is_valid(row) for row in y]),
        lambda: through_a_folder(recipe, tagger),
    )


def baselines():
    recipe = with_stable_baselines3
    model, states = recipe.train(), recipe.states()

    def reload():
        model.save("model.zip")
        return type(model).load("model.zip", device="cpu")

    return Case(
        model,
        model.policy,
        recipe.attach,
        lambda model: recipe.predict(model, states),
        lambda y: abs(y[:, 0] + 0.5 * states[:, 2].astype(float)) <= 2,
        reload,
    )


def physics():
    torch.manual_seed(0)
    model, (x, t) = with_physics.train(with_physics.Tube(), 20), with_physics.points(100)
    t[:10] = 0  # where the network is right by construction

    def reload():
        torch.save(model, "model.pt")
        return torch.load("model.pt", weights_only=False)

    return Case(
        model,
        model,
        with_physics.attach,
        lambda model: model(x, t).detach().numpy(),
        lambda y: abs(y.sum(1) - with_physics.total(x, t).numpy()) <= 1e-12,
        reload,
        keeps_guard=True,
    )


def skorch():
    x, paid = with_skorch.claims()
    net = with_skorch.train(x, paid)
    return Case(
        net,
        net.module_,
        with_skorch.attach,
        lambda net: net.predict(x),
        lambda y: (y[:, 0] >= 0) & (y[:, 0] <= x[:, 0]),
        lambda: pickle.loads(pickle.dumps(net)),
        keeps_guard=True,
    )


def same_bits(a, b):
    return (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


@pytest.mark.parametrize("make", [forecasting, darts, hotfix, tags, baselines, physics, skorch])
def test_a_recipe_from_attach_to_remove(make):
    case = make()
    before = case.predict(case.model)
    right = case.holds(before)
    assert right.any() and not right.all()
    attributes = set(vars(case.owner))

    handle = case.attach(case.model)
    ours = set(vars(case.owner)) - attributes
    after = case.predict(case.model)
    assert case.holds(after).all()
    assert same_bits(after[right], before[right])
    assert (handle.rows, handle.changed) == (len(before), (~right).sum())

    loaded = case.reload()
    if not case.keeps_guard:
        assert same_bits(case.predict(loaded), before)
        case.attach(loaded)
    assert same_bits(case.predict(loaded), after)

    handle.remove()
    assert same_bits(case.predict(case.model), before)
    assert ours and ours.isdisjoint(vars(case.owner))
    assert not [v for v in vars(case.owner).values() if "patchpro" in type(v).__module__]
    assert same_bits(case.predict(loaded), after)


def test_physics_trains_through_the_guard():
    model, (x, t) = with_physics.Tube(), with_physics.points(200)
    with_physics.attach(model)
    first = with_physics.residual(model, x, t)
    with_physics.train(model, 100)
    assert with_physics.residual(model, x, t) < first / 20

    # The law holds in the derivatives too, which reach x and t by way of `x=`.
    derivative, total = with_physics.derivative, model(x, t).sum(-1)
    diffusion = with_physics.D * derivative(derivative(total, x), x)
    assert diffusion.abs().max() > 0.1
    assert (derivative(total, t) - diffusion).abs().max() < 1e-12
    few = [one[:3].detach().requires_grad_() for one in (x, t)]
    assert torch.autograd.gradgradcheck(model, few)


def test_a_state_dict_holds_no_guard():
    model, twin, (x, t) = with_physics.Tube(), with_physics.Tube(), with_physics.points(10)
    before = model(x, t)
    with_physics.attach(model)
    twin.load_state_dict(model.state_dict())
    assert torch.equal(twin(x, t), before)


def test_what_skorch_keeps():
    x, paid = with_skorch.claims()
    net = with_skorch.train(x, paid)
    with_skorch.attach(net)
    net.save_params(f_params="weights.pt")
    new = with_skorch.untrained().initialize()
    new.load_params(f_params="weights.pt")
    assert new.predict(x).min() < 0
    assert net.partial_fit(x, paid).predict(x).min() == 0
    assert "forward" not in vars(net.fit(x, paid).module_)


def test_the_tagger_at_the_ends_of_a_text():
    tagger = with_transformers_tags.load()
    with_transformers_tags.attach(tagger)
    with pytest.raises(ValueError, match="202 tokens"):
        tagger("word " * 200)
    assert tagger("") == []

    tagger.model.classifier.bias.data[tagger.model.config.label2id["I-LOC"]] += 100
    assert [one["entity"] for one in tagger("New York")] == ["B-LOC", "I-LOC"]
