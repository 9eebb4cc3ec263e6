"""A function with all that it reads, as that is now.

A rule's function runs later, when the model's shape is known. By then a loop that makes rules has
moved on, and a tensor of limits may have been edited. So we note whatever the function can reach by
the names in its code: variables, globals, defaults, attributes, and the same for the functions that
it calls. A library's own functions and modules are taken to stay as they are.

If nothing has changed at the call, the function itself runs. Otherwise a copy runs, in which only
what changed, and what leads to it, is a copy too. All else keeps its identity, which `is`,
`isinstance` and the keys of a dict depend on.
"""

import copy
import functools
import pickle
import sys
import sysconfig
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import Tensor, nn

_LIBRARIES = tuple(sysconfig.get_path(part) for part in ("stdlib", "purelib", "platlib"))
_PLAIN = (int, float, str, bytes, type(None))
_CONTAINERS = (dict, list, tuple, set, frozenset)
_WRAPPERS: dict[type, tuple[str, ...]] = {
    MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}
_ALWAYS = {"__call__", "__getattr__", "__getitem__", "forward"}
_TABLES = ("_parameters", "_buffers", "_modules")

_copies: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
"""By the id of a tensor or an array, its latest copy. A thousand rules can share one."""

_originals: "weakref.WeakKeyDictionary[FunctionType, FunctionType]" = weakref.WeakKeyDictionary()
"""Of an unpickled function, the one by whose name it is pickled again."""


class Seen(NamedTuple):
    """An object as it was: what it held, by place; or, of an array or a table, a copy."""

    holder: Any
    parts: dict[tuple[str, Any], Any]
    content: Any = None


