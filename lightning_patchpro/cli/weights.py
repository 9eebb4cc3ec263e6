"""`repair --weights`, and `verify` and `report` on the folder that it writes."""

import sys
from argparse import Namespace

from ..base.network import Base
from ..formats.network import read_network
from ..properties.regions import Regions
from ..serving.storage import folder, saved
from ..serving.storage.files import Directory
from ..synthesis.options import Schedule
from ..synthesis.weights import results
from ..synthesis.weights.distance import Change
from ..synthesis.weights.training import Result, WeightTraining, solve
from ..terminal import Bar, printable
from .printing import finish, finish_verifying
from .stored import audit_files, network_in

FOR_PATCHES = ("feature_layer", "patch_widths", "no_fallback", "static", "repair_output")


def repair(arguments: Namespace, schedule: Schedule, texts: dict[str, bytes]) -> int:
    given = [name for name in FOR_PATCHES if getattr(arguments, name)]
    if arguments.dose == "full":
        given.append("dose")
    if given:
        flag = given[0].replace("_", "-")
        raise ValueError(f"--{flag} is about patches. Leave it out, or --weights.")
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
    base, certificate = results.judged(network_in(stored, folder.EXPORT), regions)
    problems, notes = audit_files(stored, base, regions)
    if not folder.is_export(stored):
        problems.append(f"{folder.EXPORT} has changed since it was saved.")
    return finish_verifying(certificate, problems, notes, arguments.json)


def report(arguments: Namespace, stored: folder.Stored, path: str) -> None:
    regions = _regions(arguments.folder, stored)
    new, certificate = results.judged(network_in(stored, folder.EXPORT), regions)
    old = Base(network_in(stored, saved.NETWORK), regions.samples())
    result = Result(new.model, certificate, Change(**stored.manifest["weights"]["change"]))
    results.write_report(path, old, new, regions, result, {}, arguments.data)


def _regions(path: str, stored: folder.Stored) -> Regions:
    return saved.unpack_regions(stored.manifest, stored.tensors, f"The repair in {path}")
