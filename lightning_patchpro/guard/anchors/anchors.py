"""Anchors: outputs that meet a region's conditions without the base, and their proof."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...properties.conditions import Conditions, take, violation
from ...properties.regions import Regions
from ...properties.rounding import FLOOR, gamma
from ..sums import tree_size, tree_sum

OVERFLOW = 1e37
NARROW = "rounding needs, which is"


class Reason(NamedTuple):
    """Why a region has no anchor.

    Attributes:
        cause: No output meets it; it leaves less room than rounding needs; or the search failed.
        text: The same for the user, with the way on.
    """

    cause: Literal["impossible", "rounding", "unsolved"]
    text: str

    @staticmethod
    def read(text: str) -> "Reason":
        """From a saved repair, which holds the text alone."""
        if text.startswith("impossible"):
            return Reason("impossible", text)
        return Reason("rounding" if NARROW in text else "unsolved", text)


class Anchors(nn.Module):
    """Anchor k is `value[k] + sum(slope[k] * x[column[k]])`: a constant, unless rules name inputs.

    The first proved region that holds an input offers its anchors in turn. Between them, they
    meet its own condition, and those of all later regions that hold the input too.

    Attributes:
        owner: `[anchors]`, sorted: the region that offers each.
        value: `[anchors, outputs]`.
        slope, column: `[anchors, outputs, terms]`.
        claimed: `[regions]`: the regions that the anchors are meant to serve.
        reasons: Why each of the others has none.
        witness: `[reasons, inputs]`, by rising region: an input at which the reason shows.
    """

    FIELDS = ("owner", "value", "slope", "column", "claimed", "witness")

    owner: Tensor
    value: Tensor
    slope: Tensor
    column: Tensor
    claimed: Tensor
    witness: Tensor

    def __init__(self, reasons: Mapping[int, Reason], **tensors: Tensor) -> None:
        super().__init__()
        self.reasons = dict(reasons)
        tensors.setdefault("witness", tensors["value"].new_zeros(0, 0))
        for name in self.FIELDS:
            self.register_buffer(name, tensors[name].contiguous())

    @staticmethod
    def constant(owner: Tensor, value: Tensor, claimed: Tensor) -> "Anchors":
        slope = value.new_zeros(*value.shape, 0)
        return Anchors(
            {}, owner=owner, value=value, slope=slope, column=slope.long(), claimed=claimed
        )

    @staticmethod
    def none(regions: Regions) -> "Anchors":
        value = regions.lower.new_zeros(0, regions.table.outputs)
        return Anchors.constant(regions.label[:0], value, torch.zeros_like(regions.label).bool())

    @property
    def hopeless(self) -> list[int]:
        """The regions that no patch can prove either."""
        return [k for k, why in self.reasons.items() if why.cause != "unsolved"]

    def witnesses(self) -> dict[int, Tensor]:
        return dict(zip(sorted(self.reasons), self.witness))

    def evaluator(self, dtype: torch.dtype) -> "Evaluator":
        return Evaluator(self, dtype)

    def margin(self, anchor: Tensor, regions: Regions, target: Tensor, within: Tensor) -> Tensor:
        """By how much each anchor meets the table's condition for its `target`, where that region
        meets the region `within`. If positive, it passes the check at every input there.

        This is the quick proof, of many constant anchors at once. `ConstraintSet` proves others.
        All must be on the CPU, as it is computed in float64.
        """
        result = torch.zeros(len(anchor), dtype=torch.float64, device="cpu")
        table = regions.table
        most = max(
            1, 2**22 // (table.rows + table.outputs + table.reads_inputs * regions.lower.shape[1])
        )
        for run, conditions in table.split(target, most):
            box = None
            if table.reads_inputs:
                box = (
                    regions.lower[target[run]].maximum(regions.lower[within[run]]).double(),
                    regions.upper[target[run]].minimum(regions.upper[within[run]]).double(),
                )
            result[run] = -violation(_excess(self.value[anchor[run]].double(), conditions, box))
        is_constant = ~self.slope.flatten(1).any(1)[anchor]
        return result.nan_to_num(-torch.inf, neginf=-torch.inf).where(is_constant, -torch.inf)


def _excess(value: Tensor, given: Conditions, box: tuple[Tensor, Tensor] | None) -> Tensor:
    """Bound each atom's excess plus its margin, as the check computes them."""
    given = Conditions(given.index, given.weight.double(), given.limit.double())
    noise = given.relative_margin + gamma(given.terms + 4)
    own = given.on_outputs(value.shape[1])
    products = own.products(value)
    size = products.abs().sum(-1) + given.limit.abs()
    excess = products.sum(-1) - given.limit + noise * size + 2 * FLOOR
    if box is not None:
        low, high = map(given.on_inputs(value.shape[1]).products, box)
        excess = excess + (low + noise * low.abs()).maximum(high + noise * high.abs()).sum(-1)
        size = size + low.abs().maximum(high.abs()).sum(-1)
    # An atom that overflows counts as false; a lone input cannot. No output may overflow.
    is_lone = (
        (given.weight.count_nonzero(3) == 1)
        & ~own.weight.any(3)
        & (given.weight.abs().amax(3) <= 1)
    )
    is_finite = (value.abs() < OVERFLOW).all(1)[:, None, None]
    return excess.where(((size < OVERFLOW) | is_lone) & is_finite, torch.inf)


class Evaluator:
    """Computes anchors row by row, in the order of sums that their proof allows for."""

    def __init__(self, anchors: Anchors, dtype: torch.dtype) -> None:
        self.count, self.outputs, terms = anchors.slope.shape
        self.value, self.terms = (
            anchors.value.to(dtype),
            tree_size(terms) * bool(anchors.slope.any()),
        )
        self.slope, self.column = (
            F.pad(part, (0, self.terms - terms)).mT.flatten(1)
            for part in (anchors.slope.to(dtype), anchors.column)
        )

    def __call__(self, anchor: Tensor, inputs: Tensor) -> Tensor:
        value = take(self.value, anchor)
        if self.terms == 0:
            return value
        terms = inputs.gather(1, take(self.column, anchor)) * take(self.slope, anchor)
        # An output can overflow only where no rule names it.
        return (value + tree_sum(terms, self.terms, self.outputs)).nan_to_num(0.0, 0.0, 0.0)
