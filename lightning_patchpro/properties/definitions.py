"""The properties that users write. `Rule` has its own file."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.sources import Source
from .arguments import (
    Numbers,
    as_amount,
    as_float64,
    as_labels,
    as_radius,
    fit_to_inputs,
    from_file,
)
from .balls import automatic_radius
from .clauses import Atom, Clause
from .conditions import Conditions
from .domain import Domain, corners_of
from .outputs import OutputSpace
from .rounding import UNIT, round_down, round_up

UNIT_DOMAIN = (0.0, 1.0)


class Property:
    """Regions of inputs, each with a condition.

    Attributes:
        lower, upper: `[regions, *input_shape]`, in float32, rounded outward.
        shape: Of one input.
    """

    lower: Tensor
    upper: Tensor
    shape: tuple[int, ...]
    name: str = ""

    def __len__(self) -> int:
        return len(self.lower)

    def typed_box(self, row: int) -> tuple[Tensor, Tensor]:
        """One region's flat corners in float64, before they were rounded outward."""
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """Keywords that make the same property again: tensors and plain values. It is saved as
        these, unless it is a condition on regions."""
        raise NotImplementedError


class LocalRobustness(Property):
    """One property per row: every input within `radius` of the row gets the row's label.

    Args:
        inputs: The centres, `[regions, *input_shape]`, or a .npy, .npz or .csv file of them.
        labels: A class index per row; for a model with one output, 0 or 1. For a label per pixel,
            `[regions, height, width]`. For several per input, a 0 or 1 for each output. Or
            a file of those.
        radius: A number, a string such as `"8/255"`, or a tensor that broadcasts to `inputs`:
            per row or, in the maximum norm, per channel or coordinate. `"auto"` is half the
            distance to the nearest input with another label. The paper calls it r.
        domain: The lowest and highest valid input, numbers or tensors, or a `Domain`'s corners.
            `None` does not clip.
        norm: `math.inf` for boxes, or 2 for Euclidean balls, which suit photos.
        margin: By how much the label's output must lead.
        reference: For `radius="auto"`: `(inputs, labels)`, a `Dataset` or a `DataLoader`.

    Raises:
        ValueError: If shapes disagree, a radius is negative, or an input lies outside the domain.

    >>> regions = LocalRobustness([[0.0, 0.5]], [1], radius=0.25)
    >>> regions.lower, regions.upper
    (tensor([[0.0000, 0.2500]]), tensor([[0.2500, 0.7500]]))
    """

    def __init__(
        self,
        inputs: Numbers | os.PathLike,
        labels: Numbers | os.PathLike,
        radius: Numbers,
        domain: Domain | Sequence[Any] | Tensor | None = UNIT_DOMAIN,
        *,
        norm: float = math.inf,
        margin: float = 0.0,
        reference: Source | None = None,
    ) -> None:
        if isinstance(domain, Domain):
            inputs, domain = (
                domain.matched((inputs, None), "inputs")[0],
                (domain.lower, domain.upper),
            )
        inputs, labels = from_file(inputs), from_file(labels, labels=True)
        centres = as_float64(inputs, "inputs")
        if centres.numel() == 0:
            raise ValueError("inputs is empty, so there are no properties to repair.")
        if centres.ndim < 2:
            raise ValueError(
                f"inputs must have shape [regions, *input_shape], but has {list(centres.shape)}. "
                "For a single input, pass inputs[None]."
            )
        if norm not in (2, math.inf, "inf"):
            raise ValueError(f"norm must be 2 or math.inf, but got {norm!r}.")
        self.norm, self.margin = float(norm), as_amount(margin, "margin")
        self.inputs, self.shape = centres.float(), tuple(centres.shape[1:])
        self._centres = self.inputs if (self.inputs == centres).all() else centres
        self.labels = as_labels(labels, len(centres))
        self.radius = self._radius(radius, centres, reference)
        are_tokens = getattr(inputs, "dtype", None) in (torch.int32, torch.int64)
        if domain is UNIT_DOMAIN and are_tokens and centres.max() > 1:
            domain = None
        self.domain = _as_domain(domain, centres)
        # The box is the hull of the float64 and the float32 reading of centre and radius, so
        # that `x + radius` lies inside it in either arithmetic.
        reach = self.radius.maximum(self.radius.float().double())
        lowest, highest = centres.minimum(self.inputs), centres.maximum(self.inputs)
        self.lower = round_down((lowest - reach).maximum(self.domain[0]).minimum(lowest))
        self.upper = round_up((highest + reach).minimum(self.domain[1]).maximum(highest))
        if not (self.lower.isfinite().all() and self.upper.isfinite().all()):
            raise ValueError("inputs plus radius overflows float32. Use a smaller radius.")
        self.distance = self.inputs.new_full((len(centres),), math.inf)
        """The Euclidean radius around `inputs`, with room for a cast to float32."""
        if self.norm == 2:
            casts = 2 * UNIT * (centres.flatten(1).norm(dim=1) + reach.flatten())
            self.distance = round_up(reach.flatten() + casts)

    def typed_box(self, row: int) -> tuple[Tensor, Tensor]:
        radius, low, high = (
            part.expand_as(self.inputs)[row] for part in (self.radius, *self.domain)
        )
        centre = self._centres[row].double()
        lower, upper = (centre - radius).maximum(low), (centre + radius).minimum(high)
        return lower.minimum(centre).flatten(), upper.maximum(centre).flatten()

    def conditions(self, outputs: int) -> Conditions:
        """One per row, for a network with that many logits."""
        return OutputSpace((outputs,)).giving(self.labels, self.margin)

    def _radius(self, radius: Any, centres: Tensor, reference: Any) -> Tensor:
        per_row = (-1, *[1] * len(self.shape))
        if isinstance(radius, str) and radius == "auto":
            return automatic_radius(centres, self.labels, reference, self.norm).view(per_row)
        if reference is not None:
            raise ValueError('reference only serves radius="auto". Pass that, or leave it out.')
        value = as_radius(radius)
        if self.norm != 2:
            return fit_to_inputs(value, centres.shape, "radius", per_row=True)
        if value.numel() not in (1, len(centres)) or not (value < 2**60).all():
            raise ValueError("With norm=2, radius must be one number, or one per row, below 1e18.")
        return value.reshape(per_row)


