"""Reads a VNN-LIB file as properties."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

from ...data.files import PathLike, read_text, suffix_of
from ...properties.definitions import ClauseProperty, Property
from ...properties.reading.reader import without_collection
from ..network import SUFFIXES
from .boxes import boxes_of
from .formula import FormulaReader
from .limits import Budget
from .variables import Variables

MAX_BYTES = 2**27


def read_vnnlib(path: PathLike, *, input_shape: Sequence[int] | None = None) -> list[Property]:
    """Read VNN-LIB 1.0 or 2.0, gzipped or not: one property for each distinct input box.

    The file states what is unsafe. The properties are its negation, and are strict.

    Args:
        input_shape: The shape of one input, if the model takes another than the file declares.

    Returns:
        The properties, which go wherever a rule does.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: For text that it cannot read, with the line.

    >>> import pathlib, tempfile
    >>> text = "(declare-const X_0 Real) (declare-const Y_0 Real)"
    >>> text += "(assert (>= X_0 0)) (assert (<= X_0 1)) (assert (>= Y_0 2))"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "low.vnnlib")).write_text(text)
    ...     len(read_vnnlib(path))
    1
    """
    return read_query(path, input_shape)[0]


def read_query(
    path: PathLike, input_shape: Sequence[int] | None = None
) -> tuple[list[Property], Variables]:
    """The properties, and the declarations in whose terms a counterexample is written."""
    if suffix_of(path) in SUFFIXES:
        raise ValueError(f"{path} is a network, not a property: are the arguments swapped?")
    text = read_text(path, MAX_BYTES)
    try:
        with without_collection():
            return _properties(text, Path(path).name, input_shape)
    except ValueError as error:
        raise ValueError(
            f"Cannot read {path}: {str(error).rstrip('.')}.".replace("?.", "?")
        ) from error


def _properties(
    text: str, name: str, input_shape: Sequence[int] | None
) -> tuple[list[Property], Variables]:
    budget = Budget()
    variables = Variables(budget)
    reader = FormulaReader(text, variables, budget)
    unsafe = reader.read()
    if variables.finish():
        unsafe = FormulaReader(text, variables, budget).read()
    inputs, outputs = math.prod(variables.input_shape), variables.outputs
    shape = tuple(input_shape or variables.input_shape)
    if math.prod(shape) != inputs:
        raise ValueError(f"it has {inputs} inputs, but input_shape is {list(shape)}")
    boxes = boxes_of(unsafe, variables, budget)
    lower, upper, _ = boxes[0]
    if reader.ends_in_bounds and math.isinf(upper[-1] - lower[-1]):
        warnings.warn(
            f"{name} ends among its input bounds, and leaves {variables.input_name(inputs - 1)} "
            "unbounded. Is it truncated? If not, put the condition on the outputs last.",
            stacklevel=4,
        )
    return [
        ClauseProperty(
            lower.reshape(shape),
            upper.reshape(shape),
            condition,
            outputs,
            f"{name}[{number}]" if len(boxes) > 1 else name,
        )
        for number, (lower, upper, condition) in enumerate(boxes)
    ], variables
