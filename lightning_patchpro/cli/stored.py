"""Opens a saved folder that holds all it needs, for `verify` and `report`."""

import tempfile
from dataclasses import replace
from pathlib import Path

import torch

from ..base.network import Base
from ..patches.repair import goals
from ..properties.regions import Regions
from ..serving import audit
from ..serving.guard import Guard
from ..serving.network import RepairedNetwork
from ..serving.record import RepairRecord
from ..serving.result import Result
from ..serving.sources import read_properties
from ..serving.storage import folder, saved
from ..serving.storage.folder import Stored
from ..serving.weights import RepairedWeights


def opened(path: str, stored: Stored, in_python: str) -> tuple[Result, RepairRecord | None]:
    """The result, proved again from nothing; and for patches, what the folder claims."""
    if "weights" in stored.manifest:
        return RepairedWeights.open(path, stored, None), None
    if "guard" in stored.manifest:
        return Guard.load(path), None
    if saved.NETWORK not in stored.files:
        raise ValueError(
            f"{path} repairs a PyTorch model, which it does not contain. In Python, call "
            f"RepairedNetwork.{in_python}."
        )
    model = saved.network_in(stored, saved.NETWORK)
    claimed = saved.unpack(stored.manifest, stored.tensors, model, f"The repair in {path}")
    return RepairedNetwork(replace(claimed, certificate=None)), claimed


def audited(path: str, stored: Stored) -> tuple[Result, list[str], list[str]]:
    """The result, the problems with the folder's files, and notes."""
    result, claimed = opened(path, stored, "load(folder, model).verify()")
    problems = [f"{name} has changed since it was saved." for name in stored.changed]
    notes: list[str] = []
    subject = result._subject()
    if subject.regions is not None and subject.original is not None:
        _audit_regions(stored, subject.original.target.base, subject.regions, problems, notes)
    if isinstance(result, RepairedNetwork) and claimed is not None:
        _audit_patches(stored, result, claimed, problems, notes)
    elif folder.EXPORT in stored.files and not folder.is_export(stored):
        problems.append(f"{folder.EXPORT} has changed since it was saved.")
    return result, problems, notes


def _audit_regions(
    stored: Stored, base: Base, regions: Regions, problems: list[str], notes: list[str]
) -> None:
    """Whether the VNN-LIB files state the regions that are proved."""
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, role) for role in stored.files if role.endswith(".vnnlib")]
        if not files:
            notes.append("The folder has no VNN-LIB files, so the regions were compared with none.")
            return
        for file in files:
            file.write_bytes(stored.files[file.name])
        stated = Regions.of(read_properties(files), base.input_shape, base.space)
    if not regions.starts_with(stated):
        problems.append("The stored regions are not those of the VNN-LIB files.")
    elif len(stated) < len(regions):
        notes.append(f"The VNN-LIB files state only the first {len(stated)} properties.")


def _audit_patches(
    stored: Stored,
    network: RepairedNetwork,
    claimed: RepairRecord,
    problems: list[str],
    notes: list[str],
) -> None:
    repair = claimed.repair
    wanted = goals(repair.regions, repair.overlaps)
    if claimed.certificate is not None:
        by_patch = torch.tensor([by == "patch" for by in claimed.certificate.by])
        if not repair.boxes.covers(wanted[by_patch[wanted.target]]).all():
            problems.append("The stored boxes do not cover every region.")
        if claimed.certificate.status != network.certificate.status:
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
