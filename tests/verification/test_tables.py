"""`Domain`, `Sensitivity`, and `Monotone` on the models that people have."""

import pickle

import numpy as np
import pandas
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn, tensor

from lightning_patchpro import (
    Domain,
    Guard,
    LocalRobustness,
    Monotone,
    Rule,
    SafetyProperty,
    Sensitivity,
    WeightRepairModule,
    check,
)
from lightning_patchpro.bounds import differences
from lightning_patchpro.bounds.backward import relax
from lightning_patchpro.bounds.capture import capture
from lightning_patchpro.bounds.operators.lookups import Lookup
from lightning_patchpro.bounds.slopes import ranges_on
from lightning_patchpro.data.sources import batches_of
from lightning_patchpro.synthesis.checking import verifier_for
from tests.helpers import Apply, fit, linear, trainer

RANGES = {"age": (0, 3), "job": (0, 2), "sex": (0, 1), "a": (0, 1), "b": (0, 1), "c": (0, 1)}
DOMAIN = Domain(RANGES, integers=["age", "job", "sex"], one_hot=[["a", "b", "c"]])
POINTS = tensor([[*x, *hot] for x in np.ndindex(4, 3, 2) for hot in np.eye(3).tolist()]).float()


class Risk(nn.Module):
    def __init__(self, activation=nn.ReLU, skips=False, ending=nn.Identity):
        super().__init__()
        self.jobs, self.skip = nn.Embedding(3, 2), nn.Linear(7, 2) if skips else None
        self.layers = nn.Sequential(
            *(nn.Linear(7, 4), nn.BatchNorm1d(4), activation(), nn.Dropout()),
            *(nn.Linear(4, 3), activation(), nn.Linear(3, 2)),
        )
        self.layers[1].running_var.uniform_(0.5, 2)
        self.ending = ending()
        self.eval()

    def forward(self, x):
        x = torch.cat([x[:, :1], self.jobs(x[:, 1].long()), x[:, 2:]], 1)
        return self.ending(self.layers(x) + (0 if self.skip is None else self.skip(x)))


models = st.tuples(
    st.sampled_from([nn.ReLU, nn.ReLU, nn.Tanh, nn.GELU, nn.LeakyReLU]),
    st.booleans(),
    st.sampled_from([nn.Identity, nn.Sigmoid]),
)


def frame():
    return pandas.DataFrame(POINTS.numpy(), columns=list(RANGES))


@torch.no_grad()
def pairs(model, output, columns):
    """Of all the points that differ in just those columns: the steps, and how far outputs rise."""
    step, y = POINTS[None] - POINTS[:, None], model(POINTS)[:, output].double()
    others = [k for k in range(6) if k not in columns]
    kept = (step[..., others] == 0).all(2)
    return step[kept], (y[None] - y[:, None])[kept]


def verdicts(model, properties):
    found = verifier_for(model, properties, None).spend(0.2).findings()
    for points in found.counterexamples.values():
        assert all((point == POINTS).all(1).any() for point in points.view(-1, 6))
    return found


def sensitivity_faults(drawn, columns, step, output, seed):
    torch.manual_seed(seed)
    model = Risk(*drawn)
    steps, rises = pairs(model, output, DOMAIN.places(columns))
    largest = float(rises[steps.abs().amax(1) <= (step or 9)].max())
    limits = [largest * 0.98 - 1e-4, largest * 1.02 + 1e-4]
    given = [Sensitivity(DOMAIN, None, columns, c, step, output) for c in limits if c > 0]
    return verdicts(model, given).verdict != ("violated", "holds")[-len(given) :]


@pytest.mark.attack
@settings(max_examples=15)
@given(
    models,
    st.sampled_from(
        [["sex"], ["job"], ["age"], ["job", "sex"], ["a", "b", "c"], ["b", "c", "age"]]
    ),
    st.sampled_from([None, 1]),
    st.integers(0, 1),
    st.integers(0, 10**6),
)
def test_sensitivity_is_what_brute_force_finds(drawn, columns, step, output, seed):
    assert not sensitivity_faults(drawn, columns, step, output, seed)


