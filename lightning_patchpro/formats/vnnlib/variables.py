"""The declarations of VNN-LIB 1.0 and 2.0, which give each variable its flat position."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .limits import KEEP, MAX_VALUES, Budget
from .s_expressions import Form, describe

Variable = int
"""Input k is `k`, and output k is `~k`, which is negative."""

Shape = tuple[int, ...]

_MAX_AXES = 16
_NATURAL = r"(?:0|[1-9][0-9]{0,11})"
_LIST = rf"\s*+\[\s*+((?:{_NATURAL}(?:\s*+,\s*+{_NATURAL}){{0,{_MAX_AXES - 1}}})?)\s*+\]"
_NAME = r"[A-Za-z][\w./:-]{0,99}"
_SCALAR = re.compile(rf"({_NAME})_({_NATURAL}(?:-{_NATURAL}){{0,{_MAX_AXES - 1}}})", re.ASCII)
_ELEMENT = re.compile(rf"({_NAME})(?:{_LIST})?", re.ASCII)
_TENSOR = re.compile(rf"({_NAME}) ([Rr]eal|b?float\d+|u?int\d+){_LIST}( \".*\")?", re.ASCII)
_INPUT = re.compile(r"x|in|input.*", re.IGNORECASE)
_OUTPUT = re.compile(r"y|out|output.*", re.IGNORECASE)
_ROLES = ("input", "output")


@dataclass
class _Tensor:
    name: str
    is_output: bool
    shape: Shape = ()
    start: int = 0
    """The flat position of its first element, among the inputs or among the outputs."""
    kind: str = "Real"
    declared: dict[Shape, str] = field(default_factory=dict)
    """In 1.0, the name of each element by its index."""

    def variable(self, offset: int) -> Variable:
        return ~(self.start + offset) if self.is_output else self.start + offset


class Variables:
    """What a file declares. Shapes and counts are known once `finish` has run."""

    def __init__(self, budget: Budget) -> None:
        self.known: dict[str, Variable] = {}
        self._budget = budget
        self._tensors: dict[str, _Tensor] = {}
        self._has_network = False

    def find(self, word: str) -> Variable:
        if word not in self.known:
            self._budget.spend(KEEP)
            self.known[word] = self._element(word)
        return self.known[word]

    def declare_scalar(self, name: str) -> None:
        """1.0 declares a tensor element by element. They are numbered as they come."""
        if self._has_network:
            raise ValueError("declare-const (VNN-LIB 1.0) cannot be mixed with declare-network")
        if not (match := _SCALAR.fullmatch(name)):
            raise ValueError(f"expected a name such as X_0, Y_0 or X_0-1, but got {describe(name)}")
        if name not in self.known:
            tensor = self._tensors.get(match[1]) or self._new_tensor(match[1])
            index = tuple(map(int, match[2].split("-")))
            self._budget.spend(KEEP + len(index) // 2)
            self.known[name] = tensor.variable(len(tensor.declared))
            tensor.declared[index] = name

    def declare_network(self, items: Iterator[Form | str]) -> None:
        """2.0 declares whole tensors. They are numbered flat, one after another."""
        if self._tensors:
            raise ValueError(
                "it declares several networks, but a repair is of one"
                if self._has_network
                else "declare-const (VNN-LIB 1.0) cannot be mixed with declare-network"
            )
        self._has_network = True
        if not isinstance(next(items, []), str):
            raise ValueError("expected the network's name after declare-network")
        sizes, named = [0, 0], [False, False]
        for item in items:
            is_output, match = _tensor_declaration(item)
            self._budget.spend(4 * KEEP)
            tensor = _Tensor(match[1], is_output, _integers(match[3]), sizes[is_output], match[2])
            if self._tensors.setdefault(tensor.name, tensor) is not tensor:
                raise ValueError(f"{tensor.name} is declared twice")
            if 0 in tensor.shape:
                raise ValueError(f"{tensor.name} has an axis of size 0")
            sizes[is_output] += math.prod(tensor.shape)
            if sizes[is_output] > MAX_VALUES:
                raise ValueError(f"it passes the limit of {MAX_VALUES:,} {_ROLES[is_output]}s")
            named[is_output] |= bool(match[4])
            if named[is_output] and tensor.start:
                raise ValueError(
                    f"several {_ROLES[is_output]}s are matched by order, not by ONNX name. "
                    "Declare them in the network's order, without the quoted names"
                )

    def finish(self) -> bool:
        """Check the declarations. True if that renumbered any, so that asserts must be reread."""
        for is_output, role in enumerate(_ROLES):
            if not self._of(bool(is_output)):
                raise ValueError(f"it declares no {role}. Is the file truncated?")
        if self._has_network:
            return False
        if not any(_INPUT.fullmatch(name) or _OUTPUT.fullmatch(name) for name in self._tensors):
            raise self._unclear_roles()
        renumbered = False
        for tensor in self._tensors.values():
            tensor.shape = _shape_of(tensor)
            if (order := sorted(tensor.declared)) != list(tensor.declared):
                renumbered = True
                for offset, index in enumerate(order):
                    self.known[tensor.declared[index]] = tensor.variable(offset)
        return renumbered

    @property
    def outputs(self) -> int:
        return sum(math.prod(tensor.shape) for tensor in self._of(True))

    @property
    def input_shape(self) -> Shape:
        """A lone input's shape less a leading 1, if that has several axes. Otherwise flat."""
        shapes = [tensor.shape for tensor in self._of(False)]
        shape = shapes[0][1:] if shapes[0][:1] == (1,) else shapes[0]
        return shape if len(shapes) == 1 and len(shape) > 1 else (sum(map(math.prod, shapes)),)

    def assignment(self, inputs: list[float], outputs: list[float]) -> str:
        """Flat values as a solver reports them: in 2.0 tensor by tensor, and else as pairs."""
        if not self._has_network:
            return flat_assignment(inputs, outputs)
        lines = []
        for tensor in self._tensors.values():
            values = (outputs if tensor.is_output else inputs)[tensor.start :]
            lines.append(f"{tensor.name} {tensor.kind} [{','.join(map(str, tensor.shape))}]")
            lines += [
                str(round(v)) if "int" in tensor.kind and math.isfinite(v) else repr(v)
                for v in values[: math.prod(tensor.shape)]
            ]
        return "\n".join(lines)

    def input_name(self, position: int) -> str:
        tensor = [tensor for tensor in self._of(False) if tensor.start <= position][-1]
        index = tuple(map(int, np.unravel_index(position - tensor.start, tensor.shape)))
        return tensor.declared.get(index) or tensor.name + (str(list(index)) if index else "")

    def _of(self, is_output: bool) -> list[_Tensor]:
        return [tensor for tensor in self._tensors.values() if tensor.is_output == is_output]

    def _new_tensor(self, name: str) -> _Tensor:
        """1.0 does not say which tensor is the input. One telling name settles both."""
        is_output = not _INPUT.fullmatch(name) and bool(_OUTPUT.fullmatch(name) or self._of(False))
        taken = self._of(is_output)
        self._tensors[name] = _Tensor(name, is_output)
        if taken:
            raise self._unclear_roles()
        return self._tensors[name]

    def _unclear_roles(self) -> ValueError:
        return ValueError(
            f"cannot tell the input and the output among {', '.join(self._tensors)}. "
            "Name all inputs X_k and all outputs Y_k"
        )

    def _element(self, word: str) -> Variable:
        match = _ELEMENT.fullmatch(word) if self._has_network else None
        if not match or match[1] not in self._tensors:
            raise ValueError(f"{describe(word)} is neither a number nor a declared variable")
        tensor, index = self._tensors[match[1]], _integers(match[2])
        offset, inside = 0, len(index) == len(tensor.shape)
        for at, size in zip(index, tensor.shape):
            offset, inside = offset * size + at, inside and at < size
        if not inside:
            raise ValueError(
                f"{describe(word)} is not an element of {tensor.name}, of shape "
                f"{list(tensor.shape)}. Give one index per axis, counting from 0"
            )
        return tensor.variable(offset)


