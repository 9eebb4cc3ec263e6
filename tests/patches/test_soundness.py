"""Certificates against attacks on the deployed float32 forward pass."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_patchpro import LocalRobustness, SafetyProperty
from tests.helpers import (
    Apply,
    assert_robust,
    assert_safe,
    box_property,
    clause_violation,
    fit,
    linear,
    mlp,
    patch_only,
    probes,
    robustness,
    wiggle,
)


def both_doses(module):
    for module.repaired.dose in ("minimal", "full"):
        yield module.repaired


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize(
    "options", [{}, {"patch_widths": [8, 8]}, {"patch_inputs": 2}, {"feature_layer": "auto"}]
)
def test_any_scale_of_logits_needs_no_tuning(scale, options):
    model, regions = mlp(8, 16, 16, 3), robustness()
    for parameter in model[-1].parameters():
        parameter.data *= scale
    module = patch_only(model, regions, **options)
    assert module.certificate.proved.all() and module.trainer.current_epoch < 15
    for network in both_doses(module):
        assert_robust(network, regions)
        assert network(regions.inputs).abs().max() < 100 * scale


@pytest.mark.parametrize(
    "model",
    [
        linear([[0, 0], [0, 0]]),
        linear([[1, 2], [1, 2]], [1e6, 1e6]),
        nn.Sequential(
            linear([[0.8, 1.1], [1.4, 1.2]]), nn.ReLU(), linear([[-0.8, 0.4], [1.1, -1.1]])
        ),
    ],
)
def test_ties_are_broken(model):
    regions = LocalRobustness([[-0.7, 1.0]], [1], 0.5, domain=None)
    assert model(regions.lower).argmax() == 0
    module = patch_only(model, regions)
    assert module.certificate.proved.all()
    for network in both_doses(module):
        assert_robust(network, regions)


def test_patches_are_not_summed_where_regions_overlap():
    limits = [SafetyProperty([low], [low + 2], [[1], [-1]], [1.0, 1.0]) for low in (0.0, 1.0)]
    module = patch_only(linear([[-10]]), limits)
    assert module.certificate.proved.all()
    for network in both_doses(module):
        assert (network(torch.linspace(0, 3, 301)[:, None]).abs() < 1).all()


def test_the_first_patch_answers_for_later_properties():
    high = SafetyProperty([0, 0], [1, 1], [-1, 0], -5)
    low = SafetyProperty([0.5, 0.5], [2, 2], [0, 1], -7)
    label = LocalRobustness([[0.9, 0.9], [1.0, 1.0]], [0, 0], 0.3, domain=None)
    module = patch_only(mlp(2, 8, 2), [high, [low, label]])
    assert module.certificate.proved.tolist() == [True] * 4
    for network in both_doses(module):
        assert_safe(network, high), assert_safe(network, low), assert_robust(network, label)


def test_a_property_served_by_an_unproved_patch_is_unproved():
    model = Apply(lambda x: x.relu() * 10)
    wide, inner = (SafetyProperty([-1.0], [end], [[1], [-1]], [0.1, 0.1]) for end in (1.0, -0.5))
    assert patch_only(model, [inner], max_iterations=2).certificate.proved.all()
    assert patch_only(model, [wide, inner], max_iterations=2).certificate.proved.tolist() == [
        False,
        False,
    ]


def test_properties_that_contradict_each_other_on_a_face_are_not_both_proved():
    touching = [SafetyProperty([0.0], [1.0], [1], 0), SafetyProperty([1.0], [2.0], [-1], 0)]
    assert not fit(linear([[1]]), touching, max_iterations=3).certificate.proved.all()


def test_a_two_sided_limit_needs_bisection():
    model, limit = wiggle()
    assert patch_only(model, limit, max_splits=0).certificate.status == ("unproved",)
    module = patch_only(model, limit)
    assert module.certificate.proved.all() and module.certificate.boxes > 1
    for network in both_doses(module):
        assert_safe(network, limit)


def test_an_impossible_property_ends_unproved_with_a_counterexample():
    impossible = SafetyProperty([0, 0], [1, 1], [[1], [-1]], [0, -1])
    module = fit(
        mlp(2, 8, 1), [impossible, SafetyProperty([2, 2], [3, 3], [1], -9)], max_iterations=3
    )
    certificate = module.certificate
    assert certificate.status == ("unproved", "proved") and certificate.margin[0] < 0
    assert list(certificate.counterexamples) == [0]
    assert clause_violation(impossible, module.repaired(certificate.counterexamples[0][None])) >= 0
    assert "counterexample found" in str(certificate) and "proved 1/2, 1 unproved" in str(
        certificate
    )


def test_a_property_that_only_real_arithmetic_meets_is_unproved():
    model = nn.Sequential(linear([[1]], [1e8]), linear([[1]], [-1e8]))  # steps of 8 in float32
    limit = SafetyProperty([0.0], [100.0], [[1], [-1]], [1.0, 1.0])
    assert not patch_only(model, limit, max_iterations=4).certificate.proved.any()


def test_overflow_and_divergence_are_unproved():
    model = nn.Sequential(linear([[1e30]]), linear([[1e30], [1e30]]))
    assert not patch_only(
        model, LocalRobustness([[0.5]], [0], 0.5), max_iterations=2
    ).certificate.proved.any()
    wild = patch_only(*wiggle(), optimizer=lambda p: torch.optim.SGD(p, 1e38), max_iterations=2)
    assert not wild.certificate.proved.any()


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([(), (6,)]), st.booleans(), st.booleans())
def test_random_overlapping_conditions(seed, widths, shared, fallback):
    model, boxes = mlp(2, 10, 3, seed=seed), []
    inside = 3 * torch.randn(3, dtype=torch.float64)  # meets every clause, so most can be proved
    for _ in range(3):
        rows = [torch.randn(int(torch.randint(1, 4, ())), 3, dtype=torch.float64) for _ in range(3)]
        clauses = [(A, A @ inside + 0.3 - 2 * torch.arange(len(A))) for A in rows]
        lower = torch.randn(2)
        boxes.append(box_property(lower, lower + 3 * torch.rand(2), clauses))
    module = fit(
        model, boxes, patch_widths=widths, shared_patch=shared, max_iterations=4, fallback=fallback
    )
    for network in both_doses(module):
        for box, proved in zip(boxes, module.certificate.proved):
            if proved:
                assert_safe(network, box)
            elif (found := module.certificate.counterexamples.get(boxes.index(box))) is not None:
                assert ((box.lower <= found) & (found <= box.upper)).all()
        points = probes(torch.full((2,), -3.0), torch.full((2,), 5.0))
        outside = ~torch.stack(
            [((b.lower <= points) & (points <= b.upper)).all(1) for b in boxes]
        ).any(0)
        assert torch.equal(network(points)[outside], model(points)[outside])


def test_a_base_with_a_hidden_branch_cannot_violate():
    model = Apply(lambda x, layer: layer(x) * (1e6 if len(x) == 50 else 1), nn.Linear(8, 3))
    regions = robustness()
    repaired = fit(model, regions).repaired
    rows = torch.arange(50) % 6
    for repaired.dose in ("minimal", "full"):
        assert torch.equal(repaired(regions.inputs[rows]).argmax(1), regions.labels[rows])


def test_a_layer_and_a_tensor_that_only_a_closure_holds_are_copied_too():
    layer, shift, model, regions = mlp(8, 3), torch.zeros(3), nn.Identity(), robustness()
    model.register_forward_hook(lambda _, __, x: layer(x) + shift)
    repaired = fit(model, regions).repaired
    before = repaired(regions.inputs)
    layer[0].bias.data[0] += 1e3
    shift[1] += 1e4
    assert repaired.certificate.proved.all() and torch.equal(repaired(regions.inputs), before)
    assert_robust(repaired, regions)
