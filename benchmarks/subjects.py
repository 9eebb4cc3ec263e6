"""The networks and regions that are measured, and a timed fit."""

import logging
import os
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import nn

from lightning_patchpro import (
    AdversarialRegions,
    LocalRobustness,
    PatchRepairModule,
    RepairedNetwork,
    read_network,
    zoo,
)
from lightning_patchpro.base.frozen import freeze
from lightning_patchpro.synthesis.options import Options, Schedule
from lightning_patchpro.synthesis.patches.refinement import solve
from lightning_patchpro.synthesis.ranks import Ranks
from lightning_patchpro.synthesis.task import RepairTask

from .record import RESULTS

MNIST_NETWORKS = ("fnn_small", "fnn_big", "cnn")
ACAS_NETWORKS = [f"{a}_{b}" for a in range(2, 6) for b in range(1, 10) if (a, b) != (4, 2)]


def data(path: str = "") -> Path:
    if "PATCHPRO_DATA" not in os.environ:
        raise SystemExit("Set PATCHPRO_DATA to the folder that docs/results.md describes.")
    return Path(os.environ["PATCHPRO_DATA"], path)


def mnist_network(name: str) -> nn.Module:
    return zoo.mnist_network(name, RESULTS / f"{name}.safetensors", data("mnist"), epochs=20)


def acas_network(name: str) -> nn.Module:
    return read_network(data(f"acasxu/ACASXU_run2a_{name}_batch_2000.onnx"))


def resnet20() -> nn.Module:
    return zoo.image_classifier("resnet20", weights=data("cifar10/resnet20.safetensors"))


def cifar10() -> Any:
    return zoo.cifar10(data("cifar10"), train=False)


def regions(model: nn.Module, source: Any, radius: Any, count: int) -> LocalRobustness:
    with warnings.catch_warnings(action="ignore"):  # a short count shows in the table
        return AdversarialRegions(source, radius, count).find(freeze(model), Ranks())


def mnist_regions(model: nn.Module, radius: float, count: int) -> LocalRobustness:
    return regions(model, zoo.mnist(data("mnist")), radius, count)


def trainer(**options: Any) -> Trainer:
    """One that writes and prints nothing."""
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*LeafSpec")
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(
        **{
            "accelerator": "cpu",
            "max_epochs": -1,
            "default_root_dir": RESULTS / "logs",
            **quiet,
            **options,
        }
    )


def quickly(
    model: nn.Module, properties: Any, max_iterations: int = 25, **options: Any
) -> RepairedNetwork:
    """A whole fit without a Trainer, as the command line runs it."""
    task = RepairTask(model, properties, Options(**options))
    return solve(task.prepare(Ranks(), task.home), Schedule(max_iterations), Ranks())


def timed_fit(model: nn.Module, properties: Any, **options: Any) -> tuple[PatchRepairModule, float]:
    """The time runs from making the module to reading its certificate."""
    fitter = trainer()
    torch.optim.SGD([nn.Parameter(torch.zeros(1))])  # the first optimiser imports half of PyTorch
    start = time.perf_counter()
    module = PatchRepairModule(model, properties, **options)
    fitter.fit(module)
    _ = module.certificate
    return module, time.perf_counter() - start
