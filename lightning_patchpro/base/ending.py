"""Finds out whether a model's outputs are probabilities.

The model's own outputs cannot tell: sigmoids that are sure of one tag sum to 1 as well. So the
model is run with every softmax and sigmoid made to read scrambled numbers. Outputs that
follow those numbers, and still sum to 1, do so by their construction and not by their weights.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..properties.outputs import OutputSpace

Run = Callable[[Tensor], Tensor]


def examine(
    run: Run, samples: Tensor, shape: tuple[int, ...], parts: Sequence[tuple[int, ...]]
) -> tuple[OutputSpace, bool]:
    """What the outputs are, and whether the model casts numbers to integers, as for a table.

    `run` gives flat outputs, which hold tensors of the shapes `parts`, in order.
    """
    outputs, forcing = run(samples), _Forcing()
    with suppress(Exception), forcing:  # a model need not survive that
        forced = [run(samples) for forcing.seed in (0, 1)]
        follows = (forced[0] != forced[1]).any(0)
        if (softmax := _distribution(torch.cat([outputs, *forced]), follows, parts)) is not None:
            return OutputSpace(shape, 0.5 if len(parts) == 1 else None, softmax), forcing.makes_ids
        if follows.all() and torch.isin(torch.cat(forced).cpu(), torch.cat(forcing.sigmoids)).all():
            return OutputSpace(shape, 0.5), forcing.makes_ids
    if _within_unit(outputs) and not forcing.makes_ids:  # a bad id would halt a GPU
        with suppress(Exception):  # a model need not take such inputs
            far = torch.cat([samples[:2] * factor + factor / 3 for factor in (-10, 30, -300)])
            outputs = torch.cat([outputs, run(far).nan_to_num(0.5)])
    # An output that leaves [0, 1] is no probability. Of the others, nothing is assumed.
    return OutputSpace(shape, None if _within_unit(outputs) else 0.0), forcing.makes_ids


def _within_unit(outputs: Tensor) -> bool:
    return bool(((outputs >= 0) & (outputs <= 1)).all(0).any())


def _distribution(
    outputs: Tensor, follows: Tensor, parts: Sequence[tuple[int, ...]]
) -> tuple[int, int, int, int] | None:
    first = 0
    for part in parts:
        run = slice(first, first + math.prod(part))
        for axis, classes in enumerate(part if follows[run].all() else ()):
            split = (math.prod(part[:axis]), classes, math.prod(part[axis + 1 :]))
            values = outputs[:, run].reshape(-1, *split)
            if classes > 1 and (values >= 0).all() and ((values.sum(2) - 1).abs() < 1e-4).all():
                return (first, *split)
        first = run.stop
    return None


class _Forcing(TorchDispatchMode):
    """Scrambles what each sigmoid and softmax reads, into a range where none is sure."""

    def __init__(self) -> None:
        super().__init__()
        self.seed = 0
        self.sigmoids = [torch.zeros(0, device="cpu")]
        self.makes_ids = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else the first call imports the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__.strip("_")
        if name == "to_copy" and args[0].is_floating_point():
            self.makes_ids |= result.dtype in (torch.int32, torch.int64)
        if name not in ("softmax", "safe_softmax", "sigmoid"):
            return result
        # A function of the operand still, so that a model may compute one thing twice.
        noise = torch.rand(
            result.shape, generator=torch.Generator().manual_seed(self.seed), device="cpu"
        )
        scrambled = (100 * args[0] + 7 * noise.to(result)).sin().nan_to_num()
        result.copy_(func(2 * scrambled, *args[1:]))
        if name == "sigmoid":
            self.sigmoids.append(result.flatten().cpu().clone())
        return result