class BoxProperty(Property):
    """One box, given by float64 arrays. Files hold very many, so tensors are made on demand."""

    fade: Tensor | None = None
    domain: Domain | None = None

    def __init__(self, lower: Any, upper: Any, name: str) -> None:
        self.corners, self.shape, self.name = (lower, upper), tuple(lower.shape), name

    def __len__(self) -> int:
        return 1

    @cached_property
    def lower(self) -> Tensor:  # type: ignore[override]
        return round_down(torch.as_tensor(self.corners[0], device="cpu"))[None]

    @cached_property
    def upper(self) -> Tensor:  # type: ignore[override]
        return round_up(torch.as_tensor(self.corners[1], device="cpu"))[None]

    def typed_box(self, row: int) -> tuple[Tensor, Tensor]:
        lower, upper = (torch.as_tensor(end, device="cpu").flatten() for end in self.corners)
        return lower, upper

    def condition_on(self, space: OutputSpace) -> tuple[Clause, ...]:
        raise NotImplementedError


class ClauseProperty(BoxProperty):
    """A box, and a `condition` on a known number of `outputs`."""

    def __init__(
        self, lower: Any, upper: Any, condition: Sequence[Clause], outputs: int, name: str = ""
    ) -> None:
        super().__init__(lower, upper, name)
        self.condition, self.outputs = tuple(condition), outputs

    def condition_on(self, space: OutputSpace) -> tuple[Clause, ...]:
        if self.outputs != space.size:
            raise ValueError(
                f"{self.name or 'A'} is about {self.outputs} outputs, but the model has "
                f"{space.size}."
            )
        return self.condition

    def conditions(self, outputs: int) -> Conditions:
        """The condition as a batch of one."""
        return Conditions.from_clauses([self.condition_on(OutputSpace((outputs,)))], outputs)

    @cached_property
    def clauses(self) -> list[tuple[Tensor, Tensor]]:
        """Each clause as `(A, b)` in float64: a row of `A @ y < b` must hold.

        If the condition names inputs, `y` is the outputs followed by the inputs.
        """
        named = any(atom.inputs for clause in self.condition for atom in clause)
        width = self.outputs + named * math.prod(self.shape)
        dense = []
        for clause in self.condition:
            rows = torch.zeros(len(clause), width + 1, dtype=torch.float64, device="cpu")
            for row, atom in zip(rows, clause):
                for k, weight in (*atom.terms(self.outputs), (width, atom.limit)):
                    row[k] = weight
            dense.append((rows[:, :-1], rows[:, -1]))
        return dense


