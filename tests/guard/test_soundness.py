"""Whatever is proved holds in exact arithmetic, and in the outputs' type as it was written."""

import re
from fractions import Fraction

import pytest
import torch
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from torch import inf, nan, nn

from lightning_patchpro import Guard, LocalRobustness, Rule
from lightning_patchpro.guard.anchors.constraint_set import AffineAnchor, ConstraintSet
from lightning_patchpro.guard.groups import gated
from lightning_patchpro.properties.outputs import OutputSpace
from tests.helpers import linear, mlp, quickly

W, MASK = torch.tensor([[1.0, -2, 0.5], [0, 1, 1], [0.1, 0, 3]]), torch.eye(3).bool().roll(1, 0)
COLUMN = torch.tensor([[2], [0]])

# Each keeps the shape [2, 3].
MOVES = [
    "{}.flip(1)",
    "torch.roll({}, 1, 0)",
    "{}.T.reshape(2, 3)",
    "{}[:, [2, 0, 0]]",
    "{}.cumsum(1)",
    "({} @ W)",
    "(W @ {}.mT).permute(1, 0)",
    "{}.mean(1, True).expand(2, 3)",
    "torch.sum({}, dim=0, keepdim=True).repeat(2, 1)",
    "{}.diff(dim=1, prepend=torch.ones(2, 1).to(W))",
    "torch.stack({}.unbind(1)[::-1], 1)",
    "torch.cat([{}[:, 1:], x[:2, None]], 1)",
    "{}.gather(1, COLUMN).broadcast_to((2, 3))",
    "torch.einsum('ij,jk->ik', {}, W)",
    "({} * 5 + 1013 - 1012)",
    "({} / 3 - x)",
    "(0.1 - {})",
    "abs({})",
    "{}.clamp(min=0)",
]
tensors = st.recursive(
    st.just("y"), lambda inner: st.builds(str.format, st.sampled_from(MOVES), inner), max_leaves=2
)
numbers = st.builds(
    str.format,
    st.sampled_from(["{}", "{}[0]", "{}[1, 2]", "{}[:, 0].sum()", "{}[0, :2].amax(0)"]),
    tensors,
)
comparisons = st.one_of(
    st.builds(
        "({} {} {}).all()".format,
        numbers,
        st.sampled_from(["<", "<=", ">", ">="]),
        st.sampled_from(["0", "0.1", "-7.3", "x[0]", "y[1, 0]"]),
    ),
    st.sampled_from(
        [
            "(y[0].argmax() == 1)",
            "(y[1].argmin() != 0)",
            "(x[1] > 0.5)",
            "MASK[y[0].argmax(), y[1].argmax()]",
            "((y[0] > 0).sum() <= 1)",
        ]
    ),
)
rules = st.recursive(
    comparisons,
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("&|"), inner),
        st.builds("~{}".format, inner),
    ),
    max_leaves=3,
)


def function_of(text, dtype):
    names = {"W": W.to(dtype), "MASK": MASK, "COLUMN": COLUMN, "torch": torch}
    return eval(f"lambda x, y: {text}", names)


