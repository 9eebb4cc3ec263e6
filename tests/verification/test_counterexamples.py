"""A counterexample is one as the user would judge it, and "holds" is about what the model does."""

import re
from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_patchpro import LocalRobustness, Monotone, Rule, check
from lightning_patchpro.cli import main
from tests.helpers import Apply, linear, write_onnx


def test_findings_are_true_only_if_all_hold():
    holds, fails, unknown = (
        Rule(f, [-1], [1]) for f in (lambda x, y: y < 2, lambda x, y: y < 0.5, lambda x, y: y >= 0)
    )
    assert check(nn.ReLU(), holds) and not check(nn.ReLU(), [holds, fails])
    assert not (found := check(nn.ReLU(), [holds, unknown], 0.2)) and not found.reason[0]
    assert found.to_dict()["properties"][1]["reason"] == found.reason[1] != ""


@pytest.mark.parametrize(
    ("model", "rule"),
    [
        (nn.Hardtanh(0, 1), Rule(lambda x, y: y.mean() <= 1, [0] * 10, 2)),
        (nn.ReLU(), Rule(lambda x, y: y.sum() <= x.sum(), [0] * 10, 2)),
        (nn.ReLU(), Rule(lambda x, y: y >= 0.1, [0.1], [1])),
        (nn.ReLU(), Rule(lambda x, y: y <= 0.7, [0], [0.7])),
        (nn.ReLU(), Rule(lambda x, y: y <= 0.1, [0.1], [0.1])),
        (linear([[1]], [-0.25]), LocalRobustness([[0.5]], [1], 0.25 - 1e-9)),
    ],
)
def test_what_only_our_own_rounding_breaks_is_not_violated(model, rule):
    assert check(model, rule, 0.3).verdict != ("violated",)


def test_a_tie_that_a_rule_forbids_is_a_counterexample_and_a_margin_counts():
    rules = [
        Rule(lambda x, y: y.sum() > 0, [-1] * 2, 1),
        Rule(lambda x, y: y < 1.1, [0] * 2, 1, margin=0.2),
    ]
    assert check(nn.ReLU(), rules).verdict == ("violated", "violated")


def test_a_dip_lies_inside_the_box_as_typed():
    (pair,) = check(linear([[-1]]), Monotone([0.1], [0.7], [0])).counterexamples.values()
    assert 0.1 <= pair[0].item() < pair[1].item() <= 0.7


@pytest.mark.parametrize(
    "make", [torch.tensor, torch.as_tensor, torch.Tensor, torch.zeros(1).new_tensor]
)
def test_values_that_leave_the_trace_hide_nothing(make):
    def bump(x):
        return 0.1 * x + make(
            [[1000 * (r[0] - 2.9).relu() * (2.99 - r[0]).relu()] for r in x.detach()]
        )

    assert check(Apply(bump), Rule(lambda x, y: y[0] < 1, [0], [3]), 0.3).verdict != ("holds",)


@pytest.mark.parametrize(
    ("low", "high", "unsafe", "written"),
    [
        (-1, 1, "(< Y_0 0)", None),
        (-1, 1, "(not (>= Y_0 0))", None),
        (-1, 0, "(<= Y_0 0)", 0),
        (-1, 60760.1, "(>= Y_0 60000)", 60760.1),
        (60760.1, 60760.1, "(>= Y_0 60000)", 60760.1),
    ],
)
def test_a_witness_is_one_that_the_competition_accepts(low, high, unsafe, written):
    write_onnx("net.onnx", [("Relu", "x", {})], [1, 1])
    box = f"(assert (>= X_0 {low}))(assert (<= X_0 {high}))"
    Path("p.vnnlib").write_text(
        f"(declare-const X_0 Real)(declare-const Y_0 Real){box}(assert {unsafe})"
    )
    main(["check", "net.onnx", "p.vnnlib", "--timeout", "0.3", "--result", "result"])
    text = Path("result").read_text()
    assert text.startswith("sat") == (written is not None)
    assert written is None or low <= float(re.search(r"X_0 (\S+)\)", text)[1]) <= written
