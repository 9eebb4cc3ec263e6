"""Control flow for code that runs on tensors, compiles, and is written into the ONNX export.

The guard is straight-line tensor code. What it may skip, it leaves to the functions here: with
`dynamic` they look at the data, and without they do all the work, whatever the data is.

The export runs that same code on `serving.export.symbols.OnnxTensor`s, which turn each method call
into nodes. A symbol has no length and no truth value, so those too are asked for only here.
"""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")
State = TypeVar("State", bound=tuple[Any, ...])


def where_true(mask: Tensor) -> Tensor:
    """The positions at which a vector is true."""
    return mask.nonzero().flatten()


def filled(like: Any, value: float, *sizes: int, dtype: torch.dtype | None = None) -> Tensor:
    """`[len(like), *sizes]`, by default in the type of `like`."""
    if not isinstance(like, Tensor):
        return like.filled(value, sizes, dtype or like.dtype)
    return like.new_full((like.shape[0], *sizes), value, dtype=dtype)


def rows_of(value: T, rows: Tensor) -> T:
    """Those rows of all the tensors in nested tuples. A tensor of one row stands for all rows."""
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))([rows_of(part, rows) for part in value])
    if value is None or (isinstance(value, Tensor) and value.shape[0] == 1):
        return value
    return value.index_select(0, rows)  # type: ignore[attr-defined]


def if_any(
    mask: Any, compute: Callable[[], State], otherwise: State, dynamic: bool = True
) -> State:
    """`compute()`, or with `dynamic`, `otherwise` if all of `mask` is false."""
    if not dynamic:
        return compute()
    if not isinstance(mask, Tensor):
        return mask.if_any(compute, otherwise)
    return compute() if mask.any() else otherwise


def on_rows(
    mask: Any,
    compute: Callable[..., State],
    otherwise: State,
    given: tuple[Any, ...],
    dynamic: bool,
) -> State:
    """Row by row, `compute(*given)` where `mask` is true. All results are `[rows, width]`."""
    if not dynamic:
        pairs = zip(compute(*given), otherwise)
        return tuple(new.where(mask.unsqueeze(1), old) for new, old in pairs)  # type: ignore[return-value]

    def on_some(rows: Tensor) -> Any:
        pairs = zip(compute(*rows_of(given, rows)), otherwise)
        return tuple(old.index_copy(0, rows, new) for new, old in pairs)

    if not isinstance(mask, Tensor):
        return mask.if_any(lambda: on_some(where_true(mask)), otherwise)
    rows = where_true(mask)
    if rows.shape[0] == 0:
        return otherwise
    return compute(*given) if rows.shape[0] == mask.shape[0] else on_some(rows)


def repeat(
    rounds: int, advance: Callable[..., State], state: State, given: tuple[Any, ...], dynamic: bool
) -> State:
    """`state = advance(state, *given)`, that many times, and at least once.

    `state[0]` says which rows are not done. With `dynamic`, the others may be left as they are.
    """
    going: Any = state[0]
    if dynamic and not isinstance(going, Tensor):
        return going.repeat_while(rounds, lambda now: advance(now, *given), state)
    for done in range(1, rounds + 1):
        state = advance(state, *given)
        if dynamic and 4 * len(rows := where_true(state[0])) <= 3 * len(state[0]):
            if len(rows) == 0 or done == rounds:
                break
            rest = repeat(
                rounds - done, advance, rows_of(state, rows), rows_of(given, rows), dynamic
            )
            merged = (old.index_copy(0, rows, new) for old, new in zip(state, rest))
            return getattr(state, "_make", tuple)(merged)  # type: ignore[return-value]
    return state


def moved(value: T, device: torch.device, known: dict[int, Any] | None = None) -> T:
    """A copy of plain objects, lists and tuples whose tensors are on that device."""
    known = {} if known is None else known
    if id(value) not in known:
        result: Any = value
        if isinstance(value, Tensor):
            result = value.to(device)
        elif isinstance(value, tuple | list):
            result = getattr(value, "_make", type(value))([moved(v, device, known) for v in value])
        elif isinstance(value, nn.Module):
            result = copy.deepcopy(value).to(device)
        elif type(value).__module__.startswith(__package__) and hasattr(value, "__dict__"):
            result = copy.copy(value)
            vars(result).update({k: moved(part, device, known) for k, part in vars(value).items()})
        known[id(value)] = result
    return known[id(value)]
