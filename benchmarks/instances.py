"""Repairs one network and VNN-LIB pair, and judges the export in onnxruntime."""

import contextlib
import csv
import io
import tempfile
import time
from pathlib import Path

import torch
from torch import Tensor, nn

from lightning_patchpro import read_network, read_vnnlib
from lightning_patchpro.cli import main
from lightning_patchpro.properties.conditions import violation
from lightning_patchpro.properties.definitions import Property
from lightning_patchpro.properties.sampling import random_points
from lightning_patchpro.repair.search import worst_points
from lightning_patchpro.formats.onnx_runner import run_onnx

from .record import Row


def instances(data: Path) -> list[dict[str, str]]:
    return list(csv.DictReader((data / "instances.csv").read_text().splitlines()))


def judge(network: Path, property_file: Path, points: int = 1000) -> Row:
    """On random points, as many corners, and what PGD finds on the original."""
    model, row = (
        read_network(network),
        dict.fromkeys(["unsafe before", "unsafe after", "safe points changed"], 0),
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        repaired = main(["repair", str(network), str(property_file), "--output", folder]) == 0
        seconds = time.perf_counter() - start
        verified = main(["verify", folder]) == 0
        for box in read_vnnlib(property_file):
            lower, upper = box.lower.expand(points, -1), box.upper.expand(points, -1)
            inner = random_points(lower, upper, 0)
            corners = torch.where(inner > (lower + upper) / 2, upper, lower)
            batch = torch.cat([inner, corners, _attack(model, box, points)])
            before, after = (
                run_onnx(path, batch).double() for path in (network, Path(folder, "repaired.onnx"))
            )
            was, now = (
                torch.stack([(y @ A.T - b).amin(1) for A, b in box.clauses]).amax(0)
                for y in (before, after)
            )
            clearly_safe = was < -2e-6 * before.abs().amax(1)  # beyond the rounding margin
            row["unsafe before"] += int((was >= 0).sum())
            row["unsafe after"] += int((~(now < 0)).sum())
            row["safe points changed"] += int((before != after).any(1)[clearly_safe].sum())
    return {"proved": repaired and verified, "seconds": seconds, **row}


def _attack(model: nn.Module, box: Property, effort: int) -> Tensor:
    """PGD from the worst of many samples. Some violations are so narrow that it must zoom in."""
    samples, starts = (200 * effort, effort // 4) if box.lower.shape[1] < 100 else (16, 16)
    lower, upper = box.lower.expand(samples, -1), box.upper.expand(samples, -1)
    points = random_points(lower - (upper - lower) / 10, upper + (upper - lower) / 10, 1)
    points = points.clamp(lower, upper)  # so that many lie on faces
    outputs = model(points).flatten(1)
    conditions = box.conditions(outputs.shape[1])[torch.zeros(samples, dtype=torch.long)]
    points = points[violation(conditions.excess(outputs)).topk(starts).indices]
    for share in (1, 0.1, 0.01):
        reach = share * (box.upper - box.lower)
        near = (points - reach).maximum(box.lower), (points + reach).minimum(box.upper)
        points, _ = worst_points(model, conditions[:starts], *near, points, 40)
    return points
