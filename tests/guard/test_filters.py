"""Coefficients that are inputs, norms and priorities."""

import copy
import math
import tempfile
from fractions import Fraction

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import tensor

from benchmarks import filters
from lightning_patchpro import Guard, PatchRepairModule, RepairedNetwork, Rule, check
from lightning_patchpro.cli import main
from lightning_patchpro.guard import curves
from lightning_patchpro.guard.constraints.convex import Convex
from lightning_patchpro.properties import inequalities
from tests.helpers import fit, linear

SHAPES = {"G": (2, 3), "h": (2,), "last": (3,)}
WIDE = {"h": 0, "last": -2}, {"last": 2}
NARROW = {"G": -2, "h": 0.5, "last": -0.25}, {"G": 2, "h": 3, "last": 0.25}


def squares(values):
    return sum(value * value for value in values)


# Each is written twice: for tensors, and for arrays of fractions.
KINDS = {
    "barrier": [lambda x, y: x["G"] @ y <= x["h"]] * 2,
    "scaled": [lambda x, y: (3 * x["G"][0] + 1) @ (y / 4) - y[0] <= 2 * x["h"][0]] * 2,
    "prices": [lambda x, y: x["last"] * y < 1] * 2,
    "ball": (lambda x, y: y.norm() <= 1.5, lambda x, y: squares(y) <= 2.25),
    "squares": (lambda x, y: (y**2).sum() <= 2, lambda x, y: squares(y) <= 2),
    "cone": (
        lambda x, y: y[:2].norm() <= 0.5 * y[2],
        lambda x, y: y[2] >= 0 and 4 * squares(y[:2]) <= y[2] ** 2,
    ),
    "near": (
        lambda x, y: torch.dist(y, x["last"]) <= x["h"][1],
        lambda x, y: squares(y - x["last"]) <= x["h"][1] ** 2,
    ),
    "turning": (
        lambda x, y: (x["G"] @ y).norm() <= 1,
        lambda x, y: squares(x["G"] @ y) <= 1,
    ),
    "turnover": [lambda x, y: abs(y - x["last"]).sum() + abs(y[0] - y[1]) <= 4.5] * 2,
    "rate": [lambda x, y: abs(y - x["last"]) <= 0.5] * 2,
    "gated": (
        lambda x, y: (x["last"][0] > 0) | (y[1:].norm() <= 0.5),
        lambda x, y: x["last"][0] > 0 or squares(y[1:]) <= 0.25,
    ),
    "either": (
        lambda x, y: (y[0] >= 1) | (y.norm() <= 0.25),
        lambda x, y: y[0] >= 1 or 16 * squares(y) <= 1,
    ),
    "balance": (
        lambda x, y: (x["G"][0] * y).sum() == 0,
        lambda x, y: (
            abs(x["G"][0] @ y) <= Fraction(1e-5) * abs(x["G"][0]) @ abs(y) + Fraction(1e-30)
        ),
    ),
    "floor": [lambda x, y: y[0] + y[1] >= -0.25] * 2,
}

drawn_rules = st.lists(
    st.tuples(
        st.sampled_from(sorted(KINDS)),
        st.sampled_from([WIDE, WIDE, NARROW]),
        st.sampled_from([None, None, 1, 2]),
        st.sampled_from([{}, {}, {}, {"margin": 0.01}, {"fade": 0.1}]),
    ),
    min_size=1,
    max_size=3,
)


def guard_of(drawn, scale=None):
    rules = [Rule(KINDS[kind][0], *box, priority=rank, **more) for kind, box, rank, more in drawn]
    try:
        return Guard(rules, 3, SHAPES, scale)
    except ValueError as error:
        assert "Cannot prove" in str(error) and "priority" in str(error)
        assume(False)


def rows(count, dtype=torch.float32):
    """Of all sizes, with zeros and ties."""

    def drawn(*shape, powers):
        sizes = 10.0 ** torch.randint(*powers, (count, *[1] * len(shape))).double()
        values = torch.randn(count, *shape, dtype=torch.float64) * sizes
        return values.where(torch.rand(values.shape) < 0.85, values.round()).to(dtype)

    x = {name: drawn(*shape, powers=(-1, 1)) for name, shape in SHAPES.items()}
    x["h"], x["last"] = x["h"].abs() + 0.5 * (torch.rand(count, 1) < 0.5), x["last"].clamp(-2, 2)
    x["G"][::7] *= 1e-20
    x["G"][3::7] *= 1e8
    return x, drawn(3, powers=(-2, 4))