def test_a_bound_that_is_too_tight_is_caught(monkeypatch):
    monkeypatch.setattr(differences, "derivative", lambda _, low, high: (low * 0, low * 0))
    monkeypatch.setattr(
        "lightning_patchpro.verification.branching.BranchAndBound._search", lambda *_: 1
    )
    assert sensitivity_faults((nn.Tanh, False, nn.Identity), ["sex"], None, 0, 0)


@pytest.mark.attack
@settings(max_examples=15)
@given(models, st.sampled_from(["age", "sex"]), st.integers(0, 10**6))
def test_monotone_is_what_brute_force_finds(drawn, column, seed):
    torch.manual_seed(seed)
    model, (k,) = Risk(*drawn), DOMAIN.places(column)
    steps, rises = pairs(model, 1, [k])
    given = [Monotone(DOMAIN, increasing={column: sign}, output=1) for sign in (1, -1)]
    for sign, verdict in zip((1, -1), verdicts(model, given).verdict):
        least = float((sign * rises[steps[:, k] > 0]).min())
        assert verdict == "violated" if least < -1e-4 else verdict != "violated" or least < 0
        assert verdict != "holds" or least > -1e-6


@pytest.mark.attack
@settings(max_examples=10)
@given(models, st.integers(0, 10**6))
def test_a_rule_holds_on_the_valid_points_alone(drawn, seed):
    torch.manual_seed(seed)
    model = Risk(*drawn)
    top = float((model(POINTS)[:, 0] - POINTS[:, 0] / 8).max().detach())
    rules = [Rule(lambda x, y, c=top + d: y[0] - x["age"] / 8 < c, DOMAIN) for d in (-1e-3, 1e-3)]
    assert verdicts(model, rules).verdict == ("violated", "holds")


@pytest.mark.attack
@given(models, st.integers(0, 10**6))
def test_the_bounds_enclose_samples_of_real_columns(drawn, seed):
    torch.manual_seed(seed)
    model = Risk(*drawn)
    graph, lower = capture(model, POINTS[::9]), torch.rand(1, 6) * 2
    upper = lower + torch.rand(1, 6) * 0.9
    step = torch.rand(2, 1, 6).sort(0).values * tensor([0.3, 0, 0.3, 0, 0, 0]) - tensor(
        [0.1, 0, 0, 0, 0, 0]
    )
    first = lower + (upper - lower) * torch.rand(500, 6).mul(1.4).sub(0.2).clamp(0, 1)
    second = first + step[0] + (step[1] - step[0]) * torch.rand(500, 6).round()
    a, b = ranges_on(graph, lower, upper), ranges_on(graph, lower + step[0], upper + step[1])
    with torch.no_grad():
        assert (model(first) <= a[-1].upper).all() and (model(first) >= a[-1].lower).all()
        largest = differences.largest_difference(graph, a, b, tuple(step), 0)
        assert (model(second) - model(first))[:, 0].abs().max() <= largest + 1e-6


def test_hand_computed_bounds():
    lookup = Lookup(1, tensor([0]), tensor([[5.0], [1], [2], [9], [3]]))
    ends = lookup.image(*tensor([[[0.0], [0.5], [1], [4], [3]], [[4.0], [2.5], [3], [4], [5]]]))
    assert torch.cat(ends, 1).tolist() == [[1, 9], [1, 2], [1, 9], [3, 3], [-torch.inf, torch.inf]]
    graph = capture(Apply(lambda x: x[:, [1]].long().float()), torch.rand(8, 2))
    reach = relax(graph, tensor([[0, 2.0]]), tensor([[0, 2.9]]), rounding=True).ranges[-1]
    assert (reach.lower.item(), reach.upper.item()) == (2, 2)
    # relu(x + 5) - relu(x + 6) + relu(x) / 2: the first two are on, and cancel.
    model = nn.Sequential(linear([[1.0], [1], [1]], [5.0, 6, 0]), nn.ReLU(), linear([[1, -1, 0.5]]))
    graph = capture(model, torch.rand(8, 1))
    ranges, step = ranges_on(graph, tensor([[-1.0]]), tensor([[1.0]])), tensor([[[0.0]], [[0.4]]])
    assert 0.2 <= differences.largest_difference(graph, ranges, ranges, tuple(step), 0) < 0.2001


