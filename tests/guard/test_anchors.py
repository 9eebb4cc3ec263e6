"""Whatever can be met is proved, on any model; what cannot is named."""

import itertools

import numpy as np
import onnxruntime
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_patchpro import (
    LocalRobustness,
    PatchRepairModule,
    RepairedNetwork,
    Rule,
    SafetyProperty,
    read_network,
)
from lightning_patchpro.report.wording import region_in_words
from lightning_patchpro.synthesis.patches import effort
from tests.helpers import (
    Apply,
    assert_robust,
    assert_safe,
    box_property,
    clause_violation,
    fit,
    linear,
    mlp,
    probes,
    quickly,
    robustness,
    trainer,
    unboundable,
    wiggle,
    write_onnx,
)

BAND = SafetyProperty([-1] * 4, [1] * 4, [[1, 0], [-1, 0]], [0.3, -0.2])


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 2, batch_first=True)

    def forward(self, x):
        return self.lstm(x.view(-1, 2, 2))[0][:, -1]


@pytest.mark.parametrize(
    "model",
    [
        Apply(lambda x: x[:, :2] + x[:, 2:].erfinv().clamp(-9, 9)),
        Apply(lambda x: x[:, :2] * 5 if x.sum() > 0 else -x[:, 2:]),
        Apply(lambda x: torch.distributions.Normal(x[:, :2], 1).rsample()),
        Apply(lambda x: x[:, :2] - x[:, 2:].mean(0)),
        Apply(lambda x: torch.from_numpy(x.detach().numpy()[:, :2].copy()) + 0 * x[:, :2]),
        Apply(lambda x: x[:, :2].log()),
        Apply(lambda x: 1 / x[:, :2].round()),
        Recurrent(),
    ],
    ids=["no rule", "branch", "random", "mixes", "numpy", "nan", "infinity", "lstm"],
)
def test_any_model_that_runs_is_proved(model):
    repaired = fit(model, BAND).repaired
    assert repaired.certificate.status == ("proved",) and repaired.certificate.reason == ("",)
    repaired.save("out")
    loaded = RepairedNetwork.load("out", model)
    assert loaded.verify().by == repaired.certificate.by
    for loaded.dose in ("minimal", "full"):
        outputs = loaded(probes(BAND.lower[0], BAND.upper[0]))
        assert outputs.isfinite().all() and (clause_violation(BAND, outputs) < 0).all()


@pytest.mark.parametrize(
    "options", [{"fallback": False}, {"dose": "full"}, {"clamp_features": False}]
)
def test_the_papers_patch_or_nothing(options):
    with pytest.raises(
        ValueError, match=r"(?s)cannot be bounded.*atan has no rule.*An anchor proves"
    ):
        PatchRepairModule(unboundable(mlp(4, 2)), BAND, **options)


@pytest.mark.parametrize(("inputs", "outputs"), [(10, 1), (100, 1), (1000, 1), (10, 50), (10, 256)])
def test_a_band_equals_a_clamp(inputs, outputs):
    model, points = mlp(inputs, 32, 32, outputs), 2 * torch.rand(2000, inputs) - 1
    plain = model(points).detach()
    low, high = plain.quantile(0.2, 0), plain.quantile(0.8, 0)
    module = fit(model, Rule(lambda x, y: (y > low) & (y < high), -1, [1] * inputs))
    assert module.certificate.by == ("anchor",) and module.trainer.current_epoch <= 60
    served, clear = module.repaired(points), (plain > low + 1e-5) & (plain < high - 1e-5)
    torch.testing.assert_close(served, plain.clamp(low, high), atol=3e-6, rtol=0)
    assert ((served > low) & (served < high)).all() and torch.equal(served[clear], plain[clear])


@pytest.mark.parametrize(("slope", "is_cut"), [(0, False), (2, True)])
def test_a_region_that_ends_short_of_infinity_is_said_to(slope, is_cut):
    rule = Rule(lambda x, y: y[0] > slope * x[0], [-torch.inf], torch.inf)
    module = PatchRepairModule(nn.Linear(1, 1), rule)
    trainer().fit(module)
    assert module.certificate.proved.all()
    assert ("1e30" in module.repaired.summary()) == is_cut
    assert ("1e30" in region_in_words(module.repaired.record().repair.regions, 0)) == is_cut


