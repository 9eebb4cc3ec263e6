"""Stand-ins for tensors that write ONNX nodes, so that PyTorch code can export itself.

A `Symbol` has just the methods that the indicator and the dose call, with PyTorch's meaning.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .writer import Writer

ELEMENT = {torch.float32: 1, torch.int64: 7, torch.bool: 9}
REDUCTIONS = {"amin": "min", "amax": "max"}


def _binary(op_type: str, *, swapped: bool = False, compares: bool = False) -> Any:
    def method(self: "Symbol", other: Any) -> "Symbol":
        operands = (other, self) if swapped else (self, other)
        return self.node(op_type, *map(self.like, operands), dtype=torch.bool if compares else None)

    return method


def _reduction(op_type: str) -> Any:
    def method(self: "Symbol", dim: int, keepdim: bool = False) -> "Symbol":
        return self.node(op_type, self, [dim], keepdims=int(keepdim))

    return method


class Symbol:
    """A value in the graph that `write` is building."""

    def __init__(self, write: Writer, name: str, dtype: torch.dtype = torch.float32) -> None:
        self.write, self.name, self.dtype = write, name, dtype

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Calls in which a tensor comes first, and `torch.cat` and `torch.where`."""
        if func is torch.cat:
            return args[0][0].node("Concat", *args[0], axis=args[1] if args[1:] else 0)
        if func is torch.where:
            return args[0].like(args[1], torch.float32).where(args[0], args[2])
        first = next(a for a in args if isinstance(a, Symbol)).like(args[0])
        name = func.__name__.strip("_")
        method = getattr(first, name, None) or getattr(first, f"__{name}__")
        return method(*args[1:], **(kwargs or {}))

    def node(self, op_type: str, *inputs: Any, dtype: Any = None, **attributes: Any) -> "Symbol":
        names = [value.name if isinstance(value, Symbol) else value for value in inputs]
        return Symbol(self.write, self.write(op_type, *names, **attributes), dtype or self.dtype)

    def like(self, value: Any, dtype: Any = None) -> "Symbol":
        """A symbol for a tensor, or for a number in this symbol's type."""
        if isinstance(value, Symbol):
            return value
        if not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=dtype or self.dtype, device="cpu")
        return Symbol(self.write, self.write.constant(value), value.dtype)

    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", swapped=True)
    __truediv__ = __floordiv__ = div = _binary("Div")
    __mod__, __matmul__ = _binary("Mod"), _binary("MatMul")
    __lt__, __le__ = _binary("Less", compares=True), _binary("LessOrEqual", compares=True)
    __gt__, __ge__ = _binary("Greater", compares=True), _binary("GreaterOrEqual", compares=True)
    __eq__, __or__ = _binary("Equal", compares=True), _binary("Or")
    sum, amax, amin = map(_reduction, ("ReduceSum", "ReduceMax", "ReduceMin"))

    def __ne__(self, other: Any) -> "Symbol":  # type: ignore[override]
        return ~(self == other)

    def __and__(self, other: Any) -> "Symbol":
        return self.node("And" if self.dtype == torch.bool else "BitwiseAnd", self, other)

    def __invert__(self) -> "Symbol":
        return self.node("Not", self)

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no truth value. Branch through `portable.if_any`.")

    def abs(self) -> "Symbol":
        return self.node("Abs", self)

    def relu(self) -> "Symbol":
        return self.node("Relu", self)

    def detach(self) -> "Symbol":
        return self

    def to(self, dtype: torch.dtype) -> "Symbol":
        return self.node("Cast", self, to=ELEMENT[dtype], dtype=dtype)

    def long(self) -> "Symbol":
        return self.to(torch.int64)

    def float(self) -> "Symbol":
        return self.to(torch.float32)

    def any(self, dim: int) -> "Symbol":
        return self.float().sum(dim) > 0.0

    def all(self, dim: int) -> "Symbol":
        return (~self).float().sum(dim) == 0.0

    def argmin(self, dim: int, keepdim: bool) -> "Symbol":
        return self.node("ArgMin", self, axis=dim, keepdims=int(keepdim), dtype=torch.int64)

    def cumsum(self, dim: int) -> "Symbol":
        return self.node("CumSum", self, dim)

    def topk(self, count: int, dim: int) -> tuple["Symbol"]:
        """Of a whole axis. Up to 1.30, onnxruntime kills its process on a TopK of no rows."""

        def ranked() -> tuple[Symbol]:
            values, _ = self.write.node("TopK", [self.name, [count]], 2, axis=dim)
            return (Symbol(self.write, values),)

        return self.if_any(ranked, (self,))

    def unique(self) -> "Symbol":
        return self.node("Unique", self)

    def clamp(self, low: Any, high: Any) -> "Symbol":
        if isinstance(low, Symbol):
            return self.node("Min", self.node("Max", self, low), high)
        return self.node("Clip", self, self.like(low), self.like(high))

    def where(self, condition: Any, other: Any) -> "Symbol":
        return self.node("Where", condition, self, self.like(other))

    def nan_to_num(self, nan: Any, highest: Any, lowest: Any) -> "Symbol":
        numbers = self.like(nan).where(self.node("IsNaN", self), self)
        return numbers.clamp(lowest, highest).where(self.node("IsInf", self), numbers)

    def reshape(self, *shape: int) -> "Symbol":
        return self.node("Reshape", self, list(shape))

    def flatten(self, start: int = 0) -> "Symbol":
        return self.node("Flatten", self, axis=1) if start else self.reshape(-1)

    def squeeze(self, dim: int) -> "Symbol":
        return self.node("Squeeze", self, [dim])

    def unsqueeze(self, dim: int) -> "Symbol":
        return self.node("Unsqueeze", self, [dim])

    def t(self) -> "Symbol":
        return self.node("Transpose", self)

    def narrow(self, dim: int, start: int, length: int) -> "Symbol":
        return self.node("Slice", self, [start], [start + length], [dim])

    def nonzero(self, as_tuple: bool = False) -> Any:
        """Of a matrix with `as_tuple`, and else of a vector."""
        found = self.node("NonZero", self, dtype=torch.int64)
        return tuple(found.index_select(0, axis) for axis in (0, 1)) if as_tuple else found

    def index_select(self, dim: int, index: Any) -> "Symbol":
        return self.node("Gather", self, index, axis=dim)

    def gather(self, dim: int, index: Any) -> "Symbol":
        return self.node("GatherElements", self, index, axis=dim)

    def scatter(self, dim: int, index: Any, values: Any) -> "Symbol":
        return self.node("ScatterElements", self, index, values, axis=dim)

    def scatter_reduce(self, dim: int, index: Any, values: Any, reduce: str) -> "Symbol":
        return self.node(
            "ScatterElements", self, index, values, axis=dim, reduction=REDUCTIONS[reduce]
        )

    def index_add(self, dim: int, index: Any, values: Any) -> "Symbol":
        """Of vectors."""
        return self.node("ScatterElements", self, index, values, axis=dim, reduction="add")

    def index_copy(self, dim: int, index: "Symbol", rows: Any) -> "Symbol":
        """Along the first axis."""
        return self.node("ScatterND", self, index.unsqueeze(1), rows)

    def filled(self, value: Any, sizes: Sequence[int]) -> "Symbol":
        shape = self.node("Shape", self, end=1)
        shape = shape.node("Concat", shape, list(sizes), axis=0) if sizes else shape
        return self.node(
            "Expand", value, shape, dtype=torch.int64 if isinstance(value, int) else torch.float32
        )

    def if_any(self, compute: Callable[[], Any], otherwise: Sequence["Symbol"]) -> Any:
        branches = {
            "then_branch": self.write.subgraph([], lambda: _typed(compute())),
            "else_branch": self.write.subgraph([], lambda: _typed(otherwise)),
        }
        some = self.node("Size", self, dtype=torch.int64).to(torch.bool)
        return self._named(
            self.write.node("If", [some.name], len(otherwise), **branches), otherwise
        )

    def repeat_while(
        self, steps: int, advance: Callable[..., Any], state: Sequence["Symbol"]
    ) -> Any:
        def any_of(going: Symbol) -> Symbol:
            return going.node("ReduceSum", going.float(), keepdims=0, dtype=torch.float32) > 0.0

        def body(step: str, _: str, *names: str) -> Any:
            after = advance(Symbol(self.write, step, torch.int64), self._named(names, state))
            return _typed([any_of(after[0]), *after])

        kinds = [ELEMENT[torch.int64], ELEMENT[torch.bool], *(kind for _, kind in _typed(state))]
        inputs = [steps, any_of(self).name, *(symbol.name for symbol in state)]
        names = self.write.node("Loop", inputs, len(state), body=self.write.subgraph(kinds, body))
        return self._named(names, state)

    def _named(self, names: Sequence[str], like: Sequence["Symbol"]) -> tuple["Symbol", ...]:
        return tuple(Symbol(self.write, name, one.dtype) for name, one in zip(names, like))


def _typed(symbols: Sequence[Symbol]) -> list[tuple[str, int]]:
    return [(symbol.name, ELEMENT[symbol.dtype]) for symbol in symbols]