def test_a_model_that_ignores_a_column_holds_at_once():
    model = Risk()
    model.layers[0].weight.data[:, 3] = 0
    verifier = verifier_for(model, Sensitivity(DOMAIN, columns=["sex"], at_most=0), None).spend(1)
    assert verifier.findings() and verifier.outcomes()[0].boxes == 1


def test_a_step_between_whole_numbers_is_not_lost_by_a_split():
    model = Apply(lambda x: x - 3 * (x - 1).clamp(0, 1))  # it falls only from 1 to 2
    verifier = verifier_for(model, Monotone(Domain({"n": (0, 3)}, ["n"]), increasing=["n"]), None)
    verifier.provers[0]._search = lambda *_: 1
    assert verifier.spend(0.05).findings().verdict == ("unknown",)


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_new_weights_from_a_frame_in_another_order(tmp_path):
    model, shuffled = Risk(ending=nn.Sigmoid), frame()[["sex", "c", "age", "b", "a", "job"]]
    shuffled["who"] = "someone"
    properties = [
        Monotone(DOMAIN, increasing=["age"]),
        Monotone(DOMAIN.where({"age": (1, 3)}), decreasing=["age"], output=1),
        Sensitivity(DOMAIN, columns=["sex", "job"], at_most=0.002),
    ]
    assert not check(model, properties)
    shuffled.to_csv(tmp_path / "rows.csv")
    assert DOMAIN.matched(tmp_path / "rows.csv").equal(POINTS.double())
    module = WeightRepairModule(
        model, properties, shuffled, max_iterations=2, epochs_per_iteration=5
    )
    trainer().fit(module)
    assert module.certificate
    steps, rises = pairs(module.repaired, 0, [0])
    assert (
        rises[steps[:, 0] > 0].min() > -1e-6 and pairs(module.repaired, 0, [1, 2])[1].max() <= 0.002
    )
    module.save(tmp_path / "saved")
    assert WeightRepairModule.load(tmp_path / "saved", model).certificate


def test_a_proof_on_whole_numbers_is_saved_with_them(tmp_path):
    model = nn.Sequential(linear([[1.0], [-1]], [-0.5, 0.5]), nn.ReLU(), linear([[1.0, 1]]))
    rule = Rule(lambda x, y: y[0] > 0.4, Domain({"n": (0, 1)}, integers=["n"]))
    trainer().fit(module := WeightRepairModule(model, rule, torch.rand(9, 1)))
    module.save(tmp_path / "saved")
    assert (
        module.change.largest == 0
        and WeightRepairModule.load(tmp_path / "saved", model).certificate
    )


def test_names_in_guards_patches_and_findings(tmp_path):
    rule = Rule(lambda x, y: (x["age"] > 1) | (y[0] <= x[["a", "b"]].sum() + x[2]), DOMAIN)
    Guard(rule, 1).save(tmp_path / "guard")
    served = Guard.load(tmp_path / "guard")(torch.full((72, 1), 5.0), x=frame().iloc[:, ::-1])
    assert served[:, 0].allclose(POINTS[:, 2:5].sum(1).where(POINTS[:, 0] <= 1, 5), atol=1e-4)
    model = Risk()
    repaired = fit(model, [rule, SafetyProperty(DOMAIN, A=[0, 1], b=-5)]).repaired
    assert repaired.certificate and repaired(POINTS)[:, 1].max() < -5
    repaired.export_onnx(tmp_path / "risk.onnx")
    found = check(model, Sensitivity(DOMAIN, columns=["sex"], at_most=0, name="fair"))
    assert "violated at sex = " in repr(found) and pickle.loads(pickle.dumps(found)).columns
    assert LocalRobustness(frame()[:1].iloc[:, ::-1], [0], 9, DOMAIN).upper.tolist() == [
        [3, 2, 1, 1, 1, 1]
    ]


def test_a_domain_from_a_frame():
    domain = Domain(frame(), integers=["age", "job", "sex"], one_hot=[["a", "b", "c"]])
    assert domain.arguments() == DOMAIN.arguments()
    assert domain.where({"a": 1, "age": (0.5, 9)}).lower.tolist() == [1, 0, 0, 1, 0, 0]
    assert domain.where({"a": 1}).upper.tolist() == [3, 2, 1, 1, 0, 0]


