"""The default dose is the nearest output, in PyTorch and in the export."""

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_patchpro import LocalRobustness, Rule, read_network, read_vnnlib
from tests.helpers import Apply, linear, mlp, probes, quickly


def in_onnxruntime(repaired, points):
    repaired.export_onnx("a.onnx")
    session = onnxruntime.InferenceSession("a.onnx")
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: points.numpy()})[0])


@pytest.mark.parametrize(
    ("condition", "given", "nearest"),
    [
        (lambda x, y: y[0] < 1, [5e8, 7, 7], [1, 7, 7]),
        (lambda x, y: y[0] + y[1] < 1, [2, 1, 7], [1, 0, 7]),
        (lambda x, y: y.argmax() == 0, [0, 6, 3.3], [3.1, 3.1, 3.1]),
        (lambda x, y: y.argmax() == 0, [0, 6, 2], [3, 3, 2]),
        (lambda x, y: y.argmin() == 2, [0, 6, 2], [1, 6, 1]),
        (lambda x, y: y.argmax() != 1, [0, 6, 2], [0, 4, 4]),
        (lambda x, y: abs(y[0]) > 2, [-0.5, 1, 1], [-2, 1, 1]),
        (lambda x, y: (y[0] < 1) & (y[0] < 0.999) & (y[1] > 4), [9, 1, 1], [0.999, 4, 1]),
        (lambda x, y: (y[0] + y[1] < 0) & (y[0] > 0), [0, 2, 1], [0, 0, 1]),
    ],
)
def test_projections_by_hand(condition, given, nearest):
    model, point = linear([[0]] * 3, [float(v) for v in given]), torch.zeros(1, 1)
    repaired = quickly(model, Rule(condition, [-1], [1]), max_iterations=1)
    for served in (repaired(point)[0], in_onnxruntime(repaired, point)[0]):
        assert served.tolist() == pytest.approx(nearest, abs=1e-4)
        assert all(served[k] == given[k] for k in range(3) if given[k] == nearest[k] != 0)


