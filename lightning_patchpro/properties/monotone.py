"""The one property that relates two inputs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from .arguments import Numbers, as_float64, check_count
from .definitions import BoxProperty, as_box


class Monotone(BoxProperty):
    """One property: inside a box, an output never falls as some inputs rise or others fall.

    It is for `WeightRepairModule` and `check`. The proof is about real arithmetic on the float32
    weights, so the float32 forward pass can still dip by its rounding.

    Args:
        lower: The box's lowest corner: in the shape of one input, or one number for all. It may
            be infinite.
        upper: Its highest corner.
        increasing: Columns of the flattened input. Raising one never lowers the output. Or a
            dict of signs, as in `directions`.
        decreasing: Raising one of these never raises it.
        output: Which of the flattened outputs.
        name: For the certificate.

    >>> Monotone([0, 0, 0], [1, 1, 9], increasing=[2], decreasing=[0]).directions
    {0: -1, 2: 1}
    """

    has_box = True

    def __init__(
        self,
        lower: Numbers,
        upper: Numbers,
        increasing: Sequence[int] | Mapping[int, int] = (),
        decreasing: Sequence[int] = (),
        output: int = 0,
        *,
        name: str = "",
    ) -> None:
        super().__init__(*as_box(lower, upper), str(name))
        self.has_shape = any(as_float64(e, "a corner", infinite=True).ndim for e in (lower, upper))
        self.decreasing = _columns(decreasing, "decreasing")
        if isinstance(increasing, Mapping):
            if not all(sign in (-1, 0, 1) for sign in increasing.values()):
                raise ValueError(f"A dict of signs holds 1, -1 or 0, but got {increasing!r}.")
            falling = _columns([k for k, sign in increasing.items() if sign < 0], "increasing")
            self.decreasing = sorted({*self.decreasing, *falling})
            increasing = [k for k, sign in increasing.items() if sign > 0]
        self.increasing = _columns(increasing, "increasing")
        self.output = check_count(output, "output", 0)
        if both := set(self.increasing) & set(self.decreasing):
            raise ValueError(
                f"Column {min(both)} is both increasing and decreasing. Name it in one of them."
            )
        signs = dict.fromkeys(self.increasing, 1) | dict.fromkeys(self.decreasing, -1)
        self.directions = dict(sorted(signs.items()))
        if not signs:
            raise ValueError("Monotone names no column. Pass increasing=[...] or decreasing=[...].")
        if self.has_shape and max(signs) >= math.prod(self.shape):
            raise ValueError(
                f"Monotone names column {max(signs)}, but the inputs have columns 0 to "
                f"{math.prod(self.shape) - 1}. Give lower or upper one number for each."
            )

    def arguments(self) -> dict[str, Any]:
        columns = {"increasing": self.increasing, "decreasing": self.decreasing}
        corners = dict(zip(("lower", "upper"), self.corners))
        return {**corners, **columns, "output": self.output, "name": self.name}

    def over(self, shape: tuple[int, ...]) -> "Monotone":
        """The same property for inputs of a shape that it did not state."""
        lower, upper = (corner.reshape(()).expand(shape) for corner in self.corners)
        return Monotone(lower, upper, self.increasing, self.decreasing, self.output, name=self.name)


def _columns(given: Any, name: str) -> list[int]:
    if isinstance(given, Mapping) and any(sign != -1 for sign in given.values()):
        raise ValueError(f"{name} lists columns. Pass a dict of signs as the third argument.")
    columns = given.tolist() if hasattr(given, "tolist") else given
    columns = list(columns) if isinstance(columns, Iterable) else [columns]
    if not all(
        isinstance(k, Integral) and not isinstance(k, bool) and int(k) >= 0 for k in columns
    ):
        raise ValueError(f"{name} must list the numbers of columns, from 0, but got {given!r}.")
    if len(set(columns)) < len(columns) and set(columns) <= {0, 1}:
        raise ValueError(
            f"{name} lists columns, and {given!r} looks like a sign for each. Pass those as "
            "dict(enumerate(signs))."
        )
    return sorted(set(map(int, columns)))
