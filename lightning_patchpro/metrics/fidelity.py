"""What the repair changed that it should not have."""

from torch import Tensor

from .share import Share, agree


class Drawdown(Share):
    """DD: the base's accuracy minus the repaired network's. Negative if accuracy rose.

    >>> import torch
    >>> Drawdown()(torch.tensor([0, 0]), torch.tensor([0, 1]), base_preds=torch.tensor([0, 1]))
    tensor(0.5000)
    """

    higher_is_better = False

    def update(self, preds: Tensor, target: Tensor, base_preds: Tensor) -> None:
        self._count(agree(base_preds, target).long() - agree(preds, target).long())


class FidelityDrawdown(Share):
    """FDD: the share of inputs on which the decision differs from the base's.

    >>> import torch
    >>> FidelityDrawdown()(torch.tensor([0, 0]), base_preds=torch.tensor([0, 1]))
    tensor(0.5000)
    """

    higher_is_better = False

    def update(self, preds: Tensor, base_preds: Tensor) -> None:
        self._count(~agree(preds, base_preds))


class RegionFidelity(Share):
    """Among points of the regions where the base was `safe`, the share that keep their decision.

    FDD over the whole domain hides damage inside a small region. This shows it.

    >>> import torch
    >>> RegionFidelity()(torch.tensor([0, 0]), torch.tensor([0, 1]), torch.tensor([True, False]))
    tensor(1.)
    """

    higher_is_better = True

    def update(self, preds: Tensor, base_preds: Tensor, safe: Tensor) -> None:
        self._count(agree(preds, base_preds)[safe.bool()])
