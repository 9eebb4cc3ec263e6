"""What a `Rule`'s function gets in place of tensors.

A symbol holds a list of expressions, and a real tensor of positions in that list. So PyTorch does
all the indexing and broadcasting. It also holds what real tensors give at one trial point, and
every operation is run on those too: one that we read otherwise than PyTorch is refused by name.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..arguments import as_float64
from .curves import BY_NAME
from .expressions import Cases, Expression, Extreme, TrialPoint, constant, losing, names_outputs

OPERATIONS: dict[str, Callable[..., Any]] = {}
"""By the name of the method, or of the function in `torch`. `operations.py` fills it."""

OPERATORS = "add sub mul truediv matmul pow mod floordiv and or xor".split()  # noqa: SIM905
DUNDERS = [
    *(f"__{side}{name}__" for name in OPERATORS for side in ("", "r")),
    *(f"__{name}__" for name in "lt le gt ge eq ne neg pos abs invert getitem".split()),  # noqa: SIM905
]

trial_point: ContextVar[TrialPoint] = ContextVar("trial_point")

claimed_type: ContextVar[list[torch.dtype]] = ContextVar("claimed_type")
"""What a symbol gives as its `dtype`. The list grows each time that a rule asks."""

IN_PLACE = "it changes a tensor in place, and reads it again. Write a = a + b, and no inplace=True"


class Symbol:
    """A tensor of expressions."""

    __array_ufunc__ = None  # so that an array on the left hands over to us
    __pandas_priority__ = 5000  # and a series
    device = torch.device("cpu")
    real: Any = None

    def __init__(self, items: Any, places: Tensor) -> None:
        self.items, self.places = items, places

    @classmethod
    def shaped(cls, items: Sequence[Any], shape: Sequence[int]) -> Any:
        return cls(items, torch.arange(len(items), device="cpu").view(tuple(shape)))

    def listed(self) -> list[Any]:
        items = [self.items[k] for k in self.places.flatten().tolist()]
        if any(item is None for item in items):
            raise ValueError(IN_PLACE)
        return items

    def at_trial_point(self) -> list[float]:
        return list(map(trial_point.get(), self.listed()))

    @property
    def dtype(self) -> torch.dtype:
        claimed = claimed_type.get()
        claimed.append(claimed[0])
        return claimed[0]

    @property
    def shape(self) -> torch.Size:
        return self.places.shape

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Any]:
        return (apply("getitem", self, k) for k in range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name in ("ndim", "dim", "size", "numel"):
            return getattr(self.places, name)
        if name in ("T", "mT"):
            return apply(name, self)
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(f"a tensor has no {name}")
        return partial(apply, name, self)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _checked(func.__name__, func, args, kwargs or {})

    def __bool__(self) -> NoReturn:
        raise ValueError(
            "Python's and, or, not, if, max, min and chained comparisons cannot see into it. "
            "Write (a < y) & (y < b), with & | ~ and parentheses, or y.max()"
        )

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "NumPy and Python cannot see into it. Use tensors, as in table[y.argmax()]"
        )

    __float__ = __int__ = __index__ = __array__


class Values(Symbol):
    """`x`, `y`, and what arithmetic makes of them."""


class Formulas(Symbol):
    """The results of comparisons."""


class Choices(Symbol):
    """The results of `argmax`: each item is an `Extreme` of the scores."""

    def at_trial_point(self) -> list[float]:
        return as_values(self).at_trial_point()


def apply(name: str, *arguments: Any, **keywords: Any) -> Any:
    """A method of the first argument."""
    method = f"__{name}__" if name == "getitem" else name

    def on_tensors(first: Any, *others: Any, **named: Any) -> Any:
        found = getattr(first, method)
        return found(*others, **named) if callable(found) else found

    return _checked(name, on_tensors, arguments, keywords)


def _operator(name: str) -> Callable[..., Any]:
    return lambda self, *others: apply(name, self, *others)


def _in_place(name: str) -> Callable[..., Any]:
    """As the plain operator. But a view of the tensor would have changed too, so what it held can
    no longer be read."""

    def method(self: Symbol, other: Any) -> Any:
        result = apply(name, self, other)
        for k in self.places.flatten().tolist():
            self.items[k] = None
        return result

    return method


for _name in DUNDERS:
    setattr(Symbol, _name, _operator(_name))
for _name in OPERATORS:
    setattr(Symbol, f"__i{_name}__", _in_place(f"__{_name}__"))


def _checked(name: str, on_tensors: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    name = name.strip("_") if name.endswith("__") else name
    if name not in OPERATIONS:
        items = (item for one in args if isinstance(one, Symbol) for item in one.listed())
        if not any(map(names_outputs, items)):
            raise ValueError(f"it takes {name} of an input, which is not linear. {BY_NAME}")
        raise ValueError(
            f"{name} is not linear, or is not read. help(Rule) lists what x and y can do. Move a "
            "curve to the constant's side: sigmoid(y) < 0.3 is y < log(0.3 / 0.7)"
        )
    if kwargs.get("inplace") or kwargs.get("out") is not None:
        raise ValueError(IN_PLACE)
    result = OPERATIONS[name](on_tensors, *args, **kwargs)
    try:
        real = on_tensors(*as_real(name, args), **as_real(name, kwargs))
        if name in ("max", "min") and "axis" in kwargs:  # which reads as in NumPy
            real = real.values
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(f"PyTorch refuses this use of {name}: {error}") from error
    pairs = zip(result, real, strict=True) if isinstance(result, tuple) else [(result, real)]
    for ours, theirs in pairs:
        if isinstance(ours, Symbol):
            ours.real = theirs
            if not _agrees(ours, theirs):
                raise ValueError(f"we read this use of {name} otherwise than PyTorch runs it")
    return result


def _agrees(ours: Symbol, theirs: Any) -> bool:
    if not isinstance(theirs, Tensor) or theirs.shape != ours.shape:
        return False
    if isinstance(ours, Formulas) != (theirs.dtype == torch.bool):
        return False
    wanted, read = theirs.flatten().tolist(), ours.at_trial_point()
    if isinstance(ours, Formulas):
        return all((value < 0) == truth or abs(value) < 1e-9 for value, truth in zip(read, wanted))
    noise = 1e-9 * max((abs(value) for value in wanted if math.isfinite(value)), default=0) + 1e-6
    return not any(abs(value - real) > noise for value, real in zip(read, wanted))


def as_real(name: str, value: Any, is_operand: bool = False) -> Any:
    """An operation's arguments as CPU tensors, in float64, whichever way the rule gave them."""
    if isinstance(value, Symbol):
        return value.real
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value.cpu()
    if isinstance(value, dict):
        return {key: as_real(name, part, True) for key, part in value.items()}
    is_arithmetic = name != "getitem" and f"__{name}__" in DUNDERS
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    if hasattr(value, "__array__") or (
        is_operand and is_arithmetic and isinstance(value, list | tuple)
    ):
        array = torch.as_tensor(value.copy() if hasattr(value, "astype") else value, device="cpu")
        return (
            as_float64(value, "a constant", infinite=True)
            if array.is_floating_point() or (is_arithmetic and array.dtype != torch.bool)
            else array
        )
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(
            as_real(name, part, True) for part in value
        )
    return torch.float64 if value is torch.float32 else value


