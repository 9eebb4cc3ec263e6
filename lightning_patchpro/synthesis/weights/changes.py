"""The change of each weight, in coordinates where every direction costs about the same.

One weight meets a column in thousands, and its neighbour a column of zeros and ones. So no step
size suits both. Each change is therefore whitened by how the outputs on the data respond to it, as
in K-FAC: a step is short where the data would feel it, and long where it would not. That is also
why the change comes out small.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ...verification.search import Network, batch_size
from .distance import Distance

SAMPLES = 32
"""Batches of random gradients, whose second moments are the curvature."""

DAMPING = 0.03
"""Added to the diagonal of a correlation matrix."""

WIDEST = 2048
"""Along a longer axis, only the diagonal is kept."""

LONGEST = 3.0
"""A unit step changes no weight by more than this many times the usual size of its tensor's."""


class WeightChange(nn.Module):
    """`scale * (left @ step @ right)`, for one tensor, seen as a matrix."""

    scale: Tensor
    left: Tensor | None
    right: Tensor | None

    def __init__(self, weight: Tensor, moments: "Moments") -> None:
        super().__init__()
        self.step = nn.Parameter(_as_matrix(torch.zeros_like(weight)))
        rows, columns = (m if m.ndim == 1 else m.diagonal() for m in moments.sides)
        curvature = rows[:, None] * columns / rows.sum().clamp(min=1e-300)
        usual = max(float(weight.square().mean().sqrt()), 0.1 if weight.ndim < 2 else 0.01)
        scale = (curvature + (LONGEST * usual) ** -2).rsqrt()
        self.register_buffer("scale", scale.float().to(weight.device))
        for name, side in zip(("left", "right"), moments.sides):
            whitening = None if side.ndim == 1 else _whitening(side).float().to(weight.device)
            self.register_buffer(name, whitening)

    def forward(self, weight: Tensor) -> Tensor:
        step = self.step if self.left is None else self.left @ self.step
        step = step if self.right is None else step @ self.right
        return weight + (self.scale * step).view(weight.shape)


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


def whitened(
    values: Sequence[Tensor],
    network_with: Callable[[Sequence[Tensor]], Network],
    distance: Distance,
) -> nn.ModuleList:
    """A change for each weight, fitted to the distance's curvature."""
    weights = [value.clone().requires_grad_() for value in values]
    network, moments = network_with(weights), [Moments() for _ in weights]
    generator = torch.Generator().manual_seed(0)
    size = min(256, batch_size(distance.inputs.shape[1]))
    for _ in range(SAMPLES):
        rows = torch.randint(len(distance.inputs), (size,), generator=generator, device="cpu")
        with torch.enable_grad():
            outputs = network(distance.inputs[rows.to(distance.inputs.device)])
            if not outputs.requires_grad:
                raise ValueError("The outputs do not depend on layers. Name other ones.")
            noise = torch.randn(outputs.shape, generator=generator, device="cpu").to(outputs)
            probe = distance.probe(outputs, noise) / size**0.5
        for own, part in zip(moments, torch.autograd.grad(probe, weights, materialize_grads=True)):
            own.add(part, 1 / SAMPLES)
    return nn.ModuleList(map(WeightChange, values, moments))


def _as_matrix(tensor: Tensor) -> Tensor:
    return tensor.reshape(len(tensor) if tensor.ndim else 1, -1)


def _whitening(moments: Tensor) -> Tensor:
    size = moments.diagonal().sqrt().clamp(min=1e-150)
    correlation = (moments / size / size[:, None]).fill_diagonal_(1)
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * (values.clamp(min=0) + DAMPING).rsqrt() @ vectors.T
