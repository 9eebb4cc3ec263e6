import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import inf, nn

from lightning_patchpro import LocalRobustness, Rule, check, read_network, read_vnnlib
from lightning_patchpro.formats.onnx.runner import run_onnx
from lightning_patchpro.synthesis.checking import verifier_for
from lightning_patchpro.verification import branching
from tests.helpers import clause_violation, linear, mlp, unboundable, wiggle


def test_verdicts_by_hand():
    model = wiggle()[0]  # its least is 0, at 0 and at 2, and its greatest 1
    limits = [
        lambda x, y: y < 1.001,
        lambda x, y: y < 0.999,
        lambda x, y: y > -1e-3,
        lambda x, y: (x < 0) | (y < x + 0.01),
    ]
    found = check(model, [Rule(limit, [-1], [2]) for limit in limits])
    assert found.verdict == ("holds", "violated", "holds", "holds") and list(
        found.counterexamples
    ) == [1]
    assert model(found.counterexamples[1]) >= 0.999 and "holds 3, violated 1, unknown 0" in str(
        found
    )


def test_a_needle_that_no_gradient_leads_to_is_found():
    spike = nn.Sequential(
        linear([[1e4]] * 3, [-3000.0, -3001, -3002]), nn.ReLU(), linear([[1, -2, 1]])
    )
    found = check(spike, Rule(lambda x, y: y < 0.5, [0], [1]))
    assert found.verdict == ("violated",) and found.counterexamples[0] == pytest.approx(
        0.3001, abs=1e-4
    )


def test_what_only_real_arithmetic_meets_does_not_hold():
    model = nn.Sequential(linear([[1]], [1e8]), linear([[1]], [-1e8]))
    assert check(model, Rule(lambda x, y: abs(y - x) < 1, [0], [100])).verdict == ("violated",)


def test_with_no_bound_it_only_searches():
    rules = [Rule(lambda x, y: y < 9, [0], [1]), Rule(lambda x, y: y < 0.9, [0], [1])]
    assert check(unboundable(linear([[1]])), rules, timeout=0.5).verdict == ("unknown", "violated")
    assert check(linear([[1]]), Rule(lambda x, y: y < 500, [0], [inf])).verdict == ("violated",)


def test_a_counterexample_lies_in_the_ball():
    model = linear([[0, 0], [1, 1]], [1.2, 0.0])  # class 1 from a distance of 0.85
    near, far = (LocalRobustness([[0, 0]], [0], radius, None, norm=2) for radius in (0.8, 0.9))
    found = check(model, [near, far], timeout=1)
    assert found.verdict[0] != "violated" and 0.84 < found.counterexamples[1].norm() <= 0.9


@given(st.integers(0, 10**6), st.sampled_from([-0.02, 0.02]), st.booleans())
def test_the_verdict_is_that_of_a_fine_grid(seed, room, either):
    model, grid = (
        mlp(2, 12, 12, 2, seed=seed),
        torch.cartesian_prod(*[torch.linspace(-1, 1, 150)] * 2),
    )
    score = model(grid).detach() + 0.3 * grid[:, :1]
    limit = (score.amin(1) if either else score.amax(1)).max().item() + room
    rule = Rule(
        lambda x, y: getattr(y + 0.3 * x[0] < limit, "any" if either else "all")(), [-1, -1], [1, 1]
    )
    assert check(model, rule).verdict == ("holds" if room > 0 else "violated",)


def test_the_frontier_stays_within_its_memory(monkeypatch):
    monkeypatch.setattr(branching, "MOST_VALUES", 4000)
    verifier = verifier_for(mlp(20, 80, 80, 1), Rule(lambda x, y: y < 2.5, -3, [3] * 20), None)
    (prover,) = verifier.spend(0.01).provers
    assert "cap on memory" in verifier.findings().reason[0]
    assert prover.bounded > 128 >= len(prover.boxes.open)


def test_ctrl_c_prints_what_is_known(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(branching.BranchAndBound, "_bound", interrupt)
    with pytest.raises(KeyboardInterrupt):
        check(
            linear([[1]]), [Rule(lambda x, y: y < 0, [0], [1]), Rule(lambda x, y: y < 9, [0], [1])]
        )
    assert "holds 0, violated 1, unknown 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("network", "number", "verdict"), [("1_5", 2, "violated"), ("1_1", 1, "holds")]
)
def test_acas_xu(data, network, number, verdict):
    path = data / f"acasxu/ACASXU_run2a_{network}_batch_2000.onnx"
    (box,) = read_vnnlib(data / f"acasxu/prop_{number}.vnnlib")
    found = check(read_network(path), box, timeout=200)
    assert found.verdict == (verdict,)
    assert all(
        clause_violation(box, run_onnx(path, x.view(1, -1))) >= 0
        for x in found.counterexamples.values()
    )


def test_a_tie_that_the_rule_allows_is_no_counterexample():
    rules = [Rule(lambda x, y: y >= 0, [-1], [1]), Rule(lambda x, y: y > 0, [-1], [1])]
    assert check(nn.ReLU(), rules, timeout=0.5).verdict == ("unknown", "violated")
