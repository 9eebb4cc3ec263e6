"""A guard's change and time, against exact solvers: DAQP, and HiGHS for decisions."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from lightning_patchpro import Guard, Rule

from .record import Row

FREE = 1e30


class Polytope(NamedTuple):
    """`low <= y <= high` and `lower + shift @ x <= A @ y <= upper + shift @ x`, and its rule."""

    rule: Callable[[Any, Any], Any]
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    low: float = -FREE
    high: float = FREE
    shift: np.ndarray | None = None


def tree(leaves: int) -> np.ndarray:
    """Equalities by which a total is the sum of its regions, and each of its five shops."""
    regions = np.repeat(np.eye(leaves // 5), 5, 1)
    sums = np.vstack([np.ones(leaves), regions])
    return np.hstack([np.eye(len(sums)), -sums])


def polytope(kind: str, size: int, scale: float, seed: int) -> Polytope:
    generator, eye, ones = np.random.default_rng(seed), np.eye(size), np.ones((1, size))
    if kind == "range":
        return Polytope(
            lambda x, y: abs(y) <= scale, eye[:0], eye[0, :0], eye[0, :0], -scale, scale
        )
    if kind in ("order", "order, not negative"):
        A, low = eye[:-1] - eye[1:], -FREE if kind == "order" else 0
        rule = (lambda x, y: y.diff() >= 0) if low else (lambda x, y: [y.diff() >= 0, y >= 0])
        return Polytope(rule, A, np.full(size - 1, -FREE), np.zeros(size - 1), low)
    if kind == "sum":
        return Polytope(
            lambda x, y: y.sum() == scale, ones, scale * ones[0, :1], scale * ones[0, :1]
        )
    if kind == "sum within ranges":
        total = np.array([size * scale / 4])
        return Polytope(
            lambda x, y: [y >= 0, y <= scale, y.sum() == total[0]], ones, total, total, 0, scale
        )
    if kind.startswith("hierarchy"):
        A, low = tree(size), -FREE if kind == "hierarchy" else 0
        rule = (lambda x, y: A @ y == 0) if low else (lambda x, y: [A @ y == 0, y >= 0])
        return Polytope(rule, A, np.zeros(len(A)), np.zeros(len(A)), low)
    if kind == "equal to inputs":
        A = generator.normal(size=(max(2, size // 5), size)).astype("float32").astype(float)
        return Polytope(
            lambda x, y: A @ y == x, A, np.zeros(len(A)), np.zeros(len(A)), shift=np.eye(len(A))
        )
    A, b = generator.normal(size=(2 * size, size)), scale * generator.uniform(0.5, 5, 2 * size)
    return Polytope(lambda x, y: A @ y <= b, A, np.full(2 * size, -FREE), b)


KINDS = (
    "range",
    "order",
    "order, not negative",
    "sum",
    "sum within ranges",
    "hierarchy",
    "hierarchy, not negative",
    "equal to inputs",
    "polytope",
)


def by_daqp(shape: Polytope, outputs: np.ndarray, inputs: np.ndarray, scale: float) -> np.ndarray:
    size, nearest = outputs.shape[1], []
    sense = np.r_[np.zeros(size), 5 * (shape.lower == shape.upper)].astype(np.intc)
    hessian, matrix = np.eye(size), np.ascontiguousarray(shape.A)
    for y, x in zip(outputs / scale, inputs):
        shift = 0 if shape.shift is None else shape.shift @ x
        ends = (
            np.r_[np.full(size, end), side + shift]
            for end, side in ((shape.high, shape.upper), (shape.low, shape.lower))
        )
        upper, lower = (np.where(abs(end) < FREE, end / scale, end) for end in ends)
        point, _, flag, _ = daqp.solve(
            hessian, -y, matrix, upper, lower, sense.copy(), primal_tol=1e-9
        )
        assert flag > 0
        nearest.append(point)
    return scale * np.array(nearest)


def against_daqp(kind: str, size: int, scale: float = 1.0, rows: int = 1024, seed: int = 0) -> Row:
    """The change on wrong rows as a multiple of the least possible, and both times."""
    shape, generator = polytope(kind, size, scale, seed), torch.Generator().manual_seed(seed)
    y = 2 * scale * torch.randn(rows, shape.A.shape[1], generator=generator)
    x = scale * torch.randn(rows, max(1, len(shape.A)), generator=generator)
    guard = Guard(Rule(shape.rule), y.shape[1:], x.shape[1:])
    guard(y[:8], x=x[:8])
    start = time.process_time()
    served = guard(y, x=x)
    middle = time.process_time()
    nearest = by_daqp(shape, y.double().numpy(), x.double().numpy(), scale)
    theirs, found = time.process_time() - middle, guard.explain(y, x=x)
    assert found.met.all() and guard(served, x=x).equal(served)
    return {
        **ratios(served, y, (torch.from_numpy(nearest) - y).norm(dim=1)),
        "anchored": int(found.anchored.sum()),
        "ms": 1000 * (middle - start),
        "over DAQP's": (middle - start) / theirs,
    }


def ratios(served: Tensor, given: Tensor, least: Tensor) -> Row:
    wrong = least > 1e-7 * given.flatten(1).norm(dim=1)
    change, least = (served.double() - given).flatten(1).norm(dim=1)[wrong], least[wrong]
    return {"mean": float(change.sum() / least.sum()), "worst": float((change / least).max())}


def sign_logic(clauses: list[list[int]]) -> Rule:
    """From clauses in DIMACS form: variable k is that output k - 1 is positive."""
    return Rule(
        lambda x, y: [
            torch.stack([y[k - 1] > 0 if k > 0 else y[-k - 1] < 0 for k in c]).any()
            for c in clauses
        ]
    )


def against_highs(clauses: list[list[int]], outputs: Tensor) -> Row:
    matrix = np.zeros((len(clauses), outputs.shape[1]))
    for row, clause in zip(matrix, clauses):
        row[np.abs(clause) - 1] = np.sign(clause)
    held = optimize.LinearConstraint(matrix, 1 - (matrix < 0).sum(1))
    least = []
    for y in outputs.double().numpy():
        best = optimize.milp(
            -y * abs(y), constraints=held, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}
        )
        least.append(np.linalg.norm(y[(best.x > 0.5) != (y > 0)]))
    found = Guard(sign_logic(clauses), outputs.shape[1:]).explain(outputs)
    assert found.met.all()
    return {
        **ratios(found.output, outputs, torch.tensor(least)),
        "anchored": int(found.anchored.sum()),
    }
