"""Recurrent layers, step by step. Each device has its own fused kernels, so capture runs these.

A step's sums are one matrix product, with the biases as columns. Its rounding allowance then holds
however a fused kernel orders the terms.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

State = Sequence[Tensor]
Cell = Callable[[Tensor, State, Tensor], State]
"""From the input, the state and the `_matrix` of a layer, the next state."""


def _matrix(cell: Cell, weights: Sequence[Tensor | None]) -> Tensor:
    """The weights and biases as one matrix, over `[input, 1, hidden, 1]`."""
    halves = [
        torch.cat([weight, weight.new_zeros(len(weight), 1) if bias is None else bias[:, None]], 1)
        for weight, bias in zip(weights[:2], [*weights[2:], None, None])
        if weight is not None
    ]
    if cell is not _gru:
        return torch.cat(halves, 1)
    gates = len(halves[0]) // 3 * 2  # the two halves of the candidate stay apart
    apart = torch.block_diag(*(half[gates:] for half in halves))
    return torch.cat([torch.cat([half[:gates] for half in halves], 1), apart])


def _sums(x: Tensor, state: State, matrix: Tensor) -> Tensor:
    one = x.new_ones(len(x), 1)
    return torch.cat([x, one, state[0], one], 1) @ matrix.t()


def _lstm(x: Tensor, state: State, matrix: Tensor) -> State:
    admit, keep, candidate, show = _sums(x, state, matrix).chunk(4, 1)
    memory = keep.sigmoid() * state[1] + admit.sigmoid() * candidate.tanh()
    return show.sigmoid() * memory.tanh(), memory


def _gru(x: Tensor, state: State, matrix: Tensor) -> State:
    reset, keep, from_input, from_state = _sums(x, state, matrix).chunk(4, 1)
    candidate = (from_input + reset.sigmoid() * from_state).tanh()
    return [candidate + keep.sigmoid() * (state[0] - candidate)]


def _rnn_tanh(x: Tensor, state: State, matrix: Tensor) -> State:
    return [_sums(x, state, matrix).tanh()]


def _rnn_relu(x: Tensor, state: State, matrix: Tensor) -> State:
    return [_sums(x, state, matrix).relu()]


def _one_step(cell: Cell, x: Tensor, state: Any, *weights: Tensor | None) -> Any:
    after = cell(x, state if cell is _lstm else [state], _matrix(cell, weights))
    return tuple(after) if cell is _lstm else after[0]


def _layers(cell: Cell, x: Tensor, first: Any, weights: Any, *options: Any) -> Any:
    """As `torch.lstm`. None for a packed sequence, and with dropout."""
    biased, layers, dropout, training, both_ways, batch_first = options
    if not isinstance(biased, bool) or (dropout and training):
        return None
    first = first if cell is _lstm else [first]
    steps = list(x.unbind(int(batch_first)))
    last: list[State] = []
    each, own = len(weights) // len(first[0]), 4 if biased else 2
    for _ in range(layers):
        directions = []
        for order in (1, -1) if both_ways else (1,):
            layer = weights[each * len(last) :][:each]
            matrix, outputs = _matrix(cell, layer[:own]), []
            state: State = [part[len(last)] for part in first]
            for step in steps[::order]:
                state = cell(step, state, matrix)
                if each > own:
                    state = state[0] @ layer[-1].t(), state[1]  # an LSTM's projection
                outputs.append(state[0])
            directions.append(outputs[::order])
            last.append(state)
        steps = [torch.cat(parts, 1) for parts in zip(*directions)]
    return torch.stack(steps, int(batch_first)), *(torch.stack(parts) for parts in zip(*last))


UNROLLED: dict[Any, Callable[..., Any]] = {
    getattr(torch, cell.__name__[1:] + suffix): partial(run, cell)
    for cell in (_lstm, _gru, _rnn_tanh, _rnn_relu)
    for suffix, run in (("", _layers), ("_cell", _one_step))
}
