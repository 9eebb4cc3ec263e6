"""Stand-ins for tensors that write ONNX nodes, so that PyTorch code can export itself.

A `OnnxTensor` has just the methods that the guard calls, with PyTorch's meaning. PyTorch's own
exporter cannot stand in for it: it has no loops that stop early or branches on a number of rows,
takes seconds for each file, and cannot write into a graph that was read from a file.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .writer import Writer

ELEMENT = {torch.float32: 1, torch.int32: 6, torch.int64: 7, torch.bool: 9, torch.float64: 11}
REDUCTIONS = {"amin": "min", "amax": "max"}


def _unary(op_type: str) -> Any:
    return lambda self: self.node(op_type, self)


def _binary(op_type: str, *, swapped: bool = False, compares: bool = False) -> Any:
    def method(self: "OnnxTensor", other: Any) -> "OnnxTensor":
        operands = [self.like(one) for one in ((other, self) if swapped else (self, other))]
        has_constant = any(self.write.is_constant(one.name) for one in operands)
        if has_constant and op_type in ("Mul", "Div"):
            # OpenVINO turns (x - a) * b into x * b - a * b, which cancels if x is far from zero.
            # No bound on rounding allows for that, so a node that does nothing goes in between.
            operands = [one.maximum(one) if one.is_shifted else one for one in operands]
        result = self.node(op_type, *operands, dtype=torch.bool if compares else None)
        result.is_shifted = (
            has_constant and op_type in ("Add", "Sub") and self.dtype.is_floating_point
        )
        return result

    return method


def _reduction(op_type: str) -> Any:
    def method(self: "OnnxTensor", dim: int, keepdim: bool = False) -> "OnnxTensor":
        if dim > 1 and not keepdim:
            # OpenVINO fuses a later product with a vector into such a node, and loses rows by it.
            return self.node(op_type, self, [dim], keepdims=1).squeeze(dim)
        return self.node(op_type, self, [dim], keepdims=int(keepdim))

    return method


def _search(op_type: str) -> Any:
    def method(self: "OnnxTensor", dim: int, keepdim: bool = False) -> "OnnxTensor":
        return self.node(op_type, self, axis=dim, keepdims=int(keepdim), dtype=torch.int64)

    return method


class OnnxTensor:
    """A value in the graph that `write` is building."""

    def __init__(self, write: Writer, name: str, dtype: torch.dtype = torch.float32) -> None:
        self.write, self.name, self.dtype = write, name, dtype
        self.is_shifted = False  # whether it is a sum with a constant

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Calls in which a tensor comes first, and `torch.cat`."""
        if func is torch.cat:
            one = next(part for part in args[0] if isinstance(part, OnnxTensor))
            return one.node("Concat", *args[0], axis=args[1] if args[1:] else 0)
        write = next(a for a in args if isinstance(a, OnnxTensor)).write
        name, value = func.__name__.strip("_"), args[0]
        # A quantiser rounds the tables that a Gather or a MatMul reads, unless a node is between.
        is_table = name in ("index_select", "matmul") and value.is_floating_point()
        first = cls(
            write, write.shielded(value) if is_table else write.constant(value), value.dtype
        )
        method = getattr(first, name, None) or getattr(first, f"__{name}__")
        return method(*args[1:], **(kwargs or {}))

    def node(
        self, op_type: str, *inputs: Any, dtype: Any = None, **attributes: Any
    ) -> "OnnxTensor":
        names = [value.name if isinstance(value, OnnxTensor) else value for value in inputs]
        return OnnxTensor(
            self.write, self.write(op_type, *names, **attributes), dtype or self.dtype
        )

    def like(self, value: Any, dtype: Any = None) -> "OnnxTensor":
        """A symbol for a tensor, or for a number in this symbol's type."""
        if isinstance(value, OnnxTensor):
            return value
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=dtype or self.dtype, device="cpu")
        return OnnxTensor(self.write, self.write.constant(value), value.dtype)

    __add__ = __radd__ = _binary("Add")
    _times = _binary("Mul")
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", swapped=True)
    __truediv__ = div = _binary("Div")
    __rtruediv__ = _binary("Div", swapped=True)
    __lt__, __le__ = _binary("Less", compares=True), _binary("LessOrEqual", compares=True)
    __gt__, __ge__ = _binary("Greater", compares=True), _binary("GreaterOrEqual", compares=True)
    __eq__, __or__ = _binary("Equal", compares=True), _binary("Or")
    maximum, minimum = _binary("Max"), _binary("Min")
    sum, amax, amin = map(_reduction, ("ReduceSum", "ReduceMax", "ReduceMin"))
    argmax, argmin = _search("ArgMax"), _search("ArgMin")
    abs, sign, sqrt, relu = map(_unary, ("Abs", "Sign", "Sqrt", "Relu"))
    __neg__, __invert__, t = map(_unary, ("Neg", "Not", "Transpose"))

    def __mul__(self, other: Any) -> "OnnxTensor":
        if isinstance(other, float) and other == 0.0:
            # tract folds a product with 0 into a constant, and then cannot load a MatMul of that.
            return self - self
        return self._times(other)

    __rmul__ = __mul__

    def __ne__(self, other: Any) -> "OnnxTensor":  # type: ignore[override]
        return ~(self == other)

    def __and__(self, other: Any) -> "OnnxTensor":
        return self.node("And" if self.dtype == torch.bool else "BitwiseAnd", self, other)

    def __matmul__(self, other: Any) -> "OnnxTensor":
        return self.node(
            "MatMul", self, self.write.shielded(other) if isinstance(other, Tensor) else other
        )

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no truth value. Branch through `portable.if_any`.")

    @property
    def mT(self) -> "OnnxTensor":
        """Of three axes."""
        return self.node("Transpose", self, perm=[0, 2, 1])

    def detach(self) -> "OnnxTensor":
        return self

    def to(self, dtype: torch.dtype) -> "OnnxTensor":
        return (
            self if dtype == self.dtype else self.node("Cast", self, to=ELEMENT[dtype], dtype=dtype)
        )

    def long(self) -> "OnnxTensor":
        return self.to(torch.int64)

    def float(self) -> "OnnxTensor":
        return self.to(torch.float32)

    def any(self, dim: int) -> "OnnxTensor":
        return self.float().amax(dim) > 0.0

    def all(self, dim: int) -> "OnnxTensor":
        return self.float().amin(dim) > 0.0

    def cumsum(self, dim: int) -> "OnnxTensor":
        return self.node("CumSum", self, dim)

    def topk(self, count: int, dim: int) -> tuple["OnnxTensor", "OnnxTensor"]:
        """Up to 1.30, onnxruntime kills its process on a TopK of no rows. So it gets one more."""
        padded = self.node("Pad", self, [0, 1], "", [0]) if self.write.may_be_empty else self
        names = self.write.node("TopK", [padded.name, [count]], 2, axis=dim)
        found = (
            OnnxTensor(self.write, names[0], self.dtype),
            OnnxTensor(self.write, names[1], torch.int64),
        )
        if padded is self:
            return found
        return found[0].node("Slice", found[0], [0], [-1], [0]), found[1].node(
            "Slice", found[1], [0], [-1], [0]
        )

    def clamp(self, low: Any, high: Any) -> "OnnxTensor":
        ends = [_one_number(end) for end in (low, high)]
        if None in ends or not self.dtype.is_floating_point:
            return self.maximum(low).minimum(high)
        return self.node("Clip", self, *map(self.like, ends))

    def where(self, condition: Any, other: Any) -> "OnnxTensor":
        if self.dtype == torch.bool:
            return (self & condition) | (self.like(other) & ~condition)
        return self.node("Where", condition, self, self.like(other))

    def nan_to_num(self, nan: Any, highest: Any = None, lowest: Any = None) -> "OnnxTensor":
        numbers, largest = self.where(self == self, nan), torch.finfo(self.dtype).max
        if highest is None:
            return numbers.clamp(-largest, largest)
        return numbers.where(numbers.abs() <= largest, numbers.clamp(lowest, highest))

    def reshape(self, *shape: int) -> "OnnxTensor":
        return self.node("Reshape", self, list(shape))

    def flatten(self, start: int = 0) -> "OnnxTensor":
        return self.node("Flatten", self, axis=1) if start else self.reshape(-1)

    def squeeze(self, dim: int) -> "OnnxTensor":
        return self.node("Squeeze", self, [dim])

    def unsqueeze(self, dim: int) -> "OnnxTensor":
        return self.node("Unsqueeze", self, [dim])

    def narrow(self, dim: int, start: int, length: int) -> "OnnxTensor":
        return self.node("Slice", self, [start], [start + length], [dim])

    def nonzero(self, as_tuple: bool = False) -> Any:
        """Of a matrix with `as_tuple`, and else of a vector."""
        found = self.node("NonZero", self, dtype=torch.int64)
        return tuple(found.index_select(0, axis) for axis in (0, 1)) if as_tuple else found

    def index_select(self, dim: int, index: Any) -> "OnnxTensor":
        return self.node("Gather", self, index, axis=dim)

    def gather(self, dim: int, index: Any) -> "OnnxTensor":
        return self.node("GatherElements", self, index, axis=dim)

    def scatter_reduce(self, dim: int, index: Any, values: Any, reduce: str) -> "OnnxTensor":
        return self.node(
            "ScatterElements", self, index, values, axis=dim, reduction=REDUCTIONS[reduce]
        )

    def scatter_add(self, dim: int, index: Any, values: Any) -> "OnnxTensor":
        return self.node("ScatterElements", self, index, values, axis=dim, reduction="add")

    def index_copy(self, dim: int, index: "OnnxTensor", rows: Any) -> "OnnxTensor":
        """Along the first axis."""
        return self.node("ScatterND", self, index.unsqueeze(1), rows)

    def filled(self, value: Any, sizes: Sequence[int], dtype: torch.dtype) -> "OnnxTensor":
        shape = self.node("Shape", self).narrow(0, 0, 1)
        shape = shape.node("Concat", shape, list(sizes), axis=0) if sizes else shape
        return self.node("Expand", self.like([value], dtype), shape, dtype=dtype)

    def if_any(self, compute: Callable[[], Any], otherwise: Sequence["OnnxTensor"]) -> Any:
        branches = {
            "then_branch": self.write.subgraph([], lambda: _typed(compute())),
            "else_branch": self.write.subgraph([], lambda: _typed(otherwise)),
        }
        names = self.write.node("If", [self._anywhere().name], len(otherwise), **branches)
        return tuple(result.copied() for result in self._named(names, otherwise))

    def repeat_while(self, rounds: int, advance: Callable[..., Any], state: Any) -> Any:
        """It always makes its first trip, as OpenVINO answers a loop of none with stale values."""
        rebuilt = getattr(state, "_make", tuple)

        def body(_: str, __: str, *names: str) -> Any:
            after = advance(rebuilt(self._named(names, state)))
            return _typed([after[0]._anywhere(), *after])

        kinds = [ELEMENT[torch.int64], ELEMENT[torch.bool], *(kind for _, kind in _typed(state))]
        inputs = [rounds, True, *(symbol.name for symbol in state)]
        names = self.write.node("Loop", inputs, len(state), body=self.write.subgraph(kinds, body))
        return rebuilt(result.copied() for result in self._named(names, state))

    def copied(self) -> "OnnxTensor":
        """A copy that no runtime optimises away, as its shape comes from a tensor.

        Without it, OpenVINO 2026.5 may read garbage for the result of an If or a Loop, in a call
        with more rows than any before. An Identity or a Reshape does not prevent that.
        """
        return self.node("Expand", self, self.node("Shape", self))

    def _anywhere(self) -> "OnnxTensor":
        sizes = self.float() if self.dtype == torch.bool else self.float().abs()
        return sizes.node("ReduceSum", sizes, keepdims=0) > 0.0

    def _named(
        self, names: Sequence[str], like: Sequence["OnnxTensor"]
    ) -> tuple["OnnxTensor", ...]:
        return tuple(OnnxTensor(self.write, name, one.dtype) for name, one in zip(names, like))


def _one_number(end: Any) -> Any:
    """A limit that is the same for all elements, and no more axes than they have."""
    if isinstance(end, Tensor):
        return end.flatten()[0].item() if (end == end.flatten()[0]).all() else None
    return None if isinstance(end, OnnxTensor) else end


def _typed(symbols: Sequence[OnnxTensor]) -> list[tuple[str, int]]:
    return [(symbol.name, ELEMENT[symbol.dtype]) for symbol in symbols]