def flat_assignment(inputs: list[float], outputs: list[float]) -> str:
    """VNN-COMP's form for VNN-LIB 1.0."""
    rows = {"X": inputs, "Y": outputs}
    pairs = (f"({name}_{k} {v!r})" for name, row in rows.items() for k, v in enumerate(row))
    return "(" + "\n ".join(pairs) + ")"


def _integers(text: str | None) -> Shape:
    return tuple(map(int, text.split(","))) if text else ()


def _tensor_declaration(item: Form | str) -> tuple[bool, re.Match[str]]:
    """Whether it declares an output, and its name, type, shape and ONNX name."""
    head, *rest = [item] if isinstance(item, str) else list(itertools.islice(item, 6)) or [""]
    if head == "declare-hidden":
        raise ValueError("hidden nodes (declare-hidden) are not supported, only inputs and outputs")
    if head in ("equal-to", "isomorphic-to"):
        raise ValueError(f"{head} relates several networks, but a repair is of one")
    if head not in ("declare-input", "declare-output"):
        raise ValueError(f"expected declare-input or declare-output, but got {describe(head)}")
    if "initialized" in rest[1:]:
        raise ValueError("initialized inputs are not supported. State their values with asserts")
    words = (word if isinstance(word, str) else "()" for word in rest)
    if not (match := _TENSOR.fullmatch(" ".join(words))):
        raise ValueError(f"expected ({head} NAME TYPE [SHAPE]), with a type such as float32")
    return head == "declare-output", match


def _shape_of(tensor: _Tensor) -> Shape:
    """The shape that the declared elements fill."""
    if len(set(map(len, tensor.declared))) > 1:
        raise ValueError(f"the elements of {tensor.name} differ in their number of indices")
    shape = tuple(max(axis) + 1 for axis in zip(*tensor.declared))
    if math.prod(shape) > len(tensor.declared):
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        indices = (tuple(k // s % n for s, n in zip(strides, shape)) for k in itertools.count())
        missing = next(index for index in indices if index not in tensor.declared)
        raise ValueError(f"{tensor.name}_{'-'.join(map(str, missing))} is not declared")
    return shape
