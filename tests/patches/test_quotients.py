"""A model that divides: proved by its patch away from the pole, and by an anchor across it."""

import onnxruntime
import pytest
import torch

from lightning_patchpro import Rule, check
from tests.helpers import Apply, quickly

RATIO = Apply(lambda x: x[:, :1] / x[:, 1:])


@pytest.mark.parametrize(("least", "by"), [(0.25, "patch"), (-1, "anchor")])
def test_a_ratio_keeps_its_limit_in_pytorch_and_in_the_export(least, by):
    repaired = quickly(RATIO, Rule(lambda x, y: y[0] < 2, [0, least], [1, 1]))
    assert repaired.certificate.by == (by,)
    x = torch.cartesian_prod(torch.linspace(0, 1, 9), torch.linspace(least, 1, 9))
    repaired.export_onnx("ratio.onnx")
    exported = onnxruntime.InferenceSession("ratio.onnx").run(None, {"input": x.numpy()})[0]
    assert (repaired(x) < 2).all() and (exported < 2).all()


def test_check_never_says_that_a_limit_holds_across_a_pole():
    rules = [Rule(lambda x, y: abs(y[0]) < 1e30, [1, least], [2, 1]) for least in (0.25, -0.7)]
    away, across = check(RATIO, rules, timeout=1).verdict
    assert away == "holds" and across != "holds"
