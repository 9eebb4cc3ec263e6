"""LSTM and GRU, unrolled into matrix products, sigmoids, tanhs and products.

Shapes are ONNX's: `x` is `[steps, batch, inputs]`, and weights and states lead with the direction.
Other activations, clipping and padded sequences are left to onnxruntime.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

State = tuple[Tensor, ...]


def lstm(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    lengths: Tensor | None = None,
    hidden: Tensor | None = None,
    cell: Tensor | None = None,
    peepholes: Tensor | None = None,
    *,
    input_forget: int = 0,
    **attributes: Any,
) -> State:
    if input_forget or peepholes is not None:
        raise NotImplementedError

    def step(fed: Tensor, fed_back: Tensor, state: State, _: int) -> State:
        write, show, keep, new = (fed + fed_back).chunk(4, -1)
        memory = keep.sigmoid() * state[1] + write.sigmoid() * new.tanh()
        return show.sigmoid() * memory.tanh(), memory

    usual = [b"Sigmoid", b"Tanh", b"Tanh"]
    return _unroll(step, usual, x, w, r, b, lengths, [hidden, cell], **attributes)


def gru(
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None = None,
    lengths: Tensor | None = None,
    hidden: Tensor | None = None,
    *,
    linear_before_reset: int = 0,
    **attributes: Any,
) -> State:
    size = r.shape[2]

    def step(fed: Tensor, fed_back: Tensor, state: State, side: int) -> State:
        keep, reset = (fed[:, : 2 * size] + fed_back[:, : 2 * size]).sigmoid().chunk(2, -1)
        if linear_before_reset:
            recalled = reset * fed_back[:, 2 * size :]
        else:
            recalled = (reset * state[0]) @ r[side, 2 * size :].t()
            recalled = recalled if b is None else recalled + b[side, 5 * size :]
        new = (fed[:, 2 * size :] + recalled).tanh()
        return ((1 - keep) * new + keep * state[0],)

    return _unroll(step, [b"Sigmoid", b"Tanh"], x, w, r, b, lengths, [hidden], **attributes)


def _unroll(
    step: Callable[[Tensor, Tensor, State, int], State],
    usual: list[bytes],
    x: Tensor,
    w: Tensor,
    r: Tensor,
    b: Tensor | None,
    lengths: Tensor | None,
    initial: Sequence[Tensor | None],
    *,
    activations: list[bytes] | None = None,
    direction: str = "forward",
    hidden_size: int = 0,
    layout: int = 0,
    **others: Any,
) -> State:
    """All hidden states, `[steps, direction, batch, size]`, then each part of the last state."""
    is_padded = lengths is not None and set(lengths.tolist()) != {len(x)}
    if others or layout or is_padded or activations not in (None, usual * len(w)):
        raise NotImplementedError
    histories, ends = [], []
    for side in range(len(w)):
        order = -1 if side == 1 or direction == "reverse" else 1
        biases = (0, 0) if b is None else b[side].chunk(2)
        zeros = torch.zeros(x.shape[1], r.shape[2], dtype=r.dtype, device=r.device)
        state = tuple(zeros if part is None else part[side] for part in initial)
        history = []
        for fed in (x @ w[side].t() + biases[0]).unbind()[::order]:
            state = step(fed, state[0] @ r[side].t() + biases[1], state, side)
            history.append(state[0])
        histories.append(torch.stack(history[::order]))
        ends.append(state)
    return torch.stack(histories, 1), *(torch.stack(parts) for parts in zip(*ends))
