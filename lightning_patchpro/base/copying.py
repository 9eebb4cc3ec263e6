"""A deep copy that also follows functions.

`copy.deepcopy` shares functions, so a lambda or hook that holds a layer, in its closure or as a
default argument, would go on calling the user's own.
"""

import copy
import functools
import sys
import weakref
from itertools import islice
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode

T = TypeVar("T")
_HOLDERS = Tensor | dict | list


def private_copy(value: T, given: dict[int, Any] | None = None) -> T:
    """`given` maps the ids of some parts to what the copy holds in their place."""
    copier = _Copier(dict(given or {}))
    with _Detaching():
        copied: T = copier.copy(value)
        copier.finish()
    return copied


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` take the derived tensors that pruning and weight norm keep."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


class _Copier:
    def __init__(self, memo: dict[int, Any]) -> None:
        self._memo = memo
        # By id, what is copied here. Each is kept beside its twin, so that the id stays its own.
        self._twins: dict[int, tuple[Any, Any]] = {}

    def copy(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return value
        return self._rebound(copy.deepcopy(value, self._memo))

    def finish(self) -> None:
        """Replace the functions inside every object that was copied, which may copy more."""
        done = 0
        while fresh := list(islice(self._memo.items(), done, None)):
            done += len(fresh)
            for key, value in fresh:
                # Not ours to change: the list of originals that `deepcopy` keeps alive, what is its
                # own copy, such as a logger, and a method, whose attributes are its function's.
                if key not in (id(self._memo), id(value)) and not isinstance(value, MethodType):
                    self._rebind_parts(value)

    def _rebind_parts(self, value: Any) -> None:
        if isinstance(value, functools.partial):
            state = (*map(self._rebound, (value.func, value.args)), value.keywords, vars(value))
            value.__setstate__(state)  # type: ignore[attr-defined]
            self._rebind_parts(value.keywords)
        if isinstance(value, dict | list):
            for key, part in list(value.items() if isinstance(value, dict) else enumerate(value)):
                if (rebound := self._rebound(part)) is not part:
                    value[key] = rebound
        if isinstance(attributes := getattr(value, "__dict__", None), dict):
            self._rebind_parts(attributes)

    def _rebound(self, value: Any) -> Any:
        """What `deepcopy` left shared, made to refer to the copies."""
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return MethodType(self._rebound(value.__func__), value.__self__)
        if isinstance(value, BuiltinMethodType) and isinstance(value.__self__, _HOLDERS):
            return getattr(self._once(value.__self__), value.__name__)
        if type(value) is weakref.ref and id(value()) in self._memo:
            return weakref.ref(self._memo[id(value())])
        if isinstance(value, tuple):
            parts = [self._rebound(part) for part in value]
            if any(new is not old for new, old in zip(parts, value)):
                return getattr(value, "_make", type(value))(parts)
        return value

    def _once(self, holder: Any) -> Any:
        if self._is_new(holder):
            self._pair(holder, self.copy(holder))
        return self._twins[id(holder)][1]

    def _function(self, function: FunctionType) -> Any:
        if not self._is_new(function):
            return self._twins[id(function)][1]
        defaults, keywords = function.__defaults__ or (), function.__kwdefaults__ or {}
        cells = function.__closure__ or ()
        if (not cells or _is_global(function)) and _is_constant((*defaults, *keywords.values())):
            return function  # so that it can be pickled, and `self.activation is F.relu` holds
        empty = [(cell, self._pair(cell, CellType())) for cell in cells if self._is_new(cell)]
        closure = tuple(self._twins[id(cell)][1] for cell in cells)
        twin = FunctionType(function.__code__, function.__globals__, None, None, closure)
        self._pair(function, functools.update_wrapper(twin, function))
        twin.__dict__.update({name: self.copy(held) for name, held in vars(function).items()})
        twin.__defaults__ = tuple(map(self.copy, defaults))
        twin.__kwdefaults__ = {name: self.copy(held) for name, held in keywords.items()}
        for source, cell in empty:
            try:
                held = source.cell_contents
            except ValueError:  # a variable that is not yet assigned
                continue
            cell.cell_contents = self.copy(held)
        return twin

    def _is_new(self, original: Any) -> bool:
        return id(original) not in self._twins

    def _pair(self, original: Any, twin: T) -> T:
        self._twins[id(original)] = original, twin
        self._twins[id(twin)] = twin, twin
        return twin


def _is_global(function: FunctionType) -> bool:
    return getattr(sys.modules.get(function.__module__), function.__name__, None) is function


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, int | float | str | type)
