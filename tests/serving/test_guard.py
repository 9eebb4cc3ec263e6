"""`Guard`, as a module."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import inf, nan, nn

from lightning_patchpro import Guard, LocalRobustness, RepairedNetwork, Rule, SafetyProperty
from tests.helpers import mlp, python, quickly

PARTS = {"age": (), "legal": (3,)}
ALLOWED = torch.tensor([[True, False, True], [True, True, False], [False, True, True]])


def adults():
    return Guard(Rule(lambda x, y: (x["age"] > 17) | (y.argmax() == 0), {"age": 0}), 3, PARTS)


def test_any_leading_axes_and_inputs_for_the_first_of_them():
    guard, y = adults(), torch.randn(4, 5, 6, 3)
    x = {"age": torch.tensor([9, 30, 17, 18]), "legal": torch.ones(4, 5, 3), "other": "unread"}
    found = guard.explain(y, x=x)
    assert found.output[[1, 3]].equal(y[[1, 3]]) and not found.output[[0, 2]].argmax(-1).any()
    assert found.change.shape == found.met.shape == found.region.shape == (4, 5, 6)
    assert guard(y[0, 0, 0], x={"age": 3, "legal": [1, 1, 1]}).argmax() == 0
    assert guard(y[:0], x={"age": torch.ones(0), "legal": torch.ones(0, 3)}).shape == (0, 5, 6, 3)


def test_it_works_in_the_type_of_y_and_holds_no_state():
    guard = Guard(Rule(lambda x, y: y.sum() == 1), 3)
    model = nn.Sequential(nn.Linear(2, 3), guard)
    assert list(model.state_dict()) == ["0.weight", "0.bias"] and guard.certificate.by == (
        "anchor",
    )
    assert (model.double()(torch.rand(9, 2).double()).sum(1) - 1).abs().max() < 1e-14
    assert model.half()(torch.rand(9, 2).half()).dtype == torch.float32
    with torch.autocast("cpu"):
        assert (model.float()(torch.rand(9, 2)).sum(1) - 1).abs().max() < 1e-6
    for twin in (copy.deepcopy(guard), pickle.loads(pickle.dumps(guard))):  # so it holds no lambda
        assert twin(torch.zeros(3)).equal(guard(torch.zeros(3)))


def test_outputs_that_are_not_finite_are_served_finite_and_right():
    y = torch.tensor([[nan, 1, 0], [inf, -inf, 0], [3e38, 3e38, -3e38]])
    for rule in (
        lambda x, y: y >= 0,
        lambda x, y: y.diff() > 0,
        lambda x, y: (y >= 0) & (y.sum() == 1),
    ):
        found = Guard(Rule(rule), 3).explain(y)
        assert found.output.isfinite().all() and found.met.all()


def test_other_properties():
    ball, limit = LocalRobustness([[0.5, 0.5]], [1], 0.1), SafetyProperty([2, 2], [3, 3], [1, 1], 0)
    x = torch.tensor([[0.5, 0.55], [2.5, 2.5], [9, 9]])
    served = Guard([ball, limit], 2)(torch.tensor([[2.0, 0]] * 3), x=x)
    torch.testing.assert_close(served, torch.tensor([[1.0, 1], [1, -1], [2, 0]]), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: adults()(torch.ones(2, 4), x={}), r"y has shape \[2, 4\].*\[3\]"),
        (lambda: adults()(torch.ones(2, 3)), "a dict of age, legal"),
        (lambda: adults()(torch.ones(2, 3), x={"age": 1}), "lacks 'legal'"),
        (
            lambda: adults()(torch.ones(2, 3), x={"age": torch.ones(5), "legal": torch.ones(3)}),
            r"\[5\], and y has \[2, 3\]",
        ),
        (lambda: Guard(Rule(lambda x, y: y < x[0]), 3), "Pass input_shape"),
        (lambda: Guard(Rule(lambda x, y: y < x["aeg"]), 3, PARTS), "no part 'aeg'"),
        (lambda: Guard(Rule(lambda x, y: y < 1, {"aeg": 0}), 3, PARTS), "names 'aeg'"),
        (lambda: Guard(Rule(lambda x, y: (y > 1) & (y <= 1), name="gap"), 3), "gap: impossible"),
        (lambda: Guard(Rule(lambda x, y: abs(y - x) < 1), 1, 1), "Limit the inputs with a box"),
        (lambda: Guard(Rule(lambda x, y: y < 1), (-1, 3)), "output_shape must be a shape"),
        (lambda: Guard(Rule(lambda x, y: y < 1), 3, scale=[1, 0, 1]), "scale must be positive"),
        (lambda: Guard(Rule(lambda x, y: y < 1), 3, scale=[1, 1]), r"\[2\], and one y has \[3\]"),
    ],
)
def test_bad_input(make, said):
    with pytest.raises(ValueError, match=said):
        make()


def test_saving_and_loading():
    rules = [
        Rule(lambda x, y: ALLOWED[y[0].argmax(), y[1].argmax()]),
        Rule(lambda x, y: y[2].sum() == x["age"]),
    ]
    guard = Guard(rules, (3, 3), PARTS, scale=[[1], [1], [2]])
    y, x = torch.randn(50, 3, 3), {"age": torch.rand(50), "legal": torch.rand(50, 3)}
    guard.save("out")
    for dtype in (torch.float32, torch.float64):
        assert Guard.load("out")(y.to(dtype), x=x).equal(guard(y.to(dtype), x=x))
    with pytest.raises(ValueError, match="Call Guard.load"):
        RepairedNetwork.load("out", mlp(2, 3))
    quickly(mlp(2, 3), Rule(lambda x, y: y.sum() == x[0], 0, [1, 1])).save("repair")
    with pytest.raises(ValueError, match="Call RepairedNetwork.load"):
        Guard.load("repair")
    assert Guard("repair", 3)(torch.zeros(3), x=[0.75, 0]).tolist() == [0.25] * 3


def test_a_loaded_guard_needs_neither_lightning_nor_a_solver():
    Guard(Rule(lambda x, y: (y >= 0) & (y.sum() == 1)), 2).save("out")
    code = """
