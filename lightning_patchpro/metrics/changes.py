"""How often a guard had to step in."""

from torch import Tensor

from .share import Share


class ChangedShare(Share):
    """The share of rows that a guard changed, from `handle.latest` or `explain(...).change`.

    >>> import torch
    >>> ChangedShare()(torch.tensor([0.0, 0.0, 0.3, 0.0]))
    tensor(0.2500)
    """

    higher_is_better = False

    def update(self, changes: Tensor) -> None:
        self._count(changes != 0)
