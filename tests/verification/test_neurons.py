"""Optimised slopes and branching on ReLUs: the sound step, and verdicts beside an exact solver."""

import os
import time
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import nn

from lightning_patchpro import LocalRobustness, Rule, check, read_network
from lightning_patchpro.bounds.backward import relax
from lightning_patchpro.bounds.capture import capture
from lightning_patchpro.synthesis.checking import verifier_for
from lightning_patchpro.verification import branching, kind, neurons, slopes
from lightning_patchpro.verification.dual import Dual
from tests.helpers import Apply, attack, linear, mlp, probes


@torch.no_grad()
def dual_of(model, lower, upper):
    graph = capture(model, probes(lower, upper, 2))
    return Dual(relax(graph, lower[None], upper[None], rounding=True))


def highest(dual, point, row=(1.0,)):
    row, last = torch.tensor([row]), len(dual.graph.operators)
    return (dual.bound({last: row}, point) + row @ dual.relaxed.ranges[-1].centre[0]).item()


@pytest.mark.parametrize(
    ("a", "b", "low", "high", "expected"),
    [
        (1.0, 0.75, -1, 3, 3.0),  # the chord: 0.75 z + 0.75, at z = 3
        (-1.0, 0.0, -1, 3, 0.0),  # the flat lower line
        (-1.0, -1.0, -1, 3, 1.0),  # the steep one: -z, at z = -1
        (-1.0, -0.5, -1, 3, 0.5),
        (1.0, 2.0, -1, 3, 8.0),  # a poor row: 2 z at 3, and a price of 2 at -1
        (1.0, 0.0, -1, 0, 0.0),  # split off
        (-1.0, -1.0, 0, 3, 1.0),  # split on, with no multiplier: z may still be -1
        (-1.0, 0.0, 0, 3, 0.0),  # with a multiplier of 1
    ],
)
def test_the_step_by_hand(a, b, low, high, expected, monkeypatch):
    """a * relu(z), for z from -1 to 3."""
    dual = dual_of(nn.ReLU(), torch.tensor([-1.0]), torch.tensor([3.0]))
    monkeypatch.setattr(Dual, "proposal", lambda *_: torch.tensor([[b]]))
    point = dual.start(1)._replace(
        lower=torch.tensor([[1.0 * low]]), upper=torch.tensor([[1.0 * high]])
    )
    assert expected <= highest(dual, point, (a,)) < expected + 1e-4


def exactly(layers, point):
    """In rational numbers: the output, and all hidden inputs."""
    values, hidden = list(map(Fraction, point.tolist())), []
    for k, layer in enumerate(layers):
        values = [max(v, 0) for v in values] if k else values
        rows = zip(layer.weight.tolist(), layer.bias.tolist())
        values = [
            sum(map(Fraction.__mul__, map(Fraction, w), values)) + Fraction(b) for w, b in rows
        ]
        hidden.append(values)
    return values[0], hidden[:-1]


def passes_the_bound(seed, wildness, monkeypatch):
    """The most by which an input that keeps to random splits passes the bound, on any rows."""
    sizes = [(1, 1), (1, 3), (2, 2, 2), (3, 5, 4)][seed % 4]  # the small ones leave a bound tight
    model = mlp(*sizes, 1, seed=seed).requires_grad_(False)
    if seed % 8 > 3:  # a peak inside the box
        model[-1].weight.abs_().neg_()
    lower = torch.randn(sizes[0]) - 2
    dual = dual_of(model, lower, upper := lower + 5 * torch.rand(sizes[0]))
    point, points = dual.start(1), probes(lower, upper, 10)

    def unstable(hidden):
        return [layer[k] for layer, own in zip(hidden, dual.layers.values()) for k in own.neurons]

    is_on = torch.tensor(
        [z > 0 for z in unstable(exactly(model[::2], points[seed % 32])[1])]
    ).bool()
    is_split = torch.rand(dual.count) < 0.5
    low, high = (
        point.lower.where(~(is_split & is_on), 0),
        point.upper.where(~(is_split & ~is_on), 0),
    )

    def wild(*given, proposal=Dual.proposal):
        b = proposal(*given)
        return b + wildness * torch.randn_like(b) * (torch.rand_like(b) < 0.5)

    with monkeypatch.context() as patch:
        patch.setattr(Dual, "proposal", wild)
        rise = dual.bound(
            {len(dual.graph.operators): torch.ones(1, 1)}, point._replace(lower=low, upper=high)
        )
    bound, worst = Fraction(rise.item()) + Fraction(dual.relaxed.ranges[-1].centre.item()), -1
    for x in points:
        output, hidden = exactly(model[::2], x)
        if all(a <= z <= b for z, a, b in zip(unstable(hidden), low[0].tolist(), high[0].tolist())):
            worst = max(worst, output - bound, Fraction(model(x).item()) - bound)
    return worst


