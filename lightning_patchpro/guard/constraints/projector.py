"""Equalities: least squares, by a product with a projector that is made once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...properties.inequalities import TOLERANCE
from ..check import RightSide
from .base import ConstraintKind, Problem
from .ranges import Direction, Intervals, by_direction, is_range


def matrix_of(directions: Sequence[Direction], size: int) -> Tensor:
    """`[directions, size]` in float64."""
    matrix = torch.zeros(len(directions), size, dtype=torch.float64, device="cpu")
    entries = [(row, k, weight) for row, terms in enumerate(directions) for k, weight in terms]
    row, column, weight = matrix.new_tensor(entries).view(-1, 3).unbind(1)
    return matrix.index_put_((row.long(), column.long()), weight)


def equalities(problem: Problem) -> dict[Direction, list[tuple[int, float]]]:
    """The directions that are held from both sides wherever a row of the group can fail."""
    pattern = problem.pattern
    sides = [
        k
        for k, face in enumerate(pattern.faces[: pattern.plain])
        if face.is_equality
        and not is_range(face)
        and (problem.has_one_gate or not pattern.gates[k])
    ]
    found = by_direction(pattern.faces, [] if problem.fades else sides)
    return {d: one for d, one in found.items() if len({factor > 0 for _, factor in one}) == 2}


class Projector(ConstraintKind):
    """The nearest point of an affine set.

    Attributes:
        whiten: Turns the residuals into those of `basis`, whose rows are orthonormal once the
            outputs are divided by their scale.
    """

    def __init__(self, problem: Problem) -> None:
        found, pattern = equalities(problem), problem.pattern
        self.intervals = Intervals(problem, list(found.values()))
        matrix = matrix_of(list(found), pattern.size)
        scale = matrix.new_tensor(pattern.scale)
        length = (matrix * scale).norm(dim=1, keepdim=True)
        left, values, right = torch.linalg.svd(matrix * scale / length, full_matrices=False)
        kept = values > 1e-9 * values[0]  # an equality may follow from the others
        whiten, basis = left[:, kept] / values[kept] / length, right[kept]
        self.matrix, self.whiten, self.basis, self.correction = (
            part.to(problem.dtype).contiguous()
            for part in (matrix.T, whiten, basis, whiten @ basis * scale)
        )
        self.noise = self.matrix.abs() * (TOLERANCE[problem.dtype] / 8)
        self.size = pattern.size

    @staticmethod
    def fits(problem: Problem) -> bool:
        return sum(map(len, equalities(problem).values())) == len(problem.pattern.faces)

    def targets(self, rhs: RightSide) -> Tensor:
        low, high = self.intervals(rhs.limit, None)
        return low * 0.5 + high * 0.5

    def refined(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Again, as a large move leaves an error that a small sum cannot bear. A residual that is
        only rounding is left out, or it would spread from the large sums to the small."""
        residual = (outputs @ self.matrix - targets).detach()
        counts = residual.abs() > outputs.detach().abs() @ self.noise
        return outputs - residual.where(counts, 0.0) @ self.correction

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        targets = self.targets(right_sides[0])
        outputs = outputs - (outputs @ self.matrix - targets) @ self.correction
        return self.refined(self.refined(outputs, targets), targets)