def edited(row, name, value):
    table = frame().astype(object)
    table.loc[row, name] = value
    return table


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Monotone(DOMAIN, increasing=["agee"]), "no column 'agee'.*'age'"),
        (lambda: Guard(Rule(lambda x, y: y < x["se\x1b"], DOMAIN), 1), r"'se\\x1b'.*'sex'"),
        (lambda: DOMAIN.matched(frame().drop(columns="job")), "no column 'job'"),
        (lambda: DOMAIN.matched(frame()[[*RANGES, "sex"]]), "'sex' more than once"),
        (lambda: DOMAIN.matched(edited(3, "job", "clerk")), "'job'.*'clerk' in row 3"),
        (lambda: DOMAIN.matched(edited(4, "age", np.nan)), "'age'.*nan in row 4"),
        (lambda: DOMAIN.matched(edited(5, "age", 0.5)), "'age'.*0.5 in row 5"),
        (lambda: DOMAIN.matched(edited(0, "b", 1)), "Row 0 of data is not one-hot"),
        (lambda: DOMAIN.where({"age": (1.2, 1.8)}), "empty: column 'age'"),
        (lambda: DOMAIN.where({"a": 1, "b": 1}), "empty"),
        (lambda: Domain(POINTS), "needs names"),
        (lambda: Monotone(DOMAIN, increasing=["a"]), "one-hot"),
        (lambda: Monotone([0], [1], ["age"]), "Names need a Domain"),
        (lambda: Sensitivity(DOMAIN, columns=["a"], at_most=1), "Name the others"),
        (lambda: Sensitivity(DOMAIN, columns=["sex"]), "at_most"),
        (
            lambda: WeightRepairModule(Risk(), Monotone(DOMAIN, increasing=["job"]), POINTS),
            "looks it up",
        ),
        (
            lambda: check(
                Risk(),
                [Rule(lambda x, y: y < 1, d) for d in (DOMAIN, Domain(frame().iloc[:, ::-1]))],
            ),
            "another",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_warnings_before_a_fit():
    with pytest.warns(UserWarning, match="GELU and SiLU dip"):
        WeightRepairModule(Risk(nn.GELU), Monotone(DOMAIN, increasing=["age"]), POINTS)
    rows = torch.rand(50, 2) * tensor([1, 100]) + tensor([0, 1000])
    with pytest.warns(UserWarning, match="far from every region: its column 0"):
        WeightRepairModule(nn.Linear(2, 1), Monotone([0, 1000], [1, 1100], [0]), rows.flip(1))


def test_frames_where_arrays_go():
    table = frame()[["age", "job"]]
    guard = Guard(Rule(lambda x, y: (table.max() >= y) & (y <= x)), 2, 2, scale=table.std())
    assert guard(torch.full((72, 2), 9.0), x=table).equal(POINTS[:, :2])
    assert guard.meets(table, x=table).all()
    assert Monotone(table.min(), table.max(), [0]).upper.tolist() == [[3, 2]]


def test_columns_go_by_name_in_every_form():
    domain = Domain({"a": (0, 10), "b": (0, 10)})
    frame = pandas.DataFrame({"b": [9.0, 8.0], "a": [1.0, 2.0]})
    rule, rows = Rule(lambda x, y: y[0] <= x["a"], domain), [[1, 9], [2, 8]]
    assert Guard(rule, 1)(torch.tensor([20.0]), x=frame.iloc[0]).tolist() == [1]
    repaired = fit(nn.Linear(2, 1), rule).repaired
    assert repaired.meets([[1.5], [1.5]], x=frame).tolist() == [False, True]
    assert repaired.meets([[1.5]], x=frame.iloc[0]).tolist() == [False]
    for source in ({"x": frame, "y": [0, 1]}, iter([frame]), [frame, frame], (frame, [0, 1])):
        assert next(batches_of(domain.matched(source), "data"))[0].tolist() == rows
    with pytest.raises(ValueError, match="Encode it"):
        Domain(pandas.DataFrame({"day": pandas.to_datetime(["2020-01-01"])}))