def at_the_edge(guard, y, x):
    """On the way from what is served to y, the last outputs that the check lets through."""
    inside = guard(y, x=x)
    for _ in range(40):
        middle = inside / 2 + y / 2
        passes = guard.meets(middle, x=x)[:, None]
        inside, y = middle.where(passes, inside), y.where(passes, middle)
    return inside


def faults(drawn, x, y, met):
    """What is proved holds in its box, and so does all in a row that is met."""
    exact, found = np.vectorize(Fraction), []
    for row in range(len(y)):
        own = {name: part[row] for name, part in x.items()}
        fractions = {name: exact(part.double().numpy()) for name, part in own.items()}
        for kind, (lower, upper), priority, _ in drawn:
            inside = all((own[k] >= end).all() for k, end in lower.items())
            inside &= all((own[k] <= end).all() for k, end in upper.items())
            if inside and (priority is None or met[row]):
                as_written = kind == "balance" or torch.as_tensor(KINDS[kind][0](own, y[row])).all()
                if not (
                    as_written and np.all(KINDS[kind][1](fractions, exact(y[row].double().numpy())))
                ):
                    found.append((kind, row))
    return found


@pytest.mark.attack
@pytest.mark.filterwarnings("ignore:Without control flow", "ignore:This guard can serve only")
@settings(max_examples=30)
@given(
    drawn_rules,
    st.sampled_from([None, [100, 1, 0.1]]),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from(["as made", "copied", "saved", "exported", "exported"]),
    st.integers(0, 10**6),
)
def test_what_is_proved_or_met_holds(drawn, scale, dtype, route, seed):
    torch.manual_seed(seed)
    guard, (x, y) = guard_of(drawn, scale), rows(40, dtype)
    assume(dtype == torch.float64 or "float64 alone" not in str(guard.certificate))
    with tempfile.TemporaryDirectory() as folder:
        if route == "saved":
            guard.save(folder)
            guard = Guard.load(folder)
        guard = copy.deepcopy(guard) if route == "copied" else guard
        y[20:] = at_the_edge(guard, y, x)[20:]
        served = guard(y, x=x)
        if route == "exported":
            guard.export_onnx(
                f"{folder}/g.onnx", static=seed % 2 == 0 and len(drawn) == 1, dtype=dtype
            )
            feed = {name: part.numpy() for name, part in {"y": y, **x}.items()}
            served = tensor(onnxruntime.InferenceSession(f"{folder}/g.onnx").run(None, feed)[0])
    assert not faults(drawn, x, served, guard.meets(served, x=x))


@pytest.mark.parametrize("kind", ["barrier", "ball"])
def test_a_check_with_no_allowance_is_caught(kind, monkeypatch):
    monkeypatch.setattr(inequalities, "gamma", lambda *_: 1e-12)
    monkeypatch.setattr(curves, "growth", lambda *_: 1 - 3e-7)
    drawn, (x, y) = [(kind, WIDE, 1, {})], rows(400)
    guard = guard_of(drawn)
    near = at_the_edge(guard, y, x)
    assert faults(drawn, x, near, guard.meets(near, x=x))


def test_a_broken_projection_only_costs_nearness(monkeypatch):
    monkeypatch.setattr(Convex, "__call__", lambda self, outputs, *_: outputs)
    drawn, (x, y) = [("barrier", WIDE, None, {}), ("cone", WIDE, None, {})], rows(60)
    assert not faults(drawn, x, guard_of(drawn)(y, x=x), [False] * 60)


def test_hand_computed_checks():
    ball = Guard(Rule(lambda x, y: y.norm() <= 5), 2)
    assert ball.meets(tensor([[2.9999, 4], [3, 4.000001], [0, 0], [3e38, 0]])).tolist() == [
        1,
        0,
        1,
        0,
    ]
    price = Guard(Rule(lambda x, y: x @ y <= 0), 2, 2)
    x, y = (
        tensor([[1.0, 2], [1, 2], [1e-30, 0], [1e30, 1e30]]),
        tensor([[-3.0, 1], [-2, 1], [1e-30, 0], [0, -1]]),
    )
    assert price.meets(y, x=x).tolist() == [
        1,
        0,
        0,
        1,
    ]  # a tie that cancels, and an underflow, fail


