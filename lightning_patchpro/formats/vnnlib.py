"""Reads a VNN-LIB file as properties."""

import math
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import torch
from torch import Tensor

from ..properties.arguments import as_float64
from ..properties.definitions import BoxProperty, Property
from .files import PathLike, read_text, suffix_of
from .network import SUFFIXES
from .s_expressions import parse
from .vnnlib_formula import Formula, Inequality

MAX_BYTES = 2**27
MAX_COEFFICIENTS = 2**26

Box = tuple[tuple[float, ...], tuple[float, ...]]


def read_vnnlib(path: PathLike, *, input_shape: Sequence[int] | None = None) -> list[Property]:
    """Read VNN-LIB 1.0, gzipped or not: one property for each distinct input box.

    The file states what is unsafe. The properties are its negation, and are strict.

    Args:
        input_shape: The shape of one input, for a PyTorch model that does not take flat rows.
    """
    if suffix_of(path) in SUFFIXES:
        raise ValueError(f"{path} is a network, not a property: are the arguments swapped?")
    text = read_text(path, MAX_BYTES)
    try:
        formula = Formula(parse(text))
        inputs = formula.count("X")
        shape = tuple(input_shape or [inputs])
        if math.prod(shape) != inputs:
            raise ValueError(f"it has {inputs} inputs, but input_shape is {list(shape)}")
        boxes = _clauses_by_box(formula, inputs, formula.count("Y"))
        return [
            BoxProperty(
                as_float64(lower, "lower").view(shape),
                as_float64(upper, "upper").view(shape),
                clauses,
                name=Path(path).name + (f"[{number}]" if len(boxes) > 1 else ""),
            )
            for number, ((lower, upper), clauses) in enumerate(boxes.items())
        ]
    except ValueError as error:
        raise ValueError(
            f"Cannot read {path}: {str(error).rstrip('.')}.".replace("?.", "?")
        ) from error


def _clauses_by_box(
    formula: Formula, inputs: int, outputs: int
) -> dict[Box, list[tuple[Tensor, Tensor]]]:
    boxes: dict[Box, list[tuple[Tensor, Tensor]]] = {}
    known: dict[tuple[int, ...], Box | str] = {}
    emptiness = "its asserts contradict each other"
    atoms = 1
    for disjunct in formula.disjuncts:
        bounds = [one for one in disjunct if next(iter(one.weights))[0] == "X"]
        unsafe = [one for one in disjunct if next(iter(one.weights))[0] == "Y"]
        key = tuple(map(id, bounds))  # most disjuncts share their bounds
        box = known[key] = known.get(key) or _box(bounds, inputs)
        if isinstance(box, str):
            emptiness = box  # nothing is unsafe in an empty box; others may still have content
            continue
        if not unsafe:
            raise ValueError("a box has no condition on the outputs. Is the file truncated?")
        atoms = max(atoms, len(unsafe))
        if atoms * len(formula.disjuncts) * outputs > MAX_COEFFICIENTS:
            raise ValueError(f"its conditions pass the limit of {MAX_COEFFICIENTS:,} coefficients")
        boxes.setdefault(box, []).append(_negate(unsafe, outputs))
    if not boxes:
        raise ValueError(f"the box is empty: {emptiness}")
    return boxes


def _box(bounds: list[Inequality], inputs: int) -> Box | str:
    """The box, rounded outward, or why it is empty."""
    lower: dict[int, Fraction] = {}
    upper: dict[int, Fraction] = {}
    for bound in bounds:
        (((_, axis), weight),) = bound.weights.items()
        ends, tighter = (upper, min) if weight > 0 else (lower, max)
        ends[axis] = tighter(bound.limit / weight, ends.get(axis, bound.limit / weight))
    for axis in range(inputs):
        for side, ends in (("lower", lower), ("upper", upper)):
            if axis not in ends:
                raise ValueError(f"X_{axis} has no {side} bound; every input needs both")
    for axis in range(inputs):
        if lower[axis] > upper[axis]:
            return f"X_{axis} is at least {float(lower[axis]):g} and at most {float(upper[axis]):g}"
    # Rounding to the nearest float64 cannot cross a float32, so no float32 input is lost.
    return tuple(float(lower[k]) for k in range(inputs)), tuple(
        float(upper[k]) for k in range(inputs)
    )


def _negate(unsafe: list[Inequality], outputs: int) -> tuple[Tensor, Tensor]:
    """Not all of `a @ y <= b` is one of `-a @ y < -b`."""
    rows = torch.zeros(len(unsafe), outputs + 1, dtype=torch.float64, device="cpu")
    for row, inequality in zip(rows, unsafe):
        row[-1] = -float(inequality.limit)
        for (_, output), weight in inequality.weights.items():
            row[output] = -float(weight)
    return rows[:, :-1], rows[:, -1]
