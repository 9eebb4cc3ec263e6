"""The properties that relate two inputs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self

from ..terminal import printable
from .arguments import Numbers, as_amount, as_float64, check_count
from .definitions import BoxProperty, as_box
from .domain import Domain, corners_of
from .lattice import FIRST_GROUP


class Relation(BoxProperty):
    """About one `output`, at two inputs of a box."""

    has_box = True

    def __init__(self, lower: Any, upper: Any, output: int, name: str) -> None:
        lower, upper, self.domain = corners_of(lower, upper)
        if upper is None:
            raise TypeError(f"{type(self).__name__} needs lower and upper, or a Domain.")
        super().__init__(*as_box(lower, upper), str(name))
        self.has_shape = any(as_float64(e, "a corner", infinite=True).ndim for e in (lower, upper))
        self.output = check_count(output, "output", 0)

    @property
    def title(self) -> str:
        return printable(self.name) or type(self).__name__

    def arguments(self) -> dict[str, Any]:
        box = (self.domain, None) if self.domain else self.corners
        return {**dict(zip(("lower", "upper"), box)), "output": self.output, "name": self.name}

    def over(self, shape: tuple[int, ...]) -> Self:
        """The same property for inputs of a shape that it did not state."""
        lower, upper = (corner.reshape(()).expand(shape) for corner in self.corners)
        return type(self)(**{**self.arguments(), "lower": lower, "upper": upper})

    def _columns(self, given: Any, name: str) -> list[int]:
        columns = given.tolist() if hasattr(given, "tolist") else given
        columns = (
            list(columns)
            if isinstance(columns, Iterable) and not isinstance(columns, str)
            else [columns]
        )
        if self.domain is not None:
            columns = [self.domain.places(k)[0] if isinstance(k, str) else k for k in columns]
        if not all(
            isinstance(k, Integral) and not isinstance(k, bool) and int(k) >= 0 for k in columns
        ):
            raise ValueError(
                f"{name} must list the numbers of columns, from 0, but got {given!r}. Names need a "
                "Domain in place of the corners."
            )
        if len(set(columns)) < len(columns) and set(columns) <= {0, 1}:
            raise ValueError(
                f"{name} lists columns, and {given!r} looks like a sign for each. Pass those as "
                "dict(enumerate(signs))."
            )
        if self.has_shape and max(columns, default=0) >= math.prod(self.shape):
            raise ValueError(
                f"{type(self).__name__} names column {max(columns)}, but the inputs have columns 0 "
                f"to {math.prod(self.shape) - 1}. Give lower or upper one number for each."
            )
        return sorted(set(map(int, columns)))

    def _name_of(self, column: int) -> str:
        return repr(self.domain.columns[column]) if self.domain else str(column)


class Monotone(Relation):
    """One property: inside a box, an output never falls as some inputs rise or others fall.

    It is for `WeightRepairModule` and `check`. The proof is about real arithmetic on the float32
    weights, so the float32 forward pass can still dip by its rounding.

    Args:
        lower: The box's lowest corner: in the shape of one input, or one number for all. It may
            be infinite. Or a `Domain`, which stands for both corners.
        upper: Its highest corner.
        increasing: Columns of the flattened input, by number or by a `Domain`'s name. Raising one
            never lowers the output. Or a dict of signs, as in `directions`.
        decreasing: Raising one of these never raises it.
        output: Which of the flattened outputs.
        name: For the certificate.

    Raises:
        ValueError: If it names no column, an unknown one, one both ways, or a one-hot one.

    >>> Monotone([0, 0, 0], [1, 1, 9], increasing=[2], decreasing=[0]).directions
    {0: -1, 2: 1}
    """

    def __init__(
        self,
        lower: Domain | Numbers,
        upper: Numbers | None = None,
        increasing: Sequence[int | str] | Mapping[int, int] | Mapping[str, int] = (),
        decreasing: Sequence[int | str] = (),
        output: int = 0,
        *,
        name: str = "",
    ) -> None:
        super().__init__(lower, upper, output, name)
        if isinstance(decreasing, Mapping) and any(sign != -1 for sign in decreasing.values()):
            raise ValueError(
                "decreasing lists columns. Pass a dict of signs as the third argument."
            )
        self.decreasing = self._columns(decreasing, "decreasing")
        if isinstance(increasing, Mapping):
            if not all(sign in (-1, 0, 1) for sign in increasing.values()):
                raise ValueError(f"A dict of signs holds 1, -1 or 0, but got {increasing!r}.")
            falling = self._columns([k for k, sign in increasing.items() if sign < 0], "increasing")
            self.decreasing = sorted({*self.decreasing, *falling})
            increasing = [k for k, sign in increasing.items() if sign > 0]
        self.increasing = self._columns(increasing, "increasing")
        if both := set(self.increasing) & set(self.decreasing):
            raise ValueError(
                f"Column {self._name_of(min(both))} is both increasing and decreasing. Name it in "
                "one of them."
            )
        signs = dict.fromkeys(self.increasing, 1) | dict.fromkeys(self.decreasing, -1)
        self.directions = dict(sorted(signs.items()))
        if not signs:
            raise ValueError("Monotone names no column. Pass increasing=[...] or decreasing=[...].")
        for k in (k for k in signs if self.domain and self.domain.kinds[k] >= FIRST_GROUP):
            raise ValueError(
                f"Column {self._name_of(k)} is one-hot, so it cannot rise alone. See Sensitivity."
            )

    def arguments(self) -> dict[str, Any]:
        return {**super().arguments(), "increasing": self.increasing, "decreasing": self.decreasing}


class Sensitivity(Relation):
    """One property: two inputs of a box that differ only in some columns have like outputs.

    It is for `WeightRepairModule` and `check`, and like `Monotone` it is about real arithmetic. It
    limits the columns' direct effect. That is no proof of fairness, as other columns can stand in
    for them.

    Args:
        lower, upper: As for `Monotone`. The box must be finite.
        columns: Those that may differ, by number or by a `Domain`'s name.
        at_most: How far the two outputs may differ, in the output's own units.
        step: How far each of the columns may differ. None is as far as the box allows.
        output: Which of the flattened outputs.
        name: For the certificate.

    Raises:
        ValueError: If it names no column, an unknown one, or just one of a one-hot group.

    >>> from torch import nn
    >>> from lightning_patchpro import check
    >>> limits = [Sensitivity([0], [5], [0], at_most=c, step=0.1) for c in (0.11, 0.09)]
    >>> check(nn.Tanh(), limits).verdict
    ('holds', 'violated')
    """

    def __init__(
        self,
        lower: Domain | Numbers,
        upper: Numbers | None = None,
        columns: Sequence[int | str] = (),
        at_most: float | None = None,
        step: float | None = None,
        output: int = 0,
        *,
        name: str = "",
    ) -> None:
        super().__init__(lower, upper, output, name)
        self.columns = self._columns(columns, "columns")
        if not self.columns or at_most is None:
            raise ValueError("Sensitivity needs columns=[...], and a limit as at_most.")
        self.at_most = as_amount(at_most, "at_most")
        self.step = None if step is None else as_amount(step, "step")
        for group in self.domain.groups() if self.domain else ():
            if len(named := set(group) & set(self.columns)) == 1:
                raise ValueError(
                    f"Column {self._name_of(min(named))} is one-hot, so it cannot change alone. "
                    "Name "
                    f"the others too: {', '.join(map(self._name_of, group))}."
                )

    def arguments(self) -> dict[str, Any]:
        limits = {"at_most": self.at_most, "step": self.step}
        return {**super().arguments(), "columns": self.columns, **limits}
