"""The change of each weight, in coordinates where every direction costs about the same.

One weight meets a column in thousands, and its neighbour a column of zeros and ones. So no step
size suits both. Each change is therefore whitened by how the outputs on the data respond to it, as
in K-FAC: a step is short where the data would feel it, and long where it would not. That is also
why the change comes out small.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...data.rows import tensors_of
from .distance import Distance, OnFeatures

SAMPLES = 32
"""Batches of random gradients, whose second moments are the curvature."""

MOST_WORK = 2**34
"""The multiply-adds of their forward passes."""

DAMPING = 0.03
"""Added to the diagonal of a correlation matrix."""

FLOOR_SHARE = 0.1
"""In a separable scale, each variance is raised by this share of their mean."""

WIDEST = 2048
"""Along a longer axis, only the diagonal is kept."""

LONGEST = 3.0
"""A unit step changes no weight by more than this many times the usual size of its tensor's."""


class WeightChange(nn.Module):
    """`scale * (left @ step @ right)`, for one tensor, seen as a matrix. It is the identity until
    `whiten` is called.

    Attributes:
        lesson: With `learns`, a plain change beside that one, in units of the weight's usual size.
    """

    scale: Tensor
    left: Tensor | None
    right: Tensor | None

    def __init__(self, weight: Tensor, learns: bool) -> None:
        super().__init__()
        self.step = nn.Parameter(_as_matrix(torch.zeros_like(weight)))
        self.lesson = nn.Parameter(torch.zeros_like(weight)) if learns else None
        self.usual = max(float(weight.square().mean().sqrt()), 0.1 if weight.ndim < 2 else 0.01)
        self.register_buffer("scale", torch.ones_like(self.step))
        for name, size in zip(("left", "right"), self.step.shape):
            self.register_buffer(name, torch.eye(size).to(weight) if 1 < size <= WIDEST else None)

    def whiten(self, moments: "Moments", *, separable: bool = False, rotates: bool = True) -> None:
        """`separable` makes `scale` an outer product, as `pull_outer` needs."""
        rows, columns = (m if m.ndim == 1 else m.diagonal() for m in moments.sides)
        longest = 0.0 if separable else (LONGEST * self.usual) ** -2
        if separable:
            rows, columns = (side + FLOOR_SHARE * side.mean() + 1e-30 for side in (rows, columns))
        curvature = rows[:, None] * columns / rows.sum().clamp(min=1e-300)
        self.scale.copy_((curvature + longest).rsqrt().float())
        for whitening, side in zip((self.left, self.right), moments.sides):
            if whitening is not None and rotates:
                whitening.copy_(_whitening(side).float())

    def learnt(self, weight: Tensor) -> Tensor:
        return weight if self.lesson is None else weight + self.usual * self.lesson

    def forward(self, weight: Tensor) -> Tensor:
        step = self.step if self.left is None else self.left @ self.step
        step = step if self.right is None else step @ self.right
        return self.learnt(weight) + (self.scale * step).view(weight.shape)

    def pull(self, gradients: Tensor) -> Tensor:
        """From gradients in the weight, `[count, *shape]`, to flat ones in `step`."""
        pulled = self.scale * gradients.reshape(-1, *self.step.shape)
        pulled = pulled if self.left is None else self.left @ pulled  # both are symmetric
        return (pulled if self.right is None else pulled @ self.right).flatten(1)

    def pull_outer(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """From gradients `outer(rows[k], columns[k])` in the weight, to the same in `step`."""
        rows, columns = rows * self.scale[:, 0], columns * (self.scale[0] / self.scale[0, 0])
        rows = rows if self.left is None else rows @ self.left
        return rows, columns if self.right is None else columns @ self.right


class Moments:
    """The mean of `g @ g.T` and of `g.T @ g` over gradients g, in float64 on the CPU."""

    def __init__(self) -> None:
        self.sides: list[Tensor] = []

    def add(self, gradient: Tensor, share: float) -> None:
        matrix = _as_matrix(gradient).nan_to_num(0, 0, 0).cpu().double()
        sides = [
            share * (m @ m.T if 1 < len(m) <= WIDEST else m.square().sum(1))
            for m in (matrix, matrix.T)
        ]
        self.sides = [a + b for a, b in zip(sides, self.sides)] if self.sides else sides


def whiten(
    changes: Iterable[Any],
    values: Sequence[Tensor],
    network_with: Callable[[Sequence[Tensor]], OnFeatures],
    distance: Distance,
    work: int,
    rotates: bool = True,
) -> None:
    """Fit each weight's change to the distance's curvature. A row costs `work`. Unless it
    `rotates`, each weight is only scaled, and so can come to rest at zero by itself."""
    weights = [value.detach().clone().requires_grad_() for value in values]
    network, moments = network_with(weights), [Moments() for _ in weights]
    generator, features = torch.Generator().manual_seed(0), distance.data.features
    size = min(256, distance.size, max(2, MOST_WORK // SAMPLES // max(1, work)))
    for _ in range(SAMPLES):
        rows = torch.randint(len(features), (size,), generator=generator, device="cpu")
        with torch.enable_grad():
            outputs = features[rows].map(network, size)
            if not outputs.requires_grad:
                raise ValueError("The outputs do not depend on layers. Name other ones.")
            noise = torch.randn(outputs.shape, generator=generator, device="cpu").to(outputs)
            probe = distance.probe(outputs, noise) / size**0.5
        for own, part in zip(moments, torch.autograd.grad(probe, weights, materialize_grads=True)):
            own.add(part, 1 / SAMPLES)
    for change, own in zip(changes, moments):
        change.whiten(own, rotates=rotates)


def whiten_head(changes: Iterable[Any], values: Sequence[Tensor], distance: Distance) -> None:
    """The same for a last linear layer, from the second moments of all the data's features."""
    features, outputs = distance.data.features, len(values[0])
    by_output = distance.unit.mean().cpu().double().expand(outputs) ** -2 / outputs
    by_feature: Any = 0.0
    for _, given in features.batches(1024):
        run = tensors_of(given)[0].cpu().double()
        by_feature += (run.T @ run if 1 < run.shape[1] <= WIDEST else run.square().sum(0)) / len(
            features
        )
    for change, value in zip(changes, values):
        moments, own = Moments(), by_feature if value.ndim > 1 else by_output.new_ones(1)
        size = own.sum() if own.ndim == 1 else own.trace()
        rows = by_output * size
        moments.sides = [rows.diag() if 1 < outputs <= WIDEST else rows, own * by_output.sum()]
        change.whiten(moments, separable=True)


def _as_matrix(tensor: Tensor) -> Tensor:
    return tensor.reshape(len(tensor) if tensor.ndim else 1, -1)


def _whitening(moments: Tensor) -> Tensor:
    size = moments.diagonal().sqrt().clamp(min=1e-150)
    correlation = (moments / size / size[:, None]).fill_diagonal_(1)
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * (values.clamp(min=0) + DAMPING).rsqrt() @ vectors.T