@pytest.mark.parametrize(("limit", "is_said"), [(0.3, False), (-0.5, True)])
def test_a_rule_that_takes_a_sigmoid_for_a_logit_is_pointed_out(limit, is_said):
    model = nn.Sequential(nn.Linear(1, 1), nn.Sigmoid())
    module = PatchRepairModule(model, Rule(lambda x, y: y[0] < limit, [-torch.inf], torch.inf))
    trainer().fit(module)
    assert ("ends in a sigmoid" in module.repaired.summary()) == is_said


def test_exporting_an_unproved_repair_warns(tmp_path):
    module = PatchRepairModule(nn.Identity(), Rule(lambda x, y: (y < 0) & (y > 1), [0], [1]))
    trainer().fit(module)
    with pytest.warns(UserWarning, match="1 of its 1 properties are unproved"):
        module.repaired.export_onnx(tmp_path / "a.onnx")


def test_patches_come_first_and_the_table_says_which(capsys):
    model, limit = wiggle()
    narrow = SafetyProperty([3.0], [4e6], [[1], [-1]], [1e-3, 0])
    module = PatchRepairModule(model, [limit, narrow])
    trainer(enable_progress_bar=True).fit(module)
    assert module.certificate.by == ("patch", "anchor")
    assert "1 of 2 proved by anchor, as the patch stopped gaining.\n" in capsys.readouterr().out
    assert "proved    patch" in str(module.certificate)
    assert "proved    anchor" in str(module.certificate)
    points = torch.tensor([[0.5], [3.5]])
    minimal, module.repaired.dose = module.repaired(points), "full"
    assert (module.repaired(points) == minimal).flatten().tolist() == [False, True]


def test_a_costly_bound_is_never_started(monkeypatch):
    monkeypatch.setattr(effort, "MOST_PER_BOX", 100)
    certificate = fit(mlp(8, 16, 3), robustness()).certificate
    assert set(certificate.by) == {"anchor"} and not certificate.boxes.any()
    assert set(fit(mlp(8, 16, 3), robustness(), fallback=False).certificate.by) == {"patch"}


def test_an_impossible_property_is_named_without_training():
    module = fit(mlp(1, 8, 2), Rule(lambda x, y: (y[0] > y[1]) & (y[1] > 1) & (y[0] < 1), [0], [1]))
    certificate = module.certificate
    assert certificate.reason[0].startswith(
        "impossible: no output meets it"
    ) and certificate.by == ("",)
    assert (
        certificate.boxes == 0
        and module.trainer.global_step == 1
        and 0 in certificate.counterexamples
    )
    points = torch.rand(50, 1)
    assert torch.equal(module.repaired(points), mlp(1, 8, 2)(points))


def test_a_conflict_names_both_and_is_never_served_worse():
    rules = [
        Rule(lambda x, y: y[0] < 0, [0], [2], name="low"),
        Rule(lambda x, y: y[0] > 9, [2], [3], name="high"),
        Rule(lambda x, y: y[1] > 5, [0], [3]),
    ]
    repaired = quickly(linear([[1], [1]]), rules)
    certificate = repaired.certificate
    assert certificate.status == ("unproved", "unproved", "proved")
    assert all(r.startswith("impossible: low and high overlap") for r in certificate.reason[:2])
    assert [x.item() for x in certificate.counterexamples.values()] == [2, 2]
    expected = torch.tensor([[0.0, 5], [2, 5], [9, 5]])
    torch.testing.assert_close(
        repaired(torch.tensor([[1.0], [2], [3]])), expected, atol=1e-4, rtol=0
    )


