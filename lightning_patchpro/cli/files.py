"""The commands that work on files: `repair`, `verify`, `check` and `report`."""

import json
import sys
import time
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ..formats.files import read_text, split
from ..formats.network import read_network
from ..formats.vnnlib.reader import MAX_BYTES, read_query
from ..formats.vnnlib.variables import Variables, flat_assignment
from ..patches.repair import goals
from ..properties.arguments import as_amount
from ..serving import audit
from ..serving.export.onnx_file import export_onnx
from ..serving.network import RepairedNetwork
from ..serving.record import RepairRecord
from ..serving.sources import is_folder, read_properties
from ..serving.storage import folder, saved
from ..serving.storage.files import Directory, write_file
from ..synthesis.checking import checker_for
from ..synthesis.options import Options, Schedule
from ..synthesis.patches.refinement import solve
from ..synthesis.ranks import Ranks
from ..synthesis.summary import verdict
from ..synthesis.task import RepairTask
from ..terminal import Bar, printable
from ..verification.checker import Checker
from . import weights
from .printing import finish, finish_verifying
from .stored import audit_files, network_in


def repair(arguments: Namespace) -> int:
    output = Directory(arguments.output)
    output.check_writable(overwrite=arguments.overwrite)
    schedule = Schedule(
        arguments.max_iterations, arguments.epochs_per_iteration, arguments.max_splits
    )
    if arguments.weights:
        return weights.repair(arguments, schedule, _property_texts(arguments.properties))
    if arguments.data or arguments.decision or arguments.layers:
        raise ValueError("--data, --decision and --layers go with --weights.")
    options = Options(
        arguments.dose,
        arguments.feature_layer,
        arguments.patch_widths,
        fallback=not arguments.no_fallback,
        output=arguments.repair_output,
    )
    model = read_network(arguments.network, drop_softmax=arguments.drop_softmax)
    task = RepairTask(model, arguments.properties, options)
    repaired = solve(task.prepare(Ranks(), task.home), schedule, Ranks(), Bar(sys.stderr.isatty()))
    record = repaired.record()
    files = saved.attachments(record.repair) | _property_texts(arguments.properties)
    with warnings.catch_warnings(record=True, action="always") as said:
        exported = export_onnx(record, arguments.static)
    folder.write(arguments.output, *saved.pack(record), files, exported)
    movable = _movable_outputs(record)
    lines = [
        verdict(repaired),
        f"Outputs that may move: {_listed(movable)}",
        *(str(one.message) for one in said if "control flow" in str(one.message)),
        f"Wrote {printable(output / folder.EXPORT)}",
    ]
    return finish(
        repaired.certificate,
        [],
        lines,
        arguments.json,
        onnx=output / folder.EXPORT,
        may_move=movable,
    )


def verify(arguments: Namespace) -> int:
    """Trust only the network, the regions, the patches and the anchors; and check those."""
    stored = folder.read(arguments.folder, whole=True)
    if "weights" in stored.manifest:
        return weights.verify(arguments, stored)
    claimed = _open(arguments.folder, stored, "load(folder, model).verify()")
    problems, notes = audit_files(stored, claimed.repair.base, claimed.repair.regions)
    network = RepairedNetwork(replace(claimed, certificate=None))
    certificate, repair = network.certificate, claimed.repair
    wanted = goals(repair.regions, repair.overlaps)
    if claimed.certificate is not None:
        by_patch = torch.tensor([by == "patch" for by in claimed.certificate.by])
        if not repair.boxes.covers(wanted[by_patch[wanted.target]]).all():
            problems.append("The stored boxes do not cover every region.")
        if claimed.certificate.status != certificate.status:
            problems.append("The stored verdicts differ from these.")
    if claimed.allocated is not None and (claimed.allocated.proved & ~network.allocated).any():
        problems.append("An allocated region is stored as proved, and is not.")
    if folder.EXPORT in stored.files:
        likeness = audit.compare_export(
            stored.files[folder.EXPORT], network, stored.manifest.get("export")
        )
        if likeness == audit.OTHER:
            problems.append(f"{folder.EXPORT} is not the export of this repair. Export it again.")
        elif likeness == audit.ALIKE:
            notes.append(
                f"{folder.EXPORT} is from another exporter, and was compared by its constants "
                "and on samples."
            )
    return finish_verifying(certificate, problems, notes, arguments.json)