@pytest.mark.attack
@settings(max_examples=60)
@given(rules)
@example("((0.1 - y) <= 0.1).all()")
def test_a_composed_rule_is_read_as_its_function_and_kept_as_written(text):
    torch.manual_seed(0)
    function = function_of(text, torch.float32)
    try:
        guard = Guard(Rule(function, 0, [1] * 3), (2, 3))
    except ValueError as error:
        assert re.search("Cannot prove|expands past the limit", str(error))
        assume(False)
    x = torch.rand(40, 3).where(torch.rand(40, 3) < 0.8, torch.randint(3, (40, 3)) / 2)
    y = torch.randn(40, 2, 3) * 10.0 ** torch.randint(-2, 4, (40, 1, 1))
    is_right = torch.stack([function(*pair) for pair in zip(x, y)])
    served = guard(y, x=x)
    assert (served == y).flatten(1).all(1)[
        is_right
    ].float().sum() >= 0.9 * is_right.sum()  # but at a tie
    wild = y.where(torch.rand_like(y) < 0.7, torch.tensor([[0, -0.0, 1e-42], [nan, inf, -3e38]]))
    for outputs in (served, guard(wild, x=x)):
        assert outputs.isfinite().all()
        for dtype in (torch.float32, torch.float64):
            assert all(map(function_of(text, dtype), x.to(dtype), outputs.to(dtype)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("terms", [3, 100, 1000])
def test_an_equality_keeps_its_tolerance_in_exact_arithmetic(terms, dtype):
    shapes = terms - min(terms // 3, 10), min(terms // 3, 10)
    guard = Guard(Rule(lambda x, y: y.sum() == x.sum()), *shapes)
    sizes = 10.0 ** torch.randint(-20, 20, (20, 1))
    y, x = (torch.randn(20, n, dtype=dtype) * sizes for n in shapes)
    tolerance = 1e-5 if dtype == torch.float32 else 1e-12
    near = guard(y, x=x) * (1 + tolerance * torch.linspace(0, 40, 20, dtype=dtype)[:, None])
    for outputs, inputs in zip(guard(near, x=x).tolist(), x.tolist()):
        values = [*map(Fraction, outputs), *(-Fraction(v) for v in inputs)]
        assert abs(sum(values)) <= tolerance * sum(map(abs, values))


def test_ties_keep_their_bits_and_a_guard_lands_on_the_limit():
    guard, x = (
        Guard(Rule(lambda x, y: (y >= 0) & (y <= x), 0, [inf]), 1),
        torch.tensor([[0.0], [0.3], [0.3]]),
    )
    assert guard(torch.tensor([[5.0], [0.3], [-0.0]]), x=x).flatten().tolist() == [
        0,
        x[1].item(),
        0,
    ]
    budget = Guard(Rule(lambda x, y: (y >= 0) & (y.sum() <= x), 0, [inf]), 3)
    assert budget(torch.randn(9, 3), x=torch.zeros(9, 1)).eq(0).all()
    assert Guard(Rule(lambda x, y: y == x), 2, 2)(torch.zeros(2), x=x[:2, 0]).equal(x[:2, 0])
    repaired = quickly(nn.Identity(), Rule(lambda x, y: y >= 0, -inf, [inf] * 2))
    served = repaired(torch.tensor([[0.0, -1]]))[0]
    assert served[0] == 0 and 0 < served[1] < 1e-5


def test_a_limit_that_float32_cannot_hold_is_kept_in_both_readings():
    served = Guard(Rule(lambda x, y: (y[0] <= 0.1) & (y[1] >= 0.7)), 2)(torch.tensor([0.1, 0.7]))
    assert served[0].item() <= 0.1 < served[0].nextafter(torch.tensor(1.0)).item()
    assert served[1].item() >= 0.7 > served[1].nextafter(torch.tensor(0.0)).item()


def test_a_product_that_underflows_meets_no_tie():
    guard = Guard(Rule(lambda x, y: 0.25 * y[0] + 0.25 * y[1] <= 0), 2)
    assert guard.meets(torch.tensor([[0, 0], [1e-45, 0], [-1e-45, 0]])).tolist() == [
        True,
        False,
        True,
    ]


def test_a_missing_value_matters_only_where_the_rule_looks():
    rules = [Rule(lambda x, y: y[0] <= x[0]), Rule(lambda x, y: y[1] <= 0, [-inf, 0, -inf], inf)]
    x = torch.tensor(
        [[1, 1, nan], [nan, 1, inf], [1, nan, 1], [1, -1, nan], [nan, -1, 1], [2e38, -1, 1]]
    )
    found = Guard(rules, 2).explain(torch.full((6, 2), 5.0), x=x)
    assert found.output.tolist() == [[1, 0], [5, 0], [1, 5], [1, 5], [5, 5], [5, 5]]
    assert found.met.tolist() == [True, False, False, True, False, False]


def test_a_missing_value_among_many_regions():
    rules = [
        Rule(lambda x, y, k=k: y <= -k, [k, *[-inf] * 99], [k + 0.5, *[inf] * 99])
        for k in range(50)
    ]
    rules.append(Rule(lambda x, y: y <= 0, [60] * 100, 61))
    x = torch.full((2, 100), nan)
    x[0, 0] = 7
    assert Guard(rules, 1)(torch.ones(2, 1), x=x).flatten().tolist() == [-7, 1]


def test_a_mask_that_leaves_its_threshold_on_neither_side_says_so():
    with pytest.warns(UserWarning, match="just 0.5"):
        guard = Guard(Rule(lambda x, y: (x < 0.5).all() | (x > 0.5)[y.argmax()]), 3, 3)
    found = guard.explain(torch.tensor([[3.0, 2, 1]] * 2), x=torch.tensor([[0, 0.5, 0], [0, 1, 0]]))
    assert found.met.tolist() == [False, True] and "leaves that out" in str(guard.certificate)
    with pytest.raises(ValueError, match="impossible"):
        Guard(Rule(lambda x, y: (x > 0.5)[y.argmax()]), 3, 3)


@pytest.mark.parametrize(
    ("rule", "x", "nearest"),
    [
        (lambda x, y: (x[0] > x[1]) | ((y >= x[0]) & (y <= x[1])), [0.1, 0.1] * 10, 0.1),
        (lambda x, y: ((x <= 0.5) | (y == 0)) & ((x > 0.5) | (y >= 1)), [0.5] * 20, 1.0),
    ],
)
def test_rules_with_a_premise_or_a_switch_for_each_output(rule, x, nearest):
    assert Guard(Rule(rule), 20, 20)(-torch.ones(20), x=torch.tensor(x)).equal(
        torch.full((20,), nearest)
    )


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, y: abs(y[0] - 1) < 1e-8,
        lambda x, y: (y.sum() <= 1) & (y.sum() >= 1),
        lambda x, y: (y[0] <= 0.1) & (y[0] >= 0.1),
        lambda x, y: (x[0] * 3 <= 1.5) | ((y[0] > 0) & (y[0] < x[0] - 0.5)),
    ],
)
def test_what_some_output_meets_is_not_called_impossible(rule):
    (reason,) = quickly(linear([[1], [1]]), Rule(rule, [0], [1])).certificate.reason
    assert reason and not reason.startswith("impossible")


def test_a_witness_lies_in_every_region_that_it_defeats():
    def rule(x, y):
        return (
            (y[2] > 4)
            & (y[2] < x[1])
            & ((x[0] < 0.1) | (y[2] < 4.2))
            & ((x[0] > -0.1) | (y[2] > 4.3))
        )

    ball = LocalRobustness([[0.0, 5.99]], [0], 1.0, None, norm=2)
    assert quickly(mlp(2, 3), [Rule(rule, [-1, 4.5], [1, 5]), ball]).certificate.proved.all()


def test_the_tolerance_that_a_refusal_names_can_be_kept():
    def balance(tolerance):
        return Rule(
            lambda x, y: (abs(y.sum() - x[:3].sum()) < tolerance) & (y >= 0).all(), 0, [1, 1, 1, 2]
        )

    (reason,) = quickly(mlp(4, 8, 3), balance(1e-6)).certificate.reason
    named = float(re.search(r"a tolerance of (\S+)", reason)[1])
    assert named < 1e-4 and Guard(balance(named), 3).certificate.proved.all()
    with pytest.warns(UserWarning, match="can serve only float64"):
        guard = Guard(balance(1e-10), 3)
    assert "float64 alone" in str(guard.certificate)
    assert guard.explain(torch.rand(9, 3).double(), x=torch.rand(9, 4)).met.all()
    with pytest.raises(ValueError, match="less room than float32 rounding needs"):
        guard(torch.rand(9, 3), x=torch.rand(9, 4))


def test_a_loose_limit_never_loses_a_proof():
    for cap in (1, 1e4, 1e8):
        band = Rule(
            lambda x, y, cap=cap: [y.sum() > x, y.sum() < x + 0.01, y[0] - y[1] < cap], [0], [1]
        )
        assert Guard(band, 2).certificate.proved.all()


@pytest.mark.parametrize("others", [1, 2000])
def test_a_far_ball_hides_no_other(others):
    centres = torch.cat(
        [torch.arange(others)[:, None].expand(-1, 3) * 9.0, torch.full((1, 3), 4e19)]
    )
    guard = Guard(LocalRobustness(centres, [1] * len(centres), 1.0, None, norm=2), 2)
    assert guard(torch.tensor([[1.0, 0]]).expand(len(centres), 2), x=centres).argmax(1).all()


def constraints_of(rule):
    return ConstraintSet(
        gated(rule.condition_on(OutputSpace((3,))), None, torch.float32), torch.float32
    )


def test_an_anchors_room_by_hand():
    """y = 1 - 2 x against y + x < 2 on [0, 3]: the worst is at x = 0, with 1 to spare."""
    constraints, box = (
        constraints_of(Rule(lambda x, y: y[0] + x < 2, [0], [3])),
        torch.tensor([[0.0], [3]]),
    )
    anchor = AffineAnchor(torch.ones(3), torch.full((3, 1), -2.0), torch.zeros(3, 1).long())
    assert 1 - 1e-5 < constraints.margin(anchor, *box) < 1
    anchor.slope.fill_(-0.5)  # now at x = 3: 1 - 1.5 + 3 = 2.5
    assert -0.5 - 1e-4 < constraints.margin(anchor, *box) < -0.5


@given(st.integers(0, 10**6), st.sampled_from([1e-20, 1, 1e15]))
def test_an_anchor_with_room_passes_the_check_in_float32(seed, scale):
    """The limit is moved to where the anchor has next to no room left."""
    torch.manual_seed(seed)
    w, v, lower = torch.randn(3), torch.randn(2), scale * torch.randn(2)
    upper, limit = lower + scale * torch.rand(2), 0.0
    anchor = AffineAnchor(scale * torch.randn(3), torch.randn(3, 2), torch.arange(2).expand(3, 2))
    for _ in range(9):
        rule = Rule(lambda x, y, b=limit: y @ w + x @ v < b, lower, upper)
        if 0 < (margin := constraints_of(rule).margin(anchor, lower, upper)) < 1e-6 * scale:
            break
        limit += 2e-7 * scale - margin
    assert 0 < margin < 1e-6 * scale
    points = torch.where(torch.rand(50, 2) < 0.5, lower, upper)
    assert Guard(rule, 3).meets(anchor.value + points @ anchor.slope.T, x=points).all()
