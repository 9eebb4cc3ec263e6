"""What serving a repair costs, as a multiple of the base's time, in PyTorch and in onnxruntime."""

import io
import tempfile
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import onnxruntime
import torch
from torch import Tensor

from lightning_patchpro import LocalRobustness, zoo
from lightning_patchpro.verification.search import worst_points

from . import subjects
from .record import Record, Row, medians

SUBJECTS = [("fnn_big", 1000), ("fnn_big", 10_000), ("fnn_big, balls", 1000), ("resnet20", 1000)]


@lru_cache(1)
def served(name: str, count: int) -> tuple[dict[str, list[Callable[..., Any]]], dict[str, Tensor]]:
    """The base and the repair in each runtime, and batches of each kind."""
    options: dict[str, Any] = {}
    if name == "resnet20":
        images, labels = subjects.cifar10()[:count]
        model = subjects.resnet20()
        regions = LocalRobustness(images, labels, "4/255")
        unseen = images.flip(3)
        options = {"feature_layer": "auto", "sampling": {"pgd_rounds": 0, "fgsm_samples": 1}}
    else:
        model = subjects.mnist_network("fnn_big")
        unseen = zoo.mnist(subjects.data("mnist"), False)[:][0]
        regions = subjects.mnist_regions(model, 0.1, count)
        if "balls" in name:
            others = zoo.mnist(subjects.data("mnist"))[:]
            regions = LocalRobustness(
                regions.inputs, regions.labels, "auto", norm=2, reference=others
            )
    repaired = subjects.quickly(model, regions, **options)
    assert repaired.certificate.proved.all()
    repair, first = repaired.record().repair, torch.arange(256)
    clean = repair.regions.centre[first]
    attacked = worst_points(lambda x: repair.base(x)[0], repair.regions, first, clean, 8)[0]
    batches = {"outside": unseen[:256], "inside": clean, "attacked": attacked}
    plain = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        axes = {"input": {0: "batch"}}
        torch.onnx.export(
            model, (unseen[:2],), plain, input_names=["input"], dynamic_axes=axes, dynamo=False
        )
        repaired.export_onnx(f"{folder}/a.onnx")
        sessions = [_session(plain.getvalue()), _session(f"{folder}/a.onnx")]
    runtimes: dict[str, list[Any]] = {"PyTorch": [model, repaired], "onnxruntime": sessions}
    return runtimes, {kind: batch.view(-1, *regions.shape) for kind, batch in batches.items()}


def _session(model: bytes | str) -> Callable[[Tensor], Any]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Or the idle session's threads would take the cores from the one that is timed.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(model, options)
    return lambda x: session.run(None, {"input": x.numpy()})


def serve(name: str, count: int, runtime: str, size: int) -> Row:
    runtimes, batches = served(name, count)
    repeats, row = (5 if size > 1 else 100) if name == "resnet20" else 300, {}
    with torch.inference_mode():
        for kind, batch in batches.items():
            base, ours = medians(
                *(lambda n=n, b=batch: n(b[:size]) for n in runtimes[runtime]), repeats=repeats
            )
            row |= {"base ms": 1000 * base, kind: ours / base}
    return row


def part(record: Record) -> None:
    for name, count in SUBJECTS:
        for runtime in ("PyTorch", "onnxruntime"):
            for size in (256, 1):
                record.row(
                    "serving",
                    f"{name}, {count}, {runtime}, batch {size}",
                    serve,
                    name,
                    count,
                    runtime,
                    size,
                )