@pytest.mark.parametrize(
    ("function", "box", "is_proved"),
    [
        (lambda x, y: (x[0] * y[0] <= 6.01) & (y[0] == 3), (1, 2), True),
        (lambda x, y: (x[0] * y[0] <= 5.99) & (y[0] == 3), (1, 2), False),
        (lambda x, y: (x[0] * y[0] >= -2.99) & (y[0] == 3), (-1, 2), False),
        (lambda x, y: (y == x).all() & (y.norm() <= 5.01), ([-3, 0], [1, 4]), True),
        (lambda x, y: (y == x).all() & (y.norm() <= 4.99), ([-3, 0], [1, 4]), False),
        (lambda x, y: (y >= 0).all() & (y.sum() == 1) & (y.norm() <= 0.72), (0, 1), True),
        (lambda x, y: (y >= 0).all() & (y.sum() == 1) & (y.norm() <= 0.7), (0, 1), False),
        (lambda x, y: (x * y).sum() == 2, ([1, 0], 1), True),
        (lambda x, y: (x * y).sum() == 2, (0, 1), False),
        (lambda x, y: x @ y >= 1, (0.5, 2), True),
    ],
)
def test_hand_computed_anchors(function, box, is_proved):
    if is_proved:
        assert Guard(Rule(function, *box), 2, 2).certificate
    else:
        with pytest.raises(ValueError, match="give it a priority"):
            Guard(Rule(function, *box), 2, 2)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: torch.linalg.norm(y) <= 1,
        lambda x, y: 1 >= torch.linalg.vector_norm(y, ord=2, dim=-1),  # noqa: SIM300
        lambda x, y: torch.norm(2 * y, p=2) / 2 <= 1,
        lambda x, y: y @ y <= 1,
        lambda x, y: y[0] ** 2 + y[1] * y[1] < 1,
        lambda x, y: y.square().sum().sqrt() <= 1,
        lambda x, y: (4 * y * y).mean() <= 2,
        lambda x, y: y.abs().pow(2).sum() ** 0.5 - 1 <= 0,
        lambda x, y: y.norm() ** 2 <= 1,
        lambda x, y: torch.hypot(*y) <= 1,
        lambda x, y: ~(y.norm() > 1),
    ],
)
def test_the_spellings_of_a_ball(function):
    served = Guard(Rule(function), 2)(tensor([[3.0, 4], [0.5, 0.5]]))
    assert served[0].allclose(tensor([0.6, 0.8]), atol=1e-5) and served[1].tolist() == [0.5, 0.5]


def test_other_orders_and_products():
    y = torch.eye(40)[0] * 3 + torch.eye(40)[1] * 2.5
    wanted = (y - 2.25).relu()
    for function in (lambda x, y: y.norm(1) <= 1, lambda x, y: sum(abs(v) for v in y) <= 1):
        assert Guard(Rule(function), 40)(y).allclose(wanted, atol=1e-4)
    assert Guard(Rule(lambda x, y: y.norm(math.inf) <= 1), 40)(y).equal(y.clamp(max=1))
    rule = Rule(lambda x, y: torch.einsum("ij,j->i", x, y) <= 1)
    assert Guard(rule, 2, (2, 2))(tensor([4.0, 4]), x=tensor([[2.0, 0], [0, 4]])).allclose(
        tensor([0.5, 0.25])
    )


