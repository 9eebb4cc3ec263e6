"""Tables whose columns have names: frames, dicts of columns, and files with a row of names."""

import difflib
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..terminal import printable
from .files import read_text, suffix_of
from .rows import LABEL_KEYS

MAX_BYTES = 2**31

Table = dict[str, list[Any]]
"""By name, each column of that name."""


def is_frame(value: Any) -> bool:
    """One of pandas or polars, which we never import."""
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def is_row(value: Any, names: Iterable[str]) -> bool:
    """A series that is one row of a frame with some of those columns."""
    is_series = hasattr(value, "to_dict") and hasattr(value, "index") and not is_frame(value)
    return is_series and any(name in value.index for name in names)


def as_table(source: Any) -> Table | None:
    """None if the source has no names for its columns."""
    if isinstance(source, str | os.PathLike):
        is_text = suffix_of(source) in (".csv", ".tsv", ".txt")
        pairs = _read(source) if is_text else None
    elif is_frame(source):
        names = list(source.columns)
        is_numbered = names == list(range(len(names)))  # as pandas names an array's columns
        pairs = None if is_numbered else [(name, source[name]) for name in names]
    else:
        pairs = list(source.items()) if isinstance(source, Mapping) else None
    table: Table = {}
    for name, column in pairs or ():
        table.setdefault(str(name), []).append(column)
    return None if pairs is None else table


def unknown_column(name: Any, known: Sequence[str], where: str) -> ValueError:
    nearest = difflib.get_close_matches(str(name), known, n=5, cutoff=0.4) or list(known)[:8]
    return ValueError(
        f"{where} has no column {name!r}. The nearest names are {', '.join(map(repr, nearest))}."
    )


def matrix_of(table: Table, names: Sequence[str], where: str) -> Tensor:
    """`[rows, names]` in float64. Rows count from 0, whatever the frame's index says."""
    columns = []
    for name in names:
        if name not in table:
            raise unknown_column(name, list(table), where)
        if len(table[name]) > 1:
            raise ValueError(f"{where} has the column {name!r} more than once. Rename or drop one.")
        columns.append(_numbers(table[name][0], f"Column {name!r} of {where}"))
    if len(lengths := Counter(map(len, columns))) > 1:
        raise ValueError(f"The columns of {where} differ in length: {sorted(lengths)}.")
    return torch.stack(columns, 1)


def labels_of(table: Table, names: Sequence[str], where: str) -> Tensor | None:
    """The column that is named as labels are, if it holds numbers."""
    for key in (key for key in LABEL_KEYS if key in table and key not in names):
        try:
            return matrix_of(table, [key], where)[:, 0]
        except ValueError:
            break
    return None


def _numbers(column: Any, what: str) -> Tensor:
    cells = column.tolist() if hasattr(column, "tolist") else column
    cells = list(cells) if isinstance(cells, Iterable) and not isinstance(cells, str) else [cells]
    try:
        values = torch.tensor(cells, dtype=torch.float64, device="cpu")
        if values.ndim == 1 and values.isfinite().all():
            return values
    except (TypeError, ValueError, RuntimeError):
        pass
    for row, cell in enumerate(cells):
        if not isinstance(cell, int | float) or not math.isfinite(cell):
            is_missing = isinstance(cell, float) or str(cell) in ("", "None", "<NA>", "NaT")
            advice = (
                "Fill it in, or drop the row" if is_missing else "Encode it as the model takes it"
            )
            raise ValueError(f"{what} holds {printable(repr(cell))[:40]} in row {row}. {advice}.")
    raise ValueError(f"{what} must hold one number a row.")


def _read(path: Any) -> list[tuple[str, list[Any]]] | None:
    from .tables import named_columns  # it needs NumPy, which a server may lack

    try:
        return named_columns(read_text(path, MAX_BYTES), str(path))
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error