import sys, torch
sys.modules.update(dict.fromkeys(["pytorch_lightning", "lightning", "scipy", "onnx"]))
from lightning_patchpro import Guard
print(Guard.load("out")(torch.ones(2)).tolist())
"""
    assert python("-c", code).stdout == "[0.5, 0.5]\n"


STATIC = {
    "range": (lambda x, y: (y > 0) & (y <= x[0]), 3),
    "order": (lambda x, y: y.diff() >= 0, 20),
    "sum": (lambda x, y: (y >= 0) & (y.sum() == x[0]), 3),
    "mask": (lambda x, y: (x <= 1.5).all() | (x > 1.5)[y.argmax()], 3),
    "tags": (lambda x, y: ALLOWED[y[:3].argmax(), y[3:].argmax()], 6),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", STATIC)
def test_whole_graphs_with_a_free_batch_size(kind):
    class Guarded(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.guard = mlp(3, size), Guard(Rule(rule, 1, [2] * 3), size)

        def forward(self, x):
            return self.guard(self.net(x) * 9, x=x)

    rule, size = STATIC[kind]
    torch.compiler.reset()
    model, x = Guarded(), 0.9 + torch.rand(40, 3)
    exported = torch.export.export(
        model, (x[:5],), dynamic_shapes=({0: torch.export.Dim("batch")},)
    ).module()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="eager")
    for whole in (exported, compiled):
        torch.testing.assert_close(whole(x), model(x))
        assert model.guard.meets(whole(x[:7]), x=x[:7]).all()


@pytest.mark.parametrize(
    "rule",
    [lambda x, y: y.sum() == 1, lambda x, y: (y.sum() == 1) & (y >= -9)],
    ids=["alone", "within ranges"],
)
def test_a_row_that_meets_an_equality_cannot_move_off_it(rule):
    y = torch.tensor([[1.0, -0.0], [2, 0.5]], requires_grad=True)
    served = Guard(Rule(rule), 2)(y)
    (gradient,) = torch.autograd.grad(served[:, 0].sum(), y)
    torch.testing.assert_close(gradient, torch.tensor([[0.5, -0.5]] * 2))
    assert served[0].view(torch.int32).equal(y[0].view(torch.int32))


def test_a_softmax_keeps_a_mended_decision():
    served = Guard(Rule(lambda x, y: y.argmax() == 3), 9)(0.1 * torch.randn(2000, 9))
    assert (served.softmax(1).argmax(1) == 3).all()


def test_an_x_that_the_type_of_y_cannot_hold_is_refused():
    guard, y = Guard(Rule(lambda x, y: y <= x), 1, 1), torch.tensor([9e9])
    for x in (np.array([0.1]), torch.tensor([2**24 + 3]), np.array([2**24 + 3])):
        with pytest.raises(TypeError, match="other numbers"):
            guard(y, x=x)
        assert guard(y.double(), x=x).item() == x[0]
    assert guard(y, x=np.array([7])) == 7 and "1e30" in guard.certificate.notes[0]


def test_a_guard_that_served_float64_loads():
    guard, y = Guard(Rule(lambda x, y: y >= 0), 2), torch.tensor([-1.0, 2]).double()
    guard(y), guard.save("guard")
    assert Guard.load("guard")(y).tolist() == [0, 2]
