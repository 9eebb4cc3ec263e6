"""`repair --weights`, and `verify` and `report` on the folder that it writes."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from torch import nn

from ..base.frozen import freeze
from ..base.network import Base
from ..formats.network import read_network
from ..properties.regions import Regions
from ..serving.sources import read_properties
from ..serving.storage import folder, saved
from ..serving.storage.files import Directory
from ..synthesis.options import Schedule
from ..synthesis.weights import results
from ..synthesis.weights.training import Result, WeightTraining, solve
from ..terminal import Bar, printable
from .printing import finish

FOR_PATCHES = ("feature_layer", "patch_widths", "no_fallback", "static", "repair_output")


def repair(arguments: Namespace, schedule: Schedule, texts: dict[str, bytes]) -> int:
    for name in [n for n in FOR_PATCHES if getattr(arguments, n)] + ["dose"] * (
        arguments.dose == "full"
    ):
        raise ValueError(
            f"--{name.replace('_', '-')} is about patches. Leave it out, or --weights."
        )
    if not arguments.data:
        raise ValueError("--weights needs --data FILE: inputs on which the outputs should stay.")
    model = read_network(arguments.network, drop_softmax=arguments.drop_softmax)
    run = WeightTraining(
        model, arguments.properties, arguments.data, arguments.layers, arguments.decision
    )
    result = solve(run, schedule, Bar(sys.stderr.isatty()))
    results.save(arguments.output, run.objective, result, texts)
    path = Directory(arguments.output) / folder.EXPORT
    lines = [results.summary(result), f"Wrote {printable(path)}"]
    more = {"onnx": path, "change": result.change._asdict()}
    return finish(result.certificate, [], lines, arguments.json, **more)


def verify(arguments: Namespace, stored: folder.Stored) -> int:
    """Trust nothing but repaired.onnx and the regions, and check that file from nothing."""
    regions = _regions(arguments.folder, stored)
    base, certificate = results.judged(_network(stored, folder.EXPORT), regions)
    problems = [f"{name} has changed since it was saved." for name in stored.changed]
    if not folder.is_export(stored):
        problems.append(f"{folder.EXPORT} has changed since it was saved.")
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, role) for role in stored.files if role.endswith(".vnnlib")]
        for file in files:
            file.write_bytes(stored.files[file.name])
        stated = files and Regions.of(read_properties(files), base.input_shape, base.space)
    if stated and not regions.starts_with(stated):
        problems.append("The stored regions are not those of the VNN-LIB files.")
    lines = [repr(certificate), *(f"FAILED: {problem}" for problem in problems)]
    return finish(certificate, problems, lines, arguments.json, notes=[])


def report(arguments: Namespace, stored: folder.Stored, path: str) -> None:
    regions = _regions(arguments.folder, stored)
    new, certificate = results.judged(_network(stored, folder.EXPORT), regions)
    old = Base(_network(stored, saved.NETWORK), regions.samples())
    result = Result(new.model, certificate, results.stored_change(stored.manifest))
    results.write_report(path, old, new, regions, result, {}, arguments.data)


def _regions(path: str, stored: folder.Stored) -> Regions:
    return saved.unpack_regions(stored.manifest, stored.tensors, f"The repair in {path}")


def _network(stored: folder.Stored, role: str) -> nn.Module:
    if role not in stored.files:
        raise FileNotFoundError(f"The folder has no {role}. Copy the whole folder again.")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, role).write_bytes(stored.files[role])
        return freeze(read_network(Path(scratch, role)))
