"""`patchpro repair` and `patchpro verify`."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..base.frozen import freeze
from ..formats.files import read_text
from ..formats.network import read_network
from ..formats.vnnlib import MAX_BYTES, read_vnnlib
from ..properties.regions import Regions, flatten_properties
from ..repair.certificate import Certificate
from ..serving import folder, saved
from ..serving.export import export_onnx
from ..serving.network import RepairedNetwork
from ..synthesis.options import Options, Schedule
from ..synthesis.ranks import Ranks
from ..synthesis.refinement import solve
from ..synthesis.task import RepairTask

EXPORTED = "repaired.onnx"


def repair(arguments: Namespace) -> int:
    output = Path(arguments.output).expanduser()
    folder.check_target(output)
    if output.is_dir() and any(output.iterdir()) and not arguments.overwrite:
        raise ValueError(f"{output} is not empty. Choose another folder, or pass --overwrite.")
    schedule = Schedule(
        arguments.max_iterations, arguments.epochs_per_iteration, arguments.max_splits
    )
    options = Options(arguments.dose, arguments.feature_layer, arguments.patch_widths)
    model = read_network(arguments.network, drop_softmax=arguments.drop_softmax)
    task = RepairTask(model, arguments.properties, options)
    record = solve(task.prepare(Ranks(), task.home), schedule, Ranks()).record()
    exported = export_onnx(record)
    files = saved.attachments(record.repair) | {
        f"property_{number}.vnnlib": read_text(path, MAX_BYTES).encode()
        for number, path in enumerate(arguments.properties)
    }
    folder.write(output, *saved.pack(record), files, {EXPORTED: exported})
    assert record.certificate is not None
    return _report(record.certificate, arguments.json, [], onnx=str(output / EXPORTED))


def verify(arguments: Namespace) -> int:
    """Trust only the network, the regions and the patches; and check those against each other."""
    path = Path(arguments.folder).expanduser()
    manifest, tensors = folder.read(path, sealed=False)
    if saved.NETWORK not in manifest["files"]:
        raise ValueError(
            f"{path} repairs a PyTorch model, which it does not contain. In Python, call "
            "RepairedNetwork.load(folder, model).verify()."
        )
    model = freeze(read_network(folder.attached(path, manifest, saved.NETWORK)))
    stored = saved.unpack(manifest, tensors, model, f"The repair in {path}")
    network = RepairedNetwork(replace(stored, certificate=None))
    certificate, repair = network.certificate, stored.repair
    problems = [
        f"{name} has changed since it was saved." for name in folder.changed_files(path, manifest)
    ]
    if not repair.boxes.covers(repair.goals()).all():
        problems.append("The stored boxes do not cover every region.")
    if stored.certificate is not None and stored.certificate.status != certificate.status:
        problems.append("The stored verdicts differ from these.")
    if stored.allocated is not None and (stored.allocated.proved & ~network.allocated).any():
        problems.append("An allocated region is stored as proved, and is not.")
    roles = [role for role in manifest["files"] if role.endswith(".vnnlib")]
    if roles:
        properties = flatten_properties(
            [read_vnnlib(folder.attached(path, manifest, role)) for role in roles]
        )
        if not Regions.of(properties, repair.base.input_shape, repair.base.outputs).same_as(
            repair.regions
        ):
            problems.append("The stored regions are not those of the VNN-LIB files.")
    exported = path / EXPORTED
    if exported.exists() and exported.read_bytes() != export_onnx(network.record()):
        problems.append(f"{EXPORTED} is not the export of this repair. Export it again.")
    return _report(certificate, arguments.json, problems)


def _report(certificate: Certificate, as_json: bool, problems: list[str], **written: Any) -> int:
    passed = bool(certificate.proved.all()) and not problems
    if as_json:
        print(
            json.dumps(
                {"ok": passed, **certificate.to_dict(), "problems": problems, **written}, indent=1
            )
        )
    else:
        lines = [
            *(f"FAILED: {problem}" for problem in problems),
            *(f"Wrote {path}" for path in written.values()),
        ]
        print(certificate, *lines, sep="\n")
    return 0 if passed else 1
