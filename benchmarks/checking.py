"""`check` on the public instances, and Marabou beside it."""

import time
import warnings
from pathlib import Path

import torch

from lightning_patchpro import check, read_network, read_vnnlib
from lightning_patchpro.formats.onnx.runner import run_onnx

from .instances import excess
from .record import Row

TIMEOUT = 60
SAMPLE = [("1_1", 1), ("2_1", 2), ("1_5", 2), ("2_2", 3), ("3_3", 4), ("1_8", 4)]


def decide(network: Path, property_file: Path, timeout: float = TIMEOUT) -> Row:
    model, boxes = read_network(network), read_vnnlib(property_file)
    start = time.perf_counter()
    found = check(model, boxes, timeout)
    seconds = time.perf_counter() - start
    verdict = next(v for v in ("violated", "unknown", "holds") if v in found.verdict)
    points = ((boxes[k], x.view(1, -1)) for k, x in found.counterexamples.items())
    confirmed = all(excess(box, run_onnx(network, x)) >= 0 for box, x in points)
    return {"verdict": verdict, "seconds": seconds, "confirmed in onnxruntime": confirmed}


@torch.no_grad()
def beside_marabou(network: Path, property_file: Path) -> Row:
    """For a property with one box and one clause."""
    with warnings.catch_warnings(action="ignore"):
        from maraboupy import Marabou
    (box,) = read_vnnlib(property_file)
    ((A, b),) = box.clauses
    query = Marabou.read_onnx(str(network))
    for x, low, high in zip(
        query.inputVars[0].ravel(), box.lower[0].tolist(), box.upper[0].tolist()
    ):
        query.setLowerBound(x, low)
        query.setUpperBound(x, high)
    for row, limit in zip(A, b.tolist()):
        named = row.nonzero()[:, 0]
        query.addInequality(
            query.outputVars[0].ravel()[named.numpy()].tolist(), (-row[named]).tolist(), -limit
        )
    start = time.perf_counter()
    answer = query.solve(
        verbose=False, options=Marabou.createOptions(verbosity=0, timeoutInSeconds=TIMEOUT)
    )[0]
    return {
        "Marabou": answer,
        "Marabou s": time.perf_counter() - start,
        **decide(network, property_file),
    }
