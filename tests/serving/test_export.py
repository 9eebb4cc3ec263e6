import onnxruntime
import pytest
import torch
from torch import nn

from lightning_patchpro import LocalRobustness, SafetyProperty
from lightning_patchpro.formats.onnx.runner import run_onnx
from tests.bounds.test_operators import AFFINE, NONLINEAR
from tests.helpers import fit, mlp, probes, robustness, wiggle


def around(regions):
    inside = [probes(*ends, 10) for ends in zip(regions.lower, regions.upper)]
    return torch.cat(
        [
            *inside,
            regions.upper.nextafter(torch.tensor(9.0)),
            torch.rand(9, *regions.lower.shape[1:]),
        ]
    )


@pytest.mark.parametrize("dose", ["minimal", "full"])
@pytest.mark.parametrize(
    "options", [{}, {"patch_widths": [5, 4]}, {"shared_patch": True}, {"patch_inputs": 3}]
)
def test_onnxruntime_computes_the_same_function(dose, options):
    regions = robustness(3)
    overlapping = SafetyProperty(regions.lower[0], regions.inputs[0], [-1, 0, 0], -4)
    repaired = fit(mlp(8, 16, 3), [regions, overlapping], dose=dose, **options).repaired
    if "patch_widths" not in options:
        repaired.protect(regions.upper, [1, 2, 0])
    repaired.export_onnx("out/repaired.onnx")
    points = around(regions)
    (outputs,) = onnxruntime.InferenceSession("out/repaired.onnx").run(
        None, {"input": points.numpy()}
    )
    torch.testing.assert_close(torch.from_numpy(outputs), repaired(points), atol=1e-4, rtol=1e-4)
    assert torch.equal(torch.from_numpy(outputs).argmax(1), repaired(points).argmax(1))


@pytest.mark.parametrize("name", AFFINE | NONLINEAR)
def test_every_operator_exports(name):
    model = nn.Sequential((AFFINE | NONLINEAR)[name](), nn.Flatten()).eval()
    points = 4 * torch.randn(3, 4, 5, 6)
    expected = model(points.clone())
    fit(
        model, SafetyProperty(points[0], points[0], torch.ones(expected.shape[1]), 1e9)
    ).repaired.export_onnx("a.onnx")
    torch.testing.assert_close(run_onnx("a.onnx", points), expected, atol=1e-4, rtol=1e-4)


def test_a_two_sided_limit_holds_in_onnxruntime():
    fit(*wiggle()).repaired.export_onnx("a.onnx")
    assert (
        (run_onnx("a.onnx", torch.linspace(-1, 2, 500)[:, None]).double() - 5).abs() < 0.6
    ).all()


def test_a_backbone_that_cannot_be_bounded_exports_too():
    model = nn.Sequential(
        nn.Conv2d(1, 2, 3), nn.GELU(), nn.Flatten(), nn.LayerNorm(8), nn.Linear(8, 3)
    )
    regions = LocalRobustness(torch.rand(3, 1, 4, 4), [0, 1, 2], 0.05)
    repaired = fit(model, regions, feature_layer="auto").repaired
    repaired.export_onnx("a.onnx")
    points = around(regions)
    torch.testing.assert_close(run_onnx("a.onnx", points), repaired(points), atol=1e-4, rtol=1e-4)
