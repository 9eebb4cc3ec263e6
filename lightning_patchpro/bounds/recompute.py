"""Trades time for memory under autograd. PyTorch's `checkpoint` would import its compiler."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

T = TypeVar("T")


def recomputed(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. It keeps nothing for the backward pass, and runs again then."""
    numbers = itertools.count()
    kept: dict[int, Tensor] = {}

    def fetch(number: int) -> Tensor:
        if number not in kept:
            saved: list[Tensor] = []
            keep = saved_tensors_hooks(lambda tensor: saved.append(tensor.detach()), lambda x: x)
            with torch.enable_grad(), keep:
                function(*arguments)
            kept.update(enumerate(saved))
            saved.clear()
        return kept.pop(number)

    with saved_tensors_hooks(lambda _: next(numbers), fetch):
        return function(*arguments)