def test_a_short_sum_of_abs_is_still_bounded_and_may_be_on_either_side():
    model = linear(torch.eye(5).tolist(), [0.0] * 5)
    assert check(model, Rule(lambda x, y: y.abs().sum() < 5.1, [-1] * 5, 1))
    assert Guard(Rule(lambda x, y: y.abs().sum() >= 1), 2)(torch.zeros(2)).abs().sum() >= 1


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: y[0] * y[1] <= 1, "not convex"),
        (lambda x, y: y.norm() >= 1, "not convex"),
        (lambda x, y: y.norm() == 1, "not convex"),
        (lambda x, y: y[0] ** 2 - y[1] ** 2 <= 1, "not convex"),
        (lambda x, y: y.norm(3) <= 1, "orders are 1, 2 and inf"),
        (lambda x, y: y @ y <= x[0], "Take the root"),
        (lambda x, y: y[0] <= x[0].sin(), r"sin of an input.*x\['limit'\]"),
        (lambda x, y: y[0] <= x[0] * x[1], "pass it by name"),
        (lambda x, y: y[0] <= x.norm(), "pass it by name"),
        (lambda x, y: y / x <= 1, "pass it by name"),
        (lambda x, y: abs(y) * x <= 1, r"abs\(x \* y\)"),
    ],
)
def test_refusals(function, message):
    with pytest.raises(ValueError, match=message):
        Guard(Rule(function), 2, 2)


def test_a_size_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(curves, "MOST_ENTRIES", 100)
    with pytest.raises(ValueError, match="the limit is 100"):
        Guard(Rule(lambda x, y: y.norm() <= 1), 12)


@pytest.mark.parametrize("size", [2, 7])
def test_the_change_is_the_least(size):
    jobs = [filters.barrier(how, size, 2 * size, 64) for how in filters.FACES]
    for job in jobs + [filters.norm(how, size, 32) for how in filters.NORMS]:
        row = filters.beside_solver(job)
        assert float(row["mean"]) < 1.001 and float(row["worst"]) < 1.01
    for with_ball in (False, True):
        row = filters.under_priorities(size, 32, with_ball)
        assert row["rows with room"] and not row["not kept"]


def test_priorities_give_way_in_order_and_by_the_least(tmp_path):
    rules = [
        Rule(lambda x, y: abs(y - x["last"]) <= 0.3, priority=1, name="rate"),
        Rule(lambda x, y: y[0] >= x["least"], priority=2),
        Rule(lambda x, y: y <= 1),
    ]
    guard = Guard(rules, 2, {"last": 2, "least": ()})
    x = {"last": torch.zeros(3, 2), "least": tensor([0.1, 0.8, 2])}
    found = guard.explain(tensor([[-5.0, 5]] * 3), x=x)
    assert found.output.allclose(tensor([[0.1, 0.3], [0.8, 0.3], [1, 0.3]]), atol=1e-3)
    assert found.met.tolist() == [True, False, False] and not found.anchored.any()
    assert guard.certificate.status == ("checked", "checked", "proved") and not guard.certificate
    guard.save(tmp_path / "filter")
    assert main(["verify", str(tmp_path / "filter")]) == 0
    guard.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "y[0] ≤ last[0] + 0.3" in page and "with priority 1" in page


def test_a_mask_over_padding():
    rules = [
        Rule(lambda x, y: (x["mask"] * y).sum() == x["total"], priority=1),
        Rule(lambda x, y: y >= 0),
    ]
    x = {"mask": tensor([[1.0, 1, 0], [0, 0, 0]]), "total": tensor([1.0, 1])}
    found = Guard(rules, 3, {"mask": 3, "total": ()}).explain(tensor([[2.0, 0.5, 7]] * 2), x=x)
    assert found.output.allclose(tensor([[1.0, 0, 7], [2, 0.5, 7]]), atol=1e-5)
    assert found.met.tolist() == [True, False]


@pytest.mark.parametrize(
    "kind", ["barrier", "ball", "cone", "near", "turning", "turnover", "balance"]
)
def test_gradients_are_those_of_the_projection(kind):
    guard = guard_of([(kind, WIDE, None, {})], [2, 1, 1])
    y, G, h, last = (torch.randn(6, *s, dtype=torch.float64) for s in [(3,), *SHAPES.values()])
    given = [part.requires_grad_() for part in (4 * y, G, h.abs() + 0.1, last.tanh())]

    def served(y, *x):
        return guard(y, x=dict(zip(SHAPES, x)))

    assert torch.autograd.gradcheck(served, given, eps=1e-3, atol=0.01)


