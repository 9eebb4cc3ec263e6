"""Properties that are written as Python functions."""

import copy
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .arguments import Numbers, as_amount, as_float64, as_radius
from .clauses import Clause
from .definitions import BoxProperty, as_box
from .domain import Domain, corners_of
from .outputs import OutputSpace
from .reading.reader import EXPANDS, ByName, Layout, evaluate, read, size_of
from .snapshot import Snapshot


class Rule(BoxProperty):
    """One property: `condition(x, y)` holds for every input x in a box, where y is its output.

    The function means what it means on tensors in the shapes of one input and one output. It may
    index and arrange them in any way, and use `+`, `-`, products with constants, `sum`, `mean`,
    `cumsum`, `diff`, `einsum`, `abs`, `max`, `min`, `clamp`, `where`, `argmax` and `argmin`, as
    methods or as `torch.` functions. An argmax may index a tensor. Comparisons join with `&`, `|`
    and `~`; one of whole tensors asks for all its elements, or with `.any()` for one.

    It may also multiply an output by an input, as in `x["G"] @ y <= x["h"]`, and put an upper limit
    on a norm of order 1, 2 or inf, as in `y[:2].norm() <= 0.5 * y[2]`.

    A rule is a value: it keeps what the function's variables hold as the rule is made.

    A tie meets `<=` and `>=`. `==` holds to 1e-5 of the size of its terms, or 1e-12 in float64,
    and exactly for one output against a constant or an input.

    Args:
        condition: Such as `lambda x, y: (y[0] > 25) & (y[0] < 346)`.
        lower: The box's lowest corner: in the shape of one input, one number for all, or for named
            inputs a dict of those. It may be infinite. With no box, the rule holds everywhere.
            Or a `Domain`, which stands for both corners, and lets the function read `x["age"]`.
        upper: Its highest corner.
        margin: The room by which each inequality that names an output must hold, in its own units.
        fade: The correction falls to zero over this distance outside the box: a number, or one
            per input. Without it, outputs jump at the box's faces.
        name: For the certificate and the report.
        priority: For a `Guard`, and a rule that cannot always be met. It is kept wherever the rules
            with a larger priority, or with none, leave room, and is otherwise broken by the least.
            Its status is `"checked"`, and `explain(...).met` says where it was kept.

    Raises:
        ValueError: If the box is empty or a number is out of range. The function is read, and may
            be refused, once the shapes are known.

    >>> brake = Rule(lambda x, y: y[0] < -0.1 * x[1], [0, 0], [15, 35], fade=2.0, name="brake")
    >>> brake.condition_on(OutputSpace((1,)))[0][0][:4]
    (((0, 1.0),), ((1, 0.1),), 0.0, '<')
    """

    expands = EXPANDS

    def __init__(
        self,
        condition: Callable[[Any, Any], Any],
        lower: Domain | Numbers | Mapping[str, Numbers] | None = None,
        upper: Numbers | Mapping[str, Numbers] | None = None,
        *,
        margin: float = 0.0,
        fade: Numbers | Mapping[str, Numbers] | None = None,
        name: str = "",
        priority: float | None = None,
    ) -> None:
        is_number = isinstance(priority, Real) and not isinstance(priority, bool)
        if priority is not None and not (is_number and math.isfinite(priority)):
            raise ValueError(f"priority must be a finite number or None, but got {priority!r}.")
        self.priority = None if priority is None else float(priority)
        if not callable(condition):
            raise TypeError(
                "A Rule's condition must be a function such as lambda x, y: y[0] < 1, but got "
                f"{type(condition).__name__}."
            )
        if getattr(getattr(condition, "__code__", None), "co_argcount", 0) - len(
            getattr(condition, "__defaults__", None) or ()
        ) > 2 + hasattr(condition, "__self__"):
            raise TypeError(
                "A Rule's condition takes x and y, of one input at a time, and cannot relate two. "
                "For an output that must rise with an input, see Monotone."
            )
        self.condition, self.margin = condition, as_amount(margin, "margin")
        lower, upper, self.domain = corners_of(lower, upper)
        self._as_made: Any = Snapshot(condition)
        if self.domain is not None:
            self._as_made = ByName(self._as_made, self.domain.places)
            if isinstance(fade, Mapping):
                by_place = dict(zip(self.domain.places(fade), fade.values()))
                fade = [by_place.get(k, 0.0) for k in range(len(self.domain.columns))]
        self._given = (
            _copied(-math.inf if lower is None else lower, "lower"),
            _copied(math.inf if upper is None else upper, "upper"),
        )
        self._fade = fade = None if fade is None else _copied(fade, "fade")
        self.is_named = any(isinstance(part, Mapping) for part in (*self._given, fade))
        ends = (-math.inf, math.inf) if self.is_named else self._given
        super().__init__(*as_box(*ends), str(name))
        self.has_shape = any(as_float64(end, "a corner", infinite=True).ndim for end in ends)
        self.has_box = lower is not None or upper is not None
        self.layout: Layout = self.shape
        if (
            fade is not None
            and not self.is_named
            and (self.has_shape or as_radius(fade, "fade").numel() == 1)
        ):
            self.fade = _as_fade(fade, self.shape)

    def over(self, layout: Layout, expands: int = EXPANDS) -> "Rule":
        """The same rule for inputs of a shape that it did not state, or with those named parts."""
        if self.domain is not None and layout != self.shape:
            raise ValueError(
                f"The Domain has {len(self.domain.columns)} columns, and the inputs have shape "
                f"{layout}. Leave input_shape out."
            )
        if self.is_named and not isinstance(layout, Mapping):
            raise ValueError("A box with named parts needs a Guard whose input_shape names them.")
        if layout is None and self.has_box:
            raise ValueError("A rule with a box needs inputs. Pass input_shape.")
        ends = [_laid_out(*pair, layout) for pair in zip(self._given, (-math.inf, math.inf))]
        rule = copy.copy(self)
        rule.layout, rule.has_shape, rule.expands = layout, True, expands
        rule.corners, rule.shape = as_box(*ends), tuple(ends[0].shape) or (1,)
        if self._fade is not None:
            rule.fade = _as_fade(_laid_out(self._fade, 0.0, layout), rule.shape)
        for cached in ("lower", "upper"):
            vars(rule).pop(cached, None)
        return rule

    def condition_on(self, space: OutputSpace) -> tuple[Clause, ...]:
        try:
            clauses = read(
                self._as_made, self.layout, space.shape or (1,), self.margin, self.expands
            )
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"Cannot read the rule{f' {self.name!r}' * bool(self.name)}: "
                f"{str(error).rstrip('.')}."
            ) from error
        if self.priority is None:
            return clauses
        return tuple(tuple(a._replace(priority=self.priority) for a in one) for one in clauses)

    def is_met(self, x: Tensor, y: Tensor) -> bool | None:
        """What the function itself says of one input and its output, less any `margin`. None if it
        does not run on plain tensors."""
        return evaluate(self._as_made, x.reshape(self.layout if self.has_shape else x.shape), y)  # type: ignore[arg-type]


