"""Properties, from any of the forms in which they may be given."""

import os
from typing import Any

from ..formats.files import is_file, suffix_of
from ..properties.monotone import Monotone
from ..properties.regions import flatten_properties
from .storage import folder, saved
from .storage.files import Directory


def read_properties(given: Any, *, monotone: bool = False) -> list[Any]:
    """Properties, VNN-LIB files, saved repairs' folders, or nested lists of these, as one list.

    Args:
        monotone: Whether the caller can take a `Monotone`.
    """
    listed = flatten_properties(_read(given))
    if not monotone and any(isinstance(one, Monotone) for one in listed):
        raise ValueError(
            "Monotone relates two inputs, and a patch or a guard sees one at a time. Use "
            "WeightRepairModule(model, properties, data), which changes the weights."
        )
    return listed


def _read(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return [_read(part) for part in given]
    if not isinstance(given, str | os.PathLike):
        return given
    if not is_folder(given):
        from ..formats.vnnlib.reader import read_vnnlib  # it needs NumPy, which a server may lack

        return read_vnnlib(given)
    stored = folder.read(given)
    return saved.unpack_regions(stored.manifest, stored.tensors, f"The repair in {given}")


def is_folder(path: str | os.PathLike[str]) -> bool:
    place = Directory(path)
    if place.remote is None:
        return os.path.isdir(place.root)
    return not is_file(path) and (suffix_of(path) != ".vnnlib" or bool(place.names()))
