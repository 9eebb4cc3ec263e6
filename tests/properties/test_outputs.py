"""Classifiers of every shape, and models with several outputs."""

from collections import namedtuple

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_patchpro import AdversarialRegions, LocalRobustness, RepairedNetwork, Rule, check
from tests.helpers import Apply, fit, linear, mlp, probes, quickly, robustness, trainer


def around(regions, k):
    return probes(regions.lower[k], regions.upper[k], 30)


@pytest.mark.parametrize(
    ("last", "threshold"), [(nn.Identity(), 0), (nn.Sigmoid(), 0.5), (nn.Flatten(0), 0)]
)
def test_one_output(last, threshold):
    model, inputs = nn.Sequential(linear([[4, -4]]), last), torch.rand(200, 2)
    labels = (inputs[:, 0] > inputs[:, 1]).long()
    loader = DataLoader(TensorDataset(inputs, labels), 100)
    module = fit(model, AdversarialRegions(loader, 0.03, 4))
    regions = module.repaired.record().repair.regions
    assert module.certificate.by == ("patch",) * 4
    for k, label in enumerate(regions.label):
        served = module.repaired(around(regions, k))
        assert ((served > threshold) if label else (served < threshold)).all()
    (results,) = trainer().test(module, loader, verbose=False)
    assert (results["test/base_accuracy"], results["test/base_dsr"], results["test/dsr"]) == (
        1,
        0,
        1,
    )


@pytest.mark.parametrize("last", [nn.Identity(), nn.Softmax(1)])
def test_a_label_per_pixel(last):
    model, images = nn.Sequential(nn.Conv2d(1, 3, 1), last), torch.rand(2, 1, 4, 5)
    labels = torch.randint(3, (2, 4, 5))
    regions = LocalRobustness(images, labels, 0.05)
    repaired = quickly(model, regions)
    for k in range(2):
        assert (repaired(around(regions, k)).argmax(1) == labels[k]).all()
    right = (model(images).argmax(1) == labels)[:, None].expand(-1, 3, -1, -1)
    assert torch.equal(repaired(images)[right], model(images)[right])
    with pytest.raises(ValueError, match=r"need shape \[4, 5\] for a class per position"):
        quickly(model, LocalRobustness(images, [0, 1], 0.05))
    with pytest.raises(ValueError, match="one class index per input"):
        fit(model, AdversarialRegions((images, labels), 0.1))


def test_several_labels_per_input():
    regions = LocalRobustness(torch.rand(2, 8), [[1, 0, 1], [0, 0, 1]], 0.05, margin=0.2)
    repaired = quickly(nn.Sequential(mlp(8, 3), nn.Sigmoid()), regions)
    for k in range(2):
        assert ((repaired(around(regions, k)) - regions.labels[k]).abs() < 0.3).all()


def test_a_margin_survives_half_precision():
    centres = torch.rand(50, 8)
    repaired = quickly(
        linear([[0] * 8] * 3, [5.0, 5.0, 3.0]), LocalRobustness(centres, [2] * 50, 0.01, margin=0.1)
    )
    assert (repaired(centres).half().argmax(1) == 2).all()


def test_a_final_softmax_stays():
    model, regions = nn.Sequential(mlp(8, 16, 3), nn.Softmax(1)), robustness()
    limit = Rule(lambda x, y: (y[0] < 0.05) & (y[1] > 0.7), [2] * 8, [3] * 8)
    repaired = quickly(model, [regions, limit, Rule(lambda x, y: y[:2] > 0.6, [4] * 8, [5] * 8)])
    assert (
        repaired.certificate.by == ("anchor",) * 7 + ("",)
        and "probabilities" in repaired.certificate.reason[7]
    )
    points = torch.cat([regions.inputs, around(limit, 0)])
    with pytest.warns(UserWarning, match="1 of its 8 properties are unproved"):
        repaired.export_onnx("a.onnx")
    (exported,) = onnxruntime.InferenceSession("a.onnx").run(None, {"input": points.numpy()})
    for served in (repaired(points), torch.from_numpy(exported)):
        assert (served >= 0).all() and torch.allclose(
            served.sum(1), torch.ones(len(points)), atol=1e-5
        )
        assert torch.equal(served[:6].argmax(1), regions.labels)
        assert (
            (served[6:, 0] < 0.05).all()
            and (served[6:, 1] > 0.7).all()
            and (served[6:, 1] < 0.701).all()
        )