def _copied(value: Any, name: str) -> Any:
    """A corner or a fade, which the caller's later edits do not reach."""
    if isinstance(value, Mapping):
        return {key: _copied(part, name) for key, part in value.items()}
    return as_float64(value, name, infinite=True)


def _laid_out(value: Any, default: float, layout: Layout) -> Tensor:
    """One number per input."""
    if isinstance(value, Mapping):
        assert isinstance(layout, Mapping)
        if unknown := value.keys() - layout.keys():
            raise ValueError(
                f"The box names {min(unknown)!r}, and input_shape only {list(layout)}."
            )
        parts = [_laid_out(value.get(name, default), default, own) for name, own in layout.items()]
        return torch.cat([part.flatten() for part in parts])
    shape = layout if isinstance(layout, tuple) else (max(1, size_of(layout)),)
    numbers = as_float64(value, "a corner of the box", infinite=True)
    if numbers.numel() not in (1, math.prod(shape)):
        raise ValueError(
            f"The box has shape {list(numbers.shape)}, but the inputs have {list(shape)}."
        )
    return numbers.reshape(()).expand(shape) if numbers.numel() == 1 else numbers.reshape(shape)


def _as_fade(fade: Any, shape: tuple[int, ...]) -> Tensor | None:
    distance = as_radius(fade, "fade").float()
    if distance.numel() != 1 and distance.shape != shape:
        raise ValueError(
            f"fade must be a number, or one per input in shape {list(shape)}, but has "
            f"shape {list(distance.shape)}."
        )
    return _laid_out(distance, 0.0, shape).float() if distance.any() else None
