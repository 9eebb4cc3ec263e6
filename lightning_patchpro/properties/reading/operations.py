"""What each tensor operation does to symbols. Each gets the real operation as `run`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from ..arguments import as_float64
from .curves import as_root, euclidean, refusal, squared, times
from .expressions import (
    Cases,
    Expression,
    Extreme,
    leads,
    losing,
    negated,
    related,
    scaled,
    spend,
    total,
)
from .symbols import (
    OPERATIONS,
    Choices,
    Formulas,
    Symbol,
    Values,
    as_formulas,
    as_real,
    as_values,
    claimed_type,
    is_truth,
)

Run = Callable[..., Any]


def operation(*names: str) -> Callable[[Run], Run]:
    def register(function: Run) -> Run:
        OPERATIONS.update(dict.fromkeys(" ".join(names).split(), function))
        return function

    return register


def _each(kind: Any, function: Callable[..., Any], *operands: Symbol) -> Any:
    """Element by element, as PyTorch broadcasts."""
    try:
        places = torch.broadcast_tensors(*(operand.places for operand in operands))
    except RuntimeError:
        shapes = " and ".join(str(list(operand.shape)) for operand in operands)
        raise ValueError(f"shapes {shapes} do not broadcast") from None
    spend(places[0].numel())
    columns = (Symbol(one.items, own).listed() for one, own in zip(operands, places))
    return kind.shaped(list(map(function, *columns)), places[0].shape)


def _factors(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        raise refusal(*as_values(value).listed())
    numbers = as_float64(value, "a constant", infinite=True)
    return Symbol.shaped(numbers.flatten().tolist(), numbers.shape)


# Arranging


@operation(
    "reshape view flatten unflatten ravel squeeze unsqueeze transpose swapaxes swapdims permute",
    "movedim moveaxis t T mT flip fliplr flipud roll rot90 narrow select index_select take",
    "take_along_dim masked_select diagonal expand broadcast_to repeat tile repeat_interleave",
    "unfold unbind split split_with_sizes chunk tensor_split contiguous clone detach cpu",
)
def _move(run: Run, value: Any, *arguments: Any, **keywords: Any) -> Any:
    if not isinstance(value, Symbol) or any(isinstance(a, Symbol) for a in arguments):
        raise ValueError("an argmax can index a tensor, as in table[y.argmax()], or be gathered by")
    moved = run(value.places, *as_real("", arguments), **as_real("", keywords))
    if isinstance(moved, Tensor):
        return type(value)(value.items, moved)
    return tuple(type(value)(value.items, part) for part in moved)


@operation("view_as reshape_as expand_as")
def _move_as(run: Run, value: Any, other: Any) -> Any:
    other = other.places if isinstance(other, Symbol) else other
    return _move(run, value, other) if isinstance(value, Symbol) else run(value, other)


@operation("zeros_like ones_like full_like new_zeros new_ones new_full new_tensor")
def _constant_like(run: Run, value: Symbol, *arguments: Any, **keywords: Any) -> Tensor:
    return run(value.real, *arguments, **keywords)


@operation("cat concat concatenate stack hstack vstack column_stack")
def _join(run: Run, tensors: Sequence[Any], *arguments: Any, **keywords: Any) -> Symbol:
    parts: list[Any] = list(map(as_formulas if all(map(is_truth, tensors)) else as_values, tensors))
    items: list[Expression] = []
    places = []
    for part in parts:
        places.append(len(items) + Symbol.shaped(part.listed(), part.shape).places)
        items += part.listed()
    return type(parts[0])(items, run(places, *arguments, **keywords))


@operation("getitem")
def _index(run: Run, value: Any, index: Any) -> Any:
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, Choices) for part in parts):
        return _look_up(value, parts)
    if isinstance(index, str):
        raise ValueError(f"x[{index!r}] needs a Guard whose input_shape is a dict that names it")
    if any(isinstance(part, Symbol) for part in parts):
        raise ValueError(
            "only constants and an argmax can index. For y[x > 0] < 1, write (x <= 0) | (y < 1)"
        )
    try:
        return _move(run, value, index)
    except IndexError as error:
        raise ValueError(
            f"index {index} is out of range for shape {list(value.shape)}. x and y are one "
            "sample, with no batch axis: write y[0], not y[:, 0], and count from 0"
        ) from error


@operation("gather")
def _gather(run: Run, value: Any, dim: int, index: Any) -> Any:
    if not isinstance(index, Choices):
        return _move(run, value, dim, index)
    grid: list[Any] = list(torch.meshgrid(*(torch.arange(n) for n in index.shape), indexing="ij"))
    grid[dim] = index
    return _look_up(value, grid)


def _look_up(table: Any, index: Sequence[Any]) -> Symbol:
    """A table at indices of which some are decisions: one case for each class of each."""
    table = as_formulas(table) if is_truth(table) else as_values(table)
    if len(index) > table.ndim or any(isinstance(i, slice) or i is None or i is ... for i in index):
        raise ValueError("beside an argmax, an index takes only numbers and tensors, with no slice")
    rest = table.shape[len(index) :]
    axes = [Symbol(i.items, i.places) if isinstance(i, Choices) else _factors(i) for i in index]
    axes = [Symbol(a.items, a.places.reshape((*a.shape, *[1] * len(rest)))) for a in axes]
    places = table.places.reshape(*table.shape[: len(index)], -1).tolist()
    unless: dict[int, list[Expression]] = {}

    def cases(within: Any, *keys: Any) -> Expression:
        if len(keys) == 1:
            return table.items[within[keys[0]]]
        if not isinstance(choice := keys[0], Extreme):
            return cases(within[int(choice)], *keys[1:])
        if len(within) < len(choice.parts):
            raise ValueError(f"an argmax of {len(choice.parts)} indexes only {len(within)} entries")
        spend(len(choice.parts))
        if id(choice) not in unless:
            unless[id(choice)] = losing(choice.parts)
        return Cases(
            unless[id(choice)], [cases(row, *keys[1:]) for row in within[: len(choice.parts)]]
        )

    return _each(
        type(table), partial(cases, places), *axes, Symbol.shaped(range(rest.numel()), rest)
    )


@operation("float double to type_as pos positive")
def _cast(run: Run, value: Any, *arguments: Any, **keywords: Any) -> Any:
    if not isinstance(value, Symbol):  # a constant, made like x or y
        return value.cpu()
    real = run(value.real, *as_real("", arguments), **as_real("", keywords))
    if real.dtype not in (torch.float32, torch.float64, value.real.dtype):
        raise ValueError(f"a cast to {real.dtype} is not linear")
    wanted = [real.dtype, *(getattr(a, "dtype", a) for a in (*arguments, *keywords.values()))]
    rounds = any(one is torch.float32 for one in wanted) and claimed_type.get()[0] == torch.float64
    if rounds and isinstance(value, Values):
        raise ValueError("a cast to float32 would round float64 values. Leave it out")
    return (
        type(value)(value.items, value.places)
        if real.dtype == value.real.dtype
        else as_values(value)
    )


@operation("bool")
def _as_truth(_: Run, value: Symbol) -> Formulas:
    return Formulas(value.items, value.places) if is_truth(value) else _differ(_, value, 0)


# Arithmetic


@operation("add radd")
def _add(_: Run, left: Any, right: Any) -> Values:
    return _each(Values, total, as_values(left), as_values(right))


@operation("neg negative")
def _negate(_: Run, value: Any) -> Values:
    return _each(Values, partial(scaled, factor=-1), as_values(value))


@operation("sub subtract")
def _subtract(_: Run, left: Any, right: Any) -> Values:
    return _add(_, left, _negate(_, right))


@operation("mul rmul multiply")
def _multiply(_: Run, left: Any, right: Any) -> Values:
    if isinstance(left, Formulas) and isinstance(right, Symbol):
        left, right = right, left
    if isinstance(right, Formulas):
        return _where(_, right, left, 0.0)
    if isinstance(left, Symbol) and isinstance(right, Symbol):
        return _each(Values, times, as_values(left), as_values(right))
    left, right = (left, right) if isinstance(left, Symbol) else (right, left)
    return _each(Values, scaled, as_values(left), _factors(right))


@operation("div divide truediv true_divide")
def _divide(_: Run, left: Any, right: Any) -> Values:
    if not all(_factors(right).items):
        raise ValueError("it divides by zero")
    return _each(
        Values, lambda item, number: scaled(item, 1 / number), as_values(left), _factors(right)
    )


@operation("rtruediv rpow prod")
def _curve(_: Run, value: Any, *__: Any, **___: Any) -> None:
    raise refusal(*as_values(value).listed())


@operation("pow")
def _power(_: Run, value: Any, exponent: Any) -> Values:
    def raised(item: Expression, power: float) -> Expression:
        if power not in (0.5, 1, 2):
            raise refusal(item)
        return item if power == 1 else squared(item) if power == 2 else as_root(item)

    return _each(Values, raised, as_values(value), _factors(exponent))


@operation("matmul mm mv bmm dot")
def _product(_: Run, left: Any, right: Any) -> Values:
    """Each result is a row of the left side with a column of the right."""
    first, second = (as_values(v) if isinstance(v, Symbol) else _factors(v) for v in (left, right))
    a, b = first.places, second.places
    try:
        shape = torch.matmul(a.float(), b.float()).shape
    except RuntimeError:
        raise ValueError(f"@ cannot multiply shapes {list(a.shape)} and {list(b.shape)}") from None
    a, b = torch.atleast_2d(a).unsqueeze(-2), (b[None] if b.ndim == 1 else b.mT).unsqueeze(-3)
    a, b = torch.broadcast_tensors(a, b)
    if isinstance(first, Values) and isinstance(second, Values):
        terms = _each(Values, times, Values(first.items, a), Values(second.items, b))
        return Values.shaped(_sum(_, terms, -1).listed(), shape)
    symbol, places, factors, weights = (
        (second, b, first, a) if isinstance(second, Values) else (first, a, second, b)
    )
    numbers = torch.tensor(factors.items, dtype=torch.float64, device="cpu")
    return _weighted(symbol, places, numbers[weights], shape)


def _weighted(symbol: Symbol, places: Tensor, weights: Tensor, shape: Sequence[int]) -> Values:
    """Sums over the last axis."""
    places, weights = (t.reshape(math.prod(shape), -1) for t in (places, weights))
    used, terms = weights != 0, [[] for _ in weights]  # type: ignore[var-annotated]
    spend(int(used.sum()))
    for row, place, weight in zip(
        *(t.tolist() for t in (used.nonzero()[:, 0], places[used], weights[used]))
    ):
        terms[row].append(scaled(symbol.items[place], weight))
    return Values.shaped([total(*row) for row in terms], shape)


@operation(
    "cumsum einsum tensordot inner outer trace tril triu diag",
    "linear conv1d conv2d avg_pool1d avg_pool2d",
)
def _any_linear(run: Run, *arguments: Any, **keywords: Any) -> Values:
    """PyTorch's own derivative gives the weights."""
    at = [k for k, argument in enumerate(arguments) if isinstance(argument, Symbol)]
    if len(at) == 2 and (at == [0, 1] or isinstance(arguments[0], str)):
        return _bilinear(run, at[1], arguments, keywords)
    if len(at) != 1 or sum(isinstance(argument, Tensor) for argument in arguments) > 2:
        raise ValueError("it takes over two operands at once. Write it in steps")
    symbol, real = as_values(arguments[at[0]]), list(as_real("", arguments))
    with torch.inference_mode(False), torch.enable_grad():
        real = [part.clone() if isinstance(part, Tensor) else part for part in real]
        real[at[0]] = zeros = torch.zeros(symbol.shape, dtype=torch.float64, requires_grad=True)
        result = run(*real, **as_real("", keywords))
        spend(result.numel() * zeros.numel() // 16)
        rows = [torch.autograd.grad(one, zeros, retain_graph=True)[0] for one in result.flatten()]
    weights = torch.stack(rows).view(len(rows), -1)
    sums = _weighted(symbol, symbol.places.flatten().expand_as(weights), weights, result.shape)
    return _add(run, sums, result.detach())


def _bilinear(run: Run, at: int, arguments: Sequence[Any], keywords: Any) -> Values:
    """The sum, over the elements of one operand, of each times the result for a 1 in its place."""
    symbol, terms = as_values(arguments[at]), []
    units = torch.eye(symbol.places.numel(), dtype=torch.float64, device="cpu")
    for item, unit in zip(symbol.listed(), units):
        part = _any_linear(
            run, *arguments[:at], unit.view(symbol.shape), *arguments[at + 1 :], **keywords
        )
        terms.append(_each(Values, partial(times, item), part))
    return _each(Values, total, *terms)


@operation("diff")
def _differences(
    _: Run, value: Any, n: int = 1, dim: int = -1, prepend: Any = None, append: Any = None
) -> Any:
    parts = [part for part in (prepend, value, append) if part is not None]
    value = _join(torch.cat, list(map(as_values, parts)), dim)
    for _step in range(n):
        later, earlier = (_move(torch.narrow, value, dim, k, value.shape[dim] - 1) for k in (1, 0))
        value = _subtract(_, later, earlier)
    return value


@operation("abs absolute")
def _absolute(_: Run, value: Any) -> Values:
    return _pairwise(True, _, value, _negate(_, value))


def _pairwise(is_maximum: bool, _: Run, left: Any, right: Any) -> Values:
    return _each(
        Values, lambda *pair: Extreme(is_maximum, list(pair)), as_values(left), as_values(right)
    )


@operation("clamp clip")
def _clamp(_: Run, value: Any, min: Any = None, max: Any = None) -> Values:
    value = value if min is None else _pairwise(True, _, value, min)
    return value if max is None else _pairwise(False, _, value, max)


@operation("where")
def _where(_: Run, condition: Any, first: Any, second: Any) -> Any:
    if not is_truth(condition):  # as a method, the condition comes second
        condition, first = first, condition
    lift: Any = as_formulas if is_truth(first) and is_truth(second) else as_values

    def case(test: Expression, *parts: Expression) -> Expression:
        if isinstance(test, Extreme) and not test.parts:  # a constant
            return parts[not test.is_maximum]
        return Cases([negated(test), test], list(parts))

    return _each(type(lift(first)), case, as_formulas(condition), lift(first), lift(second))


# Reductions


def _rows(
    value: Symbol,
    dim: Any = None,
    keepdim: bool = False,
    *,
    axis: Any = None,
    keepdims: bool = False,
) -> tuple[list[list[Any]], list[int]]:
    """What a reduction gathers into each result, and the shape of the results."""
    dim, places = axis if dim is None else dim, value.places
    axes = (
        range(places.ndim)
        if dim is None or not places.ndim
        else [dim]
        if isinstance(dim, int)
        else dim
    )
    try:
        moved = places.movedim(list(axes), list(range(-len(axes), 0)))
    except IndexError:
        raise ValueError(
            f"shape {list(places.shape)} has no axis {dim}. x and y are one sample"
        ) from None
    shape = list(moved.shape[: moved.ndim - len(axes)])
    rows = moved.reshape(math.prod(shape), -1).tolist()
    if keepdim or keepdims:
        shape = [
            1 if k in axes or k - places.ndim in axes else n for k, n in enumerate(places.shape)
        ]
    return [[value.items[k] for k in row] for row in rows], shape


class Counts(Values):
    """How many formulas hold. A comparison with a number lists the subsets, and not all cases."""

    def __init__(self, rows: Sequence[list[Expression]], places: Tensor) -> None:
        self.rows, self.places = rows, places

    def __getattr__(self, name: str) -> Any:
        if name != "items":
            return super().__getattr__(name)
        ones = (as_values(Formulas.shaped(row, [len(row)])).listed() for row in self.rows)
        self.items = [total(*row) for row in ones]
        return self.items

    def at_trial_point(self) -> list[float]:
        rows = (Formulas.shaped(row, [len(row)]).at_trial_point() for row in self.rows)
        return [sum(value < 0 for value in row) for row in rows]

    def at_most(self, most: Tensor) -> Formulas:
        def formula(row: list[Expression], count: float) -> Expression:
            size = int(min(max(count + 1, 0), len(row) + 1))
            spend(math.comb(len(row), size) * size)
            subsets = combinations(list(map(negated, row)), size)
            return Extreme(True, [Extreme(False, list(subset)) for subset in subsets])

        return _each(Formulas, formula, Symbol(self.rows, self.places), _factors(most.floor()))

    def at_least(self, least: Tensor) -> Formulas:
        opposite = Counts([list(map(negated, row)) for row in self.rows], self.places)
        return opposite.at_most(len(self.rows[0]) - least.ceil())


@operation("sum")
def _sum(_: Run, value: Any, *arguments: Any, **keywords: Any) -> Values:
    rows, shape = _rows(value if is_truth(value) else as_values(value), *arguments, **keywords)
    return (
        Counts.shaped(rows, shape)
        if is_truth(value)
        else Values.shaped([total(*row) for row in rows], shape)
    )


@operation("mean")
def _mean(_: Run, value: Any, *arguments: Any, **keywords: Any) -> Values:
    rows, shape = _rows(as_values(value), *arguments, **keywords)
    return Values.shaped([scaled(total(*row), 1 / len(row)) for row in rows], shape)


@operation("norm linalg_norm linalg_vector_norm")
def _norm(run: Run, value: Any, *arguments: Any, **keywords: Any) -> Values:
    """Of vectors. The trial point tells if PyTorch meant a matrix's."""
    order = arguments[0] if arguments else keywords.pop("p", keywords.pop("ord", None))
    keywords = {name: given for name, given in keywords.items() if given is not None}
    if order in (1, math.inf):
        reduce = _sum if order == 1 else partial(_extreme, Values, True)
        return reduce(run, _absolute(run, value), *arguments[1:], **keywords)
    if order not in (None, 2, "fro"):
        raise ValueError(f"it takes a norm of order {order!r}. The orders are 1, 2 and inf")
    rows, shape = _rows(as_values(value), *arguments[1:], **keywords)
    return Values.shaped(list(map(euclidean, rows)), shape)


@operation("dist")
def _distance(run: Run, left: Any, right: Any, p: float = 2) -> Values:
    return _norm(run, _subtract(run, left, right), p)


@operation("hypot")
def _hypotenuse(_: Run, left: Any, right: Any) -> Values:
    return _each(Values, lambda *pair: euclidean(pair), as_values(left), as_values(right))


def _extreme(
    kind: Any, is_maximum: bool, _: Run, value: Any, *arguments: Any, **keywords: Any
) -> Any:
    value = as_formulas(value) if kind is Formulas else as_values(value)
    if kind is Choices and not is_maximum:
        value, is_maximum = _negate(_, value), True
    rows, shape = _rows(value, *arguments, **keywords)
    return kind.shaped([Extreme(is_maximum, row) for row in rows], shape)


def _max_or_min(is_maximum: bool, _: Run, value: Any, *arguments: Any, **keywords: Any) -> Any:
    if arguments and isinstance(arguments[0], Symbol | Tensor):
        return _pairwise(is_maximum, _, value, *arguments)
    both = [
        _extreme(kind, is_maximum, _, value, *arguments, **keywords) for kind in (Values, Choices)
    ]
    pair: Any = both
    return torch.return_types.max(pair) if arguments or "dim" in keywords else both[0]


# Comparisons and logic


def _below(relation: str, _: Run, left: Any, right: Any) -> Formulas:
    for counts, other, sign in ((left, right, 1), (right, left, -1)):
        if isinstance(counts, Counts) and not isinstance(other, Symbol):
            limit = sign * as_float64(other, "a constant", infinite=True)
            limit = limit.ceil() - 1 if relation == "<" else limit
            return counts.at_most(limit) if sign > 0 else counts.at_least(-limit)
    return _each(Formulas, partial(related, relation=relation), _subtract(_, left, right))


def _junction(is_and: bool, _: Run, left: Any, right: Any) -> Formulas:
    return _each(
        Formulas, lambda *pair: Extreme(is_and, list(pair)), as_formulas(left), as_formulas(right)
    )


@operation("invert logical_not bitwise_not")
def _not(_: Run, value: Any) -> Formulas:
    return _each(Formulas, negated, as_formulas(value))


@operation("eq")
def _equal(_: Run, left: Any, right: Any) -> Formulas:
    left, right = (left, right) if isinstance(left, Symbol) else (right, left)
    if is_truth(left) and is_truth(right):
        sides = (_junction(False, _, a, _not(_, b)) for a, b in ((left, right), (right, left)))
        return _junction(True, _, *sides)
    if isinstance(left, Choices) and not isinstance(right, Symbol):
        return _each(Formulas, _wins, left, _factors(right))
    return _junction(True, _, _below("==", _, left, right), _below("==", _, right, left))


def _wins(choice: Extreme, number: float) -> Expression:
    if number not in range(len(choice.parts)):
        raise ValueError(
            f"class {number:g} is out of range: classes run from 0 to {len(choice.parts) - 1}"
        )
    return leads(choice.parts, int(number))


@operation("ne not_equal")
def _differ(_: Run, left: Any, right: Any) -> Formulas:
    return _not(_, _equal(_, left, right))


@operation("xor rxor logical_xor bitwise_xor")
def _xor(_: Run, left: Any, right: Any) -> Formulas:
    either, both = (_junction(is_and, _, left, right) for is_and in (False, True))
    return _junction(True, _, either, _not(_, both))


@operation("isin")
def _among(_: Run, value: Any, classes: Any) -> Symbol:
    if not isinstance(value, Choices):
        raise ValueError("isin takes an argmax. For numbers, join equalities with |")
    every = torch.arange(len(value.items[0].parts), device="cpu")
    return _look_up(torch.isin(every, torch.as_tensor(classes, device="cpu")), [value])


def _swapped(function: Run) -> Run:
    return lambda run, left, right: function(run, right, left)


for _names, _function in {
    "rsub": _swapped(_subtract),
    "square": lambda run, value: _power(run, value, 2),
    "sqrt": lambda run, value: _power(run, value, 0.5),
    "rmatmul": _swapped(_product),
    "maximum clamp_min": partial(_pairwise, True),
    "minimum clamp_max": partial(_pairwise, False),
    "relu": lambda run, value, inplace=False: _pairwise(True, run, value, 0.0),
    "amax": partial(_extreme, Values, True),
    "amin": partial(_extreme, Values, False),
    "argmax": partial(_extreme, Choices, True),
    "argmin": partial(_extreme, Choices, False),
    "all": partial(_extreme, Formulas, True),
    "any": partial(_extreme, Formulas, False),
    "max": partial(_max_or_min, True),
    "min": partial(_max_or_min, False),
    "lt less": partial(_below, "<"),
    "le less_equal": partial(_below, "<="),
    "gt greater": _swapped(partial(_below, "<")),
    "ge greater_equal": _swapped(partial(_below, "<=")),
    "and rand logical_and bitwise_and": partial(_junction, True),
    "or ror logical_or bitwise_or": partial(_junction, False),
}.items():
    operation(_names)(_function)  # type: ignore[arg-type]