@pytest.mark.attack
@settings(max_examples=50)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-6, 0.1, 10, 1e12]))
def test_any_rows_give_a_bound_in_exact_arithmetic(seed, wildness):
    assert passes_the_bound(seed, wildness, pytest.MonkeyPatch()) <= 0


def test_a_planted_fault_is_seen(monkeypatch):
    """With the price taken at the ends of a range alone."""
    stack = torch.stack
    monkeypatch.setattr(
        torch, "stack", lambda parts, *rest: stack(parts[:2] if len(parts) == 3 else parts, *rest)
    )
    assert any(passes_the_bound(seed, 0.1, monkeypatch) > 0 for seed in range(5, 800, 8))


def true_extreme(model, lower, upper):
    """The highest of the lesser of the outputs, by an exact integer program."""
    layers = [(one.weight.double().numpy(), one.bias.double().numpy()) for one in model[::2]]
    low, high, rows = lower.double().numpy(), upper.double().numpy(), []
    count = len(low) + 2 * sum(len(b) for _, b in layers[:-1]) + 1
    unit, ends, is_integer = np.eye(count), list(zip(low, high)), [0] * len(low)
    values = unit[: len(low)]
    for weight, bias in layers[:-1]:
        middle, radius = weight @ (low + high) / 2 + bias, abs(weight) @ (high - low) / 2
        low, high, first = middle - radius, middle + radius, len(ends)
        for z, b, least, most in zip(weight @ values, bias, low, high):
            y, on = unit[len(ends)], unit[len(ends) + 1]
            rows += [(z - y, -b), (y - z - least * on, b - least), (y - most * on, 0)]
            ends, is_integer = [*ends, (0, max(most, 0)), (0, 1)], [*is_integer, 0, 1]
        values, low, high = unit[first : len(ends) : 2], low.clip(0), high.clip(0)
    rows += [(unit[-1] - z, b) for z, b in zip(layers[-1][0] @ values, layers[-1][1])]
    found = milp(
        -unit[-1],
        integrality=[*is_integer, 0],
        bounds=Bounds(*zip(*ends, (-np.inf, np.inf))),
        constraints=LinearConstraint(np.stack([r for r, _ in rows]), ub=[b for _, b in rows]),
        options={"mip_rel_gap": 1e-7},
    )
    return -found.fun


IS_FRESH = "PATCHPRO_FRESH_SEEDS" in os.environ
"""On the fixed seeds a true rule must be proved. On others, it may outlast the small budget."""


def only_bounds(patch):
    """Every box is wide, and nothing is ever called a counterexample."""
    patch.setattr(kind, "NARROW", 0)
    patch.setattr(branching.BranchAndBound, "_search", lambda *_: 2)
    patch.setattr(branching.BranchAndBound, "_confirm", lambda *_: None)
    patch.setattr(kind.BoxKind, "most_boxes", lambda *_: 0)


@pytest.mark.attack
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([(8,), (6, 6)]), st.integers(1, 2))
def test_verdicts_never_contradict_an_exact_solver(seed, hidden, outputs):
    model = mlp(5, *hidden, outputs, seed=seed).requires_grad_(False)
    lower, upper = -torch.rand(5) - 1, torch.rand(5) + 1
    top = true_extreme(model, lower, upper)
    rules = [Rule(lambda x, y, c=top + room: (y < c).any(), lower, upper) for room in (-1e-4, 0.02)]
    with pytest.MonkeyPatch.context() as patch:
        only_bounds(patch)
        false, true = verifier_for(model, rules, None).spend(0.02).findings().verdict
    assert false == "unknown"
    assert true == "holds" or (IS_FRESH and true == "unknown")


