"""The baseline: the guard that an engineer would write instead, on the same jobs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lightning_patchpro import LocalRobustness, Rule
from lightning_patchpro.verification.search import random_starts, worst_points

from . import subjects
from .record import Row, medians

Rows = Callable[[Tensor], Tensor]
JOBS = ("range", "labels", "polytope")


def job(name: str) -> tuple[nn.Module, Rule | LocalRobustness, Rows]:
    """A model, its properties, and the guard."""
    torch.manual_seed(0)
    if name == "labels":
        digits = subjects.mnist_network("fnn_big")
        regions = subjects.mnist_regions(digits, 0.1, 1000)

        def lift(x: Tensor) -> Tensor:
            y, lower, upper = digits(x), regions.lower.flatten(1), regions.upper.flatten(1)
            inside = torch.stack([((row >= lower) & (row <= upper)).all(1) for row in x.flatten(1)])
            label = regions.labels[inside.byte().argmax(1)]
            lifted = y.scatter(1, label[:, None], y.amax(1, keepdim=True) + 1e-4)
            return lifted.where((inside.any(1) & (y.argmax(1) != label))[:, None], y)

        return digits, regions, lift
    model = nn.Sequential(
        nn.Linear(20, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU(), nn.Linear(200, 30)
    )
    A, b = torch.randn(60, 30), 0.2 + torch.rand(60) / 4

    def clamp(x: Tensor) -> Tensor:
        y = model(x)
        return y.clamp(-0.099999, 0.099999).where((x.abs() <= 1).all(1, keepdim=True), y)

    def project(x: Tensor) -> Tensor:  # on each inequality in turn
        y = z = model(x)
        for row, limit in zip(A, b):
            z = z - (z @ row - limit + 1e-5).relu()[:, None] * row / row.square().sum()
        return z.where((x.abs() <= 1).all(1, keepdim=True), y)

    if name == "range":
        return model, Rule(lambda x, y: abs(y) < 0.1, -1, [1] * 20), clamp
    return model, Rule(lambda x, y: A @ y < b, -1, [1] * 20), project


def compare(name: str) -> Row:
    """On 256 inputs that PGD has moved towards a violation."""
    model, properties, guard = job(name)
    repaired = subjects.quickly(model, properties)
    repair = repaired.record().repair
    region = torch.arange(256) % len(repair.regions)
    start = random_starts(repair.regions, region, 0)
    flat = worst_points(lambda x: repair.base(x)[0], repair.regions, region, start, 3)[0]
    points, row = flat.view(-1, *repair.regions.shape), {}
    with torch.inference_mode():
        times = medians(*(lambda n=n: n(points) for n in (guard, repaired)), repeats=9)
        for side, network, seconds in zip(("guard", "ours"), (guard, repaired), times):
            outputs = network(points)
            row[f"{side}: violations"] = int(
                (repair.regions.violation(region, outputs, flat) >= 0).sum()
            )
            row[f"{side}: mean change"] = float((outputs - model(points)).norm(dim=1).mean())
            row[f"{side}: ms"] = 1000 * seconds
    return row
