import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

from lightning_patchpro import LocalRobustness, RepairedNetwork, Rule
from lightning_patchpro.formats.onnx.runner import run_onnx
from lightning_patchpro.properties.balls import BallIndex, reach
from tests.helpers import fit, linear, mlp, quickly, trainer


@given(
    st.sampled_from([1, 5, 300]),
    st.sampled_from([1, 3, 500]),
    st.sampled_from([1e-9, 1, 1e9]),
    st.sampled_from([0, 100]),
    st.integers(0, 99),
)
def test_the_index_finds_every_point_of_a_ball_and_none_far_from_it(
    count, inputs, scale, offset, seed
):
    torch.manual_seed(seed)
    centre, radius = (
        scale * (offset + torch.randn(count, inputs)),
        scale * torch.rand(count) * inputs**0.5,
    )
    directions = torch.cat([torch.randn(count, inputs), centre - centre.roll(1, 0) + 1e-3 * scale])
    points = centre.repeat(2, 1) + radius.repeat(2)[:, None] * directions / directions.norm(
        dim=1, keepdim=True
    )
    everywhere = torch.full_like(centre, 1e30)
    found = torch.zeros(len(points), count, dtype=torch.bool)
    index = BallIndex(centre, radius, -everywhere, everywhere)
    found = index.candidates(
        points, lambda *pair: found.index_put(pair, index.holds(points, *pair)), found
    )
    distance = torch.cdist(
        points.double(), centre.double(), compute_mode="donot_use_mm_for_euclid_dist"
    )
    assert found[distance <= radius].all() and not found[distance > reach(radius, inputs)].any()


def test_balls_that_do_not_meet_may_differ_where_their_boxes_overlap():
    model, regions = (
        linear([[0, 0]] * 3, [0.0, 0, 1]),
        LocalRobustness([[0, 0], [1, 1]], [0, 1], 0.7, None, norm=2),
    )
    module = fit(model, [regions, Rule(lambda x, y: y.max() < 0.4, [0.8, 0.8], [2, 2])])
    module.repaired.save("out")
    module.repaired.export_onnx("a.onnx")
    loaded, points = RepairedNetwork.load("out", model), 3 * torch.rand(3000, 2) - 1
    assert loaded.verify().proved.all()
    near, in_box = torch.cdist(points, regions.inputs) <= 0.7, (points >= 0.8).all(1)
    expected = torch.where(near.any(1), near.long().argmax(1), 2)
    for outputs in (loaded(points), run_onnx("a.onnx", points, batched=True)):
        assert torch.equal(outputs.argmax(1)[~in_box | near[:, 1]], expected[~in_box | near[:, 1]])
        assert (outputs[in_box] < 0.4).all()
    (results,) = trainer().test(module, verbose=False)
    assert (results["test/base_dsr"], results["test/dsr"], results["test/rsr"]) == (0, 1, 1)
    with pytest.raises(ValueError, match="Use a radius below 0.707"):
        quickly(model, LocalRobustness([[0, 0], [1, 1]], [0, 1], 0.71, None, norm=2))


@pytest.mark.parametrize(("norm", "expected"), [(2, [2.5, 0.5]), (math.inf, [2, 0.5])])
def test_the_automatic_radius(norm, expected):
    others = torch.tensor([[9, 9]] * 600 + [[0.0, 0.1], [3, 5]]), torch.tensor([2] * 600 + [0, 0])
    for reference in (others, DataLoader(TensorDataset(*others), 200)):
        regions = LocalRobustness(
            [[0, 0], [3, 4]], [0, 1], "auto", None, norm=norm, reference=reference
        )
        assert regions.radius.flatten().tolist() == pytest.approx(expected, rel=2e-3)
    assert quickly(mlp(2, 3), regions).certificate.proved.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": "auto"}, "needs one label per input, and reference"),
        ({"radius": "auto", "reference": ([[0, 0]], [1])}, "also occurs with another label"),
        ({"radius": "auto", "reference": ([[1, 0]], [0])}, "other labels"),
        ({"radius": "auto", "reference": ([[1, 0, 0]], [1])}, "must have 2 values"),
        ({"radius": [0.1, 0.2], "norm": 2}, "one number, or one per row"),
        ({"radius": 0.1, "norm": 1}, "norm must be 2"),
        ({"radius": 0.1, "margin": -1}, "must not be negative"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        LocalRobustness([[0, 0]], [0], **options)