class Snapshot:
    """Calls the function as it was. It never changes, so a copy of it is itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.names, self.seen = function, set(_ALWAYS), dict[int, Seen]()
        self.home = (getattr(function, "__module__", None) or "").partition(".")[0]
        while len(self.names) < self._walk():
            pass  # new names lead further

    def __call__(self, *arguments: Any) -> Any:
        try:
            function = _Undo(self)(self.function)
        except Exception as error:  # each class refuses a copy in its own way
            raise ValueError(
                "Something that the rule's function reads has changed since Rule(...), and its "
                f"old value cannot be put back: {error}. Make the rule after that change."
            ) from error
        return function(*arguments)

    def __deepcopy__(self, memo: Any) -> "Snapshot":
        return self

    def __reduce__(self) -> Any:
        """A function is pickled by its name, so the values that it reads go beside it."""
        undo = _Undo(self)

        def by_name(function: Any, path: set[int]) -> tuple[Any, ...]:
            values, helpers = {}, {}
            for (place, name), value in self.seen[id(function)].parts.items():
                is_helper = isinstance(value, FunctionType) and id(value) in self.seen
                is_helper = is_helper and id(value) not in path and bool(_pickled(_named(value)))
                if place == "global" and is_helper:
                    helpers[name] = by_name(value, path | {id(value)})
                elif place == "global" and _pickled(undo(value)):
                    values[name] = undo(value)
            return _named(function), values, helpers, undo(function).__defaults__

        if isinstance(self.function, FunctionType) and id(self.function) in self.seen:
            return _rebuilt, by_name(self.function, set())
        return Snapshot, (twin if _pickled(twin := undo(self.function)) else self.function,)

    def _walk(self) -> int:
        """Note all that the present names lead to. Returns the number of names after that."""
        todo, done = [self.function], set()
        while todo:
            value = todo.pop()
            if isinstance(value, _PLAIN) or id(value) in done:
                continue
            done.add(id(value))
            if _is_array(value) or _is_table(value):
                self.seen[id(value)] = self.seen.get(id(value)) or Seen(value, {}, _copy(value))
            elif (parts := self.parts(value)) is not None:
                self.seen[id(value)] = Seen(value, parts)
                todo += [*parts.values(), *(key for _, key in parts)]
                if isinstance(value, FunctionType):
                    strings = (part for part in parts.values() if isinstance(part, str))
                    self.names.update(_names(value.__code__), strings)
        return len(self.names)

    def parts(self, value: Any) -> dict[tuple[str, Any], Any] | None:
        """What the object holds now, or None if it is a library's."""
        kind, names = type(value), self.names
        if kind in _WRAPPERS:
            return {("attribute", name): getattr(value, name) for name in _WRAPPERS[kind]}
        if isinstance(value, FunctionType):
            return None if self._is_library(value.__module__) else _function_parts(value)
        if isinstance(value, type):
            bases = [base for base in value.__mro__[::-1] if not self._is_library(base.__module__)]
            own = {k: vars(base)[k] for base in bases for k in names & vars(base).keys()}
            return {("attribute", k): v for k, v in own.items()} if bases else None
        is_ours = not self._is_library(value.__name__ if kind is ModuleType else kind.__module__)
        is_settings = kind.__name__ in ("SimpleNamespace", "Namespace")
        if not (is_ours or is_settings or isinstance(value, (nn.Module, *_CONTAINERS))):
            return None
        parts: dict[tuple[str, Any], Any] = {("class", ""): kind} if is_ours else {}
        with suppress(AttributeError):
            state = object.__getattribute__(value, "__dict__")
            parts |= {("attribute", name): state[name] for name in names & state.keys()}
        for name in names & {k for base in kind.__mro__ for k in vars(base).get("__slots__", ())}:
            with suppress(AttributeError):
                parts["slot", name] = object.__getattribute__(value, name)
        if isinstance(value, _CONTAINERS):
            items = dict.items(value) if isinstance(value, dict) else enumerate(value)
            parts |= {("item", key): part for key, part in items}
        for table in _TABLES if isinstance(value, nn.Module) else ():
            is_indexed = hasattr(kind, "__getitem__")
            held = vars(value).get(table, {}).items()
            parts |= {(table, k): part for k, part in held if is_indexed or k in names}
        return parts

    def _is_library(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        is_installed = package in sys.stdlib_module_names or file.startswith(_LIBRARIES)
        return is_installed and package != self.home


class _Undo:
    """`undo(value)` is the value as it was: itself, unless it leads to a change."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.seen, self.twins = snapshot.seen, dict[int, Any]()
        self.changed = {key for key, seen in self.seen.items() if _has_changed(seen, snapshot)}
        holders, todo = defaultdict(list), list(self.changed)
        for key, seen in self.seen.items() if todo else ():
            for (_, name), part in seen.parts.items():
                holders[id(name)].append(key)
                holders[id(part)].append(key)
        while todo:
            todo += (new := set(holders[todo.pop()]) - self.changed)
            self.changed |= new

    def __call__(self, value: Any) -> Any:
        if id(value) in self.changed and id(value) not in self.twins:
            self.twins.setdefault(id(value), self._twin(*self.seen[id(value)]))
        return self.twins.get(id(value), value)

    def _twin(self, old: Any, parts: dict[tuple[str, Any], Any], content: Any) -> Any:
        kind = type(old)
        if content is not None:
            return content
        if kind in _WRAPPERS:
            given = [self(part) for part in parts.values()]
            is_partial = kind is functools.partial
            return kind(given[0], *given[1], **given[2]) if is_partial else kind(*given)
        if isinstance(old, tuple | set | frozenset):
            items = (self(part) for (place, _), part in parts.items() if place == "item")
            return getattr(kind, "_make", kind)(items)
        self.twins[id(old)] = twin = self._blank(old)  # before its parts, which may lead back to it
        for (place, key), part in parts.items():
            _put(twin, place, self(key), self(part))
        return twin

    def _blank(self, old: Any) -> Any:
        if isinstance(old, FunctionType):
            cells = tuple(CellType(*_contents(cell)) for cell in old.__closure__ or ())
            return FunctionType(old.__code__, dict(old.__globals__), old.__name__, None, cells)
        if isinstance(old, type):
            others = (self.seen[key].holder for key in self.changed - {id(old)})
            if any(isinstance(one, type) and issubclass(one, old) for one in others):
                raise TypeError(f"it is in the class {old.__name__}, which has subclasses")
            return type(old.__name__, (old,), {"__slots__": ()})
        twin = ModuleType(old.__name__) if isinstance(old, ModuleType) else copy.copy(old)
        if twin is old:
            raise TypeError(f"a {type(old).__name__} has no copy")
        if isinstance(old, ModuleType):
            vars(twin).update(vars(old))
        for table in _TABLES if isinstance(old, nn.Module) else ():
            vars(twin)[table] = dict(vars(old)[table])
        if isinstance(twin, dict | list):
            twin.clear()
        return twin


def _put(holder: Any, place: str, key: Any, value: Any) -> None:
    if place == "global":
        holder.__globals__[key] = value
    elif place == "cell":
        holder.__closure__[key].cell_contents = value
    elif place == "item":
        holder.append(value) if isinstance(holder, list) else holder.__setitem__(key, value)
    elif place in _TABLES:
        vars(holder)[place][key] = value
    elif isinstance(holder, type):
        setattr(holder, key, value)
    elif place != "class" or value is not type(holder):
        object.__setattr__(holder, key or "__class__", value)


def _function_parts(function: FunctionType) -> dict[tuple[str, Any], Any]:
    code, known = function.__code__, function.__globals__
    parts: dict[tuple[str, Any], Any] = {
        ("global", name): known[name] for name in _names(code) & known.keys()
    }
    for number, cell in enumerate(function.__closure__ or ()):
        if code.co_freevars[number] != "__class__" and _contents(cell):  # that is for `super()`
            parts["cell", number] = cell.cell_contents
    own = "__defaults__", "__kwdefaults__", "__dict__"
    return parts | {("attribute", name): getattr(function, name) for name in own}


def _contents(cell: CellType) -> list[Any]:
    with suppress(ValueError):  # a variable that is not yet assigned
        return [cell.cell_contents]
    return []


def _has_changed(seen: Seen, snapshot: Snapshot) -> bool:
    """A name that was not yet assigned may be assigned later."""
    if seen.content is not None:
        return not _is_same(seen.content, seen.holder)
    now = snapshot.parts(seen.holder) or {}
    if any(key not in now or now[key] is not part for key, part in seen.parts.items()):
        return True
    return any(key[0] == "item" and key not in seen.parts for key in now)


def _rebuilt(*stored: Any) -> Snapshot:
    def function(original: Any, values: Any, helpers: Any, defaults: Any) -> FunctionType:
        known = original.__globals__ | values | {k: function(*one) for k, one in helpers.items()}
        twin = FunctionType(original.__code__, known, None, defaults, original.__closure__)
        twin.__kwdefaults__, _originals[twin] = original.__kwdefaults__, original
        return twin

    return Snapshot(function(*stored))


def _named(function: FunctionType) -> FunctionType:
    return _originals.get(function, function)


def _pickled(value: Any) -> bytes:
    with suppress(Exception):
        return pickle.dumps(value)
    return b""


@functools.lru_cache(1024)
def _names(code: CodeType) -> frozenset[str]:
    """Of the globals and attributes that the code uses, and any that a string of it could name."""
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    strings = (part for part in code.co_consts if isinstance(part, str))
    return frozenset(code.co_names).union(strings, *inner)


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor) or type(value).__name__ == "ndarray"


def _is_table(value: Any) -> bool:
    package = type(value).__module__.partition(".")[0]
    return package in ("pandas", "omegaconf", "collections") and not isinstance(value, _CONTAINERS)


def _is_same(first: Any, second: Any) -> bool:
    if not _is_array(first):
        return _pickled(first) == _pickled(second)
    with suppress(Exception):  # such as on two devices
        is_like = first.dtype == second.dtype and first.shape == second.shape
        return is_like and bool((first == second).all())
    return False


def _copy(value: Any) -> Any:
    if not _is_array(value):
        return copy.deepcopy(value)
    if (twin := _copies.get(id(value))) is None or not _is_same(twin, value):
        twin = value.detach().clone() if isinstance(value, Tensor) else value.copy()
        _copies[id(value)] = twin
    return twin
