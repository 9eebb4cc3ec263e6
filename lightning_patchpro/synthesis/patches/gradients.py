"""A loss whose gradient is taken piece by piece, as it is computed."""

from typing import Any

import torch
from torch import Tensor

from ...bounds.precision import full_precision
from ...patches.patches import PatchBank


class Gradients:
    """Adds up the gradients of pieces of the loss, each on a copy of just its own patches.

    One graph over all boxes would hold many tensors as large as the bank, none of which fits a
    cache. Each step covers all boxes, so the last step's gradients are dropped, and their memory
    is used again.
    """

    def __init__(self, patches: PatchBank) -> None:
        self.parameters = list(patches.parameters())
        self.sums = [
            torch.zeros_like(p) if p.grad is None else p.grad.zero_() for p in self.parameters
        ]
        patches.zero_grad()

    def add(self, loss: Tensor, copy: PatchBank, rows: Tensor) -> None:
        """`loss` is a function of `copy`, which holds the bank's patches `rows`."""
        if loss.requires_grad:
            with full_precision(loss.device):
                parts = torch.autograd.grad(loss, list(copy.parameters()))
            for total, part in zip(self.sums, parts):
                total.index_add_(0, rows, part)

    def attach(self, loss: Tensor) -> Tensor:
        """`loss`, with a backward pass that hands the sums to the bank."""
        sums, self.sums = self.sums, []
        return _Known.apply(loss, sums, *self.parameters)


class _Known(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: Tensor, sums: list[Tensor], *_: Tensor) -> Tensor:
        ctx.sums = sums
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> Any:
        sums = vars(ctx).pop("sums")  # autograd copies a gradient that anything else still holds
        return None, None, *(sums if scale == 1 else (total.mul_(scale) for total in sums))
