"""Refuses a model in which loading new weights would also change something else."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...base.copying import arrays_of
from ...bounds.trace import leaves
from ...data.rows import Inputs, call

Span = tuple[str, int, int]
"""A device, and the first address and the one after the last."""


@torch.no_grad()
def refuse_shared_memory(
    theirs: nn.Module, copy: nn.Module, names: Sequence[str], inputs: Inputs
) -> None:
    """Our copy unties what shares a weight's memory, and the user's own model would not.

    Args:
        names: Of the parameters that may change, in the user's model `theirs` and in its `copy`.
    """
    own = {name.replace("_orig_mod.", ""): p for name, p in theirs.named_parameters()}
    weights = [(name, own[name], _span(own[name])) for name in names if name in own]

    def holder(part: Any, *, counts_itself: bool) -> str | None:
        device, start, end = _span(part)
        for name, weight, (place, first, last) in weights:
            is_other = counts_itself or part is not weight
            if is_other and device == place and start < last and first < end:
                return name
        return None

    for path, part in arrays_of(theirs).values():
        if (name := holder(part, counts_itself=False)) is not None:
            raise ValueError(
                f"{path} and {name} are in the same memory, so loading a new {name} would change "
                "both. Take the view inside forward; tie two parameters as one, as in b.weight = "
                "a.weight; or leave it out of layers."
            )

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            read = (part for part in leaves([args, kwargs]) if isinstance(part, Tensor))
            found.extend(filter(None, (holder(part, counts_itself=True) for part in read)))
            return func(*args, **(kwargs or {}))

    found: list[str] = []
    with Watch():
        call(copy, inputs)
    if found:
        raise ValueError(
            f"forward reaches {found[0]} through a global or a class, which a copy of the model "
            "still shares. Reach it through self, or leave it out of layers."
        )


def _span(part: Any) -> Span:
    if isinstance(part, Tensor):
        try:
            place, start, steps = str(part.device), part.data_ptr(), part.stride()
        except RuntimeError:  # such as a sparse one, which has no single address
            return "", 0, 0
        size, strides = part.element_size(), [step * part.element_size() for step in steps]
    else:
        place, start = "cpu", part.__array_interface__["data"][0]
        size, strides = part.itemsize, part.strides
    reach = [(count - 1) * step for count, step in zip(part.shape, strides)]
    if 0 in part.shape or not start:
        return "", 0, 0
    return (
        place,
        start + sum(min(r, 0) for r in reach),
        start + sum(max(r, 0) for r in reach) + size,
    )
