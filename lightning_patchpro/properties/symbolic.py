"""What a `Rule`'s function computes with: arrays of expressions, of formulas and of choices."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, Self

import numpy as np

from .arguments import as_float64
from .expressions import Expression, Extreme, Linear, inclusive, negated, scaled, total


def _each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = " and ".join(str(list(array.shape)) for array in arrays)
        raise ValueError(f"shapes {shapes} do not broadcast") from None
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _numbers(value: Any) -> np.ndarray:
    return as_float64(value, "a constant", infinite=True).numpy()


class _Array:
    """Indexing and reshaping, as on a tensor of one sample."""

    __array_ufunc__ = None  # so that an array on the left hands over to us

    def __init__(self, items: Any) -> None:
        self.items = np.asarray(items, dtype=object)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.items.shape

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        try:
            return type(self)(
                self.items[tuple(p.numpy() if hasattr(p, "numpy") else p for p in parts)]
            )
        except IndexError as error:
            raise ValueError(
                f"index {index} is out of range for shape {list(self.shape)}. x and y are one "
                "sample, with no batch axis: write y[0], not y[:, 0], and count from 0"
            ) from error

    def __bool__(self) -> NoReturn:
        raise ValueError(
            "Python's and, or, not, if, max, min and chained comparisons cannot see into it. "
            "Write (a < y) & (y < b), with & | ~ and parentheses, or y.max()"
        )

    def reshape(self, *shape: Any) -> Self:
        return type(self)(self.items.reshape(*shape))

    view = reshape

    def flatten(self) -> Self:
        return self.reshape(-1)

    def _reduced(self, function: Callable[[list[Any]], Any], dim: Any, axis: Any) -> np.ndarray:
        dim = axis if dim is None else dim
        axes = range(self.items.ndim) if dim is None else np.atleast_1d(dim)
        moved = np.moveaxis(self.items, list(axes), range(-len(axes), 0))
        kept = moved.shape[: moved.ndim - len(axes)]
        result = np.empty(math.prod(kept), dtype=object)
        for k, row in enumerate(moved.reshape(len(result), -1)):
            result[k] = function(list(row))
        return result.reshape(kept)


class Formulas(_Array):
    """The results of comparisons. A rule that returns several asks for them all."""

    def _joined(self, other: Any, is_and: bool) -> "Formulas":
        return Formulas(
            _each(lambda *p: Extreme(is_and, list(p)), self.items, as_formulas(other).items)
        )

    def __and__(self, other: Any) -> "Formulas":
        return self._joined(other, True)

    def __or__(self, other: Any) -> "Formulas":
        return self._joined(other, False)

    __rand__, __ror__ = __and__, __or__

    def __xor__(self, other: Any) -> "Formulas":
        return (self | other) & ~(self & other)

    def __eq__(self, other: Any) -> "Formulas":  # type: ignore[override]
        return (self | ~as_formulas(other)) & (~self | other)

    __ne__ = __rxor__ = __xor__  # type: ignore[assignment]

    def __invert__(self) -> "Formulas":
        return Formulas(_each(negated, self.items))

    def all(self, dim: Any = None, axis: Any = None) -> "Formulas":
        return Formulas(self._reduced(lambda parts: Extreme(True, parts), dim, axis))

    def any(self, dim: Any = None, axis: Any = None) -> "Formulas":
        return Formulas(self._reduced(lambda parts: Extreme(False, parts), dim, axis))


def as_formulas(value: Any) -> Formulas:
    """Comparisons, truth values, or a list of these, which asks for them all."""
    if isinstance(value, Formulas):
        return value
    if isinstance(value, list | tuple):
        return Formulas(Extreme(True, [as_formulas(part).all().items.item() for part in value]))
    if isinstance(value, bool) or "bool" in str(getattr(value, "dtype", "")):
        return Formulas(_each(lambda truth: Extreme(bool(truth), []), np.asarray(value)))
    raise ValueError(
        "& and | join comparisons, and the rule must return one. Put each in parentheses, as in "
        "(y[0] > 1) & (y[0] < 2)"
    )


class Choices(_Array):
    """The results of `argmax` and `argmin`: each is the highest of a list of expressions."""

    def __eq__(self, other: Any) -> Formulas:  # type: ignore[override]
        if isinstance(other, _Array):
            raise ValueError("argmax and argmin can only be compared with class numbers")

        def wins(choice: Extreme, number: float) -> Expression:
            scores = choice.parts
            if number not in range(len(scores)):
                raise ValueError(
                    f"class {number:g} is out of range: classes run from 0 to {len(scores) - 1}"
                )
            behind = scaled(scores[int(number)], -1)
            return Extreme(True, [total(s, behind) for k, s in enumerate(scores) if k != number])

        return Formulas(_each(wins, self.items, _numbers(other)))

    def __ne__(self, other: Any) -> Formulas:  # type: ignore[override]
        return ~(self == other)

    def __lt__(self, other: Any) -> NoReturn:
        raise ValueError("argmax and argmin take == and !=. Join several with & or |")

    __le__ = __gt__ = __ge__ = __lt__


class Values(_Array):
    """`x`, `y`, and what linear arithmetic makes of them."""

    @staticmethod
    def variables(numbers: np.ndarray) -> "Values":
        return Values(_each(lambda k: Linear({k: 1.0}), numbers))

    def __add__(self, other: Any) -> "Values":
        if not isinstance(other, Values):
            other = Values(_each(lambda number: Linear({}, number), _constant(other)))
        return Values(_each(total, self.items, other.items))

    def __mul__(self, other: Any) -> "Values":
        return Values(_each(scaled, self.items, _constant(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Values":
        return self * -1

    def __pos__(self) -> "Values":
        return self

    def __sub__(self, other: Any) -> "Values":
        return self + (-other if isinstance(other, Values) else -_constant(other))

    def __rsub__(self, other: Any) -> "Values":
        return -self + other

    def __truediv__(self, other: Any) -> "Values":
        if not _constant(other).all():
            raise ValueError("it divides by zero")
        return self * (1 / _constant(other))

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise ValueError(_NOT_LINEAR)

    __pow__ = __rpow__ = __rtruediv__

    def __matmul__(self, other: Any) -> "Values":
        matrix = _constant(other)
        return (self * matrix).sum(-1) if matrix.ndim == 1 else (self[..., None] * matrix).sum(-2)

    def __rmatmul__(self, other: Any) -> "Values":
        matrix = _constant(other)
        return self @ matrix.T if len(self.shape) == 1 else (self * matrix[..., None]).sum(-2)

    def __abs__(self) -> "Values":
        return Values(_each(lambda item: Extreme(True, [item, scaled(item, -1)]), self.items))

    abs = __abs__

    def sum(self, dim: Any = None, axis: Any = None) -> "Values":
        return Values(self._reduced(lambda parts: total(*parts), dim, axis))

    def mean(self, dim: Any = None, axis: Any = None) -> "Values":
        summed = self.sum(dim, axis)
        return summed * (summed.items.size / self.items.size)

    def amax(self, dim: Any = None, axis: Any = None) -> "Values":
        return Values(self._reduced(lambda parts: Extreme(True, parts), dim, axis))

    def amin(self, dim: Any = None, axis: Any = None) -> "Values":
        return Values(self._reduced(lambda parts: Extreme(False, parts), dim, axis))

    def max(self, dim: Any = None, axis: Any = None) -> "Values":
        if dim is not None:
            raise ValueError("PyTorch's max(dim) and min(dim) return a pair. Write amax or amin")
        return self.amax(axis)

    def min(self, dim: Any = None, axis: Any = None) -> "Values":
        return -(-self).max(dim, axis)

    def argmax(self, dim: Any = None, axis: Any = None) -> Choices:
        return Choices(self.amax(dim, axis).items)

    def argmin(self, dim: Any = None, axis: Any = None) -> Choices:
        return (-self).argmax(dim, axis)

    def __lt__(self, other: Any) -> Formulas:
        return Formulas((self - other).items)

    def __gt__(self, other: Any) -> Formulas:
        return Formulas((-(self - other)).items)

    def __le__(self, other: Any) -> Formulas:
        return Formulas(_each(inclusive, (self < other).items))

    def __ge__(self, other: Any) -> Formulas:
        return ~(self < other)

    def __eq__(self, other: Any) -> NoReturn:
        raise ValueError(
            "== and != on numbers cannot hold through rounding. Write abs(a - b) < tolerance, or "
            "fix an input by giving it equal lower and upper bounds"
        )

    __ne__ = __eq__

    def __and__(self, other: Any) -> Formulas:
        return as_formulas(self)

    __or__ = __rand__ = __ror__ = __and__


_NOT_LINEAR = (
    "it multiplies or divides by a variable, and only linear rules can be proved. Multiply a "
    "ratio out, or split the box into several rules, each with a constant factor"
)


def _constant(value: Any) -> np.ndarray:
    if isinstance(value, _Array):
        raise ValueError(
            _NOT_LINEAR
            if isinstance(value, Values)
            else "a comparison or an argmax is not a number"
        )
    return _numbers(value)
