"""Each method gives the nearest output, by hand and against exact solvers."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import guards, nearest
from lightning_patchpro import Guard, Rule

A = torch.tensor([[1.0, 1, 0], [0, 1, 1]])


def methods(guard):
    plan = guard._enforcer(torch.float32, torch.device("cpu")).plan
    return [type(part.kind).__name__ for part in plan.parts]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("rule", "given", "nearest", "method"),
    [
        (lambda x, y: abs(y) <= 1, [3, -2, 0.5], [1, -1, 0.5], []),
        (lambda x, y: y <= x, [3, 0, 9], [1, 0, 0], ["Range"]),
        (lambda x, y: y[:-1] <= y[1:], [3, 1, 5], [2, 2, 5], ["Isotonic"]),
        (lambda x, y: [y.diff() <= -1, y >= 0], [0, 0, -9], [2, 1, 0], ["Isotonic"]),
        (lambda x, y: y.sum() == x[0], [1, 1, 2], [0, 0, 1], ["Knapsack"]),
        (lambda x, y: [y.sum() == 1, y >= 0], [1e9, 3, -1], [1, 0, 0], ["Knapsack"]),
        (lambda x, y: [y.sum() <= 1, y >= 0], [1, 2, -1], [0, 1, 0], ["Knapsack"]),
        (lambda x, y: A @ y == 0, [3, 0, 0], [1, -1, 1], ["Projector"]),
        (lambda x, y: A @ y <= 0, [0, 3, 0], [-1, 1, -1], ["General"]),
        (
            lambda x, y: (x <= 0.5).all() | (x > 0.5)[y.argmax()],
            [2, 1, 6],
            [4, 1, 4],
            ["Decisions"],
        ),
        (lambda x, y: y.argmin() != 0, [0, 2, 6], [1, 1, 6], ["Decisions"]),
        (lambda x, y: (A @ y <= 0).any(), [4, 1, 1], [4, 0, 0], ["General"]),
        (lambda x, y: (y > 0).sum() <= 1, [1, 3, 2], [0, 3, 0], ["General"]),
    ],
)
def test_by_hand(rule, given, nearest, method, dtype):
    guard = Guard(Rule(rule), (3,), (3,))
    served = guard(torch.tensor(given, dtype=dtype), x=torch.tensor([1.0, 2, 0]))
    assert served.dtype == dtype and served.tolist() == pytest.approx(
        nearest, abs=2e-3 if "General" in method else 3e-5
    )
    assert methods(guard) == method


@pytest.mark.parametrize("kind", nearest.KINDS)
@pytest.mark.parametrize(("size", "scale"), [(10, 0.01), (30, 1e6)])
def test_against_daqp(kind, size, scale):
    found = nearest.against_daqp(kind, size, scale, rows=60)
    assert 0.9999 < found["mean"] <= 1.001 and found["worst"] <= 1.01 and not found["anchored"]


def test_the_road_scene_logic_against_an_integer_solver(data):
    found = nearest.against_highs(guards.road_r(), torch.randn(30, 41))
    assert 0.9999 < found["mean"] <= 1.02 and not found["anchored"]


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_logic_against_an_integer_solver(seed):
    torch.manual_seed(seed)
    planted = torch.randn(12).sign()
    clauses = [(torch.randperm(12)[:3] + 1) * torch.randn(3).sign().long() for _ in range(30)]
    clauses = [c.tolist() for c in clauses if (c.sign() == planted[c.abs() - 1]).any()]
    assert nearest.against_highs(clauses, torch.randn(20, 12))["mean"] <= 1.02


def cost_of_winning(scores, winner):
    """By trying every number of classes to pool it with."""
    above = scores[scores > scores[winner]].sort(descending=True).values
    levels = [
        (scores[winner] + above[:count].sum()) / (count + 1) for count in range(len(above) + 1)
    ]
    return min(
        (level - scores[winner]) ** 2 + (above - level).relu().square().sum() for level in levels
    )


@pytest.mark.parametrize("classes", [5, 40])
def test_a_mask_takes_the_best_allowed_action(classes):
    guard = Guard(Rule(lambda x, y: (x <= 0.5).all() | (x > 0.5)[y.argmax()]), classes, classes)
    y, legal = torch.randn(200, classes), torch.rand(200, classes) < 0.3
    served, some = guard(y, x=legal), legal.any(1)
    best = y.where(legal, -torch.inf).argmax(1)
    assert served.argmax(1)[some].equal(best[some]) and served[~some].equal(y[~some])
    least = torch.stack([cost_of_winning(*pair) for pair in zip(y[some], best[some])])
    torch.testing.assert_close((served - y)[some].square().sum(1), least, atol=1e-4, rtol=1e-4)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_tags_take_the_cheapest_path(seed):
    torch.manual_seed(seed)
    allowed, first = (
        (torch.rand(3, 3) < 0.5) | torch.eye(3).bool(),
        torch.tensor([True, False, True]),
    )

    def rule(x, y):
        return [(x[1:] < 0.5) | allowed[y[:-1].argmax(1), y[1:].argmax(1)], first[y[0].argmax()]]

    y, present = torch.randn(10, 4, 3), (torch.rand(10, 4) < 0.8).float()
    served = Guard(Rule(rule), (4, 3), (4,))(y, x=present)
    for scores, x, ours in zip(y, present, served):
        paths = [
            p
            for p in itertools.product(range(3), repeat=4)
            if all(r.all() for r in rule(x, torch.eye(3)[list(p)]))
        ]
        least = min(sum(map(cost_of_winning, scores, path)) for path in paths)
        assert all(r.all() for r in rule(x, ours))
        assert float((ours - scores).square().sum()) == pytest.approx(float(least), abs=1e-4)


def test_a_mask_on_probabilities():
    def rule(x, y):
        return [(x <= 0.5).all() | (x > 0.5)[y.argmax()], y >= 0, y.sum() == 1]

    served = Guard(Rule(rule), 3, 3)(torch.tensor([0.1, 0.6, 0.3]), x=torch.tensor([1.0, 0, 1]))
    assert served.tolist() == pytest.approx([0.1, 0.45, 0.45], abs=1e-3) and served.argmax() == 2


@pytest.mark.parametrize("behind", [3.0, 1000.0])  # it is pooled with a few rivals, or with most
def test_a_label_among_many_classes_is_as_near_as_after_a_full_sort(behind):
    y = torch.randn(8, 600).index_fill(1, torch.tensor([0]), -behind)
    served = Guard(Rule(lambda x, y: y[0] > y[1:]), 600)(y)
    sums = y[:, :1] + y[:, 1:].sort(descending=True).values.cumsum(1)
    level = (sums / torch.arange(2, 601)).amax(1, keepdim=True)
    torch.testing.assert_close(
        served, torch.cat([level, y[:, 1:].minimum(level)], 1), atol=0.01, rtol=0
    )
    assert (served[:, :1] > served[:, 1:]).all()


def test_long_chains_are_pooled_as_short_ones_are_solved():
    from scipy.optimize import isotonic_regression

    y, scale = torch.linspace(0, 9, 60) + torch.randn(20, 3, 60), torch.rand(60) + 0.5
    served = Guard(Rule(lambda x, y: y.diff() >= 0), (3, 60), scale=scale)(y)
    best = [isotonic_regression(row, weights=scale**-2).x for row in y.flatten(0, 1)]
    torch.testing.assert_close(
        served.flatten(0, 1), torch.stack([torch.tensor(b).float() for b in best])
    )


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, y: y.sum() == x[0],
        lambda x, y: [y.sum() == x[0], y >= -9],
        lambda x, y: [y.sum() >= x[0], y[0] - y[1] <= 99],
    ],
)
def test_a_change_is_measured_in_the_scale(rule):
    guard = Guard(Rule(rule, 0, [20]), 3, scale=[1, 2, 3])
    assert guard(torch.zeros(3), x=[14.0]).tolist() == pytest.approx([1, 4, 9], abs=5e-3)


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, y: abs(y - x[0]) <= 0.5,
        lambda x, y: [y.diff() >= 0, y >= x[0]],
        lambda x, y: [y.sum() == x.sum(), y >= 0],
        lambda x, y: y[:2] + y[2:] + y[1:3] == x,
        lambda x, y: [y[:2] + y[2:] + y[1:3] <= x, y >= -x[0]],
        lambda x, y: [y[:2] + y[2:] + y[1:3] == x, y >= 0],
        lambda x, y: y.argmax() == 1,
    ],
)
def test_gradients_are_those_of_the_projection(rule):
    guard = Guard(Rule(rule, 0.5, [1, 1]), 4)
    y, x = (
        torch.randn(30, 4).double().requires_grad_(),
        (0.6 + torch.rand(30, 2).double() / 3).requires_grad_(),
    )
    weights, steps = torch.randn(30, 4), [0.01 * torch.randn_like(t) for t in (y, x)]
    served = guard(y, x=x)
    gradients = torch.autograd.grad((served * weights).sum(), (y, x), materialize_grads=True)
    predicted = sum((gradient * step).sum(1) for gradient, step in zip(gradients, steps))
    ends = [guard(y + sign * steps[0], x=x + sign * steps[1]) for sign in (1, -1)]
    measured = ((ends[0] - ends[1]) * weights).sum(1) / 2
    assert ((predicted - measured).abs() < 5e-4).float().mean() > 0.85  # but for those at a kink


def test_an_anchor_that_stands_in_is_shown(monkeypatch):
    guard, y = (
        Guard(Rule(lambda x, y: [y.sum() == 1, y >= 0]), 3),
        torch.tensor([[0.5, 0.5, 0], [4, 0, 1]]),
    )
    monkeypatch.setattr(
        "lightning_patchpro.guard.constraints.knapsack.Knapsack.__call__", lambda _, y, *__: y / 0
    )
    found = guard.explain(y)
    assert found.met.all() and found.anchored.tolist() == [False, True]
    assert found.output[1].sum() == pytest.approx(1) and found.output[0].equal(y[0])
