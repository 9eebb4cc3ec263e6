"""Records what a forward pass really computes, as calls of PyTorch's kernels.

The record is taken below Python, so subclasses, hooks, functional calls and TorchScript all show
as what they run. Every value that depends on the input gets an id, kept per *storage*. Views
therefore need no rule, in-place writes reach every alias, and an operator that only moves data is
followed by running it on the ids.
"""

import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .recurrent import UNROLLED

CONSTANT = -1

# Operators that only move data, with the arguments that hold it.
_MOVES = {
    **dict.fromkeys(["cat", "stack"], ("tensors",)),
    **dict.fromkeys(["constant_pad_nd", "fill", "masked_fill"], ("self", "value")),
    "copy": ("self", "src"),
    "where": ("self", "other"),
    **dict.fromkeys(["clone", "_to_copy", "flip", "roll", "repeat"], ("self",)),
    **dict.fromkeys(["index", "index_select", "gather"], ("self",)),
    **dict.fromkeys(["pixel_shuffle", "pixel_unshuffle"], ("self",)),
    **{f"{kind}_pad{n}d": ("self",) for kind in ("reflection", "replication") for n in (1, 2)},
}
_SHAPE_ONLY = {"empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"} | {
    f"new_{kind}" for kind in ("empty", "empty_strided", "zeros", "ones", "full")
}
_UNMARKED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
_ESCAPES = {"numpy", "tolist", "__array__", "__dlpack__", "__repr__", "__format__", "__reduce_ex__"}
_BRANCHES = "branches on data, or reads a value of the input into Python"
_READS = {"item", "__float__", "__int__", "__index__", "__complex__"}


@dataclass(frozen=True)
class Traced:
    """A tensor that depends on the input. `values` matter only where `ids` is `CONSTANT`."""

    ids: Tensor
    values: Tensor

    @property
    def shape(self) -> torch.Size:
        return self.ids.shape

    @property
    def ndim(self) -> int:
        return self.ids.ndim

    @property
    def mT(self) -> "Traced":
        return Traced(self.ids.mT, self.values.mT)

    def expand(self, shape: Sequence[int]) -> "Traced":
        return Traced(self.ids.expand(*shape), self.values.expand(*shape))

    def map(self, move: Callable[[Tensor], Tensor]) -> "Traced":
        """After a function that only moves data."""
        return Traced(move(self.ids), move(self.values))


@dataclass(frozen=True)
class Call:
    """One result of one kernel. Its elements have the ids from `first` on."""

    name: str
    arguments: dict[str, Any]
    shape: torch.Size
    dtype: torch.dtype
    first: int
    layer: str
    pointwise: bool
    bypasses: bool  # it reads something that descends from the model's input, and has no id


