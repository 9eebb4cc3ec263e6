"""What an exported file costs in onnxruntime: against a Clip, and against an earlier release.

    python -m benchmarks.exports CHECKOUT

CHECKOUT is a checkout of the earlier release. This file runs there too, as a script, so at its top
it imports only what both releases have.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
from pytorch_lightning import Trainer
from torch import Tensor, inf, nn

from lightning_patchpro import LocalRobustness, PatchRepairModule, Rule

ROWS, INPUTS, CLASSES = 256, 784, 10
Batches = dict[str, Tensor]


def base() -> nn.Module:
    """An untrained network of MNIST's size, whose scores vary with the input."""
    torch.manual_seed(0)
    layers = [nn.Linear(INPUTS, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()]
    model = nn.Sequential(*layers, last := nn.Linear(256, CLASSES)).requires_grad_(False)
    scores = model(torch.rand(1000, INPUTS))
    last.weight /= scores.std(0)[:, None]
    last.bias.sub_(scores.mean(0)).div_(scores.std(0))
    return model.eval()


def subjects(model: nn.Module) -> Iterator[tuple[str, Any, Batches]]:
    """Properties, each with inputs on which the base is right, and on which it is wrong."""
    points, faces = torch.rand(4000, INPUTS), torch.randn(20, CLASSES)
    scores = model(points)

    def batches(inputs: Tensor, is_right: Tensor) -> Batches:
        kinds = {"right": inputs[is_right], "wrong": inputs[~is_right]}
        return {kind: rows[torch.arange(ROWS) % len(rows)] for kind, rows in kinds.items()}

    rules: dict[str, Callable[[Any], Any]] = {
        "range": lambda y: (abs(y) <= 2).all(),
        "polytope": lambda y: (faces @ y <= 5).all(),
        "OR": lambda y: (faces[:3] @ y < -2).any(),
    }
    for name, holds in rules.items():
        rule = Rule(lambda x, y, holds=holds: holds(y), -inf, [inf] * INPUTS)
        yield name, rule, batches(points, torch.stack([holds(y) for y in scores]))
    for name, norm, radius in (("boxes", inf, 0.02), ("balls", 2, 0.5)):
        for count in (50, 1000):
            is_right = torch.arange(count) % 2 == 0
            labels = scores[:count].argmax(1).where(is_right, scores[:count].argmin(1))
            regions = LocalRobustness(points[:count], labels, radius, norm=norm)
            yield f"{count} {name}", regions, batches(points[:count], is_right)


def export(folder: Path) -> None:
    """Each subject's file and batches, by whichever release is imported."""
    model = base()
    for name, properties, batches in subjects(model):
        module = PatchRepairModule(model, properties, max_iterations=1)
        Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(module)
        assert module.certificate.proved.all(), name
        module.repaired.export_onnx(folder / f"{name}.onnx")
        torch.save(batches, folder / f"{name}.pt")


def export_clipped(path: Path) -> None:
    model, axes = nn.Sequential(base(), nn.Hardtanh(-2, 2)), {"input": {0: "batch"}}
    with warnings.catch_warnings(action="ignore"):
        sample = (torch.zeros(2, INPUTS),)
        torch.onnx.export(
            model, sample, path, input_names=["input"], dynamic_axes=axes, dynamo=False
        )


def _session(path: Path) -> Callable[[np.ndarray], Any]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return lambda x: session.run(None, {"input": x})


def compare(theirs: Path, ours: Path, size: int) -> dict[str, float]:
    from .record import medians

    sessions, row = (_session(theirs), _session(ours)), {}
    for kind, batch in torch.load(ours.with_suffix(".pt")).items():
        x = batch[:size].numpy()
        calls = (lambda run=run, x=x: run(x) for run in sessions)
        before, now = medians(*calls, repeats=50 if size > 1 else 500)
        row |= {f"{kind}: theirs ms": 1000 * before, f"{kind}: ours / theirs": now / before}
    return row


def measure(checkout: Path, folder: Path) -> None:
    from .record import Record

    earlier, present = folder / "earlier", folder / "present"
    for place in (earlier, present):
        place.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, __file__, "--export", str(earlier)]
    subprocess.run(command, env={**os.environ, "PYTHONPATH": str(checkout)}, check=True)
    export(present)
    export_clipped(clipped := folder / "clipped.onnx")
    record, files = Record("exports"), sorted(present.glob("*.onnx"))
    tables = {
        "against the base with a Clip": [(clipped, present / "range.onnx")],
        "against the earlier release": [(earlier / file.name, file) for file in files],
    }
    for table, pairs in tables.items():
        rows = {
            f"{ours.stem}, batch {size}": compare(theirs, ours, size)
            for theirs, ours in pairs
            for size in (ROWS, 1)
        }
        record.summary(table, rows)
    print(record.path.with_suffix(".md").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--keep", type=Path, help="a folder to leave the files in, for profiling")
    parser.add_argument("--export", action="store_true", help="only write the files, into path")
    arguments = parser.parse_args()
    if arguments.export:
        return export(arguments.path)
    if not (arguments.path / "lightning_patchpro").is_dir():
        parser.error(f"{arguments.path} holds no lightning_patchpro")
    with tempfile.TemporaryDirectory() as folder:
        measure(arguments.path.resolve(), arguments.keep or Path(folder))


if __name__ == "__main__":
    main()
