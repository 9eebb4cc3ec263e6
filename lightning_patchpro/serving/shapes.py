"""Turns what a `Guard` is given into flat rows."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..data.frames import is_frame, is_row
from ..properties.arguments import as_float64
from ..terminal import printable

Shape = tuple[int, ...]

ROUNDED = (
    "x holds numbers that a float32 y cannot, so the rules are kept for x rounded to "
    "float32. Pass a float32 tensor, or y in float64."
)


def as_given(value: Any) -> Tensor:
    """A tensor with the very numbers of a tensor, an array or lists. Python's floats come as
    float32 only if that holds them all."""
    if hasattr(value, "to_numpy"):  # a frame's type is an accident of how it was read
        return narrowed(as_float64(value, "a frame", infinite=True, missing=True))
    if isinstance(value, Tensor) or hasattr(value, "dtype"):
        return value if isinstance(value, Tensor) else torch.tensor(value)
    if not (plain := torch.tensor(value)).is_floating_point():
        return plain
    return narrowed(torch.tensor(value, dtype=torch.float64, device="cpu"))


def narrowed(values: Tensor) -> Tensor:
    """In float32, unless that changes a number."""
    narrow = values.float()
    return narrow if ((narrow == values) | values.isnan()).all() else values


@dataclass(frozen=True)
class Shapes:
    """Of one y, and of one x or each of its named parts. `inputs` is None if there is no x. A
    frame or a dict is matched to the `columns` of a `Domain` by name."""

    outputs: Shape
    inputs: Shape | dict[str, Shape] | None
    columns: tuple[str, ...] = ()

    @staticmethod
    def of(outputs: Any, inputs: Any) -> "Shapes":
        if isinstance(inputs, Mapping) and inputs:
            inputs = {
                str(name): _as_shape(one, f"input_shape[{name!r}]") for name, one in inputs.items()
            }
        elif inputs is not None:
            inputs = _as_shape(inputs, "input_shape")
        return Shapes(_as_shape(outputs, "output_shape"), inputs)

    @property
    def parts(self) -> dict[str, Shape]:
        return (
            self.inputs
            if isinstance(self.inputs, dict)
            else {}
            if self.inputs is None
            else {"x": self.inputs}
        )

    @property
    def flat_inputs(self) -> Shape:
        """The shape that the regions have. With no x, it is one input that no rule reads."""
        if isinstance(self.inputs, tuple):
            return self.inputs or (1,)
        return (max(1, sum(map(math.prod, self.parts.values()))),)

    def rows(self, y: Tensor) -> Shape:
        return tuple(y.shape[: y.ndim - len(self.outputs)])

    def split(self, points: Tensor) -> dict[str, Tensor]:
        """Flat inputs as their parts."""
        columns = points.split([math.prod(shape) for shape in self.parts.values()] or [1], 1)
        return {
            name: part.reshape(-1, *shape)
            for (name, shape), part in zip(self.parts.items(), columns)
        }

    def flat_y(self, y: Any) -> Tensor:
        if not isinstance(y, Tensor) or not y.is_floating_point():
            kind = y.dtype if isinstance(y, Tensor) else f"a {type(y).__name__}"
            raise TypeError(f"y must be a tensor of floats, but is {kind}. Try torch.tensor(y).")
        if y.ndim < len(self.outputs) or y.shape[y.ndim - len(self.outputs) :] != self.outputs:
            raise ValueError(
                f"y has shape {list(y.shape)}, which must end in the output_shape, "
                f"{list(self.outputs)}."
            )
        y = y if y.dtype in (torch.float32, torch.float64) else y.float()
        return y.reshape(-1, math.prod(self.outputs))

    def flat_x(self, x: Any, y: Tensor, outputs: Tensor, *, is_read: bool) -> Tensor:
        """With a row for each row of `outputs`, and in their type."""
        if not is_read:
            return outputs.new_zeros(outputs.shape[0], 1)
        if (self.columns or isinstance(self.inputs, dict)) and is_frame(x):
            x = {str(name): x[name] for name in x.columns}
        elif is_row(x, self.columns or (self.parts if isinstance(self.inputs, dict) else ())):
            x = x.to_dict()
        if self.columns and isinstance(x, Mapping) and "x" not in x.keys() - set(self.columns):
            return Shapes(self.outputs, dict.fromkeys(self.columns, ())).flat_x(
                x, y, outputs, is_read=True
            )
        if isinstance(x, Mapping) and not isinstance(self.inputs, dict):
            x = x.get("x")
        if x is None or isinstance(x, Mapping) != isinstance(self.inputs, dict):
            wanted = (
                f"a dict of {printable(', '.join(self.parts))}"
                if isinstance(self.inputs, dict)
                else "a tensor"
            )
            raise ValueError(
                f"The rules read x. Pass it by keyword, as {wanted}: guard(y, x=x). In "
                "attach, x= is a function that returns that."
            )
        given = x if isinstance(x, Mapping) else {"x": x}
        if missing := [name for name in self.parts if name not in given]:
            raise ValueError(
                f"x lacks {missing[0]!r}. It has {list(given)}, and needs {list(self.parts)}."
            )
        columns = [self._flat_part(name, given[name], y, outputs) for name in self.parts]
        return columns[0] if len(columns) == 1 else torch.cat(columns, 1)

    def _flat_part(self, name: str, part: Any, y: Tensor, outputs: Tensor) -> Tensor:
        shape, rows = self.parts[name], self.rows(y)
        if not isinstance(part, Tensor):
            is_list, part = hasattr(part, "to_numpy") or not hasattr(part, "dtype"), as_given(part)
            if is_list and part.dtype == torch.float64 != outputs.dtype:
                warnings.warn(ROUNDED, stacklevel=6)
                part = part.to(outputs.dtype)
        own = part.ndim - len(shape)
        if not 0 <= own <= len(rows) or part.shape != (*rows[:own], *shape):
            label = f"x[{name!r}]" if isinstance(self.inputs, dict) else "x"
            raise ValueError(
                f"{label} has shape {list(part.shape)}, and y has {list(y.shape)}. It must be "
                f"{[*rows, *shape]}, or have only the first of those {len(rows)} axes of rows."
            )
        if part.dtype != outputs.dtype and _would_round(part, outputs.dtype):
            raise TypeError(
                f"x is {part.dtype} and y is {outputs.dtype}, which cannot hold x, so the proof "
                "would be of other numbers. Convert x to float32 yourself, or y to float64."
            )
        part = part.to(outputs).reshape(*rows[:own], *[1] * (len(rows) - own), math.prod(shape))
        return part.expand(*rows, -1).reshape(-1, math.prod(shape))


def _would_round(part: Tensor, dtype: torch.dtype) -> bool:
    """Values are only looked at where that makes no GPU wait, and breaks no compiled graph."""
    if part.is_floating_point():
        return part.dtype == torch.float64
    can_look = part.is_cpu and part.element_size() > 2 and not torch.compiler.is_compiling()
    return can_look and not part.to(dtype).to(part.dtype).equal(part)


def _as_shape(value: Any, name: str) -> Shape:
    shape = (value,) if isinstance(value, Integral) else value
    if not isinstance(shape, tuple | list) or not all(
        isinstance(n, Integral) and int(n) > 0 for n in shape
    ):
        raise ValueError(
            f"{name} must be a shape such as (7,), with no batch axis, but got {value!r}."
        )
    return tuple(map(int, shape))
