"""Equalities: least squares, by a product with a projector that is made once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...properties.inequalities import TOLERANCE
from ..check import RightSide
from ..sums import Sums
from .base import ConstraintKind, Problem
from .ranges import Direction, Intervals, by_direction, is_range

MOST_DENSE = 2**26
MOST_SPARSE = 2**13
"""Equalities that share outputs. The inverse of their Gram matrix is dense."""


def matrix_of(directions: Sequence[Direction], size: int) -> Tensor:
    """`[directions, size]` in float64."""
    if len(directions) * size > MOST_DENSE:
        raise ValueError(
            f"{len(directions):,} sums over {size:,} outputs pass the limit of {MOST_DENSE:,} "
            "entries in a dense matrix. Only sparse equalities, with no inequality on their "
            "outputs, may be that large. Guard fewer outputs at a time."
        )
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
        residual = (self.sums(outputs) - targets).detach()
        counts = residual.abs() > self.rounding(outputs.detach())
        return outputs - self.move(residual.where(counts, 0.0))

    def sums(self, outputs: Tensor) -> Tensor:
        return outputs @ self.matrix

    def rounding(self, outputs: Tensor) -> Tensor:
        return outputs.abs() @ self.noise

    def move(self, residual: Tensor) -> Tensor:
        """The shortest that changes the sums by that much."""
        return residual @ self.correction

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        targets = self.targets(right_sides[0])
        outputs = outputs - self.move(self.sums(outputs) - targets)
        return self.refined(self.refined(outputs, targets), targets)


class SparseProjector(Projector):
    """For a large hierarchy. Only the Gram matrix of the equalities is dense."""

    def __init__(self, problem: Problem) -> None:
        found, pattern, dtype = equalities(problem), problem.pattern, problem.dtype
        if len(found) > MOST_SPARSE:
            raise ValueError(
                f"{len(found):,} equalities share outputs, and the limit is {MOST_SPARSE:,}. "
                "Guard fewer outputs at a time, as by leaving out the grand total."
            )
        self.intervals, share = Intervals(problem, list(found.values())), TOLERANCE[dtype] / 8
        columns: list[list[tuple[int, float, float]]] = [[] for _ in range(pattern.size)]
        for row, terms in enumerate(found):
            for k, weight in terms:
                columns[k].append((row, weight * pattern.scale[k] ** 2, 0.0))
        gram = torch.zeros(len(found), len(found), dtype=torch.float64, device="cpu")
        for own, terms in zip(gram, found):
            entries = gram.new_tensor([(row, w * v) for k, w in terms for row, v, _ in columns[k]])
            own.index_add_(0, entries[:, 0].long(), entries[:, 1])
        unit = gram.diagonal().rsqrt()
        root, failed = torch.linalg.cholesky_ex(gram.mul_(unit).mul_(unit[:, None]))
        is_regular = not failed and root.diagonal().min() > 1e-5  # or some follow from others
        inverse = (
            root.cholesky_inverse()
            if is_regular
            else torch.linalg.pinv(gram, rtol=1e-10, hermitian=True)
        )
        self.inverse = inverse.mul_(unit).mul_(unit[:, None]).to(dtype)
        self.forward = Sums(
            [tuple((k, w, 0.0) for k, w in terms) for terms in found], None, dtype, trees=True
        )
        self.sizes = Sums(
            [tuple((k, share * abs(w), 0.0) for k, w in terms) for terms in found], None, dtype
        )
        self.back = Sums(list(map(tuple, columns)), None, dtype)
        self.size = self.forward.size + self.back.size

    @staticmethod
    def fits(problem: Problem) -> bool:
        faces = problem.pattern.faces
        entries = len(faces) * problem.pattern.size
        is_sparse = entries > max(2**20, 32 * sum(len(face.terms) for face in faces))
        return is_sparse and Projector.fits(problem)

    def sums(self, outputs: Tensor) -> Tensor:
        return self.forward(outputs)

    def rounding(self, outputs: Tensor) -> Tensor:
        return self.sizes(outputs.abs())

    def move(self, residual: Tensor) -> Tensor:
        return self.back(residual @ self.inverse)
