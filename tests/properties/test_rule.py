import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import inf

from examples import rules
from lightning_patchpro import PatchRepairModule, Rule
from lightning_patchpro.properties.outputs import OutputSpace
from lightning_patchpro.properties.regions import Regions
from tests.helpers import linear, mlp, probes, quickly

W = torch.tensor([[1.0, -2, 0.5], [0, 1, 1]])

numbers = st.recursive(
    st.sampled_from(
        [
            "x[0, 1]",
            "x[1].sum()",
            "y[0]",
            "y[-1]",
            "y.mean()",
            "(W @ y)[1]",
            "y.max()",
            "(y[:2] @ W).min()",
        ]
    ),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-"), inner),
        st.builds(
            str.format,
            st.sampled_from(["abs({})", "-{}", "(0.5 * {})", "({} / -4)", "(1 - {})"]),
            inner,
        ),
    ),
    max_leaves=3,
)
formulas = st.recursive(
    st.one_of(
        st.builds(
            "({} {} {} + 0.3)".format, numbers, st.sampled_from(["<", ">", "<=", ">="]), numbers
        ),
        st.sampled_from(
            [
                "(y.argmax() == 1)",
                "(y.argmin() != 2)",
                "(y < W[0]).all()",
                "(W[1] < y).any()",
                "(x > 0).all(1).any()",
                "(y[0] >= y).all()",
            ]
        ),
    ),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["&", "|", "^", "==", "!="]), inner),
        st.builds("~{}".format, inner),
    ),
    max_leaves=3,
)


@settings(max_examples=80)
@given(formulas)
def test_a_rule_means_what_its_function_computes(formula):
    torch.manual_seed(0)
    function = eval(f"lambda x, y: {formula}")
    assume(
        sum(map(formula.count, ("max()", "min()", "abs", "any", "all", "^", "="))) <= 3
    )  # or it may be too long
    regions = Regions.of([Rule(function, -9, torch.full((2, 2), 9))], (2, 2), OutputSpace((3,)))
    x, y = torch.randn(40, 2, 2), torch.randn(40, 3)
    ours = regions.violation(torch.zeros(40, dtype=torch.long), y, x.flatten(1))
    direct = torch.stack([function(*pair) for pair in zip(x, y)])
    assert torch.equal((ours < 0)[ours.abs() > 1e-5], direct[ours.abs() > 1e-5])


@pytest.mark.parametrize(
    ("condition", "advice"),
    [
        (lambda x, y: y[0] / x[0] < 1, "pass it by name"),
        (lambda x, y: 1 / y[0] < 1, "not convex"),
        (lambda x, y: y[0] > 0 and y[1] > 0, r"Write \(a < y\) & \(y < b\)"),
        (lambda x, y: 0 < y[0] < 1, "chained comparisons"),
        (lambda x, y: y[0] > 0 & y[1] > 0, "Put each in parentheses"),
        (lambda x, y: y[0], "must return one"),
        (lambda x, y: y[30] > 0, r"index 30 is out of range for shape \[30\]"),
        (lambda x, y: y[:, 0] > 0, r"write y\[0\], not y\[:, 0\]"),
        (lambda x, y: y.argmax() == 30, "classes run from 0 to 29"),
        (lambda x, y: y < [1, 2], r"shapes \[30\] and \[2\] do not broadcast"),
        (lambda x, y: torch.sin(y[0]) < 1, r"help\(Rule\)"),
        (lambda x, y: y[0] < float("nan"), "holds nan"),
        (lambda x, y: ((y > 0) & (y < 1)).any(), "expands past the limit"),
    ],
)
def test_what_cannot_be_read_says_what_to_write(condition, advice):
    with pytest.raises(ValueError, match=f"Cannot read the rule 'mine': .*{advice}"):
        PatchRepairModule(mlp(2, 30), Rule(condition, [0, 0], [1, 1], name="mine"))


def test_rules_made_in_a_loop_keep_their_own_values():
    made = [Rule(lambda x, y: y[0] < top, [top], [top + 1]) for top in (1, 10)]  # noqa: B023
    served = quickly(linear([[5]]), made)(torch.tensor([[1.0], [10.0]]))
    assert served.flatten().tolist() == pytest.approx([1, 10], abs=1e-3)


def test_an_input_that_only_picks_the_case_has_no_end():
    repaired = quickly(
        linear([[0]], [5.0]),
        Rule(lambda x, y: ((x < 1) | (y < 0)) & ((x > 0) | (y > 9)), -inf, [inf]),
    )
    assert repaired(torch.tensor([[3.4e38], [-3.4e38]])).flatten().tolist() == pytest.approx(
        [0, 9], abs=1e-3
    )


def test_infinite_limits_ask_for_nothing_and_margins_are_in_the_rules_units():
    limits = np.array([inf, 3])
    repaired = quickly(
        linear([[1], [1]]), Rule(lambda x, y: 2 * y <= 2 * limits, [0], [9], margin=1)
    )
    assert repaired(torch.tensor([[8.0]]))[0].tolist() == pytest.approx([8, 2.5], abs=1e-4)


