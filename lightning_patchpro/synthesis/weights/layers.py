"""The order in which a model's layers run, and what they cost."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...bounds.trace import leaves
from ...data.rows import Inputs, call

MOST_WEIGHTS, MOST_WORK = 2**22, 2**26
"""A model with more weights, or more multiply-adds for a row, is repaired in its last layer."""


@dataclass
class Run:
    """One call of a submodule, on one row.

    Attributes:
        callers: The calls that it is inside, outermost first, by their numbers.
        work: About the multiply-adds with its own weights.
    """

    name: str
    module: nn.Module
    callers: tuple[int, ...]
    output: Any = None
    work: int = 0


@torch.no_grad()
def record(model: nn.Module, row: Inputs) -> list[Run]:
    """In the order in which the calls begin. The first is the model's own."""
    runs, stack = [Run("", model, ())], [0]

    def enter(name: str, module: nn.Module) -> None:
        runs.append(Run(name, module, tuple(stack)))
        stack.append(len(runs) - 1)

    def leave(*given: Any) -> None:
        runs[stack.pop()].output = given[-1]

    with ExitStack() as hooks:
        for name, module in list(model.named_modules())[1:]:
            hooks.enter_context(module.register_forward_pre_hook(lambda m, _, k=name: enter(k, m)))  # type: ignore[misc]
            hooks.enter_context(module.register_forward_hook(leave))
        runs[0].output = call(model, row)
    for run in runs:
        size = max((t.numel() for t in leaves(run.output) if isinstance(t, Tensor)), default=0)
        for weight in (*run.module.parameters(False), *run.module.buffers(False)):
            if weight.ndim > 1 and weight.numel() and not isinstance(run.module, nn.Embedding):
                run.work += weight.numel() * max(1, size // len(weight))
    return runs


def with_weights(runs: Sequence[Run], weights: Sequence[Sequence[str]]) -> list[int]:
    """The calls of the modules that hold any of those weights themselves."""
    owners = {name.rpartition(".")[0] for names in weights for name in names}
    return [number for number, run in enumerate(runs) if run.name in owners]


def affordable_layers(
    runs: Sequence[Run], weights: Sequence[Sequence[str]], count: int
) -> list[str] | None:
    """None if all `count` weights may change. Else the last layer with a matrix, and any after."""
    if count <= MOST_WEIGHTS and sum(run.work for run in runs) <= MOST_WORK:
        return None
    holding = [runs[number] for number in with_weights(runs, weights) if number]
    last = max((k for k, run in enumerate(holding) if run.work), default=None)
    return None if last is None else list(dict.fromkeys(run.name for run in holding[last:]))


def earlier_layers(
    runs: Sequence[Run], weights: Sequence[Sequence[str]], chosen: Sequence[Sequence[str]]
) -> list[str]:
    """The last three layers with a matrix that may not change."""
    others = [names for names in weights if names not in chosen]
    found = [runs[k].name for k in with_weights(runs, others) if k and runs[k].work]
    return list(dict.fromkeys(reversed(found)))[:3]
