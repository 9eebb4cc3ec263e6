"""The commands that work on files: `repair`, `verify`, `check` and `report`."""

import json
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ..data.files import read_text, split
from ..formats.network import read_network
from ..formats.vnnlib.reader import MAX_BYTES, read_query
from ..formats.vnnlib.variables import Variables, flat_assignment
from ..properties.arguments import as_amount
from ..serving.export.onnx_file import export_onnx
from ..serving.network import RepairedNetwork
from ..serving.record import RepairRecord
from ..serving.result import Result
from ..serving.sources import is_folder, read_properties
from ..serving.storage import folder
from ..serving.storage.files import Directory, write_file
from ..serving.weights import RepairedWeights
from ..synthesis.checking import verifier_for
from ..synthesis.options import Options, Schedule
from ..synthesis.patches import refinement
from ..synthesis.ranks import Ranks
from ..synthesis.task import RepairTask
from ..synthesis.weights import training
from ..synthesis.weights.job import Job
from ..terminal import Bar, printable
from ..verification.findings import Findings
from ..verification.target import Target
from .printing import finish, finish_verifying
from .stored import audited, opened

FOR_PATCHES = ("feature_layer", "patch_widths", "no_fallback", "static")


def repair(arguments: Namespace) -> int:
    output = Directory(arguments.output)
    output.check_writable(overwrite=arguments.overwrite)
    schedule = Schedule(
        arguments.max_iterations, arguments.epochs_per_iteration, arguments.max_splits
    )
    prepare = _new_weights if arguments.weights else _patches
    solve, so_far = prepare(arguments, schedule, Bar(sys.stderr.isatty()))
    try:
        result = solve()
    except KeyboardInterrupt:  # what is proved so far is still true
        if (partial := so_far()) is not None:
            _deliver(partial, arguments)
        raise
    return _deliver(result, arguments)


Solving = tuple[Callable[[], Result], Callable[[], Result | None]]
"""Gives the result; and gives what there is after Ctrl-C."""


def _patches(arguments: Namespace, schedule: Schedule, bar: Bar) -> Solving:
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
    run = task.prepare(Ranks(), task.home)
    return (
        lambda: refinement.solve(run, schedule, Ranks(), bar),
        lambda: task.repaired() if run.initialised else None,
    )


def _new_weights(arguments: Namespace, schedule: Schedule, bar: Bar) -> Solving:
    given = [name for name in FOR_PATCHES if getattr(arguments, name)]
    for name in given + ["dose"] * (arguments.dose == "full"):
        raise ValueError(
            f"--{name.replace('_', '-')} is about patches. Leave it out, or --weights."
        )
    if not arguments.data:
        raise ValueError("--weights needs --data FILE: inputs on which the outputs should stay.")
    model = read_network(arguments.network, drop_softmax=arguments.drop_softmax)
    settings = arguments.data, arguments.layers, arguments.decision, False, arguments.repair_output
    run = training.WeightTraining(Job(model, arguments.properties, *settings))

    def so_far() -> Result | None:
        run.give_up_unchecked()
        return run.result() if run.progress.started else None

    return lambda: training.solve(run, schedule, Ranks(), bar), so_far


def _deliver(result: Result, arguments: Namespace) -> int:
    """Save it with its export and its property files, and print it."""
    content, lines = result._content(), [result.summary()]
    path = Directory(arguments.output) / folder.EXPORT
    more: dict[str, Any] = {"onnx": path}
    if isinstance(result, RepairedWeights):
        result.warn_if_costly()
        more["change"] = result.change._asdict()
    elif isinstance(result, RepairedNetwork):
        with warnings.catch_warnings(record=True, action="always") as said:
            content = content._replace(export=export_onnx(result.record(), arguments.static))
        more["may_move"] = _movable_outputs(result.record())
        lines.append(f"Outputs that may move: {_listed(more['may_move'])}")
        lines += [str(one.message) for one in said if "control flow" in str(one.message)]
    attachments = {**content.attachments, **_property_texts(arguments.properties)}
    folder.write(arguments.output, content._replace(attachments=attachments))
    lines.append(f"Wrote {printable(path)}")
    return finish(result.certificate, [], lines, arguments.json, **more)


def verify(arguments: Namespace) -> int:
    """Trust only the networks, the properties, the patches and the anchors; and check those."""
    result, problems, notes = audited(arguments.folder, folder.read(arguments.folder, whole=True))
    return finish_verifying(result.certificate, problems, notes, arguments.json)


def check(arguments: Namespace) -> int:
    seconds = as_amount(arguments.timeout, "--timeout")
    if arguments.result:
        _check_result_path(arguments.result, [arguments.network, *arguments.properties])
    network = read_network(arguments.network)
    properties: list[Any] = []
    declared: list[tuple[Variables, Any] | None] = []  # for each property from a file
    for path in arguments.properties:
        if is_folder(path):
            properties += (found := read_properties(path, any_kind=True))
            declared += [None] * sum(map(len, found))
        else:
            found, variables = read_query(path)
            properties += found
            declared += [(variables, one) for one in found]
    verifier = verifier_for(network, properties, arguments.repair_output)
    deadline = time.monotonic() + seconds
    try:
        verifier.run(seconds, Bar(sys.stderr.isatty()))
    finally:  # after Ctrl-C too
        findings = verifier.findings()
        as_json = {"ok": bool(findings), **findings.to_dict()}
        print(json.dumps(as_json, indent=1) if arguments.json else findings)
        if arguments.result:
            text = _witness(verifier.target, findings, declared) or (
                "unsat" if findings else "timeout" if time.monotonic() >= deadline else "unknown"
            )
            write_file(arguments.result, f"{text}\n".encode())
    return 0 if findings else 1


def report(arguments: Namespace) -> int:
    stored = folder.read(arguments.folder, whole=True).intact()
    path = Directory(arguments.folder) / "report.html"
    opened(arguments.folder, stored, "load(folder, model).report(path)")[0].report(
        path, arguments.data
    )
    print(f"Wrote {printable(path)}")
    return 0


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


@torch.no_grad()
def _witness(target: Target, findings: Findings, declared: list[Any]) -> str | None:
    """VNN-COMP's `sat`, with the outputs that onnxruntime gives.

    Where the box as typed holds no float32, the input is written as its nearest number in the box.
    """
    for k, point in findings.counterexamples.items():
        if k not in findings.pairs:
            outputs = target.deliveries[-1].run(point[None])[0].tolist()
            if declared[k] is None:
                return f"sat\n{flat_assignment(point.flatten().tolist(), outputs)}"
            variables, box = declared[k]
            inputs = point.flatten().double().clamp(*box.typed_box(0))
            return f"sat\n{variables.assignment(inputs.tolist(), outputs)}"
    return None
