"""The properties that users write."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .arguments import as_float64, as_labels, fit_to_inputs
from .conditions import Conditions
from .rounding import round_down, round_up


class Property:
    """Boxes `lower`, `upper` of shape `[boxes, *input_shape]`, each with an output condition.

    The boxes are float32, rounded outward. The indicator and the proof both use them as stored.
    """

    lower: Tensor
    upper: Tensor
    name: str = ""

    def __len__(self) -> int:
        return len(self.lower)

    def conditions(self, outputs: int) -> Conditions:
        """The conditions for a network with that many outputs."""
        raise NotImplementedError


class LocalRobustness(Property):
    """One property per row: every input within `radius` of the row gets the row's label.

    Args:
        inputs: The centres, `[boxes, *input_shape]`.
        labels: Class indices, `[boxes]` or `[boxes, 1]`.
        radius: In the maximum norm (the paper's r). A number, a string such as `"8/255"`, or a
            tensor that broadcasts to `inputs`: per row, per channel or per coordinate.
        domain: The lowest and highest valid input, numbers or tensors. `None` does not clip.

    >>> regions = LocalRobustness([[0.0, 0.5]], [1], radius=0.25)
    >>> regions.lower, regions.upper
    (tensor([[0.0000, 0.2500]]), tensor([[0.2500, 0.7500]]))
    """

    def __init__(self, inputs: Any, labels: Any, radius: Any, domain: Any = (0.0, 1.0)) -> None:
        centres = as_float64(inputs, "inputs")
        if centres.numel() == 0:
            raise ValueError("inputs is empty, so there are no properties to repair.")
        if centres.ndim < 2:
            raise ValueError(
                f"inputs must have shape [regions, *input_shape], but has {list(centres.shape)}. "
                "For a single input, pass inputs[None]."
            )
        self.inputs = centres.float()
        self.labels = as_labels(labels, len(centres))
        self.radius = fit_to_inputs(as_radius(radius), centres.shape, "radius", per_row=True)
        self.domain = _as_domain(domain, centres)
        # The ball is the hull of the float64 and the float32 reading of centre and radius, so
        # that `x + radius` lies inside it in either arithmetic.
        reach = self.radius.maximum(self.radius.float().double())
        lowest, highest = centres.minimum(self.inputs), centres.maximum(self.inputs)
        self.lower = round_down((lowest - reach).maximum(self.domain[0]).minimum(lowest))
        self.upper = round_up((highest + reach).minimum(self.domain[1]).maximum(highest))
        if not (self.lower.isfinite().all() and self.upper.isfinite().all()):
            raise ValueError("inputs plus radius overflows float32. Use a smaller radius.")

    def conditions(self, outputs: int) -> Conditions:
        if outputs < 2:
            raise ValueError(
                "LocalRobustness needs one output per class, but the model has a single output. "
                "State its sign with a SafetyProperty."
            )
        if self.labels.max() >= outputs:
            row = int(self.labels.argmax())
            raise ValueError(
                f"Label {int(self.labels[row])} (row {row}) is out of range: the model has "
                f"{outputs} outputs, so labels run from 0 to {outputs - 1}."
            )
        return Conditions.for_labels(self.labels, outputs)


class BoxProperty(Property):
    """One box, on which every clause `(A, b)` has a row with `A @ N(x) < b`."""

    def __init__(
        self, lower: Any, upper: Any, clauses: Sequence[tuple[Tensor, Tensor]], name: str = ""
    ) -> None:
        low = torch.atleast_1d(as_float64(lower, "lower"))
        high = torch.atleast_1d(as_float64(upper, "upper"))
        if low.shape != high.shape or low.numel() == 0:
            raise ValueError(
                "lower and upper must both have the shape of one input, but have "
                f"{list(low.shape)} and {list(high.shape)}."
            )
        if (low > high).any():
            at = tuple((low > high).nonzero()[0].tolist())
            raise ValueError(
                f"The box is empty: at index {list(at)}, lower ({low[at]:g}) is above upper "
                f"({high[at]:g}). Were they swapped?"
            )
        for matrix, _ in clauses:
            if ((matrix != 0) & (matrix.abs() < 1e-30)).any():
                raise ValueError("A coefficient below 1e-30 is lost in float32. Rescale its row.")
        self.lower, self.upper = round_down(low)[None], round_up(high)[None]
        self.clauses = list(clauses)
        self.name = name

    def conditions(self, outputs: int) -> Conditions:
        columns = self.clauses[0][0].shape[1]
        if columns != outputs:
            raise ValueError(
                f"{self.name or 'A'} is about {columns} outputs, but the model has {outputs}."
            )
        return Conditions.from_clauses(self.clauses)


class SafetyProperty(BoxProperty):
    """One property: `A @ N(x) < b`, row by row, for every x with `lower <= x <= upper`.

    Args:
        lower: The box's lowest corner, in the shape of one input.
        upper: Its highest corner.
        A: `[rows, outputs]`, or `[outputs]` for one row. Outputs are flattened.
        b: `[rows]`, or one number for all rows.

    >>> between_2_and_3 = SafetyProperty([0, 0], [1, 1], A=[[1], [-1]], b=[3, -2])
    >>> len(between_2_and_3)
    1
    """

    def __init__(self, lower: Any, upper: Any, A: Any, b: Any) -> None:
        matrix, limit = torch.atleast_2d(as_float64(A, "A")), as_float64(b, "b").flatten()
        if matrix.ndim != 2 or matrix.numel() == 0 or len(limit) not in (1, len(matrix)):
            raise ValueError(
                "A must have shape [rows, outputs] and b shape [rows], but they have "
                f"{list(matrix.shape)} and {list(limit.shape)}."
            )
        clauses = list(zip(matrix.split(1), limit.expand(len(matrix)).split(1)))
        super().__init__(lower, upper, clauses)


def as_radius(radius: Any) -> Tensor:
    value = as_float64(radius, "radius")
    if (value < 0).any():
        raise ValueError(f"radius must not be negative, but got {value.min().item():g}.")
    return value


def _as_domain(domain: Any, centres: Tensor) -> tuple[Tensor, Tensor]:
    if domain is None:
        domain = (-math.inf, math.inf)
    if not hasattr(domain, "__len__") or len(domain) != 2:
        raise ValueError(f"domain must be a pair (lowest, highest) or None, but got {domain!r}.")
    low, high = (
        fit_to_inputs(
            as_float64(end, "domain", infinite=True), centres.shape, "domain", per_row=False
        )
        for end in domain
    )
    if (low > high).any():
        raise ValueError("The domain's lower end is above its upper end. Were they swapped?")
    # Normalising an image and normalising the domain's ends may round differently.
    tolerance = 1e-6 * centres.abs()
    if ((centres + tolerance < low) | (centres - tolerance > high)).any():
        raise ValueError(
            f"inputs run from {centres.min():g} to {centres.max():g}, outside the domain "
            f"[{low.min():g}, {high.max():g}]. For normalised or 0-255 data, pass its own range "
            "as domain=(lowest, highest), or domain=None."
        )
    return low, high