def test_a_limit_that_follows_an_input_is_proved_by_a_patch():
    rule = Rule(lambda x, y: abs(y[0] - 2 * x[1]) < 0.5, [0, 0], [1, 30])
    repaired, points = (
        quickly(mlp(2, 4, 1), rule, dose="full"),
        probes(rule.lower[0], rule.upper[0]),
    )
    assert repaired.certificate.by == repaired.verify().by == ("patch",)
    assert ((repaired(points)[:, 0] - 2 * points[:, 1]).abs() < 0.5).all()


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from([{}, {"dose": "full"}, {"feature_layer": "auto", "dose": "full"}]),
    st.sampled_from([1, 1e4]),
)
def test_proofs_with_inputs_hold_on_the_polytopes_boundary(seed, options, scale):
    torch.manual_seed(seed)
    normal, slope = torch.randn(2), torch.randn(2)
    rule = Rule(
        lambda x, y: (x @ normal > 0.1) | (y[0] + y[1] < x @ slope - 1), -scale, [scale] * 2
    )
    repaired = quickly(mlp(2, 8, 2, seed=seed), rule, **options)
    assert repaired.certificate.by == ("patch",)
    inner = probes(rule.lower[0], rule.upper[0], 100)
    on_face = inner - ((inner @ normal - 0.1) / normal.square().sum())[:, None] * normal
    points = torch.cat([inner, on_face, on_face.nextafter(torch.tensor(inf))]).clamp(-scale, scale)
    x, y = points.double(), repaired(points).double()
    assert ((x @ normal.double() > 0.1) | (y.sum(1) < x @ slope.double() - 1)).all()


@pytest.mark.parametrize(
    ("condition", "lower"),
    [
        (lambda x, y: y[0] < -0.1 * x[1], [-inf, 0]),
        (lambda x, y: y[0] > 3 * x[0] - x[1], -inf),
        (lambda x, y: y[0] > abs(x[0]), -inf),
        (lambda x, y: ((x[0] < 1) | (y[0] > 5)) & ((x[0] > 0) | (y[0] < -5)), -inf),
    ],
)
def test_anchors_follow_unbounded_inputs(condition, lower):
    rule = Rule(condition, lower, [inf, inf])
    repaired = quickly(linear([[1e20, -1e20]]), rule)
    assert repaired.verify().by == ("anchor",)
    points = (torch.randn(300, 2) * 10 ** torch.randint(-9, 30, (300, 2)).float()).clamp(
        min=rule.lower
    )
    assert all(condition(x.double(), y.double()) for x, y in zip(points, repaired(points)))


def test_a_rule_that_is_out_of_reach_somewhere_says_where():
    rule = Rule(lambda x, y: (y[0] > -3) & (y[0] < -0.1 * x[1]), [0, 0], [1, 35])
    certificate = quickly(mlp(2, 1), rule).certificate
    assert certificate.reason[0].startswith("impossible: no output meets it at x[1] = 35")
    assert certificate.counterexamples[0][1] >= 30


def test_the_range_on_the_diabetes_data():
    model, repaired, inputs = rules.diabetes()
    assert repaired.certificate.proved.all()
    for points in (inputs, 1e6 * torch.randn(500, 10)):
        torch.testing.assert_close(
            repaired(points), model(points).clamp(25, 346), atol=0, rtol=1e-5
        )


def test_the_business_rule_on_the_breast_cancer_data():
    model, repaired, inputs = rules.breast_cancer()
    large, plain, served = inputs[:, 20] >= 17, model(inputs), repaired(inputs)
    assert repaired.certificate.proved.all() and (plain[large] > 0).any()
    assert (served[large] < -0.5).all() and torch.equal(served[~large], plain[~large])


def test_the_cruise_controller():
    _, repaired, states = rules.cruise_controller()
    served, close = repaired(states)[:, 0], states[:, 0] <= 15
    assert repaired.certificate.proved.all() and ((served > -5) & (served < 2)).all()
    assert (served < -0.1 * states[:, 1])[close].all()
    lines = [
        torch.stack([torch.linspace(10, 20, n), torch.full((n,), 20.0)], 1)
        for n in (101, 1001, 10001)
    ]
    steps = [repaired(line).diff(dim=0).abs().max().item() for line in lines]
    assert steps[0] == pytest.approx(10 * steps[1], rel=0.1)
    assert steps[0] == pytest.approx(100 * steps[2], rel=0.1)


def test_the_forbidden_class():
    model, repaired, inputs = rules.forbidden_class()
    weak, plain = inputs[:, 0] <= 13, model(inputs)
    assert repaired.certificate.proved.all() and (plain[weak].argmax(1) == 0).any()
    assert torch.equal(repaired(inputs)[weak].argmax(1), plain[weak, 1:].argmax(1) + 1)


def changes_a_view(x, y):
    first = y[0]
    first -= (x[0] - 500).relu()
    return y[0] > 0


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (changes_a_view, "in place"),
        (lambda x, y: torch.nn.functional.relu(y[0], inplace=True) + y[1] < 9, "in place"),
        (lambda x, y: y >= torch.finfo(y.dtype).eps, "depend on the type"),
        (lambda x, y: y <= 1 - torch.finfo(y.dtype).eps, "depend on the type"),
        (lambda x, y: y.float().diff() > 0, "cast to float32"),
        (lambda x, y: y.to(torch.float32) < 1, "cast to float32"),
        (lambda x, y: y[0] < x["age"], "input_shape"),
    ],
)
def test_what_would_be_proved_of_another_function_is_refused(function, advice):
    with pytest.raises(ValueError, match=advice):
        Rule(function, [0], [2000]).condition_on(OutputSpace((2,)))


def test_sums_in_place_and_constants_in_the_type_of_y_are_read():
    def rule(x, y):
        total = y[0]
        total += (y[1:] * torch.tensor([0.1], dtype=y.dtype)).to(y.dtype).sum()
        return total < 1

    ((atom,),) = Rule(rule, [0], [1]).condition_on(OutputSpace((2,)))
    assert atom[:3] == (((0, 1.0), (1, 0.1)), (), 1.0)
