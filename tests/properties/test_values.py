"""A rule is a value, and no argument is rounded or reinterpreted in silence."""

import copy
import dataclasses
import functools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from lightning_patchpro import Guard, Monotone, Rule
from tests.helpers import linear, quickly

LIMITS = torch.ones(1)


def limit_of(rule):
    return Guard(rule, 1)(torch.tensor([9.0])).item()


def helper(y):
    return y <= LIMITS


def through_a_helper(x, y):
    return helper(y)


@dataclasses.dataclass(slots=True)
class Settings:
    limit: float


class Holder(nn.Module):
    shared = 1.0

    def __init__(self):
        super().__init__()
        self.register_buffer("top", torch.ones(1))

    def rule(self, x, y):
        return y <= self.scaled

    @property
    def scaled(self):
        return self.top * self.shared

    def forward(self, x, y):
        return self.rule(x, y)


@pytest.mark.parametrize("twin_of", [lambda rule: rule, copy.copy, copy.deepcopy])
def test_later_edits_do_not_reach_a_rule(twin_of, monkeypatch):
    tensor, array, nested = torch.ones(1), np.ones(1), {"limits": [1.0]}
    space, settings, holder, corner = (
        SimpleNamespace(top=1.0),
        Settings(1.0),
        Holder(),
        torch.ones(1),
    )
    monkeypatch.setitem(globals(), "LIMITS", torch.ones(1))
    rules = [
        Rule(lambda x, y: y <= tensor),
        Rule(lambda x, y, own=tensor: y <= own),
        Rule(lambda x, y: y <= array),
        Rule(lambda x, y: y <= nested["limits"][0]),
        Rule(lambda x, y: y <= space.top),
        Rule(lambda x, y: y <= settings.limit),
        Rule(lambda x, y: y <= Holder.shared),
        Rule(functools.partial(lambda x, y, top: y <= top, top=tensor)),
        Rule(holder.rule),
        Rule(holder),
        Rule(through_a_helper),
    ]
    boxed = Rule(lambda x, y: y <= 1, 0, corner)
    for edited in (tensor, array, holder.top, LIMITS, corner):
        edited *= 5
    nested["limits"][0] = space.top = settings.limit = 5.0
    monkeypatch.setattr(Holder, "shared", 5.0)
    assert [limit_of(twin_of(rule)) for rule in rules] == [1] * len(rules)
    assert limit_of(pickle.loads(pickle.dumps(rules[-1]))) == 1
    assert limit_of(Rule(lambda x, y: y <= tensor)) == 5
    assert Guard(twin_of(boxed), 1)(torch.tensor([9.0]), x=torch.tensor([3.0])) == 9


@dataclasses.dataclass(eq=False)
class Vehicle:
    top: float = 5.0

    def __call__(self, x, y):
        return y <= LIMITS


@pytest.mark.parametrize("is_edited", [False, True])
def test_what_a_rule_reads_keeps_its_identity(is_edited, monkeypatch):
    truck, layers, name = Vehicle(1.0), nn.Sequential(nn.Linear(1, 1)), "top"
    limits, heavy, zero = {truck: 1.0}, {truck}, 0
    layers[0].bias.data.fill_(1)
    monkeypatch.setitem(globals(), "LIMITS", 1.0)
    rules = [
        Rule(lambda x, y: y <= limits.get(truck, 5) * truck.top + zero),
        Rule(lambda x, y: y <= (truck.top if truck in heavy else 5) + zero),
        Rule(lambda x, y: y <= (truck.top if isinstance(truck, Vehicle) else 5) + zero),
        Rule(lambda x, y: y <= getattr(truck, name)),
        Rule(lambda x, y: y <= layers[0].bias.detach()),
        Rule(lambda x, y: y <= assigned_later + zero),
        Rule(truck),
    ]
    assigned_later = 1
    if is_edited:
        truck.top, zero, layers[0].bias.data[0] = 3, 2, 4
        monkeypatch.setitem(globals(), "LIMITS", 5.0)
        monkeypatch.setattr(Vehicle, "top", 7.0)
    assert [limit_of(rule) for rule in rules] == [1] * len(rules)


def test_copies_of_rules_from_a_loop():
    rules = copy.deepcopy([Rule(lambda x, y: y[k] <= k) for k in range(3)])  # noqa: B023
    assert Guard(rules, 3)(torch.full((3,), 5.0)).tolist() == [0, 1, 2]


def test_lists_are_taken_as_they_are():
    guard, below = Guard(Rule(lambda x, y: y >= x), 1, 1), Rule(lambda x, y: y <= 1, 0, [1])
    with pytest.raises(TypeError, match="cannot hold x"):
        guard(torch.zeros(1), x=[2**24 + 1])
    with pytest.warns(UserWarning, match="rounded to float32"):
        assert guard(torch.zeros(1), x=[0.7]) == torch.tensor(0.7)
    assert guard(torch.zeros(1).double(), x=[0.7]).item() == 0.7
    for judge in (Guard(below, 1), quickly(linear([[1]]), below)):
        assert judge.meets([[1.00000005], [1.0], [0.9]], x=[[0.5]] * 3).tolist() == [
            False,
            True,
            True,
        ]


def test_signs_are_honoured_or_refused():
    assert Monotone(0, 1, {0: 1, 1: 0, 2: -1}).directions == {0: 1, 2: -1}
    for given in ({"increasing": [1, 0, 0]}, {"increasing": {0: 2}}, {"decreasing": {0: 1}}):
        with pytest.raises(ValueError, match="signs"):
            Monotone(0, 1, **given)
