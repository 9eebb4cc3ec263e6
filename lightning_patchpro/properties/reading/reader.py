"""Runs a rule's function on symbols, and then on real tensors, to see that it means the same."""

import gc
import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..clauses import ALWAYS, NEVER, Atom, Clause
from . import operations  # noqa: F401
from .expressions import MAX_STEPS, STEPS_A_VALUE, Extreme, Reading, TrialPoint, reading, variable
from .multiplying import Multiplier
from .symbols import DUNDERS, Values, as_formulas, as_real, claimed_type, trial_point

Shape = tuple[int, ...]
Layout = Shape | dict[str, Shape] | None
"""The shape of x, or of each of its named parts, which are flattened in turn. None has no x."""

Function = Callable[[Any, Any], Any]

EXPANDS = 14

WALKS, WALK = 2, 6
"""From that many random points, the cross-check crosses up to that many limits each."""

MANY_CLAUSES = 2**15
"""Beyond, it tries one point. Each operation has been compared with PyTorch's at another."""


def read(
    function: Function, inputs: Layout, outputs: Shape, margin: float, expands: int = EXPANDS
) -> tuple[Clause, ...]:
    """Raises a ValueError that says what cannot be read.

    Args:
        expands: A sum of up to this many `abs` values is multiplied out into linear atoms, which a
            bound can prove. A longer one is a norm. Where one way fails, the other is tried.
    """
    steps = MAX_STEPS + STEPS_A_VALUE * math.prod(outputs)
    given, merging = (function, inputs, outputs, margin), Reading(steps, merges=True)
    try:
        clauses = _in_both_types(*given, merging)
    except ValueError as error:
        with suppress(ValueError):
            if merging.has_merged:
                return _in_both_types(*given, Reading(steps, merges=False))
        raise error
    if merging.has_merged:
        sums = (sum(len(n.members) for n in a.norms) for clause in clauses for a in clause)
        with suppress(ValueError):
            if max(sums) <= expands:
                return _in_both_types(*given, Reading(steps, merges=False))
    return clauses


def _in_both_types(
    function: Function, inputs: Layout, outputs: Shape, margin: float, state: Reading
) -> tuple[Clause, ...]:
    asked, fresh = [torch.float64], Reading(state.steps_left, state.merges)
    clauses = _read(function, inputs, outputs, margin, asked, state)
    if len(asked) > 1:  # one reading serves both types, so it must be right for both
        other = _read(function, inputs, outputs, margin, [torch.float32], fresh)
        if _in_float32(clauses) != _in_float32(other):
            raise ValueError(
                "its limits depend on the type of x or y, as with torch.finfo(y.dtype). Name the "
                "type, as in torch.finfo(torch.float32).eps"
            )
    return clauses


@contextmanager
def without_collection() -> Iterator[None]:
    """A large rule or property file is millions of small objects and no garbage cycles. The
    collector would spend half of the time on them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class ByName:
    """The function, for an x whose columns can also be taken by name, or by a list of names."""

    def __init__(self, function: Function, places: Callable[[Any], list[int]]) -> None:
        self.function, self.places = function, places

    def __call__(self, x: Any, y: Any) -> Any:
        def item(_: Any, index: Any) -> Any:
            if isinstance(index, str):
                return x[self.places(index)[0]]
            has_names = isinstance(index, list) and any(isinstance(k, str) for k in index)
            return x[self.places(index) if has_names else index]

        named: Any = type(type(x).__name__, (type(x),), {"__getitem__": item})
        if isinstance(x, Tensor):
            named.__torch_function__ = classmethod(_as_parent)
            return self.function(x.as_subclass(named), y)
        named.__new__ = lambda _, *given: type(x)(*given)  # what is made of it has no names
        own = object.__new__(named)
        vars(own).update(vars(x))
        return self.function(own, y)


def _as_parent(named: Any, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(plain, value))
        return value.as_subclass(named.__base__) if type(value) is named else value

    return func(*plain(args), **{key: plain(value) for key, value in (kwargs or {}).items()})


def evaluate(function: Function, x: Tensor, y: Tensor) -> bool | None:
    """The function's own answer, or None if it takes operands that a plain tensor does not."""
    try:
        return _holds(function(x.clone(), y.clone()))
    except (TypeError, ValueError, RuntimeError, AttributeError, LookupError):
        return None


def _in_float32(clauses: Sequence[Clause]) -> list[Any]:
    def rounded(atom: Atom) -> Any:
        curves: list[Any] = [(one[:2], one.weight) for one in atom.products]
        curves += [(list(map(rounded, one.members)), one.weight) for one in atom.norms]
        places, weights = zip((None, atom.limit), *atom.outputs, (None, 0.0), *atom.inputs, *curves)
        values = torch.tensor(weights, dtype=torch.float32, device="cpu").tolist()
        return places, values, atom.relation

    return [list(map(rounded, clause)) for clause in clauses]


def _read(
    function: Function,
    inputs: Layout,
    outputs: Shape,
    margin: float,
    dtype: list[torch.dtype],
    state: Reading,
) -> tuple[Clause, ...]:
    counts, chance = (size_of(inputs), math.prod(outputs)), random.Random(0)
    point = [chance.gauss(0, 1) for _ in range(sum(counts))]  # input k is at `~k`
    tokens = reading.set(state), trial_point.set(TrialPoint(point))
    claimed = claimed_type.set(dtype)

    def symbols(numbers: Sequence[int], shape: Shape) -> Values:
        values = Values.shaped([variable(k) for k in numbers], shape)
        values.real = _tensor([point[k] for k in numbers], shape)
        return values

    try:
        result = function(*_arguments(symbols, inputs, outputs))
        formula = Extreme(True, as_formulas(result).listed())
        clauses = list(dict.fromkeys(Multiplier(margin)(formula)))
        if dtype[0] == torch.float64:
            _cross_check(function, inputs, outputs, Multiplier(0)(formula) if margin else clauses)
    except (TypeError, AttributeError, LookupError, RuntimeError) as error:
        raise ValueError(
            f"{str(error).rstrip('.')}. help(Rule) lists what x and y can do"
        ) from error
    finally:
        reading.reset(tokens[0])
        trial_point.reset(tokens[1])
        claimed_type.reset(claimed)
    return tuple(clause or NEVER for clause in clauses) or (ALWAYS,)


