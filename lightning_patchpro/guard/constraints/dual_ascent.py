"""The nearest point of any polytope, by accelerated ascent on the dual problem, with restarts.

All is in terms of the move d from the start, which keeps the precision of a small move:

    d = clamp(-sum(multiplier * normal))

Ranges make the clamp. Each other direction has a multiplier, which is positive where its upper
end pushes and negative where its lower end does.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...portable import filled, repeat

STEPS = 10
"""In a round. Only after one is it asked which rows are done."""


class Dense(NamedTuple):
    """Normals `[1, directions, size]` that all rows share."""

    matrix: Tensor

    def times(self, values: Tensor) -> Tensor:
        return values @ self.matrix[0].t()

    def back(self, multipliers: Tensor, like: Tensor) -> Tensor:
        return multipliers @ self.matrix[0]

    def absolute(self) -> "Dense":
        return Dense(self.matrix.abs())


class Sparse(NamedTuple):
    """Normals as terms, `[rows or 1, terms, directions]`. `shape` only carries that shape."""

    places: Tensor
    weight: Tensor
    shape: Tensor

    def _index(self, like: Tensor) -> Tensor:
        return self.places.flatten(1) + filled(like, 0, 1, dtype=torch.long)

    def times(self, values: Tensor) -> Tensor:
        picked = values.gather(1, self._index(values))
        return (picked.reshape(-1, *self.shape.shape[1:]) * self.weight).sum(1)

    def back(self, multipliers: Tensor, like: Tensor) -> Tensor:
        terms = (multipliers.unsqueeze(1) * self.weight).flatten(1)
        return (like * 0.0).scatter_add(1, self._index(like), terms)

    def absolute(self) -> "Sparse":
        return self._replace(weight=self.weight.abs())


Normals = Dense | Sparse


class Polytope(NamedTuple):
    """Where the move may end: `low <= d <= high`, and `lower <= normals @ d <= upper`.

    Attributes:
        normals: Each of length 1. `widths` says how many each holds.
        step: For each direction, a step size that is safe.
    """

    normals: Sequence[Normals]
    lower: Tensor
    upper: Tensor
    low: Tensor
    high: Tensor
    step: Tensor


class State(NamedTuple):
    going: Tensor
    multipliers: Tensor
    ahead: Tensor
    age: Tensor


def times(normals: Sequence[Normals], values: Tensor) -> Tensor:
    parts = [one.times(values) for one in normals]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def back(normals: Sequence[Normals], multipliers: Tensor, like: Tensor) -> Tensor:
    if len(normals) == 1:
        return normals[0].back(multipliers, like)
    parts, first = [], 0
    for one in normals:
        count = one.matrix.shape[1] if isinstance(one, Dense) else one.shape.shape[2]
        parts.append(one.back(multipliers.narrow(1, first, count), like))
        first += count
    return sum(parts[1:], parts[0])


def safe_steps(normals: Sequence[Normals], is_on: Tensor, like: Tensor, longest: float) -> Tensor:
    """By Gershgorin's bound on the directions that are on, unless the spectral one is better."""
    sizes = [one.absolute() for one in normals]
    crowd = times(sizes, back(sizes, is_on, like))
    return (
        1.0 / crowd.clamp(1.0, longest).amax(1, keepdim=True)
        if longest < torch.inf
        else 1.0 / crowd.clamp(1.0, 2.0**60)
    )


def ascend(
    polytope: Polytope, tolerance: Tensor, rounds: int, dynamic: bool
) -> tuple[Tensor, Tensor]:
    """The unclamped move, and the multipliers. A row is done once no face is off by `tolerance`."""
    zeros = polytope.lower * 0.0
    scaled = polytope._replace(
        lower=polytope.lower * polytope.step, upper=polytope.upper * polytope.step
    )
    start = State(filled(zeros, 1.0) > 0.0, zeros, zeros, filled(zeros, 0.0, 1))
    state = repeat(rounds, _round, start, (scaled, tolerance), dynamic)
    return -back(polytope.normals, state.ahead, polytope.low), state.multipliers


def _round(state: State, polytope: Polytope, tolerance: Tensor) -> State:
    normals, lower, upper, low, high, step = polytope
    _, multipliers, ahead, age = state
    for count in range(STEPS):
        pushed = ahead + step * times(normals, (-back(normals, ahead, low)).clamp(low, high))
        new = pushed - pushed.clamp(lower, upper)
        change = new - multipliers
        if count == STEPS - 1:
            gap = new - ahead
            going = (gap.abs() / step).amax(1, keepdim=True) > tolerance
            age = (age + STEPS).where((gap * change).sum(1, keepdim=True) >= 0.0, 0.0)
            ahead = (new + age / (age + 4.0) * change).where(going, ahead)
        else:
            ahead = new + (age + count) / (age + (count + 4.0)) * change
        multipliers = new
    return State(going.flatten(), multipliers, ahead, age)


class AlongFaces(torch.autograd.Function):
    """Zero, with the gradient of the projection on the faces and ends that the point lies on."""

    @staticmethod
    def forward(  # type: ignore[override]
        ctx: Any,
        start: Tensor,
        targets: Tensor,
        ends: Tensor,
        normals: Sequence[Normals],
        on: Tensor,
        free: Tensor,
    ) -> Tensor:
        ctx.faces = normals, on, free
        return torch.zeros_like(start)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        """By conjugate gradients, which need not care if some faces follow from others."""
        normals, on, free = ctx.faces
        residual = direction = times(normals, gradient * free) * on
        solution, size = torch.zeros_like(residual), residual.square().sum(1, keepdim=True)
        enough = gradient.square().sum(1, keepdim=True) * (8 * torch.finfo(size.dtype).eps) ** 2
        for _ in range(4 * int(on.sum(1).max()) + 4):
            image = times(normals, back(normals, direction, gradient) * free) * on
            bend = (direction * image).sum(1, keepdim=True)
            going = (size > enough) & (bend > 1e-7 * direction.square().sum(1, keepdim=True))
            if not going.any():
                break
            length = (size / bend.where(going, 1)).where(going, 0)
            solution, residual = solution + length * direction, residual - length * image
            before, size = size, residual.square().sum(1, keepdim=True)
            direction = residual + (size / before.where(going, 1)).where(going, 0) * direction
        left = gradient - back(normals, solution, gradient)
        return left * free, solution, left * (1 - free), None, None, None
