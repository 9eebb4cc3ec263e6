"""Reads a file of inputs, one per row."""

import csv
import io
import zipfile

import numpy as np

from .files import PathLike, read_bytes, read_text, suffix_of

MAX_BYTES = 2**31
INPUT_KEYS = ("x", "images", "inputs")


def read_inputs(path: PathLike) -> np.ndarray:
    """From `.npy`, from `.npz` with one array or one named x, images or inputs, or from `.csv`."""
    suffix = suffix_of(path)
    if suffix in (".csv", ".tsv", ".txt"):
        return _table(read_text(path, MAX_BYTES), path)
    if suffix not in (".npy", ".npz"):
        raise ValueError(f"{path} is not a file of inputs: expected .npy, .npz or .csv.")
    try:
        found = np.load(io.BytesIO(read_bytes(path, MAX_BYTES)), allow_pickle=False)
        if not isinstance(found, np.ndarray):
            keys = [key for key in INPUT_KEYS if key in found] or list(found)
            if len(keys) != 1:
                raise ValueError(f"it has the arrays {keys}; name the inputs x")
            found = found[keys[0]]
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot read {path}: {error}.") from error
    if found.dtype == np.uint8:
        raise ValueError(f"{path} holds bytes. Save the inputs as floats, as the model takes them.")
    return found


def _table(text: str, path: PathLike) -> np.ndarray:
    """Numbers with a decimal point, below an optional row of names."""
    first = next((line for line in text.split("\n") if line.strip()), "")
    delimiter = next((mark for mark in "\t;" if mark in first), ",")
    rows: list[list[float]] = []
    has_names = False
    for number, cells in enumerate(csv.reader(io.StringIO(text), delimiter=delimiter), 1):
        while cells and not cells[-1].strip():
            cells.pop()
        values = [_number(cell) for cell in cells]
        if not cells or (not rows and not has_names and (has_names := set(values) == {None})):
            continue
        if None in values:
            raise ValueError(
                f"Cannot read {path}: line {number} has {cells[values.index(None)][:40]!r}. Give "
                "only the model's inputs, as numbers with a decimal point, below one row of names."
            )
        if rows and len(values) != len(rows[0]):
            raise ValueError(
                f"Cannot read {path}: line {number} has {len(values)} values, not {len(rows[0])}."
            )
        rows.append([value for value in values if value is not None])
    if not rows:
        raise ValueError(f"Cannot read {path}: it has no rows of numbers.")
    return np.array(rows)


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None