def size_of(inputs: Layout) -> int:
    shapes = inputs.values() if isinstance(inputs, Mapping) else [] if inputs is None else [inputs]
    return sum(map(math.prod, shapes))


def _arguments(make: Callable[[Sequence[int], Shape], Any], inputs: Layout, outputs: Shape) -> Any:
    x: Any = _NoInputs()
    if isinstance(inputs, Mapping):
        x, first = _Named(), 0
        for name, shape in inputs.items():
            x[name] = make([~k for k in range(first, first + math.prod(shape))], shape)
            first += math.prod(shape)
    elif inputs is not None:
        x = make([~k for k in range(math.prod(inputs))], inputs)
    return x, make(range(math.prod(outputs)), outputs)


class _NoInputs:
    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise ValueError("it reads x, whose shape is not known. Pass input_shape")

    __getattr__ = __len__ = __iter__ = _refuse
    __array_ufunc__ = None

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        cls()._refuse()


class _Named(dict[str, Any]):
    def __missing__(self, key: Any) -> Any:
        raise ValueError(f"x has no part {key!r}. input_shape names {', '.join(map(repr, self))}")


class _Real(Tensor):
    """A float64 tensor that, like a symbol, takes lists, arrays and float32 as operands."""

    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        with torch._C.DisableTorchFunctionSubclass():
            args, kwargs = as_real(name, args), as_real(name, kwargs or {})
        result = super().__torch_function__(func, types, args, kwargs)
        return result[0] if name in ("max", "min") and "axis" in kwargs else result


def _lenient(name: str) -> Callable[..., Any]:
    def method(self: Tensor, *others: Any) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = getattr(Tensor, name)(*as_real(name.strip("_"), (self, *others)))
        return result.as_subclass(_Real)

    return method


for _name in DUNDERS:
    setattr(_Real, _name, _lenient(_name))
    setattr(_NoInputs, _name, _NoInputs._refuse)


def _tensor(values: Sequence[float], shape: Shape) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu").view(shape)


def _cross_check(function: Function, inputs: Layout, outputs: Shape, clauses: list[Clause]) -> None:
    """Each step of a walk crosses the limit that decides the rule, so both sides are tried."""
    chance, count = random.Random(1), size_of(inputs) + math.prod(outputs)
    is_large = len(clauses) > MANY_CLAUSES
    for _ in range(1 if is_large else WALKS):
        point = [chance.gauss(0, 1) for _ in range(count)]
        for step in range(1 if is_large else WALK):
            excess, size, atom = _deciding(clauses, point)

            def tensors(numbers: Sequence[int], shape: Shape, point: list[float] = point) -> Tensor:
                return _tensor([point[k] for k in numbers], shape).as_subclass(_Real)

            terms = [] if atom is None else [*atom.outputs, *((~k, w) for k, w in atom.inputs)]
            # Nearer to a limit than this, constants that cancel in the function can absorb it.
            noise = 1e-9 * size + 1e-11 * sum(abs(weight) for _, weight in terms)
            if abs(excess) > noise and (excess < 0) != _holds(
                function(*_arguments(tensors, inputs, outputs))
            ):
                raise ValueError(
                    "on real tensors it gives another answer than we read. Let it depend on the "
                    "values of x and y alone, and not on their type, on chance or on state"
                )
            if not terms:
                break
            past = math.copysign(size * (1e-6 if step % 3 else chance.random()), excess)
            length = (excess + past) / sum(weight**2 for _, weight in terms)
            for k, weight in terms:
                point[k] -= length * weight


def _holds(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return all(map(_holds, result))
    return bool(torch.as_tensor(result).all())


def _deciding(clauses: list[Clause], point: list[float]) -> tuple[float, float, Atom | None]:
    """The best atom of the worst clause, with its excess and the size of its terms."""
    known: dict[int, tuple[float, float, Atom | None]] = {}
    tops: dict[Any, float] = {}
    backwards = point[::-1]  # in which input k is at k

    def measure(atom: Atom) -> tuple[float, float, Atom | None]:
        if (number := id(atom)) not in known:
            atom = atom.tangent(point, backwards)
            terms = atom.summands(point, backwards)[:-1]
            if (peak := atom.peak) is not None:
                if (key := (peak, not terms)) not in tops:
                    tops[key] = max(peak.sign * point[k if terms else ~k] for k in peak.members)
                terms.append(-tops[key] if terms else tops[key])
            excess = sum(terms) - atom.limit
            is_tie = not excess and peak is not None and atom.outputs  # the argmax itself
            known[number] = excess + bool(is_tie), sum(map(abs, terms)) + abs(atom.limit), atom
        return known[number]

    def first(one: tuple[float, float, Atom | None]) -> float:
        return one[0]

    def best(clause: Clause) -> tuple[float, float, Atom | None]:
        if len(clause) == 1:
            return measure(clause[0])
        return min(map(measure, clause), key=first, default=(1.0, 0.0, None))

    each = map(best, clauses)
    return max(each, key=first, default=(-1.0, 0.0, None))