def test_overlaps_that_no_one_anchor_serves_get_their_own():
    everywhere = Rule(lambda x, y: y.sum() < 1, [0], [9])
    parts = [
        Rule(lambda x, y, k=k: (y[0] > k) & (y[0] < k + 0.5), [k], [k + 0.9]) for k in range(8)
    ]
    repaired = quickly(unboundable(linear([[1], [1]])), [everywhere, *parts])
    assert set(repaired.verify().by) == {"anchor"}
    assert (repaired.record().repair.anchors.owner == 0).sum() == 8


def test_a_band_too_narrow_for_float32_says_so():
    certificate = quickly(
        linear([[1]]), Rule(lambda x, y: abs(y - 1000) < 1e-4, [0], [1])
    ).certificate
    assert certificate.status == ("unproved",) and "less room than float32" in certificate.reason[0]


@pytest.mark.parametrize("fault", ["raises", "lies"])
def test_a_failing_solver_gives_unproved(fault, monkeypatch):
    def broken(cost, *_):
        if fault == "raises":
            raise RuntimeError("no licence")
        return scipy.optimize.OptimizeResult(status=0, x=np.ones_like(cost))

    monkeypatch.setattr(scipy.optimize, "linprog", broken)
    thin = Rule(lambda x, y: abs(y.sum() - 7) < 0.1, [0], [1])
    certificate = quickly(unboundable(linear([[1], [1]])), thin).certificate
    assert certificate.status == ("unproved",) and certificate.reason[0].startswith(
        "no anchor was found"
    )


def test_a_changed_anchor_loses_its_proof():
    repaired = quickly(unboundable(mlp(4, 2)), Rule(lambda x, y: y.sum() > 1, -1, [1] * 4))
    repaired.record().repair.anchors.value.zero_()
    assert repaired.certificate.status == repaired.verify().status == ("unproved",)


def most_room(clauses):
    """By trying every choice of one atom per clause."""
    best = -np.inf
    for choice in itertools.product(*(zip(A.numpy(), b.numpy()) for A, b in clauses)):
        rows = np.array([[*a, 1] for a, _ in choice])
        found = scipy.optimize.linprog(
            [0, 0, -1], rows, [b for _, b in choice], bounds=[(None, None)] * 2 + [(None, 1)]
        )
        best = max(best, -found.fun)
        if best > 0.01:
            break
    return best


@pytest.mark.filterwarnings("ignore:Wrote .* unproved")  # some draws conflict
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_what_a_solver_can_meet_is_proved_and_nothing_proved_is_violated(seed, wild_onnx):
    torch.manual_seed(seed)
    boxes = []
    for _ in range(4):
        lower, sizes = torch.randint(-2, 2, (2,)).float(), torch.randint(1, 3, (2,)).tolist()
        rows = [torch.randn(n, 2, dtype=torch.float64) * (torch.rand(n, 2) > 0.3) for n in sizes]
        clauses = [(A, torch.randn(len(A), dtype=torch.float64) + 0.4) for A in rows]
        boxes.append(box_property(lower, lower + torch.randint(1, 3, (2,)), clauses))
    random = Apply(
        lambda x: (
            torch.randn_like(x) * 10 ** torch.randint_like(x, -3, 9) / (torch.rand_like(x) > 0.1)
        )
    )
    repaired, exported = quickly(random, boxes), quickly(wild_onnx, boxes)
    exported.export_onnx("a.onnx")
    session = onnxruntime.InferenceSession("a.onnx")
    assert exported.certificate.status == repaired.certificate.status
    grid = torch.cartesian_prod(*[torch.arange(-2.0, 4)] * 2)  # every overlap holds one of these
    holding = torch.stack([((box.lower <= grid) & (grid <= box.upper)).all(1) for box in boxes], 1)
    groups = {tuple(row.nonzero()[:, 0].tolist()) for row in holding} - {()}
    room = {group: most_room([c for k in group for c in boxes[k].clauses]) for group in groups}
    for k, (box, reason) in enumerate(zip(boxes, repaired.certificate.reason)):
        least = min(room[group] for group in groups if k in group)
        assert least < 0.01 or not reason
        assert least <= 1e-9 or not reason.startswith("impossible")
        if not reason:
            points = probes(box.lower[0], box.upper[0], 100)
            for outputs in (
                repaired(points),
                torch.from_numpy(session.run(None, {"x": points.numpy()})[0]),
            ):
                assert outputs.isfinite().all() and (clause_violation(box, outputs) < 0).all()