def as_values(value: Any) -> Values:
    """Numbers, from a constant, a comparison or an argmax too."""
    if isinstance(value, Values):
        return value
    if isinstance(value, Choices):
        items: list[Expression] = [
            Cases(losing(one.parts), [constant(k) for k in range(len(one.parts))])
            for one in value.items
        ]
        return Values(items, value.places)
    if isinstance(value, Formulas):
        return OPERATIONS["where"](None, value, 1.0, 0.0)
    numbers = as_float64(value, "a constant", infinite=True)
    return Values.shaped([constant(number) for number in numbers.flatten().tolist()], numbers.shape)


def as_formulas(value: Any) -> Formulas:
    """Comparisons, truth values, or a list of these, which asks for them all."""
    if isinstance(value, Formulas):
        return value
    if isinstance(value, list | tuple):
        return Formulas.shaped(
            [Extreme(True, [f for v in value for f in as_formulas(v).listed()])], ()
        )
    if is_truth(value):
        places = torch.as_tensor(value, device="cpu").long()
        return Formulas([Extreme(False, []), Extreme(True, [])], places)
    raise ValueError(
        "& and | join comparisons, and the rule must return one. Put each in parentheses, as in "
        "(y[0] > 1) & (y[0] < 2)"
    )


def is_truth(value: Any) -> bool:
    if isinstance(value, Symbol):
        return isinstance(value, Formulas)
    return isinstance(value, bool) or "bool" in str(getattr(value, "dtype", ""))
