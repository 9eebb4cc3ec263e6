"""What a `Guard` changes and costs. Run it on one thread."""

import csv
import json
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from lightning_patchpro import Guard, LocalRobustness, Rule

from . import nearest, subjects
from .record import Record, Row, medians, run

SCALES = (0.01, 1.0, 1e3, 1e6)


def table(path: str, skip: int = 0) -> Tensor:
    rows = list(csv.reader(subjects.data(path).read_text().splitlines()))[1:]
    return torch.tensor([[float(cell) for cell in row[skip:]] for row in rows])


def road_r() -> list[list[int]]:
    lines = subjects.data("hierarchy/road_r.cnf").read_text().splitlines()
    return [[int(k) for k in line.split()[:-1]] for line in lines if line and line[0] not in "cp"]


def change(record: Record) -> None:
    def over_scales(kind: str, size: int) -> Row:
        rows = [nearest.against_daqp(kind, size, scale, seed=k) for k, scale in enumerate(SCALES)]
        worst = {key: max(row[key] for row in rows) for key in ("mean", "worst", "anchored")}
        times = {key: float(np.median([row[key] for row in rows])) for key in ("ms", "over DAQP's")}
        return {
            "mean": f"{worst['mean']:.5f}",
            "worst": f"{worst['worst']:.4f}",
            "anchored": worst["anchored"],
            **times,
        }

    for kind in nearest.KINDS:
        for size in (10, 25, 50):
            record.row("change", f"{kind}, {size}", over_scales, kind, size)
    for shift in (0, -1):
        outputs = torch.randn(300, 41, generator=torch.Generator().manual_seed(0)) + shift
        record.row(
            "change: logic", f"ROAD-R, mean {shift}", nearest.against_highs, road_r(), outputs
        )


def making(record: Record) -> None:
    sums, allowed = table("hierarchy/tourism_small_sums.csv", 1)[:33], torch.rand(17, 17) > 0.4
    jobs = {
        "24 by 99 quantiles": (lambda x, y: y.diff() >= 0, (24, 99), None),
        "a 64 by 64 density": (lambda x, y: (y >= 0) & (y.sum() == 1), (64, 64), None),
        "a mask of 400": (lambda x, y: (x <= 0.5).all() | (x > 0.5)[y.argmax()], (400,), (400,)),
        "50 tags of 17 kinds": (
            lambda x, y: allowed[y[:-1].argmax(1), y[1:].argmax(1)],
            (50, 17),
            None,
        ),
        "89 series by 8": (lambda x, y: y[:33] == sums @ y[33:], (89, 8), None),
    }

    def seconds(rule: Callable, *shapes: tuple[int, ...]) -> Row:
        start = time.perf_counter()
        Guard(Rule(rule), *shapes)
        return {"seconds": time.perf_counter() - start}

    for name, job in jobs.items():
        record.row("making", name, seconds, *job)


def tourism() -> Row:
    """Each series is forecast alone, by a seasonal mean and a trend on the logarithms."""
    series, sums = (
        table("hierarchy/tourism_small.csv", 1),
        table("hierarchy/tourism_small_sums.csv", 1).double(),
    )
    design = torch.cat([torch.eye(4).repeat(9, 1), torch.arange(36.0)[:, None]], 1)
    forecast = (design[28:] @ torch.linalg.lstsq(design[:28], series[:28].log1p()).solution).expm1()
    served = Guard(Rule(lambda x, y: y[:33] == sums[:33] @ y[33:]), (89,))(forecast)
    reconciled = forecast.double() @ sums @ torch.linalg.pinv(sums)
    gaps = [
        float((y[:, :33] - y[:, 33:].double() @ sums[:33].T).abs().max())
        for y in (forecast, served)
    ]
    errors = [float((y - series[28:]).square().mean().sqrt()) for y in (forecast, served)]
    return {
        **dict(zip(("largest gap", "guarded gap", "RMSE", "guarded RMSE"), gaps + errors)),
        "from least squares": float((served - reconciled).abs().max()),
        "largest value": float(served.max()),
    }


