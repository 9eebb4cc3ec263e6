"""Time and memory at ten times the classes, outputs or rules. Run it on one thread, on Linux."""

import ctypes
import gc
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_patchpro import LocalRobustness, RepairedNetwork, Rule

from . import subjects
from .record import Record, Row, isolated, medians, peak_gb, run

Job = tuple[nn.Module, Any, Tensor]
"""A model, its properties, and 256 inputs in their regions."""

INPUTS = 16
NOISE_MB = 10
"""A smaller rise of the peak counts as this much, since the allocator blurs it."""


def dense(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(INPUTS, 64), nn.ReLU(), nn.Linear(64, outputs))


def classes(count: int) -> Job:
    centres = torch.rand(64, INPUTS)
    regions = LocalRobustness(centres, torch.randint(count, (64,)), 0.01)
    return dense(count), regions, centres.repeat(4, 1)


def on_outputs(rule: Callable[..., Any]) -> Callable[[int], Job]:
    return lambda count: (dense(count), Rule(rule, 0, [1] * INPUTS), torch.rand(256, INPUTS))


def rules(count: int, width: float) -> Job:
    """Each has limits of its own on one output, in a slab of that width along the first input."""
    starts, listed = torch.arange(count) / count, []
    for k, start in enumerate(starts.tolist()):
        lower, upper = [start, *[0] * (INPUTS - 1)], [start + width, *[1] * (INPUTS - 1)]
        listed.append(Rule(lambda x, y, k=k: abs(y[k % 10]) <= 0.05 + k / count / 20, lower, upper))
    x = torch.rand(256, INPUTS)
    x[:, 0] = starts[torch.randint(count, (256,))]
    return dense(10), listed, x


def everywhere(count: int) -> Job:
    ends = -torch.inf, [torch.inf] * INPUTS
    listed = [Rule(lambda x, y, k=k: y[k % 10] > k / count, *ends) for k in range(count)]
    return dense(10), listed, torch.rand(256, INPUTS)


JOBS: dict[str, tuple[Callable[[int], Job], int]] = {
    "classes": (classes, 1000),
    "outputs in a range": (on_outputs(lambda x, y: abs(y) <= 0.1), 200),
    "outputs in order": (on_outputs(lambda x, y: y.diff() >= 0), 100),
    "outputs that sum to one": (on_outputs(lambda x, y: (y >= 0) & (y.sum() == 1)), 200),
    "rules apart": (lambda count: rules(count, 0.9 / count), 100),
    "rules that each meet ten": (lambda count: rules(count, 5.5 / count), 100),
    "rules that all meet": (lambda count: rules(count, 1), 100),
    "rules that hold everywhere": (everywhere, 200),
}


def costs(name: str, count: int) -> Row:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    rows: list[Row] = []
    for size in (10, count, count, count):  # the first round pays for imports
        model, properties, x = JOBS[name][0](size)
        rows.append(row := {})
        with tempfile.TemporaryDirectory() as folder, torch.no_grad():
            with torch.enable_grad():
                repaired = measured(row, "fit", subjects.quickly, model, properties)
            assert measured(row, "verify", repaired.verify).proved.all()
            repaired.save(folder)
            loaded = measured(row, "load", RepairedNetwork.load, folder, model)
            measured(row, "serving", loaded, x)
            row["serving s"] = medians(lambda loaded=loaded, x=x: loaded(x))[0]
    # The best time of three, and the first peak: later rounds reuse what the allocator kept.
    return {k: min(row[k] for row in rows[1:]) if k[-1] == "s" else v for k, v in rows[1].items()}


def measured(row: Row, stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before, start = peak_gb(), time.perf_counter()
    result = function(*arguments)
    row[f"{stage} s"] = time.perf_counter() - start
    row[f"{stage} MB"] = max(NOISE_MB, 1000 * (peak_gb() - before))
    return result


def growth(record: Record) -> None:
    ratios = {}
    for name, (_, usual) in JOBS.items():
        few, many = (
            record.row("growth", f"{count} {name}", isolated, costs, name, count)
            for count in (usual, 10 * usual)
        )
        ratios[name] = {key: many[key] / few[key] for key in few if key != "peak GB"}
    record.summary("growth: ratios", ratios)


if __name__ == "__main__":
    run("growth", __doc__, {"growth": growth})
