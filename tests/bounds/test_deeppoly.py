import json

import pytest
import torch
from torch import nn

from lightning_patchpro import DeepPoly, LocalRobustness, read_network, zoo
from lightning_patchpro.bounds.backward import relax
from lightning_patchpro.bounds.capture import capture
from tests.helpers import mlp, probes


def boxes(count=5, inputs=4, dtype=torch.float32):
    centre = torch.randn(count, inputs, dtype=dtype)
    return centre - 0.3, centre + 0.3


@pytest.mark.parametrize("memory", [2**28, 2000])
def test_gradients_match_finite_differences(memory):
    model, ends = mlp(4, 6, 6, 2).double(), boxes(dtype=torch.float64)
    layer = DeepPoly(model, memory=memory)
    gradients = torch.autograd.grad(layer(*ends).upper.sum(), list(model.parameters()))
    for parameter, gradient in zip(model.parameters(), gradients):
        step, totals = 1e-7 * torch.randn_like(parameter), []
        for sign in (1, -2):
            parameter.data += sign * step
            totals.append(layer(*ends).upper.sum().item())
        parameter.data += step
        assert (totals[0] - totals[1]) / 2 == pytest.approx(
            (gradient * step).sum().item(), rel=1e-4
        )


def test_chunks_and_inference_mode_change_nothing():
    model, ends = mlp(4, 30, 30, 3), boxes(40)
    whole = DeepPoly(model)(*ends).upper
    with torch.inference_mode():
        torch.testing.assert_close(DeepPoly(model, memory=1)(*ends).upper, whole)


def test_a_model_in_training_mode_is_bounded_as_in_eval_mode_and_left_alone():
    model, ends = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout()), boxes()
    in_training = DeepPoly(model)(*ends).upper
    assert model[1].training and model[1].num_batches_tracked == 0
    assert torch.equal(in_training, DeepPoly(model.eval())(*ends).upper)


def test_bad_boxes_and_rows_are_refused():
    lower, upper = boxes()
    with pytest.raises(ValueError, match="lower at most upper"):
        DeepPoly(mlp(4, 3))(upper, lower)
    with pytest.raises(ValueError, match=r"C must have shape \[5, rows, 3\]"):
        DeepPoly(mlp(4, 3))(lower, upper, torch.ones(5, 1, 2))


@pytest.mark.parametrize("entry", range(6))
def test_public_networks_against_crown(data, entry):
    entry = json.loads((data / "crown_bounds.json").read_text())[entry]
    model = read_network(data / entry["network"])
    source = entry["network"].split("/")[0]
    regions = LocalRobustness(
        *zoo.load_dataset(source, data / source, train=False)[:4], entry["radius"]
    )
    mean, std = (
        torch.tensor(entry[key] or [fill]).view(-1, 1, 1) for key, fill in (("mean", 0), ("std", 1))
    )
    lower, upper, rows = (
        (regions.lower - mean) / std,
        (regions.upper - mean) / std,
        regions.conditions(10).matrix(10),
    )
    ours, theirs = DeepPoly(model)(lower, upper, rows).upper, torch.tensor(entry["upper"])
    same_relaxation = "SIGMOID" not in entry["network"] and "maxpool" not in entry["network"]
    assert (ours <= theirs + (1e-3 * theirs.abs() if same_relaxation else 0.1)).all()
    for box in range(4):
        assert (model(probes(lower[box], upper[box], 30)) @ rows[box].T <= ours[box]).all()


@pytest.mark.parametrize("rounding", [False, True])
def test_sparse_rows_give_the_bound_of_dense_ones(rounding):
    graph, lower = capture(mlp(4, 16, 70), torch.rand(8, 4)), torch.rand(3, 4)
    index, weight = torch.rand(3, 9, 70).argsort(2)[..., :2], torch.randn(3, 9, 2)
    relaxed = relax(graph, lower, lower + 0.3, rounding=rounding)
    sparse = relaxed.bound_sparse(index, weight)
    dense = relaxed.bound(torch.zeros(3, 9, 70).scatter(2, index, weight))
    torch.testing.assert_close(sparse.coefficients, dense.coefficients)
    torch.testing.assert_close(sparse.offset, dense.offset, atol=1e-4, rtol=0)
    points = lower + 0.3 * torch.rand(50, 3, 4)
    values = graph(points.flatten(0, 1)).view(50, 3, 70).take_along_dim(index.reshape(1, 3, 18), 2)
    line = (sparse.coefficients * (points - lower - 0.15)[:, :, None]).sum(3) + sparse.offset
    assert ((values.view(50, 3, 9, 2) * weight).sum(3) <= line + 1e-5 * (not rounding)).all()
