import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_patchpro import LocalRobustness, PatchRepairModule, SafetyProperty
from tests.helpers import assert_robust, fit, mlp

X = [[0.25, 0.5], [0.75, 0.5], [0.5, 1.0]]


@given(st.floats(0, 2), st.sampled_from([torch.float32, torch.float64]), st.integers(0, 99))
def test_the_stored_box_holds_the_ball_in_either_arithmetic(radius, dtype, seed):
    centres = torch.randn(50, 4, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    centres[0] = -radius
    regions = LocalRobustness(centres, [0] * 50, radius, domain=None)
    for x in (centres.float(), centres.double()):
        assert (regions.lower <= x - radius).all() and (x + radius <= regions.upper).all()
    assert (regions.upper - regions.lower <= 2 * radius + 2e-6).all()


@pytest.mark.parametrize(
    ("inputs", "labels"),
    [
        (np.array(X), np.array([[0], [1], [2]], np.uint8)),
        (np.array(X[::-1])[::-1], [0.0, 1.0, 2.0]),
        ([torch.tensor(row) for row in X], list(torch.arange(3))),
        (
            torch.tensor(X, dtype=torch.float64, requires_grad=True),
            torch.arange(3, dtype=torch.int32),
        ),
    ],
)
def test_forms_that_people_pass(inputs, labels):
    regions = LocalRobustness(inputs, labels, "1/8")
    assert regions.upper.tolist() == [[0.375, 0.625], [0.875, 0.625], [0.625, 1.0]]
    assert regions.labels.tolist() == [0, 1, 2]


def test_radius_and_domain_may_be_tensors():
    assert LocalRobustness(X, [0, 1, 2], [0, 0.125, 0.25]).lower[:, 1].tolist() == [
        0.5,
        0.375,
        0.75,
    ]
    assert LocalRobustness(X, [0, 1, 2], [0, 0.25]).lower[0].tolist() == [0.25, 0.25]
    per_channel = LocalRobustness(torch.zeros(1, 3, 2, 2), [0], [1, 2, 3], ([-5, -1, 0], 2.5))
    assert per_channel.lower[0, :, 0, 0].tolist() == [-1, -1, 0]
    assert per_channel.upper[0, :, 0, 0].tolist() == [1, 2, 2.5]


def test_radius_zero_and_duplicates_are_repaired():
    regions = LocalRobustness([X[0], X[0], X[1]], [2, 2, 1], 0)
    assert torch.equal(regions.lower, regions.upper)
    module = fit(mlp(2, 8, 3), regions)
    assert module.certificate.proved.tolist() == [True] * 3
    assert_robust(module.repaired, regions)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LocalRobustness([[0, float("nan")]], [0], 0.1), r"holds nan at index \[0, 1\]"),
        (lambda: LocalRobustness(X, [0, 1, 2], float("inf")), "radius must be finite"),
        (lambda: LocalRobustness(X, [0, 1, 2], -0.1), "must not be negative"),
        (lambda: LocalRobustness(X, [0, 1, 2], "much"), "radius must be a number"),
        (lambda: LocalRobustness(X[:2], [0, 1], [0.1, 0.2]), "fits several axes"),
        (lambda: LocalRobustness([[0, 255]], [0], 0.1), "normalised or 0-255"),
        (lambda: LocalRobustness(X, [0, 1, 2], 0.1, (1, 0)), "lower end is above"),
        (lambda: LocalRobustness(X, [0, 1], 0.1), "Expected 3 labels"),
        (lambda: LocalRobustness(X, [0, 1, -1], 0.1), "whole numbers from 0"),
        (lambda: LocalRobustness(X, [0, 1, 3], 0.1), r"Label 3 is out of range"),
        (lambda: LocalRobustness([], [], 0.1), "no properties"),
        (lambda: LocalRobustness([[0.5] * 3], [0], 0.1), r"rejects a batch of shape \[2, 3\]"),
        (lambda: [], "no properties"),
        (lambda: LocalRobustness(X, [0, 1, 2], 0.25), r"Regions 0 \(label 0\) and 1 .* below 0.25"),
        (lambda: SafetyProperty([0, 1], [1, 0], [1, 0, 0], 0), r"at index \[1\], lower"),
        (lambda: SafetyProperty([0, 0], [1, 1], [1, 0], 0), "about 2 outputs, but the model has 3"),
        (lambda: SafetyProperty([0, 0], [1, 1], [1, 0, 0], [0, 0]), "b shape"),
    ],
)
def test_bad_properties_are_refused_before_training(make, message):
    with pytest.raises(ValueError, match=message):
        PatchRepairModule(mlp(2, 8, 3), make())
