"""Properties that are written as Python functions."""

from collections.abc import Callable
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any

import numpy as np
from torch import Tensor

from .arguments import as_amount, as_radius
from .clauses import Atom, Clause
from .definitions import BoxProperty, as_box
from .expressions import MAX_STEPS, below_zero, steps_left
from .outputs import OutputSpace
from .symbolic import Values, as_formulas

ALWAYS, NEVER = (Atom((), (), 1.0),), (Atom((), (), -1.0),)
LINEAR_ONLY = (
    " help(Rule) lists what x and y can do. Move a curve to the constant's side: sigmoid(y) < 0.3 "
    "is y < log(0.3 / 0.7)."
)


class Rule(BoxProperty):
    """One property: `condition(x, y)` holds for every input x in a box, where y is its output.

    x and y are symbols in the shapes of one input and one output. They take indexing, linear
    arithmetic, `@` with constants, `abs`, `sum`, `mean`, `max`, `min`, `argmax` and `argmin`.
    Comparisons join with `&`, `|` and `~`; one of whole tensors asks for all its elements, or
    with `.any()` for one. Every comparison is enforced strictly, `<=` and `>=` too.

    Args:
        condition: Such as `lambda x, y: (y[0] > 25) & (y[0] < 346)`.
        lower: The box's lowest corner, in the shape of one input. It may be infinite.
        upper: Its highest corner.
        margin: The room by which each comparison that names an output must hold, in its own units.
        fade: The correction falls to zero over this distance outside the box: a number, or one
            per input. Without it, outputs jump at the box's faces.
        name: For the certificate and the report.

    >>> brake = Rule(lambda x, y: y[0] < -0.1 * x[1], [0, 0], [15, 35], fade=2.0, name="brake")
    >>> brake.condition_on(OutputSpace((1,)))
    ((Atom(outputs=((0, 1.0),), inputs=((1, 0.1),), limit=0.0),),)
    """

    def __init__(
        self,
        condition: Callable[[Any, Any], Any],
        lower: Any,
        upper: Any,
        *,
        margin: float = 0.0,
        fade: Any = None,
        name: str = "",
    ) -> None:
        if not callable(condition):
            raise TypeError(
                "A Rule's condition must be a function such as lambda x, y: y[0] < 1, but got "
                f"{type(condition).__name__}."
            )
        super().__init__(*as_box(lower, upper), str(name))
        self.condition, self.margin = condition, as_amount(margin, "margin")
        self._as_made = _with_present_values(condition)
        if fade is not None:
            distance = as_radius(fade, "fade").float()
            if distance.numel() != 1 and distance.shape != self.shape:
                raise ValueError(
                    f"fade must be a number, or one per input in shape {list(self.shape)}, but has "
                    f"shape {list(distance.shape)}."
                )
            if distance.any():
                self.fade = (
                    distance.squeeze().expand(self.shape) if distance.numel() == 1 else distance
                )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_as_made": self.condition}  # a function is pickled by its name

    def is_true_at(self, x: Tensor, y: Tensor) -> bool:
        """Whether the function itself says so of real tensors, where `<=` allows a tie."""
        with suppress(Exception):  # it need only work on symbols
            return not self.margin and bool(self._as_made(x.view(self.shape), y).all())
        return False

    def condition_on(self, space: OutputSpace) -> tuple[Clause, ...]:
        x = Values.variables(~np.arange(self.lower.numel()).reshape(self.shape))
        y = Values.variables(np.arange(space.size).reshape(space.shape or (1,)))
        token = steps_left.set([MAX_STEPS])
        try:
            formula = as_formulas(self._as_made(x, y)).all().items.item()
            clauses = dict.fromkeys(below_zero(formula, self.margin))
        except (ValueError, TypeError, AttributeError, RecursionError) as error:
            hint = "" if isinstance(error, ValueError) else LINEAR_ONLY
            raise ValueError(
                f"Cannot read the rule{f' {self.name!r}' * bool(self.name)}: "
                f"{str(error).rstrip('.')}.{hint}"
            ) from error
        finally:
            steps_left.reset(token)
        return tuple(clause or NEVER for clause in clauses) or (ALWAYS,)


def _with_present_values(function: Any) -> Any:
    """The function runs later, when the model's shape is known. By then a loop that makes rules
    has moved on, so its variables are read now."""
    if not isinstance(function, FunctionType):
        return function
    cells = list(function.__closure__ or ())
    for k, cell in enumerate(cells):
        with suppress(ValueError):  # a variable that is not yet assigned
            cells[k] = CellType(cell.cell_contents)
    twin = FunctionType(
        function.__code__, dict(function.__globals__), None, function.__defaults__, tuple(cells)
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin
