import pytest
import torch
from torch.nn.functional import one_hot
from torchmetrics import MetricCollection

from lightning_patchpro import metrics

BATCH = {
    "target": torch.tensor([0, 1, 2, 0, 1]),
    "preds": torch.tensor([0, 1, 2, 1, 0]),
    "base_preds": torch.tensor([0, 1, 1, 0, 1]),
    "safe": torch.tensor([True, True, False, True, False]),
    "proved": torch.tensor([True, False, False, False, False]),
    "changes": torch.tensor([0.5, 0, 0, 2, 0]),
}
EXPECTED = {
    "RepairSuccessRate": 3 / 5,
    "RepairGeneralizationRate": 3 / 5,
    "DefenseSuccessRate": 3 / 5,
    "DefenseGeneralizationSuccessRate": 3 / 5,
    "ColdDefenseGeneralizationSuccessRate": 3 / 5,
    "Drawdown": (4 - 3) / 5,
    "FidelityDrawdown": 3 / 5,
    "RegionFidelity": 2 / 3,
    "ProvedShare": 1 / 5,
    "ChangedShare": 2 / 5,
}


@pytest.mark.parametrize("as_scores", [False, True])
def test_by_hand_in_a_collection_whose_first_batch_hides_the_differences(as_scores):
    collection = MetricCollection([getattr(metrics, name)() for name in metrics.__all__])
    batch = {k: one_hot(v).float() if as_scores and "preds" in k else v for k, v in BATCH.items()}
    for rows in (slice(1), slice(1, None)):
        collection.update(**{name: value[rows] for name, value in batch.items()})
    assert {k: v.item() for k, v in collection.compute().items()} == pytest.approx(EXPECTED)


def test_a_defence_must_survive_every_attack():
    attacks = one_hot(torch.tensor([[0, 0, 0], [1, 0, 1]])).float()
    assert metrics.DefenseSuccessRate()(attacks, torch.tensor([[0], [1]])) == 0.5


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match=r"shapes \[3, 2\] and \[2\]"):
        metrics.RepairSuccessRate()(torch.rand(3, 2), torch.tensor([0, 1]))
