"""Safety filters: the change and the time beside DAQP and Clarabel, the export, and DC3."""

import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import daqp
import numpy as np
import onnxruntime
import torch
from scipy import sparse
from torch import Tensor, nn

from lightning_patchpro import Guard, Rule

from .nearest import FREE, ratios
from .record import Record, Row, medians, run
from .subjects import data

Parts = dict[str, Tensor]
FACES = ("random", "nearly parallel", "zero", "repeated")
NORMS = ("ball", "ellipsoid", "cone", "turnover", "ball and barrier")


class Job(NamedTuple):
    """`solve` gives the nearest point for one row, or None if there is none."""

    guard: Guard
    y: Tensor
    x: Parts | None
    solve: Callable[..., np.ndarray | None]


def by_daqp(y: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray | None:
    point, _, flag, _ = daqp.solve(
        np.eye(len(y)), -y, G, h, np.full(len(h), -FREE), primal_tol=1e-9
    )
    return point if flag > 0 else None


def by_clarabel(y: np.ndarray, A: np.ndarray, b: np.ndarray, cones: list) -> np.ndarray | None:
    """`b - A @ z` lies in the cones, where z is the output and then any further unknowns."""
    settings, more = clarabel.DefaultSettings(), np.zeros(A.shape[1] - len(y))
    settings.verbose = False
    hessian = sparse.diags(np.r_[np.ones(len(y)), more], format="csc")
    found = clarabel.DefaultSolver(
        hessian, np.r_[-y, more], sparse.csc_matrix(A), b, cones, settings
    ).solve()
    return np.array(found.x[: len(y)]) if str(found.status).endswith("Solved") else None


def faces(how: str, size: int, count: int, rows: int) -> Parts:
    G, h = torch.randn(rows, count, size), 0.05 + torch.rand(rows, count)
    half = count // 2
    if how == "nearly parallel":
        angle = 10 ** -(2 + 3 * torch.rand(rows, half, 1))
        G[:, :half] = G[:, -half:] + angle * torch.randn(rows, half, size)
        h[:, :half] = h[:, -half:]
    elif how == "zero":
        G[:, :half], h[:, : half // 2] = 0, 0
    elif how == "repeated":
        G[:, :half], h[:, :half] = 2 * G[:, -half:], 2 * h[:, -half:]
    return {"G": G, "h": h}


def barrier(how: str, size: int, count: int, rows: int) -> Job:
    rule = Rule(lambda x, y: x["G"] @ y <= x["h"], lower={"h": 0})
    guard = Guard(rule, size, {"G": (count, size), "h": count})
    return Job(guard, 2 * torch.randn(rows, size), faces(how, size, count, rows), by_daqp)


def norm(how: str, size: int, rows: int) -> Job:
    y, eye, zeros = 2 * torch.randn(rows, size), np.eye(size), np.zeros((1, size))
    round_, linear = clarabel.SecondOrderConeT, clarabel.NonnegativeConeT
    if how in ("ball", "ellipsoid"):
        L = eye if how == "ball" else eye + torch.randn(size, size).double().numpy() / size**0.5
        form = np.r_[zeros, -L], np.r_[1, zeros[0]], [round_(size + 1)]
        guard = Guard(Rule(lambda x, y: (L @ y).norm() <= 1), size)
        return Job(guard, y, None, lambda y: by_clarabel(y, *form))
    if how == "cone":
        form = np.r_[-0.5 * eye[-1:], -eye[:-1]], zeros[0], [round_(size)]
        guard = Guard(Rule(lambda x, y: y[:-1].norm() <= 0.5 * y[-1]), size)
        return Job(guard, y, None, lambda y: by_clarabel(y, *form))
    if how == "turnover":
        rule = Rule(lambda x, y: ((y - x["last"]).abs().sum() <= 0.2) & (y >= 0).all(), 0, 1)
        A = np.block([[eye, -eye], [-eye, -eye], [-eye, 0 * eye], [zeros, zeros + 1]])
        return Job(
            Guard(rule, size, {"last": size}),
            y.softmax(1),
            {"last": torch.randn(rows, size).softmax(1)},
            lambda y, last: by_clarabel(y, A, np.r_[last, -last, zeros[0], 0.2], [linear(len(A))]),
        )
    rule = Rule(lambda x, y: (x["G"] @ y <= x["h"]).all() & (y.norm() <= 1), lower={"h": 0})
    cones = [linear(size), round_(size + 1)]
    return Job(
        Guard(rule, size, {"G": (size, size), "h": size}),
        y,
        faces("random", size, size, rows),
        lambda y, G, h: by_clarabel(y, np.r_[G, zeros, -eye], np.r_[h, 1, zeros[0]], cones),
    )


def solved(job: Job) -> list[np.ndarray | None]:
    given = (job.y, *(job.x or {}).values())
    return [job.solve(*row) for row in zip(*(part.double().numpy() for part in given))]


def beside_solver(job: Job) -> Row:
    """Where a face is zero, and so is its limit, DAQP can fail. Those rows are left out."""
    start = time.perf_counter()
    nearest = solved(job)
    theirs, found = time.perf_counter() - start, job.guard.explain(job.y, x=job.x)
    (ours,) = medians(lambda: job.guard(job.y, x=job.x), repeats=1)
    assert found.met.all()
    kept = [k for k, point in enumerate(nearest) if point is not None]
    least = (torch.tensor(np.array([nearest[k] for k in kept])) - job.y[kept]).norm(dim=1)
    is_far = least > 1e-3  # a shorter move is mostly the solvers' tolerance, and rounding
    change = ratios(found.output[kept][is_far], job.y[kept][is_far], least[is_far])
    row = {**{k: f"{v:.5f}" for k, v in change.items()}, "anchored": int(found.anchored.sum())}
    return {**row, "ms": 1000 * ours, "over the solver's": ours / theirs}


def under_priorities(size: int, rows: int, with_ball: bool = False) -> Row:
    """A barrier wins over a rate limit. The solver is asked for 1e-4 more room."""
    eye, zeros = np.eye(size), np.zeros((1, size))
    rules = [
        Rule(lambda x, y: x["G"] @ y <= x["h"], lower={"h": 0}),
        Rule(lambda x, y: abs(y - x["last"]) <= 0.5, priority=1),
        *[Rule(lambda x, y: y.norm() <= 1)] * with_ball,
    ]
    guard = Guard(rules, size, {"G": (size, size), "h": size, "last": size})
    x = faces("random", size, size, rows) | {"last": torch.randn(rows, size) * 0.6}

    def with_room(y: np.ndarray, G: np.ndarray, h: np.ndarray, last: np.ndarray) -> Any:
        A, b = np.r_[G, eye, -eye], np.r_[h, last + 0.5, 0.5 - last] - 1e-4
        cones = [clarabel.NonnegativeConeT(len(b)), clarabel.SecondOrderConeT(size + 1)]
        ball = np.r_[A, zeros, -eye], np.r_[b, 1 - 1e-4, zeros[0]], cones
        return by_clarabel(y, *ball) if with_ball else by_daqp(y, A, b)

    job, start = Job(guard, 2 * torch.randn(rows, size), x, with_room), time.perf_counter()
    has_room = torch.tensor([point is not None for point in solved(job)])
    theirs, met = time.perf_counter() - start, guard.explain(job.y, x=x).met
    (ours,) = medians(lambda: guard(job.y, x=x), repeats=1)
    counts = {"rows with room": int(has_room.sum()), "not kept": int((has_room & ~met).sum())}
    return {**counts, "ms": 1000 * ours, "over the solver's": ours / theirs}


def change(record: Record) -> None:
    torch.manual_seed(0)
    for size in (2, 4, 10, 30):
        for how in FACES:
            record.row(
                "change",
                f"{how}, {size}",
                lambda *a: beside_solver(barrier(*a)),
                how,
                size,
                max(4, 2 * size),
                1024,
            )
        for how in NORMS:
            record.row(
                "change: norms",
                f"{how}, {size}",
                lambda *a: beside_solver(norm(*a)),
                how,
                size,
                1024,
            )
        for with_ball in (False, True):
            key = f"{size}{', with a ball' * with_ball}"
            record.row("change: priorities", key, under_priorities, size, 1024, with_ball)


def exported(size: int, count: int) -> Row:
    guard, y, x, _ = job = barrier("random", size, count, 1024)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        guard.export_onnx(f"{folder}/filter.onnx", static=True)
        session = onnxruntime.InferenceSession(f"{folder}/filter.onnx", options)
    feed = {name: part.numpy() for name, part in {"y": y, **(x or {})}.items()}
    rows = [{name: part[k : k + 1] for name, part in feed.items()} for k in range(200)]
    alone, together = medians(
        lambda: [session.run(None, row) for row in rows], lambda: session.run(None, feed)
    )
    least = (torch.tensor(np.array(solved(job))) - y).norm(dim=1)
    served = torch.from_numpy(session.run(None, feed)[0])
    assert guard.meets(served, x=x).all()
    times = {
        "ms, one row": 1000 * alone / len(rows),
        "ms a row, of 1,024": 1000 * together / len(y),
    }
    return {**times, **{k: f"{v:.5f}" for k, v in ratios(served, y, least).items()}}


def export(record: Record) -> None:
    torch.manual_seed(0)
    for size, count in ((2, 4), (2, 20), (3, 10), (4, 20)):
        record.row("export", f"{size} outputs, {count} faces", exported, size, count)


def dc3_row(steps: int = 1500) -> Row:
    """Trained on random problems, by their objective alone."""
    stored = np.load(data("dc3/dc3_simple_test.npz"))
    A, G, h, Q, p, X = (torch.tensor(stored[k]).squeeze().float() for k in "AGhQpX")
    torch.manual_seed(0)
    start = time.perf_counter()
    guard = Guard(Rule(lambda x, y: (A @ y == x).all() & (G @ y <= h).all(), -1, 1), 100, 50)
    made = time.perf_counter() - start
    model = nn.Sequential(
        nn.Linear(50, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU(), nn.Linear(200, 100)
    )
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)

    def objective(y: Tensor) -> Tensor:
        return (((y @ Q) * y).sum(1) / 2 + y @ p).mean()

    for _ in range(steps):
        x = 2 * torch.rand(128, 50) - 1
        optimizer.zero_grad()
        objective(guard(model(x), x=x)).backward()
        optimizer.step(), schedule.step()
    y = guard(model(X), x=X).detach().double()
    return {
        "objective": f"{objective(y.float()):.3f}",
        "met": int(guard.meets(y.float(), x=X).sum()),
        "largest miss of an equality": float((y @ A.double().T - X).abs().max()),
        "largest excess": float((y @ G.double().T - h).max()),
        "made in, s": made,
        "seconds": time.perf_counter() - start,
    }


def dc3(record: Record) -> None:
    record.row("dc3", "trained through the guard", dc3_row)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run("filters", __doc__, {part.__name__: part for part in (change, export, dc3)})
