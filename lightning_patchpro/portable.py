"""Control flow for code that both runs on tensors and is written into the ONNX export.

The indicator and the dose are written once, in PyTorch. The export runs that same code on
`serving.symbols.Symbol`s, which turn each method call into nodes. A symbol has no length and no
truth value, so whatever depends on those goes through the functions here.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

State = TypeVar("State", bound=tuple[Tensor, ...])


def where_true(mask: Tensor) -> Tensor:
    """The positions at which a vector is true."""
    return mask.nonzero().flatten()


def filled(like: Any, value: float | int, *sizes: int) -> Tensor:
    """`[len(like), *sizes]`, in float32 or int64 as `value` is a float or an int."""
    if not isinstance(like, Tensor):
        return like.filled(value, sizes)
    dtype = torch.float32 if isinstance(value, float) else torch.long
    return like.new_full((like.shape[0], *sizes), value, dtype=dtype)


def same_length(first: Any, second: Any) -> bool:
    """Whether that is known now. It only ever allows a shortcut."""
    return isinstance(first, Tensor) and first.shape[0] == second.shape[0]


def if_any(items: Any, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()`, unless `items` is empty."""
    if not isinstance(items, Tensor):
        return items.if_any(compute, otherwise)
    return compute() if items.shape[0] else otherwise


def repeat(steps: int, advance: Callable[[Any, State], State], state: State) -> State:
    """`state = advance(step, state)`, at most `steps` times, while any of `state[0]` is true."""
    going: Any = state[0]
    if not isinstance(going, Tensor):
        return going.repeat_while(steps, advance, state)
    for step in range(steps):
        if not state[0].any():
            break
        state = advance(step, state)
    return state
