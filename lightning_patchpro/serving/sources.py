"""Properties, from any of the forms in which they may be given."""

import os
from collections.abc import Sequence
from typing import Any

from ..data.files import is_file, suffix_of
from ..properties.definitions import Property
from ..properties.examples import Examples
from ..properties.regions import flatten_properties
from ..verification.conditions import ConditionKind
from ..verification.verifier import kind_of
from .storage import folder, saved
from .storage.files import Directory

Properties = Property | Sequence[Any] | str | os.PathLike
"""A property, a VNN-LIB file, the folder of a saved repair, or nested lists of these."""


def read_properties(given: Any, *, any_kind: bool = False) -> list[Any]:
    """As one list.

    Args:
        any_kind: Whether the caller can take more than conditions on regions, as the verifier can.
    """
    listed = flatten_properties(_read(given))
    if any_kind:
        return listed
    listed = [one.as_regions() if isinstance(one, Examples) else one for one in listed]
    for one in listed:
        if kind_of(one) is not ConditionKind:
            raise ValueError(
                f"{type(one).__name__} is about more than one output at a time, which is all that "
                "a patch or a guard sees. Use WeightRepairModule(model, properties, data), which "
                "changes the weights."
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
    return saved.unpack_properties(stored.manifest, stored.tensors, f"The repair in {given}")


def is_folder(path: str | os.PathLike[str]) -> bool:
    place = Directory(path)
    if place.remote is None:
        return os.path.isdir(place.root)
    return not is_file(path) and (suffix_of(path) != ".vnnlib" or bool(place.names()))