@pytest.fixture(scope="module")
def wild_onnx(tmp_path_factory):
    """Numbers of every size with no rhyme or reason, and NaN and infinity where an input is 0."""
    nodes = [("Mul", "x big", {}), ("Tan", "n0", {}), ("Pow", "n1 five", {}), ("Div", "n2 x", {})]
    path = write_onnx(
        tmp_path_factory.mktemp("wild") / "n.onnx",
        nodes,
        ["batch", 2],
        {"big": 12345.678, "five": 5.0},
    )
    return read_network(path)


def test_checkpoints_growth_and_allocation_carry_anchors():
    model, old, new = unboundable(mlp(8, 16, 3)), robustness(), robustness(3, seed=1)
    fitter = trainer(enable_checkpointing=True)
    fitter.fit(PatchRepairModule(model, old))
    path = fitter.checkpoint_callback.best_model_path
    first = PatchRepairModule.load_from_checkpoint(path, model=model, weights_only=True).repaired
    grown = fit(model, new, start_from=first).repaired
    trusted = LocalRobustness(torch.zeros(1, 8), [2], 0.05)
    grown.protect(trusted.inputs, trusted.labels)
    assert grown.verify().by == ("anchor",) * 9 and grown.allocated.all()
    for regions in (old, new, trusted):
        assert_robust(grown, regions)


def test_a_retrained_model_is_repaired_from_the_folder():
    quickly(mlp(4, 8, 2), BAND).save("old")
    repaired = fit(mlp(4, 9, 2, seed=1), "old").repaired
    assert repaired.certificate.status == ("proved",)
    assert_safe(repaired, BAND)
    with pytest.raises(ValueError, match="about 2 outputs, but the model has 3"):
        PatchRepairModule(mlp(4, 3), "old")


@pytest.mark.parametrize(
    ("condition", "end", "status"),
    [
        (lambda x, y: (abs(y[0] - y[1] - 1.5) < 0.5) & (y[2] < 1e19), 1, "proved"),
        (lambda x, y: (y[0] + 1e-10 * y[1] > 2) & (abs(y[0] - 0.5) < 0.5) & (y[1] > y[2]), 1, None),
        (lambda x, y: abs(y[0] - x[0]) < 1, torch.inf, "unproved"),
    ],
)
def test_only_a_contradiction_is_called_impossible(condition, end, status):
    certificate = quickly(unboundable(mlp(1, 3)), Rule(condition, -end, [end])).certificate
    assert not certificate.reason[0].startswith("impossible") and status in (
        None,
        certificate.status[0],
    )


@given(st.integers(0, 10**6), st.sampled_from([1e-18, 1, 1e12]), st.sampled_from([1e-5, 0.1]))
def test_ranges_that_meet_in_pairs_need_no_solver(seed, scale, room):
    """Forty boxes, each with the band that the line y = x sweeps on it, barely widened."""
    torch.manual_seed(seed)
    ends, weight = (
        (1 + torch.randint(20, (40, 2)) / 20).sort(1).values,
        10 ** torch.randn(()).item(),
    )
    rules = [
        SafetyProperty(
            a[None],
            b[None],
            [[weight], [-weight]],
            torch.stack([b + room, room - a]) * scale * weight,
        )
        for a, b in ends
    ]
    random = Apply(lambda x: torch.randn_like(x) * 10 ** torch.randint_like(x, -30, 39))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scipy.optimize, "linprog", None)
        repaired = quickly(random, rules)
    assert repaired.certificate.proved.all()
    points = ends.flatten().repeat(5)[:, None]
    served = repaired(points)
    for rule in rules:
        inside = ((points >= rule.lower) & (points <= rule.upper))[:, 0]
        assert (clause_violation(rule, served[inside]) < 0).all()