def residual(x, a, b, pool, c):
    hidden = a(x).relu()
    return c(pool((b(hidden).relu() + hidden).tanh()).flatten(1).relu())


@pytest.mark.attack
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([nn.MaxPool2d(2), nn.AvgPool2d(2)]))
def test_other_operators_between_the_relus(seed, pool):
    torch.manual_seed(seed)
    model = Apply(
        residual, nn.Conv2d(1, 3, 3, 1, 1), nn.Conv2d(3, 3, 3, 1, 1), pool, nn.Linear(27, 1)
    )
    lower = torch.rand(1, 6, 6)
    box = lower, lower + 0.3
    top = attack(lambda x: model(x)[:, 0] + x[:, 0, 0, 0], *box, lambda y: y, steps=20)
    rules = [Rule(lambda x, y, c=top + r: y[0] + x[0, 0, 0] < c, *box) for r in (-1e-4, 0.15)]
    with pytest.MonkeyPatch.context() as patch:
        only_bounds(patch)
        false, true = verifier_for(model, rules, None).spend(0.01).findings().verdict
    assert false == "unknown"
    assert true == "holds" or IS_FRESH or isinstance(pool, nn.MaxPool2d)  # a maximum is never split


def hard():
    """It holds, and plain DeepPoly is far from showing it."""
    model, box = mlp(40, 30, 30, 1), (-torch.ones(40) / 4, torch.ones(40) / 4)
    top = attack(model, *box, lambda y: y[:, 0], steps=30)
    return model, lambda room: Rule(lambda x, y: y[0] < top + room, *box)


def test_it_chooses_neurons_for_a_wide_box_and_a_nan_only_costs_the_proof(monkeypatch):
    model, rule = hard()
    verifier = verifier_for(model, rule(0.06), None).spend(0.2)
    assert verifier.findings() and verifier.provers[0].margins()[0] < -0.05
    assert verifier.provers[0].bounded == 1
    monkeypatch.setattr(slopes, "value_of", lambda o, p, f: (f.inputs[:, 0] * torch.nan, p.mix))
    monkeypatch.setattr(Dual, "proposal", lambda self, a, *_: a * torch.nan)
    assert verifier_for(model, rule(0.06), None).spend(0.002).findings().verdict == ("unknown",)


def test_unknown_says_why_and_comes_in_time(monkeypatch):
    model, rule = hard()
    assert (
        "subproblems open"
        in verifier_for(model, rule(1e-3), None).spend(0.005).findings().reason[0]
    )
    found = check(
        Apply(lambda x, net: net(x).atan(), linear([[1]])), Rule(lambda x, y: y < 9, 0, 1), 0.1
    )
    assert "atan" in found.reason[0] and "atan" in str(found)
    monkeypatch.setattr(neurons, "MOST_VALUES", 2**12)
    (prover,) = (verifier := verifier_for(model, rule(1e-3), None).spend(0.1)).provers
    assert "cap on memory" in verifier.findings().reason[0] and not prover.trees


def test_the_optimiser_looks_at_the_clock_between_steps(monkeypatch):
    model, rule = hard()
    (prover,) = verifier_for(model, rule(1e-3), None).spend(0).provers
    clock, passes = iter(range(10**6)), []
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    monkeypatch.setattr(Dual, "evaluate", lambda *a, run=Dual.evaluate: passes.append(0) or run(*a))
    prover._searching = 1e9
    prover.run(8, bool)
    assert 0 < len(passes) < neurons.ROOT_STEPS


def test_a_public_instance_of_each_verdict(data):
    folder = data / "verification/mnistfc"
    model = read_network(folder / "mnist-net_256x2.onnx.gz")
    found = check(model, [folder / f"prop_{name}.vnnlib.gz" for name in ("9_0.03", "5_0.05")])
    assert found.verdict == ("holds", "violated")


def test_many_wide_regions_take_turns():
    model, centres = mlp(30, 20, 20, 3), torch.rand(9, 30)
    regions = LocalRobustness(centres, model(centres).argmax(1), 0.3)
    assert (
        check(model, regions).verdict
        == verifier_for(model, regions, None).spend(1).findings().verdict
    )
