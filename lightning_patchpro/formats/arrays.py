"""Reads inputs, one per row, from a file or a loader."""

import io
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..properties.arguments import as_float64
from ..properties.batches import inputs_of
from .files import PathLike, check_size, read_bytes, read_text, suffix_of
from .tables import parse_table

MAX_BYTES = 2**31
INPUT_KEYS = ("x", "images", "inputs")


def input_batches(data: Any) -> Iterator[Tensor]:
    """In float32, from a tensor, an array, a pair with labels, a file, a `Dataset` or a loader."""
    data = read_inputs(data) if isinstance(data, str | os.PathLike) else data
    data = DataLoader(data, 256) if isinstance(data, Dataset) else data
    if isinstance(data, tuple) and len(data) == 2 and getattr(data[0], "ndim", 0) > 1:
        data = data[0]
    for batch in map(inputs_of, data) if isinstance(data, DataLoader | Iterator) else [data]:
        yield as_float64(batch, "data").float()


def read_inputs(path: PathLike) -> np.ndarray:
    """From `.npy`, from `.npz` with one array or one named x, images or inputs, or from `.csv`."""
    suffix = suffix_of(path)
    if suffix not in (".npy", ".npz", ".csv", ".tsv", ".txt"):
        raise ValueError(f"{path} is not a file of inputs: expected .npy, .npz or .csv.")
    content = (read_bytes if suffix in (".npy", ".npz") else read_text)(path, MAX_BYTES)
    try:
        found = parse_table(content, str(path)) if isinstance(content, str) else _stored(content)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error
    if found.dtype == np.uint8:
        raise ValueError(f"{path} holds bytes. Save the inputs as floats, as the model takes them.")
    return found


def _stored(data: bytes) -> np.ndarray:
    if not data.startswith(b"PK"):
        return _array(io.BytesIO(data))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        keys = [key for key in INPUT_KEYS if key in members] or list(members)
        if len(keys) != 1:
            raise ValueError(f"it has the arrays {keys}; name the inputs x")
        with archive.open(members[keys[0]]) as file:
            return _array(file)


def _array(file: IO[bytes]) -> np.ndarray:
    """It is sized by its header, before any memory is taken."""
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    check_size(math.prod(shape) * dtype.itemsize, MAX_BYTES, "its array")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