def test_the_gradient_is_that_of_the_projection():
    repaired = quickly(
        nn.Identity(), Rule(lambda x, y: (y.argmax() == 0) & (y[2] > -9), -5, [5] * 3)
    )
    jacobian = torch.autograd.functional.jacobian(repaired, torch.tensor([0.0, 4, -3]))
    expected = torch.tensor([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
    torch.testing.assert_close(jacobian, expected, atol=1e-4, rtol=0)


def test_on_acas_xu_the_advisory_is_the_second_choice(data):
    model = read_network(data / "acasxu/ACASXU_run2a_1_8_batch_2000.onnx")
    (box,) = read_vnnlib(data / "acasxu/prop_4.vnnlib")
    points = probes(box.lower[0], box.upper[0], 1000)
    plain, served = model(points), quickly(model, box)(points)
    assert (plain.argmin(1) == 0).all()
    assert torch.equal(served.argmin(1), plain[:, 1:].argmin(1) + 1)


RULES = [
    lambda x, y: y[0] < 0.1 * x[1],
    lambda x, y: (y[1] > -0.3) & (y[1] < 0.3),
    lambda x, y: y.argmax() != 2,
    lambda x, y: (x[0] + x[1] > 1) | (y[2] + y[0] < -0.5),
    lambda x, y: y.argmin() == 0,
    lambda x, y: abs(y).sum() < 2,
]


@pytest.mark.filterwarnings("ignore:Wrote .* unproved")  # some draws conflict
@settings(max_examples=3)
@example(17, True)  # an impossible rule on probabilities
@given(st.integers(0, 10**6), st.booleans())
def test_the_export_is_the_same_function(seed, softmax):
    generator, rules = np.random.default_rng(seed), []
    for k in generator.choice(len(RULES), 3):
        lower, fade = generator.uniform(-1, 0, 2), generator.choice([0, 0.3])
        rules.append(Rule(RULES[k], lower, lower + 1.5, fade=fade))
    rules.append(LocalRobustness([[1.0, -1]], [1], 0.6, None, norm=2))
    model = mlp(2, 8, 3, seed=seed)
    if softmax:  # as 1 - sigmoid and its parts, which export without PyTorch's slow exporter
        model = nn.Sequential(
            mlp(2, 8, 1, seed=seed),
            Apply(lambda z: torch.cat([1 - z.sigmoid(), z.sigmoid() / 4, z.sigmoid() * 0.75], 1)),
        )
    repaired, points = quickly(model, rules, max_iterations=1), 4 * torch.rand(400, 2) - 2
    ours, theirs = repaired(points), in_onnxruntime(repaired, points)
    assert ((ours - theirs).abs().amax(1) < 1e-3).float().mean() > 0.99  # but for ties between ORs
    (gradient,) = torch.autograd.grad(repaired(x := points.clone().requires_grad_()).sum(), x)
    assert gradient.isfinite().all()
    alone = torch.cat([repaired(point[None]) for point in points[:30]])
    torch.testing.assert_close(alone, ours[:30], atol=1e-3, rtol=0)
    for outputs in (ours, theirs) if softmax else ():
        assert (outputs >= 0).all() and torch.allclose(outputs.sum(1), torch.ones(400), atol=1e-4)


def steepest(network, points):
    return network(points).diff(dim=0).abs().max().item()


def test_a_fade_makes_the_correction_continuous():
    def line(steps):
        return torch.stack([torch.linspace(-3, 4, steps), torch.full((steps,), 0.5)], 1)

    def repaired(fade):
        limits = Rule(lambda x, y: y.sum() > 0.5, -torch.inf, [torch.inf] * 2)
        return quickly(
            linear([[0, 0], [0, 0]], [4.0, -1.0]),
            [limits, Rule(lambda x, y: y[0] < x[1] - 0.5, [0, 0], [1, 1], fade=fade)],
        )

    assert steepest(repaired(None), line(7001)) > 3.99
    faded = repaired([2, 0])
    assert faded.certificate.proved.all()
    assert steepest(faded, line(701)) == pytest.approx(0.02, rel=0.05)
    assert steepest(faded, line(7001)) == pytest.approx(0.002, rel=0.05)
    assert (faded(line(701)).sum(1) > 0.5).all()
    points = torch.tensor([[2, 0.5], [3.01, 0.5], [0.5, 1.01]])
    assert faded(points)[:, 0].tolist() == pytest.approx([2, 4, 4], abs=1e-4)
    assert faded.explain(points).region.tolist() == [0, 0, 0]


def test_a_fade_never_weakens_another_proof():
    low, high = Rule(lambda x, y: y < -5, [0], [1], fade=9), Rule(lambda x, y: y > 3, [1.5], [2])
    repaired, points = quickly(linear([[1]]), [low, high]), torch.linspace(1.5, 2, 99)[:, None]
    assert repaired.certificate.proved.all()
    for repaired.dose in ("minimal", "full"):
        assert (repaired(points) > 3).all() and (in_onnxruntime(repaired, points) > 3).all()
    with pytest.raises(ValueError, match="Only the default dose can fade"):
        quickly(linear([[1]]), low, dose="full")


def test_explain():
    rules = [Rule(lambda x, y: y[0] < 1, [0], [4]), Rule(lambda x, y: y[1] < -1, [3], [9], fade=1)]
    repaired = quickly(linear([[1], [1]]), rules)
    points = torch.tensor([[0.5], [4], [5], [9.5], [99], [torch.inf]])
    found = repaired.explain(points)
    assert found.region.tolist() == [0, 0, 1, -1, -1, -1]
    assert found.change.tolist() == pytest.approx([0, 34**0.5, 6, 5.25, 0, 0], abs=1e-4)
    assert (
        torch.equal(found.output, repaired(points))
        and len(repaired.explain(points[:0]).region) == 0
    )