def test_a_repair_takes_a_norm_and_a_scale_but_no_priority(tmp_path):
    model, rule = linear([[0.0], [0.0]], [0.0, 0.0]), Rule(lambda x, y: y.sum() == 10, [0], [1])
    fit(model, [rule, Rule(lambda x, y: y.norm() <= 20, [0], [1])], scale=[1, 3]).repaired.save(
        tmp_path / "r"
    )
    repaired = RepairedNetwork.load(tmp_path / "r", model)
    assert repaired.verify() and repaired(torch.zeros(1, 1)).allclose(tensor([[1.0, 9]]), atol=1e-4)
    with pytest.raises(ValueError, match="has a priority.*Guard"):
        PatchRepairModule(model, Rule(lambda x, y: y[0] < 1, [0], [1], priority=1))


def test_check_finds_where_a_norm_fails_and_says_why_it_cannot_prove_one():
    model = linear([[3.0], [4.0]], [0.0, 0.0])
    found = check(model, [Rule(lambda x, y, c=c: y.norm() <= c, [0], [1]) for c in (4.9, 6)], 0.5)
    assert found.verdict == ("violated", "unknown") and "a norm" in found.reason[1]


def test_no_change_needs_no_room():
    top = tensor([100.0, 50])
    rule = Rule(lambda x, y: (y.sum() == 0) & ((x + y >= 0) & (x + y <= top)).all(), 0 * top, top)
    guard = Guard(rule, 2)
    assert guard.meets(tensor([[0.0, 0], [1e-9, -1e-9]]), x=top.expand(2, 2)).tolist() == [
        True,
        False,
    ]


def test_dense_equalities_on_inputs_beside_faces():
    A, G = torch.randn(12, 30), torch.randn(12, 30)
    guard = Guard(Rule(lambda x, y: (A @ y == x).all() & (G @ y <= 1).all(), -1, 1), 30, 12)
    y = guard(torch.randn(8, 30), x=(x := torch.rand(8, 12)))
    assert (y @ A.T - x).abs().max() < 1e-3 and (y @ G.T <= 1).all()


def test_a_sparse_hierarchy_is_the_dense_one():
    def adds_up(x, y):
        return (y[2000:2400] == y[:2000].view(400, 5).sum(1)).all() & (y[-1] == y[2000:2400].sum())

    y, A = torch.rand(2, 2401), torch.zeros(401, 2401, dtype=torch.float64)
    A[:400, :2000], A[400, 2000:2400] = torch.eye(400).repeat_interleave(5, 1), 1
    A[:, 2000:] -= torch.eye(401)
    wanted = y - (torch.linalg.solve(A @ A.T, A @ y.double().T).T @ A).float()
    guard = Guard(Rule(adds_up), 2401)
    assert (
        type(guard._enforcer(torch.float32, y.device).plan.parts[0].kind).__name__
        == "SparseProjector"
    )
    assert guard(y).allclose(wanted, atol=1e-4)


def test_a_guard_for_float64_alone_warns():
    with pytest.warns(UserWarning, match="only float64"):
        Guard(Rule(lambda x, y: abs(y.sum() - 1) < 1e-9), 3)


@pytest.mark.parametrize("size", [1e4, 1e5, 1e6])
def test_a_priority_is_kept_from_afar(size):
    rules = [
        Rule(lambda x, y: x["G"] @ y <= x["h"], priority=2),
        Rule(lambda x, y: abs(y - x["last"]) <= 0.1, priority=1),
    ]
    normals, last = torch.randn(1000, 3, 3), 0.4 * torch.randn(1000, 3)
    x = {"G": normals, "h": (normals @ last[..., None])[..., 0] + 0.05, "last": last}
    guard = Guard(rules, 3, {"G": (3, 3), "h": 3, "last": 3})
    assert guard.explain(size * torch.randn(1000, 3), x=x).met.all()


@pytest.mark.parametrize("size", [2, 3, 4, 8])
def test_a_turnover_of_any_length_with_no_box(size):
    guard = Guard(Rule(lambda x, y: (y - x).abs().sum() <= 0.2), size, size)
    held = torch.rand(50, size)
    assert ((guard(torch.randn(50, size), x=held) - held).abs().sum(1) <= 0.2).all()


def test_rules_that_conflict_at_a_moderate_input_are_called_impossible():
    rules = [Rule(lambda x, y: y[0] >= -6), Rule(lambda x, y: y[0] <= x["gap"] - x["speed"])]
    with pytest.raises(ValueError, match="impossible.*gap = -1024.*speed = 1024"):
        Guard(rules, 1, {"gap": (), "speed": ()})