def balance(name: str, seeds: int = 3, epochs: int = 100) -> Row:
    """The authors' split, scaling and widths, with batches of 64 and Adam at 3e-3."""
    data, spec = (
        table(f"balances/{name}.csv"),
        json.loads(subjects.data(f"balances/{name}.json").read_text()),
    )
    A, B, inputs = (
        torch.tensor(spec["A"]).float(),
        torch.tensor(spec["B"]).float(),
        len(spec["inputs"]),
    )
    (X, Y), (size_x, size_y) = (
        t.split([inputs, B.shape[1]], -1) for t in (data, data.abs().amax(0))
    )
    guard = Guard(Rule(lambda x, y: A @ x + B @ y == 0), Y.shape[1:], (inputs,), scale=size_y)
    train, test = torch.arange(int(0.6 * len(X))), slice(int(0.8 * len(X)), None)

    def predictions(seed: int, through: bool) -> Tensor:
        torch.manual_seed(seed)
        net = nn.Sequential(
            nn.Linear(inputs, 32),
            nn.ReLU(),
            nn.Linear(32, 32),
            nn.ReLU(),
            nn.Linear(32, Y.shape[1]),
        )
        optimizer = torch.optim.Adam(net.parameters(), 3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
        for _ in range(epochs):
            for rows in train[torch.randperm(len(train))].split(64):
                y = net(X[rows] / size_x) * size_y
                optimizer.zero_grad()
                (
                    ((guard(y, x=X[rows]) if through else y) - Y[rows]) / size_y
                ).square().mean().backward()
                optimizer.step()
            schedule.step()
        return (net(X[test] / size_x) * size_y).detach()

    plain = torch.stack([predictions(seed, False) for seed in range(seeds)])
    trained = torch.stack([predictions(seed, True) for seed in range(seeds)])
    x, row = X[test].expand(seeds, -1, -1), {}
    for side, y in (
        ("plain", plain),
        ("guard after", guard(plain, x=x)),
        ("trained through", guard(trained, x=x)),
    ):
        row[f"{side}: MSE"] = float(((y - Y[test]) / size_y).square().mean())
        row[f"{side}: residual"] = float(
            ((x @ A.T + y @ B.T).abs() / (x.abs() @ A.abs().T + y.abs() @ B.abs().T)).max()
        )
    return row


def real(record: Record) -> None:
    record.row("real: tourism", "8 quarters", tourism)
    for name in ("cstr", "plant", "distillation"):
        record.row("real: balances", name, balance, name)


def price(record: Record) -> None:
    """A repaired range against the base with a clamp, and 1,000 regions against the base."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(20, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU(), nn.Linear(200, 30)
    )
    ranged = subjects.quickly(model, Rule(lambda x, y: abs(y) <= 0.1, -torch.inf, [torch.inf] * 20))
    digits = subjects.mnist_network("fnn_big")
    regions = subjects.mnist_regions(digits, 0.1, 1000)
    many = subjects.quickly(
        digits,
        LocalRobustness(regions.inputs, (regions.labels + torch.arange(1000) % 2) % 10, 0.01),
    )

    @torch.inference_mode()
    def ratio(base: Callable, ours: Callable, x: Tensor) -> Row:
        theirs, own = medians(lambda: base(x), lambda: ours(x), repeats=500)
        return {"base ms": 1000 * theirs, "ratio": own / theirs}

    for size in (256, 1):
        record.row(
            "price",
            f"a range, batch {size}",
            ratio,
            lambda x: model(x).clamp(-0.1, 0.1),
            ranged,
            torch.randn(size, 20),
        )
    for name, x in (
        ("outside", regions.inputs[:1] / 2),
        ("right", regions.inputs[:1]),
        ("wrong", regions.inputs[1:2]),
    ):
        record.row("price", f"1,000 regions, batch 1, {name}", ratio, digits, many, x)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run("guards", __doc__, {"change": change, "making": making, "real": real, "price": price})
