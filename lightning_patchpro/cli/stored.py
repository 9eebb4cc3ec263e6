"""What `verify` and `report` read from the files in a saved folder."""

import tempfile
from pathlib import Path

from torch import nn

from ..base.frozen import freeze
from ..base.network import Base
from ..formats.network import read_network
from ..properties.regions import Regions
from ..serving.sources import read_properties
from ..serving.storage.folder import Stored


def network_in(stored: Stored, role: str) -> nn.Module:
    if role not in stored.files:
        raise FileNotFoundError(f"The folder has no {role}. Copy the whole folder again.")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, role).write_bytes(stored.files[role])
        return freeze(read_network(Path(scratch, role)))


def audit_files(stored: Stored, base: Base, regions: Regions) -> tuple[list[str], list[str]]:
    """Problems and notes: whether the files are as saved, and state the regions that are proved."""
    problems = [f"{name} has changed since it was saved." for name in stored.changed]
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch, role) for role in stored.files if role.endswith(".vnnlib")]
        if not files:
            return problems, [
                "The folder has no VNN-LIB files, so the regions were compared with none."
            ]
        for file in files:
            file.write_bytes(stored.files[file.name])
        stated = Regions.of(read_properties(files), base.input_shape, base.space)
    if not regions.starts_with(stated):
        return [*problems, "The stored regions are not those of the VNN-LIB files."], []
    if len(stated) < len(regions):
        return problems, [f"The VNN-LIB files state only the first {len(stated)} properties."]
    return problems, []
