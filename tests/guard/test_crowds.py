"""Rules in a row on one box are listed once, and proved and served as if in all their pairs."""

import random
import warnings
from unittest import mock

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_patchpro import Guard, Rule
from lightning_patchpro.properties import overlaps
from tests.helpers import mlp, quickly

KINDS = [
    lambda k, c: lambda x, y: y[k] > c - 1,
    lambda k, c: lambda x, y: y[k] < c + 1,
    lambda k, c: lambda x, y: y[k] < c + 0.2,
    lambda k, c: lambda x, y: y[k] - y[k - 1] > c - 0.5,
    lambda k, c: lambda x, y: y[k] > x[1] + c - 1.5,
]


def random_rules(seed):
    """Each is a function, and the ends of its box along the first input."""
    pick, rules = random.Random(seed).choice, []
    for _ in range(3):
        start = pick([0, 0.25, 0.5])
        for _ in range(pick([1, 3, 4])):
            function = pick(KINDS[: pick([3, 5])])(pick(range(3)), pick([-1, -0.3, 0, 0.4, 1]))
            rules.append((function, start, start + 0.375))
    return rules


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), patches=st.sampled_from([0, 32]))
def test_a_crowd_is_proved_and_served_like_its_members(seed, patches):
    listed, model = random_rules(seed), mlp(2, 4, 3)
    model[-1].weight.data *= 30
    rules = [Rule(function, [low, 0], [high, 1]) for function, low, high in listed]
    x = torch.cartesian_prod(torch.arange(8) / 8, torch.tensor([0, 0.6, 1]))
    proved = []
    for crowd in (2, 99):
        with (
            mock.patch.object(overlaps, "CROWD", crowd),
            mock.patch("lightning_patchpro.synthesis.layout.MOST_GOALS", patches),
            warnings.catch_warnings(action="ignore"),
        ):
            repaired = quickly(model, rules, max_iterations=1)
            proved.append(repaired.certificate.proved.tolist())
            assert repaired.verify().proved.tolist() == proved[-1]
        for point, y in zip(x, repaired(x)):
            for (function, low, high), is_proved in zip(listed, proved[-1]):
                assert function(point, y) or not (is_proved and low <= point[0] <= high)
    assert all(proved[0]) == all(proved[1])


def test_a_crowd_s_pairs_grow_with_its_size_and_not_with_its_square():
    rules = [Rule(lambda x, y, k=k: y[k % 2] >= k, [0], [1]) for k in range(40)]
    repaired = quickly(mlp(1, 2), rules)
    assert len(repaired.record().repair.overlaps.earlier) == 39
    served = Guard(rules, (2,))(torch.zeros(2, 2), x=torch.tensor([[0.5], [2]]))
    assert served.tolist() == [[38, 39], [0, 0]]


def test_a_crowd_outlives_a_leader_that_no_output_can_meet():
    rules = [Rule(lambda x, y: (y[0] > 1) & (y[0] < 0), [0], [1])]
    rules += [Rule(lambda x, y, k=k: y.sum() > k, [0], [1]) for k in range(40)]
    repaired = quickly(mlp(1, 2), rules)
    assert repaired.certificate.proved.tolist() == [False] + [True] * 40
    assert (repaired(torch.rand(9, 1)).sum(1) > 39).all()
