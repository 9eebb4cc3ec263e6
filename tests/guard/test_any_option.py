"""Guards and repairs with every option drawn at random. The user's own function is the judge."""

import copy
import pickle
import re
import tempfile

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_patchpro import Guard, RepairedNetwork, Rule
from lightning_patchpro.guard.anchors.cover import AnchorProver
from lightning_patchpro.guard.constraints.decisions import Decisions
from tests.helpers import quickly

pytestmark = pytest.mark.attack

OUTPUTS = 4
KINDS = [
    lambda k, c: lambda x, y: y[k] < c,
    lambda k, c: lambda x, y: (y[k] >= c / 4) & (y[k] <= x[0] + 2),
    lambda k, c: lambda x, y: y.argmax() != k,
    lambda k, c: lambda x, y: (y.argmax() != k) & (y.argmax() != (k + 1) % OUTPUTS),
    lambda k, c: lambda x, y: y.argmax() == k,
    lambda k, c: lambda x, y: (x[0] > 0.5) | (y.argmin() != k),
    lambda k, c: lambda x, y: y[k] + y[k - 1] <= c,
    lambda k, c: lambda x, y: y[k] <= y[k - 1],
    lambda k, c: lambda x, y: abs(y[k] - c - 0.01 * x[0]) > 0.1,
    lambda k, c: lambda x, y: (x[1] <= 0.5) | (y[k] <= x[0] + c),
]
BOXES = [(0.0, 1.0), (0.5, 2.0), (-1.0, 0.25), (3.0, 4.0)]
REFUSED = "Cannot prove|same scale|Cannot read the rule|expands past"

parts = st.tuples(
    st.sampled_from(KINDS),
    st.integers(0, OUTPUTS - 1),
    st.sampled_from([0.3, 0.52, 0.9]),
    st.sampled_from(BOXES),
    st.sampled_from([0, 0, 0.01]),
    st.sampled_from([None, None, 0.1]),
)
listed = st.lists(parts, min_size=1, max_size=3)
copies = st.sampled_from([lambda one: one, copy.copy, copy.deepcopy])


def made(drawn, twin_of):
    """The rules, made as a loop makes them; and for each, its own function and box."""
    rules, judges = [], []
    for kind, k, c, (low, high), margin, fade in drawn:
        function = kind(k, c)
        rule = Rule(lambda x, y: function(x, y), [low] * 2, high, margin=margin, fade=fade)  # noqa: B023
        rules.append(rule)
        judges.append((function, low, high))
    return [twin_of(rule) for rule in rules], judges


def points(dtype):
    x = torch.rand(150, 2, dtype=dtype) * 6 - 1.5
    x[:, 1] = x[:, 0].where(torch.rand(150) < 0.6, x[:, 1] / 3)
    return x.where(torch.rand(150, 2) < 0.8, (4 * x).round() / 4)


def assert_kept(judges, x, y):
    for function, low, high in judges:
        inside = ((x >= low) & (x <= high)).all(1)
        assert all(map(function, x[inside], y[inside]))


@settings(max_examples=80)
@given(
    listed,
    copies,
    st.sampled_from([None, [1, 1, 1, 2], [100, 1, 0.01, 1]]),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from(["as made", "copied", "pickled", "saved", "attached"]),
    st.integers(0, 10**6),
)
def test_a_guard_keeps_its_rules(drawn, twin_of, scale, dtype, route, seed):
    torch.manual_seed(seed)
    rules, judges = made(drawn, twin_of)
    try:
        guard = Guard(rules, OUTPUTS, scale=scale)
    except ValueError as error:
        assert re.search(REFUSED, str(error))
        assume(False)
    if route == "saved":
        with tempfile.TemporaryDirectory() as folder:
            guard.save(folder)
            guard = Guard.load(folder)
    guard = copy.deepcopy(guard) if route == "copied" else guard
    guard = pickle.loads(pickle.dumps(guard)) if route == "pickled" else guard
    x, y = points(dtype), torch.randn(150, OUTPUTS, dtype=dtype)
    y = y * 10.0 ** torch.randint(-3, 4, (150, 1)) + 3 * (torch.rand(150, OUTPUTS) < 0.3)
    y[:10], y[10:15] = y[:10].round(), torch.nan
    if route == "attached":
        model = nn.Identity()
        model.forward = lambda given: (given.sub_(9), y)[1]
        guard.attach(model)
    assert_kept(judges, x, model(x.clone()) if route == "attached" else guard(y, x=x))


@settings(max_examples=25)
@given(
    listed,
    copies,
    st.booleans(),
    st.sampled_from(["minimal", "full"]),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_a_repair_keeps_what_it_proves(drawn, twin_of, softmax, dose, is_saved, seed):
    torch.manual_seed(seed)
    rules, judges = made(drawn, twin_of)
    model = nn.Sequential(nn.Linear(2, OUTPUTS), *[nn.Softmax(1)] * softmax)
    repaired = quickly(model, rules, max_iterations=2)
    repaired.dose = dose
    if is_saved:
        with tempfile.TemporaryDirectory() as folder:
            repaired.save(folder)
            repaired = RepairedNetwork.load(folder, model)
    y = repaired(x := points(torch.float32))
    assert_kept([one for one, by in zip(judges, repaired.certificate.by) if by], x, y)
    assert not softmax or ((y >= 0).all() and ((y.sum(1) - 1).abs() < 1e-4).all())


def test_forbidden_classes_with_a_scale():
    rule = Rule(lambda x, y: (y.argmax() != 0) & (y.argmax() != 1))
    served = Guard(rule, 6, scale=[1, 1, 1, 1, 1, 2])(torch.tensor([5.0, 4.9, 0, 0, 0, 0]))
    assert served.argmax() > 1


def test_a_fallback_that_fails_its_check_raises(monkeypatch):
    guard = Guard(Rule(lambda x, y: (x <= 0.5).all() | (x > 0.5)[y.argmax()]), 3, 3)
    for name in ("__call__", "anchor"):
        monkeypatch.setattr(Decisions, name, lambda self, outputs, *_: outputs)
    with pytest.raises(RuntimeError, match="No output meets a proved property"):
        guard(torch.tensor([3.0, 2, 1]), x=torch.tensor([0.0, 1, 0]))


def test_a_proof_asks_the_kind_that_serves(monkeypatch):
    rule = Rule(lambda x, y: (x <= 0.5).all() | (x > 0.5)[y.argmax()])
    guard = Guard(rule, 12, 12)
    assert guard._enforcer(torch.float32, torch.device("cpu")).plan is (
        guard._planners[torch.float32](guard.certificate.proved).plan
    )
    monkeypatch.setattr(Decisions, "guarantee", lambda *_: None)
    prover = AnchorProver(guard._planners[torch.float32], guard._proof[1][torch.float32])
    assert prover(guard.certificate.proved).margin <= 0
