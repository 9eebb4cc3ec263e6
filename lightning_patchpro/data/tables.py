"""Tables of numbers, as spreadsheets, pandas, NumPy and people write them.

A line or a column is left out only on evidence that it is not data. Where the file allows two
readings, a message says so.
"""

import csv
import io
import re
import warnings
from array import array
from collections.abc import Iterator
from itertools import chain, dropwhile, islice
from typing import NamedTuple

import numpy as np

from ..terminal import printable

SEPARATORS = "\t;|, "
"""In order of precedence: a comma beside any of the first three is a decimal comma."""

MAX_HEAD = 1000

_WORDS = {"true": 1.0, "false": 0.0}
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#+(?:[\t;|,]|$))")  # not a spreadsheet's error
_NO_WORDS = re.compile(r"(?:[\W\de]|nan|inf|true|false)*+", re.IGNORECASE)
_VALUE = re.compile(
    r"\W*\d(?:[\W\de]*|[\d.,]*\s\w+)|n/?a|nan|-?inf|null|none|true|false|#\S*[!?A#]|[-?]",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"[-+]?\d+")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\xa0\u202f])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_UNNAMED = re.compile(r"|Unnamed: \d+(?:\.\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def rows_of(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty, with no space around a cell and no empty cells at the end."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not a row of a table ({error})") from error


def parse_table(text: str, name: str) -> np.ndarray:
    """`[rows, columns]`, without the title, the header and the index. `name` is for warnings.

    >>> parse_table("Trial 4\\n\\n;gap;speed\\n0;1,5;2\\n1;0,25;3\\n", "a.csv").tolist()
    [[1.5, 2.0], [0.25, 3.0]]
    """
    text = _cleaned(text)
    separator = _separator(text)
    rows = rows_of(text, separator)
    head = list(islice(rows, MAX_HEAD))
    header, start, doubts = _header(head, separator)
    columns = _columns(header, head[start:], doubts)
    first, values, marks = head[start], array("d"), _DecimalMarks()
    unused = [k for k, cell in enumerate(first.cells) if not cell]
    for row in chain(head[start:], rows):
        if header and row.cells == header.cells:  # files that were joined
            continue
        if len(row.cells) != len(first.cells) or any(row.cells[k] for k in unused):
            for cell in row.filled[:1]:
                marks.read(cell, row.line)
            raise ValueError(
                f"line {row.line} has {len(row.filled)} values, not {len(first.filled)} in the "
                f"same columns as line {first.line}. Fill in what is missing, or remove the row"
            )
        values.extend(marks.read(row.cells[k], row.line) for k in columns)
    marks.check(separator, doubts)
    for doubt in doubts:
        warnings.warn(f"In {printable(name)}, {doubt}.", stacklevel=3)
    return np.array(values).reshape(-1, len(columns))


def named_columns(text: str, name: str) -> list[tuple[str, list[float | str]]] | None:
    """Each column below its name in the first row, with text left as text. None if there is no such
    row of names.

    >>> named_columns("who;age\\nAda;36,5\\nBo;7,25\\n", "a.csv")
    [('who', ['Ada', 'Bo']), ('age', [36.5, 7.25])]
    """
    text = _cleaned(text)
    lines = [re.sub(r'"[^"]*"', "", line) for line in text.split("\n", MAX_HEAD)[:MAX_HEAD]]
    parted = (line for line in lines if set(line) & set(SEPARATORS[:-1]))
    separator = max(SEPARATORS[:-1], key=next(parted, "").count)
    rows = list(rows_of(text, separator))
    if len(rows) > 1 and len(rows[-1].filled) > 2:  # a title has one cell
        rows = list(dropwhile(lambda row: len(row.filled) == 1, rows))
    if len(rows) < 2:
        return None
    if _TOTAL.fullmatch(rows[-1].filled[0]) and not _TOTAL.fullmatch(rows[1].filled[0]):
        raise ValueError(f"line {rows[-1].line} is a row of totals, and no input. Remove it")
    header, body, marks, doubts = rows[0].cells, rows[1:], _DecimalMarks(), list[str]()
    if all(_number(cell) is not None for cell in rows[0].filled):
        return None
    for row in (row for row in body if len(row.cells) > len(header)):
        raise ValueError(f"line {row.line} has {len(row.cells)} values, below {len(header)} names")

    def cell(row: Row, k: int) -> float | str:
        own = "".join(row.cells[k : k + 1])
        return own if _number(own) is None else marks.read(own, row.line)

    columns = [(title, [cell(row, k) for row in body]) for k, title in enumerate(header)]
    marks.check(separator, doubts)
    for doubt in doubts:
        warnings.warn(f"In {printable(name)}, {doubt}.", stacklevel=3)
    return columns


def _cleaned(text: str) -> str:
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{ZERO WIDTH NO-BREAK SPACE}", "")
    if "#" in text:
        text = "\n".join("" if _COMMENT.match(line) else line for line in text.split("\n"))
    return text


def _separator(text: str) -> str:
    """From the last rows of numbers, as a title may hold any mark."""
    lines = [line.strip() for line in text.rstrip().rsplit("\n", 100)[-100:] if line.strip()]
    lines = [line for line in lines if re.search(r"\w", line)]
    lines = [line for line in lines if _NO_WORDS.fullmatch(line)] or lines
    bare = [re.sub(r"\s*([;|,])\s*", r"\1", re.sub(r'"[^"]*"', "0", line)) for line in lines]
    counts = {mark: sum(mark in line for line in bare) for mark in SEPARATORS}
    return next((mark for mark, count in counts.items() if count and 2 * count >= len(bare)), ",")


def _header(head: list[Row], separator: str) -> tuple[Row | None, int, list[str]]:
    """The row of names if there is one, the position of the first row of data, and any doubts."""
    start = next((k for k in range(len(head)) if _starts_data(head, k)), None)
    if start is None:
        for row in head[1:] or head:
            if any(map(_VALUE.fullmatch, row.cells)):
                raise _not_numbers(row)
        raise ValueError("it has no rows of numbers")
    first, below = head[start], head[start + 1 :]
    for row in head[:start]:
        if not _is_text(row, len(first.filled), separator):
            raise _not_numbers(row)
    above = head[start - 1] if start else None
    if above and not _may_name(above, first, separator):
        above = None
    is_named = above is not None and len(first.filled) > 1
    if is_named or not below or first.filled != [str(k) for k in range(len(first.filled))]:
        return above, start, []
    if not first.cells[0] and below[0].cells[0]:
        return first, start + 1, []
    if above:
        return above, start, []
    # pandas names an array's columns 0, 1, 2, and never writes a float without its point.
    cells = [cell for row in below if row.cells != first.cells for cell in row.filled]
    shown = f"line {first.line} ({', '.join(first.filled[:4])}{', ...' * (len(first.filled) > 4)})"
    remedy = "Put a row of names above it if it is data, or in its place if it is not"
    if not cells or any(map(_WHOLE.fullmatch, cells)):
        raise ValueError(f"{shown} may be data, or the column names that pandas writes. {remedy}")
    is_sure = any(cell.endswith((".0", ",0")) for cell in cells)
    doubt = f"{shown} was taken for the column names that pandas writes. {remedy}"
    return first, start + 1, [] if is_sure else [doubt]


def _may_name(row: Row, below: Row, separator: str) -> bool:
    """Whether a row of text has a cell for each column, as a title has not."""
    spare = len(row.cells) - len(below.cells)
    return spare == 0 or (spare > 0 and separator != " " and len(row.filled) > 1)


def _starts_data(head: list[Row], position: int) -> bool:
    """Whether the row holds only numbers, but for a label below an empty name."""
    row, above = head[position], head[position - 1]
    has_label = position and not above.cells[0] and len(above.cells) == len(row.cells)
    cells = [cell for cell in row.cells[bool(has_label) :] if cell]
    return bool(cells) and all(_number(cell) is not None for cell in cells)


def _is_text(row: Row, width: int, separator: str) -> bool:
    """Whether a row above the numbers is a title or names, and not data with a fault."""
    values = [bool(_VALUE.fullmatch(cell)) for cell in row.filled]
    if len(values) < width:
        return len(values) == 1 or not values[0]
    is_sentence = separator == " " and not values[0] and 2 * sum(values) < len(values)
    return is_sentence or not any(values)


def _columns(header: Row | None, body: list[Row], doubts: list[str]) -> list[int]:
    """The positions of the columns that hold inputs."""
    first, names = body[0], header.cells if header else []
    for k, name in enumerate(names):
        if not _UNNAMED.fullmatch(name) and not any(first.cells[k : k + 1]):
            raise ValueError(f"line {first.line} has no value for {name[:40]!r}. Fill it in")
    columns = [k for k, cell in enumerate(first.cells) if cell]
    if not names and len(columns) < len(first.cells) - columns[0]:
        raise _not_a_number(first.line, "")
    body = [row for row in body if row.cells != names and len(row.cells) == len(first.cells)]
    while len(columns) > 1:
        cells = [row.cells[columns[0]] for row in body]
        counts = any(cells == [str(k + one) for k in range(len(cells))] for one in (0, 1))
        label = names[columns[0]] if names else None
        if label is None and counts and len(cells) > 3:
            doubts.append(
                "the first column counts the rows, and was read as an input. If it is one, put a "
                "row of names above the numbers; if not, remove it"
            )
        if label is None or not (_UNNAMED.fullmatch(label) or (label == "index" and counts)):
            break
        if any(_number(c) and not _WHOLE.fullmatch(c) for c in cells):
            raise ValueError(
                f"column {columns[0] + 1} has no name, like the index that pandas writes, but "
                "holds fractions. Name it if it is an input, or remove it"
            )
        del columns[0]
    return columns


class _DecimalMarks:
    """Reads cells with a decimal point or a decimal comma, and then says if that was safe."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[int, str]] = {}
        self._sure: set[str] = set()  # the marks that somewhere cannot set off thousands
        self._commas = 0

    def read(self, cell: str, line: int) -> float:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "." if "." in cell else ""
        if (value := _number(cell)) is None:
            raise _not_a_number(line, cell)
        self._commas += mark == ","
        if mark and mark not in self._sure:
            self._first.setdefault(mark, (line, cell))
            if not _THOUSANDS.fullmatch(cell):
                self._sure.add(mark)
        return value

    def check(self, separator: str, doubts: list[str]) -> None:
        if "," in self._first:
            line, cell = self._first[","]
            if "." in self._first or "," not in self._sure or self._commas == 1:
                raise ValueError(
                    f"line {line} has {cell!r}, and the rest of the file does not show that this "
                    "is a decimal comma. Write all numbers with a decimal point, and no mark "
                    "between thousands"
                )
        elif separator == ";" and "." in self._first and "." not in self._sure:
            line, cell = self._first["."]
            doubts.append(
                f"{cell!r} on line {line} was read with a decimal point. If the point sets off "
                "thousands, save the numbers without it"
            )


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped[1], "").replace(",", "."))
        return _WORDS.get(cell.lower())


def _not_numbers(row: Row) -> ValueError:
    faults = (cell for cell in row.filled if _number(cell) is None)
    return _not_a_number(row.line, next(faults, ""))


def _not_a_number(line: int, cell: str) -> ValueError:
    return ValueError(
        f"line {line} has {repr(cell[:40]) if cell else 'an empty cell'}. Give only the model's "
        "inputs, as plain numbers with a decimal point, below one row of names"
    )
