"""The subproblems of branch and bound that are still open."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


class Subproblems:
    """A dataclass of tensors with a row each, among them these two."""

    region: Tensor
    bound: Tensor

    def __len__(self) -> int:
        return len(self.region)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return type(self)(*(part[rows] for part in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(torch.cat, zip(vars(self).values(), vars(other).values())))

    def in_turn(self, *, worst_first: bool) -> Tensor:
        """Positions by bound within each region, and with the regions taking turns."""
        order = self.bound.argsort(descending=worst_first, stable=True)
        regions, by_region = self.region[order].sort(stable=True)
        rank = torch.arange(len(self), device=order.device) - torch.searchsorted(regions, regions)
        return order[by_region][rank.argsort(stable=True)]


@dataclass(frozen=True)
class Frontier(Subproblems):
    """Every input at which a region's property fails lies in one of its boxes here."""

    region: Tensor
    lower: Tensor
    upper: Tensor
    bound: Tensor
    """On the violation in the box's parent."""

    def halves(self, axis: Tensor) -> "Frontier":
        """Each box bisected along its axis. Both halves keep the cut, so they cover the box however
        that is rounded. A box whose axis is -1 stays whole, with a bound of minus infinity."""
        lower, upper = self.lower, self.upper
        is_cut = torch.arange(lower.shape[1], device=axis.device) == axis[:, None]
        cut = (lower / 2 + upper / 2).clamp(lower, upper)
        bound = self.bound.where(axis >= 0, -torch.inf)
        first = Frontier(self.region, lower, cut.where(is_cut, upper), bound)
        return first + Frontier(self.region, cut.where(is_cut, lower), upper, bound)[axis >= 0]
