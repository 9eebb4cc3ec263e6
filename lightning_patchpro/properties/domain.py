"""The columns of a table: their names, their ranges, and which hold whole numbers or categories."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..data.frames import Table, as_table, is_frame, is_row, labels_of, matrix_of, unknown_column
from ..data.rows import INPUT_KEYS
from .arguments import Array, as_float64
from .lattice import FIRST_GROUP, REAL, WHOLE, tightened

Ranges = Mapping[str, float | Sequence[float]]


class Domain:
    """A box whose columns have names. It stands for both corners of a property.

    Rules then read `x["age"]`, and `Monotone` and `Sensitivity` take names. Proofs and
    counterexamples keep to its whole numbers and one-hot groups. Frames and table files are matched
    to it by name, and their other columns are left out.

    Args:
        source: A frame or a .csv file, with the model's inputs as its columns, in the model's
            order. Each runs from its least value to its largest. Or a dict of `name: (low, high)`.
        integers: The columns that hold whole numbers, such as those that an embedding looks up.
        one_hot: Groups of columns, of which exactly one is 1 and the others 0.

    Attributes:
        columns: The names, in order.
        lower, upper: The corners, in float64.

    Raises:
        ValueError: For an unknown or repeated name, text, a NaN, or a row that is not whole or
            one-hot as stated. It names the column and the row.

    >>> people = Domain({"age": (18, 90), "sex": (0, 1)}, integers=["sex"])
    >>> people.where({"age": (18, 65)})
    Domain(age: 18 to 65, sex: 0 to 1, whole)
    """

    def __init__(
        self,
        source: Ranges | str | os.PathLike | Array,
        integers: Sequence[str] = (),
        one_hot: Sequence[Sequence[str]] = (),
    ) -> None:
        if not (table := as_table(source)):
            raise ValueError(
                "A Domain needs names for its columns: a frame, a file with a row of names, or a "
                "dict such as {'age': (18, 90)}."
            )
        self.columns = tuple(table)
        self.kinds = torch.full((len(table),), REAL, device="cpu")
        self.kinds[self.places(integers)] = WHOLE
        for number, group in enumerate(one_hot, FIRST_GROUP):
            places = [] if isinstance(group, str) else self.places(group)
            if len(places) < 2 or (self.kinds[places] >= FIRST_GROUP).any():
                raise ValueError(
                    "one_hot lists groups of two or more columns that share none, as in "
                    f"[['red', 'green']], but has {group!r}."
                )
            self.kinds[places] = number
        if isinstance(source, Mapping):
            lower, upper = torch.stack([_as_range(*item) for item in source.items()], 1)
        else:
            lower, upper = self._rows(table, "the table").aminmax(dim=0)
        self._enclose(lower, upper)

    def where(self, ranges: Ranges) -> "Domain":
        """The part of it in which those columns each lie in a range, or have one value."""
        lower, upper, narrower = self.lower.clone(), self.upper.clone(), copy.copy(self)
        for k, (name, given) in zip(map(self._place, ranges), ranges.items()):
            low, high = _as_range(name, given)
            lower[k], upper[k] = lower[k].maximum(low), upper[k].minimum(high)
        narrower._enclose(lower, upper)
        return narrower

    def places(self, columns: Any) -> list[int]:
        """The number of each of those names."""
        return [self._place(name) for name in ([columns] if isinstance(columns, str) else columns)]

    def matched(self, source: Any, where: str = "data") -> Any:
        """A table as the model's rows, with its labels if it has any; or any other source as it
        is."""
        if isinstance(source, tuple | list) and len(source) == 2 and not _are_chunks(source):
            if (rows := self.matched(source[0], where)) is source[0]:
                return source
            return rows[0] if isinstance(rows, tuple) else rows, source[1]
        if isinstance(source, Iterator) or _are_chunks(source):
            return (self.matched(batch, where) for batch in source)
        if (
            table := as_table(source.to_dict() if is_row(source, self.columns) else source)
        ) is None:
            return source
        if isinstance(source, Mapping) and table.keys().isdisjoint(self.columns):
            frames = {key: part for key, part in source.items() if is_frame(part)}
            inputs = {
                k: self.matched((frames[k], None), where)[0] for k in frames.keys() & INPUT_KEYS
            }
            return {**source, **inputs} if inputs else source
        rows, labels = self._rows(table, where), labels_of(table, self.columns, where)
        return rows if labels is None else (rows, labels)

    def arguments(self) -> dict[str, Any]:
        """Plain values that make it again."""
        kinds, ends = self.kinds.tolist(), zip(self.lower.tolist(), self.upper.tolist())
        members = [
            [n for n, own in zip(self.columns, kinds) if own == k]
            for k in range(max(*kinds, WHOLE) + 1)
        ]
        ranges = {name: [repr(end) for end in pair] for name, pair in zip(self.columns, ends)}
        return {"source": ranges, "integers": members[WHOLE], "one_hot": members[FIRST_GROUP:]}

    def __repr__(self) -> str:
        words = "", ", whole", ", one-hot"
        rows = zip(self.columns, self.lower.tolist(), self.upper.tolist(), self.kinds.tolist())
        each = (f"{repr(name)[1:-1]}: {a:g} to {b:g}{words[min(k, 2)]}" for name, a, b, k in rows)
        return f"Domain({', '.join(each)})"

    def _place(self, name: Any) -> int:
        if name not in self.columns:
            raise unknown_column(name, self.columns, "The Domain")
        return self.columns.index(name)

    def _enclose(self, lower: Tensor, upper: Tensor) -> None:
        grouped = self.kinds >= FIRST_GROUP
        ends = lower.clamp(min=0).where(grouped, lower), upper.clamp(max=1).where(grouped, upper)
        self.lower, self.upper = (
            end[0] for end in tightened(ends[0][None], ends[1][None], self.kinds[None])
        )
        for k in (self.lower > self.upper).nonzero()[:1, 0].tolist():
            what = ["value", "whole number", "value that leaves its group one-hot"][
                min(int(self.kinds[k]), 2)
            ]
            raise ValueError(
                f"The Domain is empty: column {self.columns[k]!r} has no {what} from {lower[k]:g} "
                f"to {upper[k]:g}."
            )

    def _rows(self, table: Table, where: str) -> Tensor:
        rows = matrix_of(table, self.columns, where)
        if not len(rows):
            raise ValueError(f"{where.capitalize()} has no rows.")
        is_bad = (rows != rows.round()) & (self.kinds > REAL)
        is_bad |= (self.kinds >= FIRST_GROUP) & ((rows < 0) | (rows > 1))
        for row, k in is_bad.nonzero()[:1].tolist():
            wanted = "a whole number" if self.kinds[k] == WHOLE else "0 or 1"
            raise ValueError(
                f"Column {self.columns[k]!r} of {where} holds {rows[row, k]:g} in row {row}, and "
                f"not {wanted}."
            )
        for group in self.groups():
            for row in (rows[:, group].sum(1) != 1).nonzero()[:1, 0].tolist():
                raise ValueError(
                    f"Row {row} of {where} is not one-hot in {[self.columns[k] for k in group]}. "
                    "If "
                    "all zeros stand for one more category, list those columns under integers."
                )
        return rows

    def groups(self) -> list[list[int]]:
        """The columns of each one-hot group, by number."""
        groups = range(FIRST_GROUP, int(self.kinds.max()) + 1)
        return [(self.kinds == number).nonzero()[:, 0].tolist() for number in groups]


def domain_of(properties: Sequence[Any]) -> Domain | None:
    """The first that any of them has. They are about one model, so all must name the same
    columns."""
    found = [one.domain for one in properties if isinstance(getattr(one, "domain", None), Domain)]
    for other in found:
        if other.columns != found[0].columns:
            raise ValueError(
                f"One Domain has the columns {list(found[0].columns)}, and another "
                f"{list(other.columns)}. Make them from one, with where()."
            )
    return found[0] if found else None


def corners_of(lower: Any, upper: Any) -> tuple[Any, Any, Domain | None]:
    """A property's first two arguments, of which the first may be a `Domain`."""
    if not isinstance(lower, Domain):
        return lower, upper, None
    if upper is not None:
        raise TypeError("A Domain stands for both corners. Pass the arguments after it by keyword.")
    return lower.lower.clone(), lower.upper.clone(), copy.deepcopy(lower)


def _as_range(name: Any, given: Any) -> Tensor:
    if isinstance(given, list | tuple):
        given = [float(end) if isinstance(end, str) and "/" not in end else end for end in given]
    ends = as_float64(given, f"The range of {name!r}", infinite=True)
    if ends.shape not in ((), (2,)):
        raise ValueError(
            f"The range of {name!r} must be (low, high) or one number, but has shape "
            f"{list(ends.shape)}."
        )
    return ends.expand(2)


def _are_chunks(source: Any) -> bool:
    """Frames with the same columns, as opposed to a frame and its labels."""
    if not isinstance(source, list) or not source or not all(map(is_frame, source)):
        return False
    return all(set(frame.columns) == set(source[0].columns) for frame in source)