class SafetyProperty(ClauseProperty):
    """One property: `A @ N(x) < b`, row by row, for every x with `lower <= x <= upper`.

    Args:
        lower: The box's lowest corner, in the shape of one input. It may be infinite. Or a
            `Domain`, which stands for both corners.
        upper: Its highest corner.
        A: `[rows, outputs]`, or `[outputs]` for one row. Outputs are flattened.
        b: `[rows]`, or one number for all rows.

    Raises:
        ValueError: If shapes disagree, the box is empty, or a number is NaN.

    >>> between_2_and_3 = SafetyProperty([0, 0], [1, 1], A=[[1], [-1]], b=[3, -2])
    >>> len(between_2_and_3)
    1
    """

    def __init__(
        self,
        lower: Domain | Numbers,
        upper: Numbers | None = None,
        A: Numbers | None = None,
        b: Numbers | None = None,
    ) -> None:
        lower, upper, self.domain = corners_of(lower, upper)
        if upper is None or A is None or b is None:
            raise TypeError("SafetyProperty needs lower and upper, or a Domain; and A and b.")
        matrix, limit = torch.atleast_2d(as_float64(A, "A")), as_float64(b, "b").flatten()
        if matrix.ndim != 2 or matrix.numel() == 0 or len(limit) not in (1, len(matrix)):
            raise ValueError(
                "A must have shape [rows, outputs] and b shape [rows], but they have "
                f"{list(matrix.shape)} and {list(limit.shape)}."
            )
        terms: list[list[tuple[int, float]]] = [[] for _ in matrix]
        for (row, column), weight in zip(matrix.nonzero().tolist(), matrix[matrix != 0].tolist()):
            terms[row].append((column, weight))
        limits = limit.expand(len(matrix)).tolist()
        condition = [(Atom(tuple(t), (), b).checked(),) for t, b in zip(terms, limits)]
        super().__init__(*as_box(lower, upper), condition, matrix.shape[1])


def as_box(lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
    """Both corners in the shape of one input. One of them may be a single number."""
    low = as_float64(lower, "lower", infinite=True)
    high = as_float64(upper, "upper", infinite=True)
    if (low.shape != high.shape and low.ndim and high.ndim) or not low.numel() * high.numel():
        raise ValueError(
            "lower and upper must both have the shape of one input, but have "
            f"{list(low.shape)} and {list(high.shape)}."
        )
    shape = low.shape or high.shape or (1,)
    low, high = low.expand(shape), high.expand(shape)
    if (empty := (low > high) | (low == math.inf) | (high == -math.inf)).any():
        at = tuple(empty.nonzero()[0].tolist())
        raise ValueError(
            f"The box is empty: at index {list(at)}, lower is {low[at]:g} and upper is "
            f"{high[at]:g}. Were they swapped?"
        )
    return low, high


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
