"""How often the repaired network is right."""

from torch import Tensor

from .share import Share, agree


class _Success(Share):
    higher_is_better = True

    def update(self, preds: Tensor, target: Tensor) -> None:
        self._count(agree(preds, target))


class RepairSuccessRate(_Success):
    """RSR: the share of the repair set's adversarial examples that get their `target` label.

    >>> import torch
    >>> RepairSuccessRate()(torch.tensor([[0.1, 0.9], [0.8, 0.2]]), torch.tensor([1, 1]))
    tensor(0.5000)
    """


class RepairGeneralizationRate(_Success):
    """RGR: the share of other adversarial examples of the same regions that get their label.

    >>> import torch
    >>> RepairGeneralizationRate()(torch.tensor([1, 0]), torch.tensor([1, 1]))
    tensor(0.5000)
    """


class DefenseSuccessRate(_Success):
    """DSR: the share of repaired regions in which every attack fails.

    `preds` may have an axis of attacks: `[regions, attacks, classes]`, or `[regions, attacks]`.

    >>> import torch
    >>> DefenseSuccessRate()(torch.tensor([[1, 1], [0, 1]]), torch.tensor([1, 0]))
    tensor(0.5000)
    """


class DefenseGeneralizationSuccessRate(_Success):
    """DGSR: as DSR, on test inputs, when each clean input was allocated before it was attacked.

    >>> import torch
    >>> DefenseGeneralizationSuccessRate()(torch.tensor([1, 0]), torch.tensor([1, 1]))
    tensor(0.5000)
    """


class ColdDefenseGeneralizationSuccessRate(_Success):
    """Cold DGSR: as DGSR, when the attacked input arrives first and decides the allocation.

    >>> import torch
    >>> ColdDefenseGeneralizationSuccessRate()(torch.tensor([1, 0]), torch.tensor([1, 1]))
    tensor(0.5000)
    """


class ProvedShare(Share):
    """The share of properties that are proved, from `certificate.proved`.

    >>> import torch
    >>> ProvedShare()(torch.tensor([True, True, True, False]))
    tensor(0.7500)
    """

    higher_is_better = True

    def update(self, proved: Tensor) -> None:
        self._count(proved.bool())
