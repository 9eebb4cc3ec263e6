"""A private copy of a model: `deepcopy`, and then the functions that it leaves shared.

A lambda or a hook that holds a layer would go on calling the user's own. So each function of the
original gets one twin, which holds the copies. What an object makes anew as it is copied, as a
torchmetrics metric does, is already the copy's and is left alone. So the work always ends.
"""

import copy
import functools
import gc
import logging
import re
import sys
import weakref
from collections.abc import Container, Iterator
from contextlib import suppress
from itertools import islice
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, Dataset

T = TypeVar("T")
Memo = dict[int, Any]

_LIGHTNINGS = {"Trainer", "Fabric", "Logger", "LightningDataModule"}


def private_copy(model: T, given: Memo | None = None) -> T:
    """`given` maps the ids of some parts to what the copy holds in their place.

    The project around a model is shared: its trainer, loggers and data. So is whatever cannot be
    copied, such as a lock or an open file, unless it holds layers or weights.
    """
    given = dict(given or {})
    theirs = _reachable(model, given)
    given = {key: part for key, part in theirs.items() if _surrounds(part)} | given
    with _Detaching():
        with suppress(Exception):
            return _copied(model, dict(given), theirs)
        stay = {key: part for key, part in theirs.items() if isinstance(part, nn.Module | Tensor)}
        for name, part in _attributes(model, "", {*given}):
            if (error := _refusal(part, stay | given)) is None:
                continue
            if any(isinstance(p, nn.Module | nn.Parameter) for p in _reachable(part).values()):
                raise ValueError(
                    f"The model cannot be copied: its attribute {name.lstrip('.')} holds layers or "
                    f"weights, and {error}. Delete it for the repair, or pass the bare network."
                ) from error
            given[id(part)] = part
        try:
            return _copied(model, given, theirs)
        except Exception as error:
            raise ValueError(
                f"The model cannot be copied: {error}. Make copy.deepcopy(model) work, or use a "
                "Guard, which needs no copy."
            ) from error


def _copied(model: T, memo: Memo, theirs: Memo) -> T:
    def twin(part: Any) -> Any:
        """What `deepcopy` returned for a part, made to refer to the copies."""
        if isinstance(part, FunctionType) and id(part) in theirs:
            return function_twin(part)
        if isinstance(part, MethodType):
            return MethodType(twin(part.__func__), part.__self__)
        if isinstance(part, BuiltinMethodType) and id(part) in theirs:
            is_held = isinstance(part.__self__, Tensor | dict | list)
            return getattr(whole(part.__self__), part.__name__) if is_held else part
        if type(part) is weakref.ref and id(part()) in memo:
            return weakref.ref(memo[id(part())])
        if type(part) is functools.partial:
            keywords = {name: twin(value) for name, value in part.keywords.items()}
            return functools.partial(twin(part.func), *twin(part.args), **keywords)
        if isinstance(part, tuple) and any(map(callable, part)):
            return getattr(part, "_make", type(part))(map(twin, part))
        return part

    def whole(part: Any) -> Any:
        return twin(copy.deepcopy(part, memo))

    def function_twin(old: FunctionType) -> Any:
        if (eager := getattr(old, "_torchdynamo_orig_callable", None)) is not None:
            return whole(eager)  # what torch.compile wraps
        if id(old) in memo or _holds_nothing(old):
            return memo.get(id(old), old)
        fresh = [cell for cell in old.__closure__ or () if id(cell) not in memo]
        cells = tuple(memo.setdefault(id(cell), CellType()) for cell in old.__closure__ or ())
        memo[id(old)] = new = FunctionType(old.__code__, old.__globals__, None, None, cells)
        functools.update_wrapper(new, old).__dict__ = whole(vars(old))
        new.__defaults__, new.__kwdefaults__ = whole(old.__defaults__), whole(old.__kwdefaults__)
        for cell in fresh:
            for held in gc.get_referents(cell):  # none, for a variable that is not yet assigned
                memo[id(cell)].cell_contents = whole(held)
        return new

    done, copied = len(memo), copy.deepcopy(model, memo)
    while fresh := list(islice(memo.items(), done, None)):  # a twin may copy more
        done += len(fresh)
        for key, part in fresh:
            if key in theirs and id(part) not in theirs and not isinstance(part, MethodType):
                slots = part if isinstance(part, dict | list) else getattr(part, "__dict__", {})
                for name, held in list(_items(slots)):
                    if (new := twin(held)) is not held:
                        slots[name] = new
    return copied


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` take derived tensors, as pruning keeps, or a module its last loss."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _reachable(root: Any, known: Container[int] = ()) -> Memo:
    """All that `root` holds, by id."""
    found: Memo = {}
    pending = [root]
    while pending:
        if id(part := pending.pop()) in found or type(part) in (int, float, str):
            continue
        found[id(part)] = part
        if isinstance(part, FunctionType):  # but not its globals
            pending += [part.__closure__, part.__defaults__, part.__kwdefaults__, vars(part)]
        elif not (id(part) in known or isinstance(part, Tensor | type) or _surrounds(part)):
            pending += gc.get_referents(part)
    return found


def _surrounds(part: Any) -> bool:
    """Whether this belongs to the project around the model."""
    return isinstance(part, DataLoader | Dataset | ModuleType | logging.Logger) or any(
        kind.__name__ in _LIGHTNINGS and "lightning" in kind.__module__
        for kind in type(part).__mro__
    )


def _attributes(part: Any, name: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """What modules hold, through plain containers and closures, with the path to each."""
    if id(part) in seen:
        return
    seen.add(id(part))
    if isinstance(part, nn.Module):
        held = [*part.named_children(), *vars(part).items()]
        inner = [(f"{name}.{key}", value) for key, value in held]
    elif isinstance(part, FunctionType):
        inner = [(name, value) for value in gc.get_referents(*part.__closure__ or ())]
    elif isinstance(part, dict | list | tuple):
        inner = [(f"{name}[{key!r}]", value) for key, value in _items(part)]
    else:
        yield name, part
        return
    for path, value in inner:
        yield from _attributes(value, path, seen)


def arrays_of(model: nn.Module) -> dict[int, tuple[str, Any]]:
    """By id, every tensor and array that the model holds, with the attribute that leads to it."""
    found: dict[int, tuple[str, Any]] = {}
    for path, part in _attributes(model, "", set()):
        for held in _reachable(part).values():
            if isinstance(held, Tensor) or hasattr(type(held), "__array_interface__"):
                name = re.sub(r"_(?:parameters|buffers)\['(.*?)'\]", r"\1", path).lstrip(".")
                found.setdefault(id(held), (name, held))
    return found


def _refusal(part: Any, memo: Memo) -> Exception | None:
    try:
        copy.deepcopy(part, memo)
    except Exception as error:
        return error
    return None


def _items(holder: Any) -> Any:
    return enumerate(holder) if isinstance(holder, list | tuple) else holder.items()


def _holds_nothing(function: FunctionType) -> bool:
    """Such a function stays itself, so that it pickles, and `self.activation is F.relu` holds."""
    is_global = getattr(sys.modules.get(function.__module__), function.__name__, None) is function
    defaults = _reachable((function.__defaults__, function.__kwdefaults__)).values()
    return (is_global or not function.__closure__) and all(
        part is None or isinstance(part, bool | tuple | dict | type) for part in defaults
    )
