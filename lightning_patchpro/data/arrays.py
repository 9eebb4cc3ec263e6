"""Reads inputs, one per row, and their labels from a file."""

import io
import math
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from .files import PathLike, check_size, read_bytes, read_text, suffix_of
from .rows import LABEL_KEYS
from .tables import parse_table

MAX_BYTES = 2**31
INPUT_KEYS = ("x", "images", "inputs")


def read_inputs(path: PathLike) -> np.ndarray:
    """From `.npy`, from `.npz` with one array or one named x, images or inputs, or from `.csv`."""
    found = read_arrays(path)
    if not isinstance(found, dict):
        return found
    keys = [key for key in INPUT_KEYS if key in found] or list(found)
    if len(keys) != 1:
        raise ValueError(f"Cannot read {path}: it has the arrays {keys}; name the inputs x.")
    return found[keys[0]]


def read_labels(path: PathLike) -> np.ndarray:
    """A file's one array, or of an `.npz` the one that is named as labels are."""
    found = read_arrays(path)
    if not isinstance(found, dict):
        return found
    for key in LABEL_KEYS:
        if key in found:
            return found[key]
    raise ValueError(f"Cannot read {path}: it has the arrays {list(found)}; name the labels y.")


def read_labelled(path: PathLike) -> Any:
    """The arrays of an `.npz`, or a table and its last column."""
    found = read_arrays(path)
    is_table = suffix_of(path) in (".csv", ".tsv", ".txt") and not isinstance(found, dict)
    return (found[:, :-1], found[:, -1]) if is_table else found  # type: ignore[index]


def read_arrays(path: PathLike) -> np.ndarray | dict[str, np.ndarray]:
    """Of an `.npz`, the arrays by name: just the inputs and labels, if they have usual names."""
    suffix = suffix_of(path)
    if suffix not in (".npy", ".npz", ".csv", ".tsv", ".txt"):
        raise ValueError(f"{path} is not a file of inputs: expected .npy, .npz or .csv.")
    content = (read_bytes if suffix in (".npy", ".npz") else read_text)(path, MAX_BYTES)
    try:
        found = parse_table(content, str(path)) if isinstance(content, str) else _stored(content)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error
    arrays = found.values() if isinstance(found, dict) else [found]
    if any(array.dtype == np.uint8 and array.ndim > 1 for array in arrays):
        raise ValueError(f"{path} holds bytes. Save the inputs as floats, as the model takes them.")
    return found


def _stored(data: bytes) -> Any:
    if not data.startswith(b"PK"):
        return _array(io.BytesIO(data))
    found = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        inputs = [key for key in INPUT_KEYS if key in members]
        for key in [*inputs, *(members.keys() & LABEL_KEYS)] if inputs else members:
            with archive.open(members[key]) as file:
                try:
                    found[key] = _array(file)
                except ValueError:
                    if key not in LABEL_KEYS:  # labels of text are of no use, and no harm
                        raise
    return found if len(found) != 1 else found.popitem()[1]


def _array(file: IO[bytes]) -> np.ndarray:
    """It is sized by its header, before any memory is taken."""
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    check_size(math.prod(shape) * dtype.itemsize, MAX_BYTES, "its array")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