def test_token_ids():
    model, ids = (
        nn.Sequential(nn.Embedding(50, 4), nn.Flatten(), mlp(12, 3)),
        torch.tensor([[7, 49, 2], [3, 3, 0]]),
    )
    wrong = (model(ids).argmax(1) + 1) % 3
    any_last = Rule(lambda x, y: y.argmax() == 0, [1, 1, 0], [1, 1, 49])
    quickly(model, [LocalRobustness(ids, wrong, 0), any_last]).save("out")
    repaired, others = (
        RepairedNetwork.load("out", model),
        torch.tensor([[1, 1, k] for k in range(50)]),
    )
    assert torch.equal(repaired(ids).argmax(1), wrong) and not repaired(others).argmax(1).any()
    assert torch.equal(
        repaired(others + torch.tensor([1, 0, 0])), model(others + torch.tensor([1, 0, 0]))
    )
    found = check(model, Rule(lambda x, y: y[0] > 99, [1, 1, 0], [1, 1, 49])).counterexamples[0]
    assert torch.equal(found, found.round())
    with pytest.raises(ValueError, match="takes whole numbers"):
        fit(model, AdversarialRegions((ids, wrong), 1, domain=None))


Pair = namedtuple("Pair", "action value")


@pytest.mark.parametrize(
    ("pack", "output", "other"),
    [
        (lambda *p: p, 0, 1),
        (Pair, "action", 1),
        (lambda a, v: {"value": v, "action": a}, "action", "value"),
    ],
)
def test_output_picks_one_tensor_and_the_rest_stays(pack, output, other):
    model = Apply(lambda x, actor, critic: pack(actor(x), critic(x)), mlp(2, 8, 2), mlp(2, 1))
    rule, points = Rule(lambda x, y: y[1] > 3, [0, 0], [1, 1]), torch.rand(9, 2)
    with pytest.raises(ValueError, match="Pick the tensor to repair with output="):
        quickly(model, rule)
    quickly(model, rule, output=output).save("out")
    repaired = RepairedNetwork.load("out", model)
    served, plain = repaired(points), model(points)
    assert repaired.verify().by == ("patch",) and type(served) is type(plain)
    assert torch.equal(served[other], plain[other])
    assert (served["action" if isinstance(served, dict) else 0][:, 1] > 3).all()
    assert repaired(points[0])[other].shape == (1,) and repaired(points[:0])[other].shape == (0, 1)
    if output == 0:
        repaired.export_onnx("a.onnx")
        exported = onnxruntime.InferenceSession("a.onnx").run(None, {"input": points.numpy()})
        for ours, theirs in zip(served, exported, strict=True):
            np.testing.assert_allclose(ours.detach(), theirs, atol=1e-5)


@pytest.mark.parametrize(
    "last",
    [
        lambda z: z.sigmoid().clamp(1e-6, 1 - 1e-6),
        lambda z: torch.cat([z[:, :1].sigmoid(), z[:, 1:].sigmoid()], 1),
    ],
)
def test_sigmoids_are_seen_however_they_are_arranged(last):
    model = nn.Sequential(linear([[1], [-1]], [-2.0, 2.0]), Apply(last))
    served = quickly(model, LocalRobustness([[0.1]], [[1, 0]], 0.1))(torch.tensor([[0.1]]))[0]
    assert served.tolist() == pytest.approx([0.5, 0.5], abs=1e-4) and served[0] > 0.5 > served[1]


def test_yes_and_no_are_refused_where_the_threshold_is_not_clear():
    with pytest.raises(ValueError, match="logits or probabilities.*with a Rule"):
        quickly(Apply(lambda z: 1 / (1 + (2 - z).exp())), LocalRobustness([[0.1]], [1], 0.1))


def test_saved_limits_on_logits_are_not_put_on_probabilities():
    logit = linear([[1]], [-2.0])
    quickly(logit, LocalRobustness([[0.1]], [1], 0.1)).save("one")
    with pytest.raises(ValueError, match="limits on scores, and this model gives probabilities"):
        quickly(nn.Sequential(logit, nn.Sigmoid()), "one")
    quickly(mlp(8, 3), robustness()).save("three")
    assert quickly(nn.Sequential(mlp(8, 3), nn.Softmax(1)), "three").certificate.proved.all()