class Recorder(TorchDispatchMode):
    """Records the kernels that descend from the tensor given to `start`."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.faults: list[str] = []
        self.count = 0
        self._layers = {id(module): (name, module) for name, module in model.named_modules()}
        self._ids: dict[int, tuple[Tensor, Tensor]] = {}  # by storage, which the tensor keeps alive
        self._fixed = {_storage(t) for t in (*model.parameters(), *model.buffers())} - {0}
        self._upstream: WeakSet[Any] = WeakSet()  # storages for which `bypasses` can hold
        self._busy = self._escaped = False
        self._listed: list[Tensor] = []  # what the running function was handed in lists

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else the first call imports the compiler, which takes seconds

    @contextmanager
    def recording(self, inputs: Tensor) -> Iterator[None]:
        """Record while the model runs on `inputs`."""
        if not self.calls:  # else the inputs are where the record starts
            self._mark_upstream(inputs)
        with ExitStack() as hooks, _FunctionWatch(self._on_function), self:
            for _, module in self._layers.values():
                if getattr(module, "opaque", False) is True:
                    hooks.enter_context(self._as_one_call(module))
            yield

    @contextmanager
    def _as_one_call(self, module: nn.Module) -> Iterator[None]:
        """Do not look inside the module: it has no rule, whatever it runs."""
        outside: list[bool] = []

        def enter(*_: Any) -> None:
            outside.append(self._busy)
            self._busy = True

        def leave(_: nn.Module, arguments: Any, options: Any, result: Any) -> None:
            read = _tensors([arguments, options])
            if self.bypasses(read):
                self._mark_upstream(result)
            if any(self._is_traced(tensor) for tensor in read):
                self._fault("has no rule")
                for tensor in _tensors(result):
                    self._record("input", {}, tensor)  # follow on, to list the later layers too
            self._busy = outside.pop()

        with (
            module.register_forward_pre_hook(enter),
            module.register_forward_hook(leave, with_kwargs=True),
        ):
            yield

    def start(self, root: Tensor) -> None:
        with self._unobserved():
            self._record("input", {}, root)
            if (self._ids[_storage(root)][1] != CONSTANT).all():
                self._upstream.discard(root.untyped_storage())

    def read(self, tensor: Tensor) -> Traced | None:
        """The tensor's ids as they are now, or None if it is a constant."""
        if not self._is_traced(tensor):
            return None
        return Traced(self._view(tensor).clone(), tensor.detach().clone())

    def bypasses(self, values: Any) -> bool:
        """Whether any of the values descends from the model's input, but not through `start`."""
        return bool(self._upstream) and any(
            tensor.untyped_storage() in self._upstream
            and (_storage(tensor) not in self._ids or bool((self._view(tensor) == CONSTANT).any()))
            for tensor in _tensors(values)
            if _storage(tensor)
        )

    def _mark_upstream(self, values: Any) -> None:
        self._upstream.update(t.untyped_storage() for t in _tensors(values) if _storage(t))

    def blame(self, error: BaseException) -> str:
        """The fault, for an error that the model raises only while it is recorded."""
        while error.__cause__ is not None:
            error = error.__cause__
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        return f"{self._layer(frames[::-1])} runs code that cannot be traced."

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        is_view = func.is_view or name in _UNMARKED_VIEWS or torch.Tag.inplace_view in func.tags
        if self._busy or name in _SHAPE_ONLY:
            return func(*args, **kwargs)
        with self._unobserved():
            if is_view and name != "lift_fresh":
                result = func(*args, **kwargs)
                if getattr(result, "dtype", args[0].dtype) != args[0].dtype and self.read(args[0]):
                    self._fault("reinterprets the bits of a tensor")
                return result
            bypasses = self.bypasses([args, kwargs])
            if self.calls:
                arguments = _bind(func, args, kwargs)
                result = self._observe(
                    name, func, arguments, bypasses, lambda: func(*args, **kwargs)
                )
            else:
                result = func(*args, **kwargs)
            if bypasses:
                self._mark_upstream(result)
            return result

    def _observe(
        self,
        name: str,
        func: Any,
        arguments: dict[str, Any],
        bypasses: bool,
        run: Callable[[], Any],
    ) -> Any:
        written = [
            tensor
            for argument in func._schema.arguments
            if argument.alias_info and argument.alias_info.is_write
            for tensor in _tensors(arguments[argument.name])
        ]
        if any(_storage(tensor) in self._fixed for tensor in written):
            self._fault("changes a weight, a buffer or a constant while it runs")
        if torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name:
            self._fault(f"draws random numbers ({name}) even in eval mode")
        traced = {key: self._read_all(value) for key, value in arguments.items()}
        result = run()
        if not any(isinstance(leaf, Traced) for leaf in leaves(traced)):
            if name == "lift_fresh" and any(map(self._is_traced, self._listed)):
                self._escaped = True  # PyTorch reads such a list with no kernel that we see
                self._fault("makes a new tensor from a list of values. Use torch.stack")
            if name == "lift_fresh" and self._escaped:
                self._record("input", {}, result)  # follow on, to list the later layers too
            return result
        results = _tensors(result)
        if not results:
            self._fault(_BRANCHES)
        elif any(tensor.layout != torch.strided for tensor in results):
            self._fault(f"has no sound bound: {name.strip('_')} has no rule")
        elif name == "zero":
            self._view(result).fill_(CONSTANT)
        elif self._only_moves(name, traced, result):
            self._move(name, func, traced, result)
        else:
            if torch.Tag.dynamic_output_shape in func.tags:  # Python can read a shape unseen
                self._fault(f"branches on data: the shape that {name} gives depends on the input")
            constants = (leaf for leaf in leaves(traced) if isinstance(leaf, Tensor))
            self._fixed |= {_storage(t) for t in constants} - {0, *map(_storage, written)}
            for position, tensor in enumerate(results):
                label = name if position == 0 else f"{name}[{position}]"
                self._record(label, traced, tensor, torch.Tag.pointwise in func.tags, bypasses)
        return result

    def _read_all(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._read_all(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        # A constant part of a traced storage may be overwritten later.
        return self.read(value) or (value.clone() if _storage(value) in self._ids else value)

    def _only_moves(self, name: str, traced: dict[str, Any], result: Any) -> bool:
        if name not in _MOVES or "out" in traced:
            return False
        moved = (leaf for leaf in leaves(traced) if isinstance(leaf, Traced))
        are_ids = result.dtype == torch.int64 and name in (
            "index",
            "index_select",
            "clone",
            "_to_copy",
        )
        if result.dtype != self.calls[0].dtype and not (
            are_ids and all(one.values.dtype == result.dtype for one in moved)
        ):
            return False
        others = {key: value for key, value in traced.items() if key not in _MOVES[name]}
        return not any(isinstance(leaf, Traced) for leaf in leaves(others))

    def _move(self, name: str, func: Any, traced: dict[str, Any], result: Tensor) -> None:
        def ids_of(value: Any) -> Any:
            if isinstance(value, list):
                return [ids_of(item) for item in value]
            if isinstance(value, Traced):
                return value.ids
            return (
                torch.full_like(value, CONSTANT, dtype=torch.long)
                if isinstance(value, Tensor)
                else CONSTANT
            )

        arguments = {k: ids_of(v) if k in _MOVES[name] else v for k, v in traced.items()}
        self._view(result).copy_(arguments["self"] if name == "_to_copy" else func(**arguments))

    def _record(
        self,
        name: str,
        arguments: dict[str, Any],
        result: Tensor,
        pointwise: bool = False,
        bypasses: bool = False,
    ) -> None:
        place = (self.count, self._layer())
        self.calls.append(
            Call(name, arguments, result.shape, result.dtype, *place, pointwise, bypasses)
        )
        ids = torch.arange(self.count, self.count + result.numel(), device=result.device)
        self._view(result).copy_(ids.view(result.shape))
        self.count += result.numel()

    def _view(self, tensor: Tensor) -> Tensor:
        """The ids of the tensor's elements, as a view that can be written to."""
        if _storage(tensor) not in self._ids or tensor.numel() == 0:
            length = tensor.untyped_storage().nbytes() // tensor.element_size()
            blank = torch.full((length,), CONSTANT, device=tensor.device)
            self._ids.setdefault(_storage(tensor), (tensor, blank))
        owner, ids = self._ids[_storage(tensor)]
        if owner.dtype != tensor.dtype and tensor.numel():
            if not self.faults:  # else the view that did so is on record, or does not matter
                self._fault("reinterprets the bits of a tensor")
            return torch.zeros_like(tensor, dtype=torch.long)
        return ids.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _is_traced(self, tensor: Tensor) -> bool:
        return _storage(tensor) in self._ids and bool((self._view(tensor) != CONSTANT).any())

    def _on_function(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if not self._busy and (name in _ESCAPES or func in UNROLLED):
            with self._unobserved():
                is_traced = any(self._is_traced(tensor) for tensor in _tensors(args))
            if is_traced and name in _ESCAPES:
                self._escaped = True
                self._fault(f"computes outside PyTorch (.{name}), which has no sound bound")
            elif is_traced and not kwargs and (result := UNROLLED[func](*args)) is not None:
                return result
        if self._busy:
            return func(*args, **kwargs)
        if name in _READS:
            with self._unobserved():
                if self._is_traced(args[0]):
                    self._fault(_BRANCHES)
        lists = [part for part in (*args, *kwargs.values()) if isinstance(part, list | tuple)]
        outer, self._listed = self._listed, _tensors(lists)
        try:
            return func(*args, **kwargs)
        finally:
            self._listed = outer

    def _fault(self, what: str) -> None:
        self.faults.append(f"{self._layer()} {what}.")

    def _layer(self, frames: Iterable[FrameType] | None = None) -> str:
        """The innermost module of the model that is running, or that ran in `frames`."""
        for frame in frames or _stack():
            if frame.f_code.co_varnames[:1] == ("self",):
                found = self._layers.get(id(frame.f_locals.get("self")))
                if found:
                    path, module = found
                    kind = getattr(module, "op_type", type(module).__name__)
                    return f"{path or 'forward'} ({kind})"
        return "forward"

    @contextmanager
    def _unobserved(self) -> Iterator[None]:
        before, self._busy = self._busy, True
        try:
            yield
        finally:
            self._busy = before


class _FunctionWatch(TorchFunctionMode):
    """Sees what no kernel shows: the ways out of PyTorch, and recurrent layers as a whole."""

    def __init__(self, call: Callable[[Any, Any, dict[str, Any]], Any]) -> None:
        super().__init__()
        self.call = call

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.call(func, args, kwargs or {})


def _stack() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe().f_back
    while frame is not None:
        yield frame
        frame = frame.f_back


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


def _tensors(value: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(value) if isinstance(leaf, Tensor)]


def _storage(tensor: Tensor) -> int:
    return (
        tensor.untyped_storage().data_ptr()
        if tensor.layout == torch.strided and tensor.numel()
        else 0
    )


def _bind(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The kernel's arguments by name, defaults included."""
    return {
        argument.name: args[k]
        if k < len(args)
        else kwargs.get(argument.name, argument.default_value)
        for k, argument in enumerate(func._schema.arguments)
    }