def check(arguments: Namespace) -> int:
    deadline = time.monotonic() + as_amount(arguments.timeout, "--timeout")
    if arguments.result:
        _check_result_path(arguments.result, [arguments.network, *arguments.properties])
    network = read_network(arguments.network)
    properties: list[Any] = []
    declared: list[Variables | None] = []  # for each region
    for path in arguments.properties:
        if is_folder(path):
            properties += read_properties(path)
            declared += [None] * len(properties[-1])
        else:
            found, variables = read_query(path)
            properties += found
            declared += [variables] * len(found)
    checker = checker_for(network, properties, arguments.repair_output)
    try:
        checker.run(deadline, Bar(sys.stderr.isatty()))
    finally:  # after Ctrl-C too
        findings = checker.findings()
        holds = set(findings.verdict) == {"holds"}
        print(
            json.dumps({"ok": holds, **findings.to_dict()}, indent=1)
            if arguments.json
            else findings
        )
        if arguments.result:
            write_file(
                arguments.result,
                _competition_result(checker, declared, time.monotonic() >= deadline).encode(),
            )
    return 0 if holds else 1


def report(arguments: Namespace) -> int:
    stored = folder.read(arguments.folder, whole=True)
    if stored.changed:
        raise ValueError(
            f"{stored.changed[0]} has changed since it was saved. Run patchpro verify."
        )
    path = Directory(arguments.folder) / "report.html"
    if "weights" in stored.manifest:
        weights.report(arguments, stored, path)
    else:
        record = _open(arguments.folder, stored, "load(folder, model).report(path)")
        RepairedNetwork(replace(record, certificate=None)).report(path, arguments.data)
    print(f"Wrote {printable(path)}")
    return 0


def _open(path: str, stored: folder.Stored, in_python: str) -> RepairRecord:
    """A folder that holds its own base."""
    if saved.NETWORK not in stored.files:
        raise ValueError(
            f"{path} repairs a PyTorch model, which it does not contain. In Python, call "
            f"RepairedNetwork.{in_python}."
        )
    model = network_in(stored, saved.NETWORK)
    return saved.unpack(stored.manifest, stored.tensors, model, f"The repair in {path}")


def _property_texts(paths: list[str]) -> dict[str, bytes]:
    texts = [text for path in paths for text in _property_files(path)]
    return {f"property_{k}.vnnlib": text for k, text in enumerate(texts)}


def _property_files(path: str) -> list[bytes]:
    if not is_folder(path):
        return [read_text(path, MAX_BYTES).encode()]
    return [
        data
        for role, data in folder.read(path, whole=True).files.items()
        if role.endswith(".vnnlib")
    ]


def _movable_outputs(record: RepairRecord) -> list[int]:
    base = record.repair.base
    named = record.repair.regions.named_outputs()
    if record.dose == "full" and base.feature_layer is not None:
        return list(range(base.outputs))
    tied = base.space.distributions(named.device)
    return torch.cat([named, named[:0] if tied is None else tied.flatten()]).unique().tolist()


def _listed(outputs: list[int]) -> str:
    more = f" and {len(outputs) - 10} more" * (len(outputs) > 10)
    return ", ".join(f"Y_{k}" for k in outputs[:10]) + more or "none"


def _check_result_path(path: str, inputs: list[str]) -> None:
    Directory(split(path)[0]).check_writable()
    if is_folder(path) and Directory(path).names():
        raise IsADirectoryError(f"--result needs a file, but {path} is a folder.")
    if Path(path).expanduser().resolve() in [Path(one).expanduser().resolve() for one in inputs]:
        raise ValueError(f"--result would replace {path}, which is an input.")


def _competition_result(checker: Checker, declared: list[Variables | None], timed_out: bool) -> str:
    """VNN-COMP's file: whether the unsafe set is reached, and if so where."""
    findings = checker.findings()
    for region, point in findings.counterexamples.items():
        with torch.no_grad():
            outputs = checker.base(point.view(1, -1))[0][0]
        variables = declared[region]
        written = variables.assignment if variables else flat_assignment
        return f"sat\n{written(point.flatten().tolist(), outputs.tolist())}\n"
    return (
        "unsat\n"
        if "unknown" not in findings.verdict
        else "timeout\n"
        if timed_out
        else "unknown\n"
    )
