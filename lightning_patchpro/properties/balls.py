"""Euclidean balls: which hold a point, which meet, and how large they may be."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..portable import if_any
from .arguments import as_float64, as_labels
from .batches import split_batch
from .box_index import ELEMENTS, in_box, in_pieces
from .rounding import FLOOR, gamma

SKETCH = 32


def reach(radius: Tensor, inputs: int) -> Tensor:
    """How far from its centre a ball's float32 indicator can still say yes."""
    return radius * (1 + 2 * gamma(inputs + 8)) + 2 * math.sqrt(FLOOR)


def squared_radius(radius: Tensor, inputs: int) -> Tensor:
    """What a sum of squares in float32 can be for a point of the ball."""
    return radius.square() * (1 + gamma(inputs + 8)) + FLOOR


class BallIndex:
    """Finds the balls that hold a point, each cut to its box.

    A projection on a few orthonormal directions never lengthens a distance. So one small matrix
    product rejects most balls, and only the rest are tested exactly.
    """

    def __init__(self, centre: Tensor, radius: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.centre, self.lower, self.upper = centre, lower, upper
        inputs = centre.shape[1]
        self.squared = squared_radius(radius, inputs)
        some = centre[:: max(1, len(centre) // 256)].cpu().double()
        spread = some - some.mean(0)
        leading = torch.linalg.eigh(spread @ spread.T).eigenvectors[:, -min(SKETCH, inputs) :]
        basis = torch.linalg.qr(spread.T @ leading).Q.float()
        points, far = centre.cpu().double(), reach(radius.cpu().double(), inputs)
        middle = (some.mean(0) @ basis.double()).float()
        sketch = points @ basis.double() - middle
        # A point of the ball is sketched with this error, and the product below adds its own.
        size = points.abs() @ basis.double().abs() + far[:, None] + middle.abs()
        far = far * 1.001 + gamma(inputs + 4) * size.norm(dim=1)
        slack = 4 * gamma(SKETCH + 8) * (sketch.norm(dim=1) + far) ** 2 + FLOOR
        limit = far**2 + slack - sketch.square().sum(1)
        limit[size.norm(dim=1) > 1e18] = math.inf  # where squares overflow, nothing is ruled out
        self.basis, self.middle, self.sketch, self.limit = (
            part.float().contiguous().to(centre.device)
            for part in (basis, middle, -2 * sketch.T, limit)
        )

    def candidates(
        self, points: Tensor, then: Callable[[Tensor, Tensor], Tensor], otherwise: Tensor
    ) -> Tensor:
        """`then(point, ball)` for the pairs that the sketch cannot rule out, if there are any."""
        sketch = points.float() @ self.basis - self.middle
        apart = sketch @ self.sketch + (sketch * sketch).sum(1, keepdim=True)
        near = ~(apart > self.limit)
        return if_any(near, lambda: (then(*near.nonzero(as_tuple=True)),), (otherwise,))[0]

    def holds(self, points: Tensor, point: Tensor, ball: Tensor) -> Tensor:
        def test(point: Tensor, ball: Tensor) -> Tensor:
            x = points.index_select(0, point)
            offset = x - self.centre.index_select(0, ball).to(x.dtype)
            near = (offset * offset).sum(1) <= self.squared.index_select(0, ball).to(x.dtype)
            return near & in_box(x, self.lower, self.upper, ball)

        return in_pieces(point, ball, test, self.lower.shape[1])


def meeting(centre: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The pairs of balls whose indicators may share a point, in both orders."""
    points, far = centre.cpu().double(), reach(radius.cpu().double(), centre.shape[1])
    points, step = points - points.mean(0), max(1, ELEMENTS // len(points))
    far = far + 1e-6 * points.norm(dim=1)  # `cdist` cancels squares
    found = []
    for start in range(0, len(points), step):
        run = slice(start, start + step)
        pairs = (torch.cdist(points[run], points) <= far[run, None] + far).nonzero()
        pairs[:, 0] += start
        found.append(pairs)
    first, second = torch.cat(found).to(centre.device).unbind(1)
    return first, second


def automatic_radius(centres: Tensor, labels: Tensor, reference: Any, norm: float) -> Tensor:
    """Just under half of each centre's distance to the nearest input with another label.

    The centres count as reference data too, so regions with different labels never meet.
    """
    if reference is None or labels.ndim > 1:
        raise ValueError(
            'radius="auto" needs one label per input, and reference=(other_inputs, other_labels) '
            "or a loader of them."
        )
    points = centres.flatten(1)
    nearest = points.new_full((len(points),), math.inf)
    for others, their_labels in _with_own(points, labels, reference):
        distance = torch.cdist(points, others, norm)
        nearest = nearest.minimum(distance.where(labels[:, None] != their_labels, math.inf).amin(1))
    if nearest.isinf().any():
        raise ValueError('radius="auto" needs reference inputs with other labels, and has none.')
    if (same := nearest <= 1e-6 * points.norm(norm, dim=1)).any():
        raise ValueError(
            f"Input {int(same.nonzero()[0])} also occurs with another label, so no radius "
            "separates them. Correct that label, or leave it out of the reference data."
        )
    share = 0.999 - (3 * gamma(points.shape[1] + 8) if norm == 2 else 0)
    return (nearest / 2 * share - 2.0**-21 * points.norm(norm, dim=1)).relu()


def _with_own(points: Tensor, labels: Tensor, reference: Any) -> Iterator[tuple[Tensor, Tensor]]:
    yield from zip(points.split(256), labels.split(256))
    if isinstance(reference, tuple | list) and len(reference) == 2:
        rows, classes = reference[0], as_labels(reference[1], len(reference[0]))
        batches: Any = (
            (rows[k : k + 256], classes[k : k + 256]) for k in range(0, len(classes), 256)
        )
    else:
        loader = DataLoader(reference, 256) if isinstance(reference, Dataset) else reference
        batches = map(split_batch, loader)
    for inputs, theirs in batches:
        others = as_float64(inputs, "reference").reshape(len(theirs), -1)
        if others.shape[1] != points.shape[1] or theirs.ndim > 1:
            raise ValueError(
                f"Each reference input must have {points.shape[1]} values and one label, like the "
                f"inputs, but has {others.shape[1]} values and {theirs[0].numel()} labels."
            )
        yield others, theirs.cpu()
