"""Anchors: outputs that meet a region's conditions without the base, and their proof."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ...properties.conditions import Conditions, take, violation
from ...properties.regions import Regions
from ...properties.rounding import FLOOR, gamma

OVERFLOW = 1e37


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

    def __init__(self, reasons: Mapping[int, str], **tensors: Tensor) -> None:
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
    def impossible(self) -> list[int]:
        return [k for k, reason in self.reasons.items() if reason.startswith("impossible")]

    def witnesses(self) -> dict[int, Tensor]:
        return dict(zip(sorted(self.reasons), self.witness))

    def forward(self, anchor: Tensor, inputs: Tensor) -> Tensor:
        """Row by row, `[batch, outputs]`."""
        value, (outputs, terms) = take(self.value, anchor), self.slope.shape[1:]
        if terms == 0:
            return value
        picked = inputs.gather(1, take(self.column.flatten(1), anchor)).reshape(-1, outputs, terms)
        return value + (picked * take(self.slope, anchor)).sum(2)

    def room(
        self,
        anchor: Tensor,
        regions: Regions,
        target: Tensor,
        within: Tensor | tuple[Tensor, Tensor],
    ) -> Tensor:
        """By how much each anchor meets its `target`'s condition, where that region meets the
        regions or the box `within`. If positive, it passes the run-time check at every input there.

        All must be on the CPU: this is computed in float64.
        """
        result = torch.zeros(len(anchor), dtype=torch.float64, device="cpu")
        varies = regions.table.reads_inputs or self.slope.shape[2] > 0
        most = max(
            1,
            2**22
            // (regions.table.rows * (1 + self.slope.shape[2]) + varies * regions.lower.shape[1]),
        )
        for run, conditions in regions.table.split(target, most):
            box = None
            if varies:
                lower, upper = (
                    (regions.lower[within[run]], regions.upper[within[run]])
                    if isinstance(within, Tensor)
                    else within
                )
                box = (
                    regions.lower[target[run]].maximum(lower),
                    regions.upper[target[run]].minimum(upper),
                )
            result[run] = -violation(self._excess(anchor[run], conditions, box))
        return result.nan_to_num(-torch.inf, neginf=-torch.inf)

    def _excess(
        self, anchor: Tensor, given: Conditions, box: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        """Bound each atom's excess plus its margin, with the anchor and the check in float32."""
        outputs, slopes = self.slope.shape[1:]
        given = Conditions(given.index, given.weight.double(), given.limit.double())
        noise = given.relative_margin + gamma(given.terms + 4) + (slopes > 0) * gamma(slopes + 3)
        own, value = given.on_outputs(outputs), self.value[anchor].double()
        products, reach = own.products(value), value.abs()
        size = products.abs().sum(-1) + given.limit.abs()
        excess = products.sum(-1) - given.limit + noise * size + 2 * FLOOR
        if box is not None:
            lower, upper = (end.double() for end in box)
            far = lower.abs().maximum(upper.abs())
            slope, column = self.slope[anchor].double(), self.column[anchor]
            reach = reach + (slope.abs() * far.gather(1, column.flatten(1)).view_as(slope)).sum(2)
            pair = torch.arange(len(anchor), device="cpu").view(-1, 1, 1, 1)
            direct = given.on_inputs(outputs)
            size = (own.products(reach).abs() + direct.products(far).abs()).sum(
                -1
            ) + given.limit.abs()
            through = own.weight[..., None] * slope[pair, own.index]
            weight = torch.cat([through.flatten(3), direct.weight], 3)
            index = torch.cat([column[pair, own.index].flatten(3), direct.index], 3)
            excess = excess + _highest(weight, index, lower, upper, noise)
            excess = excess + FLOOR * through.abs().sum((3, 4)).sign() * own.weight.abs().sum(-1)
        largest = Conditions(own.index, own.weight.sign(), own.limit).products(reach).abs().amax(-1)
        # An atom that overflows counts as false; a lone input cannot. No output may overflow.
        is_lone = (
            (given.weight.count_nonzero(3) == 1)
            & ~own.weight.any(3)
            & (given.weight.abs().amax(3) <= 1)
        )
        is_finite = (largest < OVERFLOW).flatten(1).all(1)[:, None, None]
        return excess.where(((size < OVERFLOW) | is_lone) & is_finite, torch.inf)


def _highest(weight: Tensor, index: Tensor, lower: Tensor, upper: Tensor, noise: float) -> Tensor:
    """The maximum over each box of `sum(weight * x[index] + noise * abs(weight * x[index]))`.

    It is convex in each input, and a sum over the inputs, so each takes one of its two ends.
    """
    shape, inputs = weight.shape[:3], lower.shape[1]
    atom = torch.arange(shape.numel(), device="cpu").view(*shape, 1)
    keys, term = (atom * inputs + index)[weight != 0].unique(return_inverse=True)
    net, gross = (
        weight.new_zeros(len(keys)).index_add_(0, term, part[weight != 0])
        for part in (weight, weight.abs())
    )
    atom, column = keys // inputs, keys % inputs
    low, high = (end[atom // shape[1:].numel(), column] for end in (lower, upper))
    highest = (net * low + noise * gross * low.abs()).maximum(
        net * high + noise * gross * high.abs()
    )
    return weight.new_zeros(shape.numel()).index_add_(0, atom, highest).view(shape)
