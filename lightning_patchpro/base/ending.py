"""Finds out whether a model's outputs are probabilities."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..properties.outputs import OutputSpace


def output_space(
    run: Callable[[Tensor], Tensor],
    samples: Tensor,
    shape: tuple[int, ...],
    parts: Sequence[tuple[int, ...]],
) -> OutputSpace:
    """`run` gives flat outputs, which hold tensors of the shapes `parts`, in order.

    Outputs that merely happen to sum to 1 do not count: a softmax or a sigmoid must have run.
    """
    with _Squashes() as seen:
        outputs = run(samples)
    first = 0
    for part in parts if seen.ran else ():
        for axis, classes in enumerate(part):
            split = (math.prod(part[:axis]), classes, math.prod(part[axis + 1 :]))
            values = outputs[:, first : first + math.prod(part)].reshape(-1, *split)
            if classes > 1 and (values >= 0).all() and ((values.sum(2) - 1).abs() < 1e-4).all():
                return OutputSpace(shape, 0.5 if len(parts) == 1 else None, (first, *split))
        first += math.prod(part)
    with suppress(Exception):  # a model need not take such inputs
        far = torch.cat([samples[:2] * factor + factor / 3 for factor in (-10, 30, -300)])
        outputs = torch.cat([outputs, run(far).nan_to_num(0.5)])
    bounded = ((outputs >= 0) & (outputs <= 1)).all(0)
    if not bounded.any():
        return OutputSpace(shape)
    given = outputs[: len(samples)].flatten()
    known = torch.cat([given.new_tensor([-1.0, 2.0]), *seen.sigmoids]).sort().values
    above = torch.searchsorted(known, given).clamp(1, len(known) - 1)
    apart = (known[above] - given).abs().minimum((given - known[above - 1]).abs())
    if bounded.all() and (apart <= 1e-4).all():
        return OutputSpace(shape, 0.5)
    return OutputSpace(shape, None)


class _Squashes(TorchDispatchMode):
    """Notes whether a softmax or a sigmoid runs, and what the last few sigmoids give."""

    def __init__(self) -> None:
        super().__init__()
        self.ran = False
        self.sigmoids: deque[Tensor] = deque(maxlen=64)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else the first call imports the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__.strip("_")
        if name in ("softmax", "safe_softmax", "sigmoid"):
            self.ran = True
        if name == "sigmoid":
            self.sigmoids.append(result.flatten().float().clone())
        return result
