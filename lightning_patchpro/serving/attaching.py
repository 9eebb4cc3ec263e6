"""Makes a method of the user's own object keep the rules.

The object gets one attribute, which shadows the method. Hooks would miss libraries that call
`self.forward`, or another method. That attribute is an ordinary object and not a closure, so a
copy or a pickle of the model holds its own, which calls the copy. On a module, a `Keeper` looks
after that attribute.
"""

import copy
import inspect
import pickle
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn, Self

import torch
from torch import Tensor, nn

from ..base.adapter import Key, picked, replaced
from .tracing import NO_TRACING, is_exporting, is_fx_root

PUT_BACK = (
    "forward was replaced, and its guard is now back around it. For this one call, the guard read "
    "x after the model had run."
)

_counting = threading.Lock()


class Correction(NamedTuple):
    """
    Attributes:
        apply: From a tensor and what the rules read: the tensor to return, and which of its rows
            changed.
        reads: The names of the parts of x that the rules read; True for x whole; False for none.
        mends_most: As of an equality, which a model hardly ever meets.
    """

    apply: Callable[[Tensor, Any], tuple[Tensor, Tensor]]
    reads: bool | tuple[str, ...] = True
    mends_most: bool = False


class Handle:
    """One guard on one method. It is also a context manager, which removes the guard.

    Attributes:
        latest: One bool for each row of the last call: whether it was changed. It stays on its
            device, for `metrics.ChangedShare`.

    >>> import torch
    >>> from lightning_patchpro import Guard, Rule
    >>> guard = Guard(Rule(lambda x, y: y >= 0), (1,))
    >>> with guard.attach(model := torch.nn.Identity()) as handle:
    ...     _ = model(torch.tensor([[2.0], [-3.0]]))
    >>> handle.rows, handle.latest.tolist()
    (2, [False, True])
    """

    def __init__(
        self, method: "Guarded", correction: Correction, output: Key, x: Callable[..., Any] | None
    ) -> None:
        self._method, self._correction, self._output, self._x = method, correction, output, x
        self._rows = 0
        self._changed: dict[torch.device, Tensor] = {}
        with torch.inference_mode(False):
            # Rows and changed rows of compiled calls, which add to it in place. A count that a
            # graph returned would die at that graph's next run, under CUDA graphs.
            self._compiled = torch.zeros(2, dtype=torch.long, device="cpu")
        self.latest = torch.zeros(0, dtype=torch.bool, device="cpu")

    @property
    def rows(self) -> int:
        """How many rows the guard has seen. Compiled calls on a GPU are not counted."""
        self._warn_if_lost()
        return self._counts()[0]

    @property
    def changed(self) -> int:
        """How many of them it has changed. Only this read waits for a GPU."""
        self._warn_if_lost()
        return self._counts()[1]

    def remove(self) -> None:
        """With the last guard gone, the object is as it was."""
        self._method.remove(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.remove()

    def __repr__(self) -> str:
        (rows, changed), method = self._counts(), self._method
        seen = f"changed {changed:,} of {rows:,} rows ({changed / max(rows, 1):.1%})"
        if rows == 0 and len(self.latest):
            seen = "called only where rows are not counted"
        elif rows == 0:
            seen = "never called. Does the library call another method?"
        elif 2 * changed > rows and not self._correction.mends_most:
            seen += ". Are the rule and the outputs in the same units?"
        state = (
            ", removed"
            if self not in method.handles
            else ""
            if method.is_in_place()
            else ", overwritten"
        )
        return f"<guard on {type(method.owner).__name__}.{method.name}{state}: {seen}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Handle":
        memo[id(self)] = twin = object.__new__(Handle)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._x if inspect.isfunction(self._x) else None)
        except (pickle.PicklingError, AttributeError) as error:
            raise pickle.PicklingError(
                f"The model cannot be pickled, as the x= of its guard cannot ({error}). Pass a "
                "function that is defined with def at the top of a module, and not a lambda."
            ) from error
        total = torch.tensor(sum(map(int, self._changed.values())), device="cpu")
        return {**vars(self), "_changed": {total.device: total}, "latest": self.latest.cpu()}

    def _counts(self) -> tuple[int, int]:
        rows, changed = self._compiled.tolist()
        return self._rows + rows, changed + sum(map(int, list(self._changed.values())))

    def _read(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        """A copy of what the rules read, as the method may edit its arguments."""
        if not (reads := self._correction.reads):
            return None
        first = self._method.first
        x = first(arguments, keywords) if self._x is None else self._x(*arguments, **keywords)
        if isinstance(x, Mapping) and reads is not True:
            return {name: _copy(part) if name in reads else part for name, part in x.items()}
        return _copy(x)

    def _apply(self, result: Any, x: Any) -> Any:
        tensor = picked(result, self._output)
        served, changed = self._correction.apply(tensor, x)
        if not torch.compiler.is_compiling():
            with _counting:
                self.latest, self._rows = changed, self._rows + changed.shape[0]
                self._changed[changed.device] = changed.sum() + self._changed.get(changed.device, 0)
        elif not is_exporting():
            self.latest = changed
            if changed.is_cpu:
                self._compiled.add_(torch.stack([torch.ones_like(changed).sum(), changed.sum()]))
        if tensor is result:
            return served
        return replaced(result, "logits" if self._output is None else self._output, served)

    def _warn_if_lost(self) -> None:
        if self in self._method.handles and not self._method.is_in_place():
            warnings.warn(
                f"{self._method.name} was overwritten, and the guard with it. Attach it again.",
                stacklevel=3,
            )


class Flag:
    """Raised when a guarded method runs. Copies share it, as a copy's wrapper, if it is a function,
    still calls the original's method."""

    is_up = False

    def __deepcopy__(self, memo: Any) -> "Flag":
        return self


class Guarded:
    """Stands in for a bound method, with its signature, name and code.

    It has no `__func__`, so that nobody takes the bare function and binds it again.

    Attributes:
        reached_by: Another method of the object, which was seen to lead to this one.
    """

    def __init__(self, owner: Any, name: str) -> None:
        self.owner, self.name = owner, name
        self.shadowed = vars(owner).get(name)
        self.handles: list[Handle] = []
        self.reached_by: Any = None
        self.flag = Flag()
        parameters = list(self.__signature__.parameters) if self.__signature__ else []
        self.first_name = parameters[0] if parameters else ""

    @property
    def __wrapped__(self) -> Any:
        if self.shadowed is not None:
            return self.shadowed
        found = inspect.getattr_static(type(self.owner), self.name, None)
        return (
            type(self.owner).__getattr__(self.owner, self.name)
            if found is None
            else found.__get__(self.owner, type(self.owner))
        )

    @property
    def __signature__(self) -> inspect.Signature | None:
        try:
            return inspect.signature(self.__wrapped__)
        except ValueError:  # a built-in has none
            return None

    @property
    def __doc__(self) -> Any:  # type: ignore[override]
        return self.__wrapped__.__doc__

    def __getattr__(self, name: str) -> Any:
        if name not in (
            "__name__",
            "__qualname__",
            "__code__",
            "__self__",
            "__annotations__",
            "__globals__",
        ):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if arguments and arguments[0] is self.owner and self.name == "forward":
            arguments = arguments[1:]  # accelerate binds it again, as it unwraps a model
        handles, self.flag.is_up = self.handles, True
        if not torch.compiler.is_compiling():
            current = vars(self.owner).get(self.name)
            self.reached_by = None if current is self else current
        read = [handle._read(arguments, keywords) for handle in handles]
        result = self.__wrapped__(*arguments, **keywords)
        for handle, x in zip(handles, read):
            result = handle._apply(result, x)
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "reached_by": None}

    def first(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return arguments[0] if arguments else keywords.get(self.first_name)

    def is_in_place(self) -> bool:
        """Whether the object's method is this one, or wraps this one."""
        current = vars(self.owner).get(self.name)
        if current is self or (current is not None and current is self.reached_by):
            return True
        return inspect.unwrap(current, stop=lambda one: one is self) is self  # type: ignore[arg-type]

    def remove(self, handle: Handle) -> None:
        self.handles = [one for one in self.handles if one is not handle]
        if not self.handles and vars(self.owner).get(self.name) is self:
            del vars(self.owner)[self.name]
            if self.shadowed is not None:
                vars(self.owner)[self.name] = self.shadowed
        if (keeper := vars(self.owner).get(Keeper.NAME)) is not None:
            keeper.leave_if_idle()


class Keeper:
    """Keeps a module's guards in place under the tools that replace `forward`, copy the module's
    attributes, or go past them to its class."""

    NAME = "_guard_keeper"

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.methods: list[Guarded] = []
        self.hooks = [
            module.register_forward_pre_hook(self.before_call),
            module.register_forward_hook(self.after_call, with_kwargs=True),
        ]
        vars(module).update(self._attributes())

    def _attributes(self) -> dict[str, Any]:
        return {
            self.NAME: self,
            "_replicate_for_data_parallel": self.replicate,
            "__prepare_scriptable__": self.refuse,
        }

    def leave_if_idle(self) -> None:
        self.methods = [method for method in self.methods if method.handles]
        if not self.methods:
            for hook in self.hooks:
                hook.remove()
            for name in self._attributes():
                del vars(self.module)[name]

    def _in_doubt(self, module: nn.Module) -> "list[Guarded]":
        """The guarded `forward`, unless the module's own is known to lead to it."""
        current = module.__dict__.get("forward")
        handles = current.handles if isinstance(current, Guarded) else None  # also a replica's
        return [
            method
            for method in self.methods
            if method.name == "forward"
            and method.handles is not handles
            and (current is None or current is not method.reached_by)
        ]

    def before_call(self, module: nn.Module, arguments: Any) -> None:
        for method in self._in_doubt(module):
            method.flag.is_up = False

    def after_call(self, module: nn.Module, arguments: Any, *rest: Any) -> Any:
        """If the call went past the guards on `forward`, apply them now, and put them back.

        So it is after accelerate removes its hooks, and in the module that quantisation makes,
        which takes over the hooks alone and calls them without keywords.
        """
        for method in self._in_doubt(module):
            is_compiling, current = torch.compiler.is_compiling(), module.__dict__.get("forward")
            if method.flag.is_up and current is not None:
                if not is_compiling:
                    method.reached_by = current
                continue
            *keywords, result = rest
            if is_compiling:
                for handle in method.handles:
                    result = handle._apply(result, handle._read(arguments, dict(*keywords)))
                return result
            vars(module)["forward"] = again = Guarded(module, "forward")
            again.handles = method.handles
            if module is method.owner:
                method.handles, self.methods[self.methods.index(method)] = [], again
            for handle in again.handles:
                handle._method = again if module is method.owner else handle._method
                if handle._correction.reads:
                    warnings.warn(PUT_BACK, stacklevel=2)
                result = handle._apply(result, handle._read(arguments, dict(*keywords)))
            return result
        return None

    def replicate(self) -> nn.Module:
        """`DataParallel`'s replica, whose guarded methods run on its own weights."""
        replica = type(self.module)._replicate_for_data_parallel(self.module)
        for method in self.methods:
            if vars(replica).get(method.name) is method:
                vars(replica)[method.name] = twin = copy.copy(method)
                twin.owner = replica
        return replica

    def refuse(self) -> NoReturn:
        raise RuntimeError(NO_TRACING)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`torch.fx` takes `forward` from the class, and runs no hook. All that we see of it is
        that it asks each attribute of the module whether it is a tensor."""
        if is_fx_root(vars(self).get("module")):
            self.refuse()
        return Keeper


def attach(
    model: Any, name: str, correction: Correction, output: Key, x: Callable[..., Any] | None
) -> Handle:
    """Guards on one method apply in the order in which they came."""
    _check(model, name)
    if x is not None and not callable(x):
        raise TypeError(
            f"x must be a function of the call's arguments, but got {type(x).__name__}."
        )
    present = vars(model).get(name)
    method = (
        present if isinstance(present, Guarded) and present.owner is model else Guarded(model, name)
    )
    handle = Handle(method, correction, output, x)
    method.handles = [*method.handles, handle]
    vars(model)[name] = method
    try:
        if getattr(model, name) is not method:
            raise ValueError(
                f"{type(model).__name__}.{name} is a property or is redirected, so a guard "
                "there would be bypassed. Attach to the object that it comes from."
            )
        if not _is_kept(model, name):
            warnings.warn(
                f"A copy or a pickle of this {type(model).__name__} leaves {name} out, and "
                "the guard with it. Attach it again there.",
                stacklevel=4,
            )
    except BaseException:
        handle.remove()
        raise
    if isinstance(model, nn.Module):
        keeper = vars(model).get(Keeper.NAME) or Keeper(model)
        keeper.methods += [] if method in keeper.methods else [method]
    return handle


def _copy(x: Any) -> Any:
    if isinstance(x, Tensor):
        return x.clone()
    return copy.deepcopy(x) if isinstance(x, list) or hasattr(x, "__array__") else x


def changed_rows(before: Tensor, after: Tensor) -> Tensor:
    """Both are flat. A NaN that stays has not changed."""
    return ((after != before) & (after == after)).any(1)


def _check(model: Any, name: str) -> None:
    kind = type(model).__name__
    if isinstance(model, torch.jit.ScriptModule | type) or not hasattr(model, "__dict__"):
        raise TypeError(
            f"A guard cannot be attached to a {kind}, whose own calls would bypass it. Attach to "
            "an instance of an ordinary class, or call the guard on what it returns."
        )
    if name.startswith("__") and name.endswith("__"):
        raise ValueError(
            f"Python looks {name} up on the class, and would bypass the guard. Attach to the "
            "method that it calls, such as forward."
        )
    if isinstance(getattr(model, name, None), torch.nn.Module):
        raise ValueError(f"{name} is a submodule. Attach to model.{name} itself.")
    if (
        not callable(getattr(model, name, None))
        or getattr(getattr(model, name), "__name__", "") == "_forward_unimplemented"
    ):
        methods = [
            key
            for base in type(model).__mro__
            if base is not torch.nn.Module
            for key, value in vars(base).items()
            if inspect.isfunction(value) and not key.startswith("__")
        ]
        raise ValueError(
            f"{kind} has no method {name!r}. It has {', '.join(list(dict.fromkeys(methods))[:40])}."
        )


def _is_kept(model: Any, name: str) -> bool:
    try:
        state = model.__getstate__()
    except Exception:  # such an object cannot be copied silently either
        return True
    return not isinstance(state, dict) or name in state
