"""A function with all that it reads, as that is now.

A rule's function runs later, when the model's shape is known. By then a loop that makes rules has
moved on, and a tensor of limits may have been edited. So whatever the function can reach by the
names in its code is copied: variables, globals, defaults, attributes, and the same for the
functions that it calls. A library's own functions and modules are taken to stay as they are.
"""

import copy
import functools
import pickle
import sys
import sysconfig
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

_LIBRARIES = tuple(sysconfig.get_path(part) for part in ("stdlib", "purelib", "platlib"))

_copies: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
"""By the id of a tensor or an array, its latest copy. A thousand rules can share one."""


class Snapshot:
    """Calls the function as it was. It never changes, so a copy of it is itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._original: Any = function
        self._function = _Copier(function)(function, frozenset())

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __deepcopy__(self, memo: Any) -> "Snapshot":
        return self

    def __reduce__(self) -> Any:
        """A function is pickled by its name, so the values that it reads go beside it."""
        twin = self._function
        if not isinstance(twin, FunctionType):
            return Snapshot, (twin if _pickles(twin) else self._original,)
        return _rebuilt, _by_name(self._original, twin, set())


def _by_name(original: FunctionType, twin: FunctionType, seen: set[int]) -> tuple[Any, ...]:
    values, helpers = {}, {}
    for name in _names(twin.__code__) & twin.__globals__.keys():
        value = twin.__globals__[name]
        source = getattr(value, "_copy_of", None) if isinstance(value, FunctionType) else None
        if source is not None and id(value) not in seen and _pickles(source):
            helpers[name] = _by_name(source, value, seen | {id(value)})
        elif _pickles(value):
            values[name] = value
    return original, values, helpers, twin.__defaults__


def _rebuilt(*stored: Any) -> Snapshot:
    def function(original: Any, values: Any, helpers: Any, defaults: Any) -> FunctionType:
        known = original.__globals__ | values | {k: function(*one) for k, one in helpers.items()}
        twin = FunctionType(original.__code__, known, None, defaults, original.__closure__)
        twin.__kwdefaults__, vars(twin)["_copy_of"] = original.__kwdefaults__, original
        return twin

    snapshot = Snapshot.__new__(Snapshot)
    snapshot._original, snapshot._function = stored[0], function(*stored)
    return snapshot


def _pickles(value: Any) -> bool:
    with suppress(Exception):
        return bool(pickle.dumps(value))
    return False


class _Copier:
    """`copier(value, names)` is a copy in which the attributes with those names are copies too."""

    def __init__(self, function: Any) -> None:
        self.home = (getattr(function, "__module__", None) or "").partition(".")[0]
        self.known: dict[tuple[int, frozenset[str]], tuple[Any, Any]] = {}

    def __call__(self, value: Any, names: frozenset[str]) -> Any:
        if value is None or isinstance(value, int | float | str | bytes):
            return value
        if (key := (id(value), names)) not in self.known:
            self.known[key] = value, value  # a cycle ends at the original
            self.known[key] = value, self._copied(value, names)
        return self.known[key][1]

    def _copied(self, value: Any, names: frozenset[str]) -> Any:
        if isinstance(value, Tensor) or type(value).__name__ == "ndarray":
            return _array(value)
        if isinstance(value, FunctionType):
            return value if self._is_library(value.__module__) else self._function(value, names)
        if isinstance(value, MethodType) and isinstance(value.__func__, FunctionType):
            own = names | _names(value.__func__.__code__)
            return MethodType(self(value.__func__, names), self(value.__self__, own))
        if type(value) is functools.partial:
            names = names | _names(getattr(value.func, "__code__", None))
            parts = self((value.func, value.args, value.keywords), names)
            return functools.partial(parts[0], *parts[1], **parts[2])
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_make")):
            return getattr(value, "_make", tuple)(self(part, names) for part in value)
        if isinstance(value, list | dict | set):
            twin: Any = copy.copy(value)
            for key in () if isinstance(value, set) else _keys(value):
                twin[key] = self(twin[key], names)
            return twin
        if isinstance(value, ModuleType | type):
            return self._namespace(value, names)
        return self._object(value, names)

    def _function(self, old: FunctionType, names: frozenset[str]) -> FunctionType:
        own, given = _names(old.__code__), names
        names = given | own
        for name in own & old.__globals__.keys():  # a helper may be handed what it then looks into
            names |= _names(getattr(old.__globals__[name], "__code__", None))
        cells = tuple(CellType() for _ in old.__closure__ or ())
        new = FunctionType(old.__code__, dict(old.__globals__), old.__name__, None, cells)
        self.known[id(old), given] = old, new
        vars(new).update(vars(old), _copy_of=old)
        new.__defaults__, new.__kwdefaults__ = self((old.__defaults__, old.__kwdefaults__), names)
        for name in own & old.__globals__.keys():
            new.__globals__[name] = self(old.__globals__[name], names)
        for cell, before in zip(cells, old.__closure__ or ()):
            with suppress(ValueError):  # a variable that is not yet assigned
                cell.cell_contents = self(before.cell_contents, names)
        return new

    def _namespace(self, value: Any, names: frozenset[str]) -> Any:
        """A module or a class of the user's, in which settings stand."""
        is_module = isinstance(value, ModuleType)
        if self._is_library(value.__name__ if is_module else value.__module__):
            return value
        if is_module:
            vars(twin := ModuleType(value.__name__)).update(vars(value))
            vars(twin).update({k: self(vars(value)[k], names) for k in names & vars(value).keys()})
            return twin
        settings = self._settings(value, names) if type(value) is type else {}
        return type(value.__name__, (value,), settings) if settings else value

    def _object(self, value: Any, names: frozenset[str]) -> Any:
        kind = type(value)
        if self._is_library(kind.__module__) and not isinstance(value, nn.Module):
            is_data = kind.__module__.partition(".")[0] in ("pandas", "omegaconf", "collections")
            if is_data or kind.__name__ not in ("SimpleNamespace", "Namespace"):
                return copy.deepcopy(value) if is_data else value
        names = self._with_methods(kind, names | {"__call__", "forward"})
        try:
            twin = copy.copy(value)
        except Exception:  # such as what holds a lock; each class has its own error
            return value
        if twin is value:
            return value
        state = getattr(twin, "__dict__", {})
        state.update(self._settings(kind, names - state.keys()) if state else {})
        for name in names & state.keys():
            state[name] = self(state[name], names)
        for name in names & set(getattr(kind, "__slots__", ())):
            with suppress(AttributeError):
                object.__setattr__(twin, name, self(getattr(twin, name), names))
        for table in (
            ("_parameters", "_buffers", "_modules") if isinstance(value, nn.Module) else ()
        ):
            state[table] = {k: self(v, names) if k in names else v for k, v in state[table].items()}
        return twin

    def _settings(self, kind: type, names: frozenset[str]) -> dict[str, Any]:
        """The plain values among a class's attributes."""
        found = {k: v for base in kind.__mro__[::-1] for k, v in vars(base).items() if k in names}
        plain = (k for k, v in found.items() if not (hasattr(v, "__get__") or k.startswith("__")))
        return {k: self(found[k], names) for k in plain}

    def _with_methods(self, kind: type, names: frozenset[str]) -> frozenset[str]:
        """Also the names in the methods and properties that those lead to."""
        bases = [base for base in kind.__mro__ if not self._is_library(base.__module__)]
        while True:
            found = (vars(base)[k] for base in bases for k in names & vars(base).keys())
            code = (getattr(getattr(one, "fget", one), "__code__", None) for one in found)
            if names == (names := names.union(*map(_names, code))):
                return names

    def _is_library(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        is_installed = package in sys.stdlib_module_names or file.startswith(_LIBRARIES)
        return is_installed and package != self.home


def _keys(holder: list | dict) -> Iterator[Any]:
    return iter(range(len(holder)) if isinstance(holder, list) else list(holder))


@functools.lru_cache(1024)
def _names(code: CodeType | None) -> frozenset[str]:
    """Of the globals and attributes that the code uses, and any that a string of it could name."""
    if code is None:
        return frozenset()
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    strings = (part for part in code.co_consts if isinstance(part, str))
    return frozenset(code.co_names).union(strings, *inner)


def _array(value: Any) -> Any:
    earlier, is_tensor = _copies.get(id(value)), isinstance(value, Tensor)
    with suppress(Exception):  # none yet, or one that cannot be compared
        is_like = earlier.dtype == value.dtype and earlier.shape == value.shape  # type: ignore[union-attr]
        if is_like and bool((earlier == value).all()):
            return earlier
    _copies[id(value)] = twin = value.detach().clone() if is_tensor else value.copy()
    return twin
