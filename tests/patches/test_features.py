import pytest
import torch
from torch import nn

from lightning_patchpro import LocalRobustness, PatchRepairModule, SafetyProperty
from tests.helpers import Apply, assert_robust, assert_safe, fit, mlp, probes, robustness

BARELY = {"pgd_rounds": 0, "fgsm_samples": 0}


def backbone(function=lambda x: (40 * x).atan() * 9, head=None):
    return nn.Sequential(nn.Linear(8, 8), Apply(function), head or nn.Linear(8, 3))


@pytest.mark.parametrize("dose", ["minimal", "full"])
@pytest.mark.parametrize("sampling", [None, BARELY])
def test_the_clamp_proves_the_whole_region_however_poor_the_samples(dose, sampling):
    regions = robustness()
    module = fit(backbone(), regions, feature_layer="auto", dose=dose, sampling=sampling)
    assert module.certificate.proved.all()
    assert_robust(module.repaired, regions)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sign() if x.sum() > 0 else x.exp(),
        lambda x: torch.from_numpy(x.detach().numpy() ** 2),
        lambda x: (
            x.where((999 * x).atan() < 0.99, torch.nan) / (999 * x).cos().clamp(min=-0.99).add(0.99)
        ),
    ],
)
def test_the_backbone_only_has_to_run(function):
    regions = robustness()
    module = fit(backbone(function), regions, feature_layer="2")
    assert module.certificate.proved.all()
    for lower, upper, label in zip(regions.lower, regions.upper, regions.labels):
        assert (module.repaired(probes(lower, upper)).argmax(1) == label).all()


def test_a_deeper_head_that_works_in_place_with_a_two_sided_limit():
    model = backbone(torch.sin, nn.Sequential(nn.ReLU(inplace=True), mlp(8, 8, 1)))
    limit = SafetyProperty([0.0] * 8, [1.0] * 8, [[1], [-1]], [3.1, -2.9])
    module = fit(model, limit, feature_layer="2.0")
    assert module.certificate.proved.all()
    assert_safe(module.repaired, limit)


def test_the_papers_form_is_sampled_never_proved():
    module = fit(
        backbone(),
        robustness(),
        feature_layer="auto",
        clamp_features=False,
        clip_loss=False,
        max_iterations=2,
    )
    assert module.certificate.status == ("sampled",) * 6 and not module.certificate.proved.any()
    assert module.trainer.current_epoch == 20 and module.trainer.callback_metrics["loss"] < 0


@pytest.mark.parametrize(
    ("model", "layer", "message"),
    [
        (
            Apply(lambda x, a, b: b(a(x).atan()) + x[:, :3], nn.Linear(8, 8), nn.Linear(8, 3)),
            "auto",
            "skip connection",
        ),
        (Apply(lambda x, a: a(a(x))[:, :3], nn.Linear(8, 8)), "auto", "called once"),
        (backbone(), "0", "atan has no rule"),
        (backbone(), "2.weight", "closest names are 0, 1"),
        (Apply(lambda x: x[:, :3]), "auto", "no linear layer"),
    ],
)
def test_a_layer_that_gives_no_proof_is_refused(model, layer, message):
    with pytest.raises(ValueError, match=message):
        PatchRepairModule(model, robustness(), feature_layer=layer, fallback=False)


def test_a_skip_connection_that_no_sample_shows_cannot_break_the_proof():
    regions = LocalRobustness(torch.full((1, 8), 0.5), [0], 0.25)
    model = Apply(
        lambda x, a: (
            a(x.clone()) + 1e6 * (x.amin(1, keepdim=True) - 0.749).relu() * torch.arange(3)
        ),
        nn.Linear(8, 3),
    )
    module = fit(model, regions, feature_layer="auto")
    assert module.certificate.proved.all() and model(regions.upper).argmax() == 2
    for module.repaired.dose in ("minimal", "full"):
        assert_robust(module.repaired, regions)


def test_a_thousand_classes_and_2048_features_stay_small():
    model = nn.Sequential(nn.Linear(8, 2048), nn.GELU(), nn.Linear(2048, 1000))
    regions = robustness(4, classes=1000)
    module = fit(model, regions, feature_layer="auto")
    assert module.certificate.proved.all()
    assert sum(p.numel() for p in module.parameters()) == 4 * 1000 * 33
    assert module.repaired(regions.upper).argmax(1).tolist() == [0, 1, 2, 3]
