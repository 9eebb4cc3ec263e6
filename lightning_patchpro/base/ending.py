"""Finds out whether a model's outputs are probabilities."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..properties.outputs import OutputSpace


def output_space(
    run: Callable[[], Tensor], shape: tuple[int, ...], parts: Sequence[tuple[int, ...]]
) -> OutputSpace:
    """`run` gives flat outputs at a few inputs. They hold tensors of the shapes `parts`, in order.

    Outputs that merely happen to sum to 1 do not count: a softmax or a sigmoid must have run.
    """
    with _Squashes() as seen:
        outputs = run()
    if seen.last is None:
        return OutputSpace(shape)
    last, first = seen.last, 0
    if (
        seen.was_sigmoid
        and last.numel() == outputs.numel()
        and last.flatten().equal(outputs.flatten())
    ):
        return OutputSpace(shape, threshold=0.5)
    for part in parts:
        for axis, classes in enumerate(part):
            split = (math.prod(part[:axis]), classes, math.prod(part[axis + 1 :]))
            values = outputs[:, first : first + math.prod(part)].reshape(-1, *split)
            if classes > 1 and (values >= 0).all() and ((values.sum(2) - 1).abs() < 1e-4).all():
                return OutputSpace(shape, threshold=0.5, softmax=(first, *split))
        first += math.prod(part)
    return OutputSpace(shape)


class _Squashes(TorchDispatchMode):
    """Notes the result of the last softmax or sigmoid."""

    def __init__(self) -> None:
        super().__init__()
        self.last: Tensor | None = None
        self.was_sigmoid = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else the first call imports the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__.strip("_")
        if name in ("softmax", "safe_softmax", "sigmoid"):
            self.last, self.was_sigmoid = result.clone(), name == "sigmoid"
        return result
