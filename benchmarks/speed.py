"""Speed and memory, as ratios measured side by side. Times are medians of interleaved runs."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import Callback
from torch import nn

from lightning_patchpro import (
    LocalRobustness,
    PatchRepairModule,
)
from lightning_patchpro.properties.box_index import BoxIndex

from . import bounds, guard, peer, reading, serving, subjects
from .record import Record, Row, isolated, medians, run
from .subjects import MNIST_NETWORKS, data, mnist_network, mnist_regions, timed_fit

RADIUS = 0.1


def ratios(first: Callable[[], float], second: Callable[[], float], *names: str) -> Row:
    """Of five pairs of runs, for a ratio that a busy host can move: its median and its range."""
    pairs = [(first(), second()) for _ in range(5)]
    each = sorted(one / other for one, other in pairs)
    times = dict(zip(names, map(statistics.median, zip(*pairs))))
    return {**times, "ratio": statistics.median(each), "least": each[0], "most": each[-1]}


def one_fit(name: str, count: int) -> Row:
    model = mnist_network(name)
    regions = mnist_regions(model, RADIUS, count)
    return {"proved": int(timed_fit(model, regions)[0].certificate.by.count("patch"))}


def whole_fit(name: str) -> Row:
    model = mnist_network(name)
    regions = mnist_regions(model, RADIUS, 1000)

    def with_files() -> None:
        with tempfile.TemporaryDirectory() as folder:
            trainer = subjects.trainer(
                default_root_dir=folder, logger=True, enable_checkpointing=True
            )
            trainer.fit(PatchRepairModule(model, regions))

    calls = [lambda: timed_fit(model, regions), with_files]
    if peer.INSTALLED:
        calls.append(peer.fastest(model, *bounds.boxes_of(regions))[0])
    fit, logged, *other = medians(*calls, repeats=3)
    passes = (
        {"peer passes": fit / other[0], "with logs and checkpoints": logged / other[0]}
        if other
        else {}
    )
    return {"fit s": fit, **passes, **isolated(one_fit, name, 1000)}


def scaling(name: str) -> Row:
    model = mnist_network(name)
    few, many = (mnist_regions(model, RADIUS, count) for count in (1000, 10_000))

    def overlaps(regions: LocalRobustness) -> None:
        ends = regions.lower.flatten(1), regions.upper.flatten(1)
        BoxIndex(*ends).meeting(*ends)

    fits = [lambda r=regions: timed_fit(model, r)[1] for regions in (many, few)]
    quick, slow = medians(lambda: overlaps(few), lambda: overlaps(many))
    return {
        **ratios(fits[0], fits[1], "10,000 s", "1,000 s"),
        "overlap check at 1,000 s": quick,
        "at 10,000 s": slow,
        **isolated(one_fit, name, 10_000),
    }


class Stopwatch(Callback):
    """From the moment that the processes have met to the end of the fit."""

    def setup(self, trainer: Any, *_: Any, **__: Any) -> None:
        trainer.strategy.barrier()
        self.start = time.perf_counter()

    def teardown(self, trainer: Any, module: Any, stage: str) -> None:
        if trainer.is_global_zero:
            assert module.certificate.proved.all()
            print(time.perf_counter() - self.start)


def fit_on(devices: int) -> None:
    model = mnist_network("fnn_big")
    module = PatchRepairModule(model, mnist_regions(model, RADIUS, 1000))
    torch.optim.SGD([nn.Parameter(torch.zeros(1))])  # start-up: the first optimiser's imports
    strategy = "ddp" if devices > 1 else "auto"
    subjects.trainer(devices=devices, strategy=strategy, callbacks=[Stopwatch()]).fit(module)


def two_processes() -> Row:
    def seconds(devices: int) -> float:
        code = f"from benchmarks.speed import fit_on; fit_on({devices})"
        environment = {**os.environ, "OMP_NUM_THREADS": "1"}
        launch = ["-m", "torch.distributed.run", f"--nproc-per-node={devices}", "--no-python"]
        done = subprocess.run(
            [sys.executable, *launch, sys.executable, "-c", code],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return float(done.stdout.split()[-1])

    return ratios(lambda: seconds(1), lambda: seconds(2), "one process s", "two processes s")


def start_up(_: str) -> Row:
    """`patchpro repair` on ACAS Xu, as a multiple of importing PyTorch."""
    files = [data("acasxu/ACASXU_run2a_2_1_batch_2000.onnx"), data("acasxu/prop_2.vnnlib")]
    with tempfile.TemporaryDirectory() as folder:
        ours = ["-m", "lightning_patchpro"]
        commands = [
            [*ours, "repair", *files, "-o", folder, "--overwrite"],
            ["-c", "import torch"],
            [*ours, "--help"],
        ]
        repair, torch_alone, usage = medians(
            *(
                lambda c=c: subprocess.run([sys.executable, *c], capture_output=True, check=True)
                for c in commands
            )
        )
    return {
        "repair s": repair,
        "import torch s": torch_alone,
        "ratio": repair / torch_alone,
        "--help s": usage,
    }


def each(table: str, measure: Callable[[str], Row], *names: str) -> Callable[[Record], None]:
    def part(record: Record) -> None:
        for name in names:
            record.row(table, name, measure, name)

    return part


if __name__ == "__main__":
    run(
        "speed",
        __doc__,
        {
            "bounds": bounds.speed_part,
            "widths": bounds.widths_part,
            "fit": each("fit", whole_fit, *MNIST_NETWORKS),
            "scaling": each("scaling", scaling, "fnn_small"),
            "serving": serving.part,
            "guard": each("guard", guard.compare, *guard.JOBS),
            "reading": each("reading", reading.measure, *reading.SHAPES),
            "processes": each("processes", lambda _: two_processes(), "fnn_big"),
            "start": each("start", start_up, "patchpro repair"),
        },
    )
