"""Repairs one network and VNN-LIB pair, and judges the export in onnxruntime."""

import contextlib
import csv
import io
import json
import tempfile
import time
from pathlib import Path

import torch
from torch import Tensor

from lightning_patchpro import read_network, read_vnnlib
from lightning_patchpro.cli import main
from lightning_patchpro.formats.onnx.runner import run_onnx
from lightning_patchpro.properties.definitions import ClauseProperty
from lightning_patchpro.synthesis.checking import verifier_for
from lightning_patchpro.verification.search import random_starts

from .record import Row, peak_gb


def instances(data: Path, name: str = "instances.csv") -> list[dict[str, str]]:
    return list(csv.DictReader((data / name).read_text().splitlines()))


def excess(box: ClauseProperty, outputs: Tensor) -> Tensor:
    """In float64, from the clauses as they were read: negative where the property holds."""
    return torch.stack([(outputs.double() @ A.T - b).amin(1) for A, b in box.clauses]).amax(0)


def judge(network: Path, property_file: Path, points: int = 1000, search: float = 5.0) -> Row:
    """On random points, corners, and what `check` finds on the original in `search` seconds."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as said:
        start = time.perf_counter()
        repaired = (
            main(["repair", str(network), str(property_file), "--output", folder, "--json"]) == 0
        )
        row: Row = {"seconds": time.perf_counter() - start, "peak GB": peak_gb()}
        ways = [one["by"] for one in json.loads(said.getvalue())["properties"]]
        row |= {
            "proved": repaired and main(["verify", folder]) == 0,
            "properties": len(ways),
            "by patch": ways.count("patch"),
        }
        boxes = read_vnnlib(property_file)
        verifier = verifier_for(read_network(network), boxes, None).run(search)
        regions, found = verifier.specification.regions, verifier.findings().counterexamples
        found = dict(list(found.items())[:points])
        region = torch.arange(points) // 2 * len(regions) // (points // 2)
        batch = torch.cat(
            [
                random_starts(regions, region, 0, corners=True),
                *(x.view(1, -1) for x in found.values()),
            ]
        )
        region = torch.cat([region, region.new_tensor(list(found))])
        before, after = (run_onnx(path, batch) for path in (network, Path(folder, "repaired.onnx")))
    # A point may lie in other boxes too, and is safe if it meets them all.
    was, now = torch.full((2, len(batch)), -torch.inf, dtype=torch.float64)
    holds = torch.stack([((regions.lower <= x) & (x <= regions.upper)).all(1) for x in batch], 1)
    for k in holds.any(1).nonzero()[:, 0].tolist():
        for worst, outputs in ((was, before), (now, after)):
            worst[holds[k]] = worst[holds[k]].maximum(excess(boxes[k], outputs[holds[k]]))
    clearly_safe = was < -1e-5 * before.abs().amax(1)  # beyond the rounding margin
    return {
        **row,
        "unsafe before": int((was >= 0).sum()),
        "unsafe after": int((~(now < 0)).sum()),
        "safe points changed": int((before != after).any(1)[clearly_safe].sum()),
    }
