"""Speed and memory, as ratios measured side by side. Times are medians of interleaved runs."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from pytorch_lightning import Callback
from torch import Tensor, nn

from lightning_patchpro import (
    DeepPoly,
    LocalRobustness,
    PatchRepairModule,
    read_network,
    read_vnnlib,
    zoo,
)
from lightning_patchpro.properties.box_index import BoxIndex

from . import peer, subjects
from .record import Record, Row, isolated, run
from .subjects import MNIST_NETWORKS, data, mnist_network, mnist_regions, timed_fit

RADIUS = 0.1


def medians(*calls: Callable[[], Any], repeats: int = 5) -> list[float]:
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, taken in zip(calls, times):
            start = time.perf_counter()
            call()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]


def ratios(first: Callable[[], float], second: Callable[[], float], *names: str) -> Row:
    """Of seven pairs of runs, for a ratio that a busy host can move: its median and its range."""
    pairs = [(first(), second()) for _ in range(7)]
    each = sorted(one / other for one, other in pairs)
    times = dict(zip(names, map(statistics.median, zip(*pairs))))
    return {**times, "ratio": statistics.median(each), "least": each[0], "most": each[-1]}


def boxes_of(regions: LocalRobustness) -> tuple[Tensor, Tensor, Tensor]:
    return regions.lower, regions.upper, regions.conditions(10).matrix(10)


def bound_subject(name: str) -> tuple[nn.Module, Tensor, Tensor, Tensor]:
    if name in MNIST_NETWORKS:
        model = mnist_network(name)
        return model, *boxes_of(mnist_regions(model, RADIUS, 1000))
    if name == "resnet_2b":
        mean, std = torch.tensor([[0.4914, 0.4822, 0.4465], [0.2471, 0.2435, 0.2616]])[
            ..., None, None
        ]
        lower, upper, C = boxes_of(LocalRobustness(*subjects.cifar10()[:16], "2/255"))
        model = peer.Plain(read_network(data("cifar10/resnet_2b.onnx")))
        return model, (lower - mean) / std, (upper - mean) / std, C
    (box,) = read_vnnlib(data("acasxu/prop_2.vnnlib"))  # cut into 4 ** 5 cells
    cells = torch.cartesian_prod(*[torch.arange(4.0)] * 5)
    lower, upper = (box.lower + (box.upper - box.lower) * (cells + end) / 4 for end in (0, 1))
    model = peer.Plain(read_network(data("acasxu/ACASXU_run2a_1_1_batch_2000.nnet")))
    return model, lower, upper, box.conditions(5).matrix(5).repeat(len(cells), 1, 1)


@torch.no_grad()
def bound_pass(name: str) -> Row:
    model, *boxes = bound_subject(name)
    calls = [
        lambda r=rounding: DeepPoly(model, rounding=r)(*boxes).upper for rounding in (False, True)
    ]
    if not peer.INSTALLED:
        ours, rounded = medians(*calls)
        return {
            "boxes": len(boxes[0]),
            "ours s": ours,
            "with rounding s": rounded,
            "peer s": "auto_LiRPA is not installed",
        }
    theirs, setting = peer.fastest(model, *boxes)
    ours, rounded, other = medians(*calls, theirs, repeats=3)
    reference = theirs()
    excess = (calls[0]() - reference) / reference.abs().amax(1, keepdim=True)
    return {
        "boxes": len(reference),
        "peer's batch": setting,
        "peer s": other,
        "ours s": ours,
        "speed-up": other / ours,
        "speed-up with rounding": other / rounded,
        "boxes over 2% looser": int((excess.amax(1) > 0.02).sum()),
        "loosest %": 100 * float(excess.max()),
        "boxes over 2% tighter": int((excess.amin(1) < -0.02).sum()),
    }


def one_fit(name: str, count: int) -> Row:
    model = mnist_network(name)
    regions = mnist_regions(model, RADIUS, count)
    return {"proved": int(timed_fit(model, regions)[0].certificate.proved.sum())}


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
        calls.append(peer.fastest(model, *boxes_of(regions))[0])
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


def serving(record: Record) -> None:
    for name in ("fnn_big", "resnet20"):
        for size in (256, 1):
            record.row("serving", f"{name}, batch {size}", serve, name, size)


@lru_cache(1)
def served(name: str) -> tuple[nn.Module, LocalRobustness, nn.Module, Tensor]:
    """The base, its regions, the repaired network, and inputs outside the regions."""
    if name == "resnet20":
        images, labels = subjects.cifar10()[:]
        model, regions = subjects.resnet20(), LocalRobustness(images, labels, "4/255")
        sampling = {"pgd_rounds": 1, "pgd_steps": 2, "fgsm_samples": 0}
        repaired = timed_fit(model, regions, feature_layer="auto", sampling=sampling)[0].repaired
        return model, regions, repaired, images.flip(3)
    model = mnist_network(name)
    regions, unseen = mnist_regions(model, RADIUS, 1000), zoo.mnist(data("mnist"), False)[:][0]
    return model, regions, timed_fit(model, regions)[0].repaired, unseen


def serve(name: str, size: int) -> Row:
    model, regions, repaired, unseen = served(name)
    start = regions.inputs[:size].clone().requires_grad_()
    attacked = start
    for _ in range(10):
        loss = nn.functional.cross_entropy(model(attacked), regions.labels[:size])
        attacked = (
            attacked + regions.radius.item() / 4 * torch.autograd.grad(loss, attacked)[0].sign()
        )
        attacked = attacked.clamp(regions.lower[:size], regions.upper[:size])
    row = {}
    batches = {
        "outside the regions": unseen[:size],
        "all inside": start.detach(),
        "all inside and attacked": attacked.detach(),
    }
    with torch.inference_mode():
        for kind, batch in batches.items():
            repeats = 15 if name == "resnet20" and size > 1 else 300
            base, ours = medians(
                lambda b=batch: model(b), lambda b=batch: repaired(b), repeats=repeats
            )
            row |= {"base ms": 1000 * base, kind: ours / base}
    return row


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


def start_up() -> Row:
    command = [sys.executable, "-m", "lightning_patchpro", "--help"]
    return {"seconds": medians(lambda: subprocess.run(command, capture_output=True, check=True))[0]}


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
            "bounds": each("bounds", bound_pass, *MNIST_NETWORKS, "acasxu", "resnet_2b"),
            "fit": each("fit", whole_fit, *MNIST_NETWORKS),
            "scaling": each("scaling", scaling, "fnn_small"),
            "serving": serving,
            "processes": each("processes", lambda _: two_processes(), "fnn_big"),
            "help": each("help", lambda _: start_up(), "patchpro --help"),
        },
    )
