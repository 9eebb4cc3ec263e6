"""Turns outputs into ones that keep the rules of the regions that hold their inputs."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..portable import filled, if_any, on_rows
from ..properties.arguments import LARGEST
from ..properties.box_index import BoxIndex
from ..properties.conditions import take
from ..properties.outputs import OutputSpace
from ..properties.overlaps import Overlaps, near_boxes
from ..properties.regions import FARTHEST_NAMED, Regions
from ..properties.rounding import FLOOR
from .anchors.anchors import Anchors
from .check import BatchContext
from .indicator import Indicator, slots
from .part import Fallbacks
from .plan import Conditioned, Plan, Style

CHEAP = 2**18
"""Without control flow, a guard is cheap if it holds at most this many values for each row."""

CHEAP_INDICATOR, CHEAP_ANCHORS = 2**14, 4


class Patches(NamedTuple):
    """The paper's patches, for a batch.

    Attributes:
        apply: From rows of `operands` and their first regions, the fully patched outputs.
        proved: The same, for the output that the bound is of. That is the base's without any
            further arguments, so only this one is known to pass.
    """

    apply: Callable[..., Tensor]
    proved: Callable[..., Tensor]
    operands: tuple[Tensor, ...]


class Proofs(NamedTuple):
    """How each region is proved, `[regions]` each. `anchored` ones have anchors that are."""

    by_patch: Tensor
    by_anchor: Tensor
    anchored: Tensor


class Served(NamedTuple):
    """`nearest [batch, 1]` is 0 where an anchor stood in, and is far from the projection."""

    outputs: Tensor
    nearest: Tensor | None


class Enforcer:
    """Keeps an output that passes the check, and else serves its projection on the rules. Should
    that fail the check, an anchor stands behind it, or the patched output. In a proved region
    one of those is known to pass. So whatever the model returns, the promise rests on the
    indicator, the check and the anchors alone.

    All arguments are on the CPU: see `portable.moved`.

    Args:
        overlaps: None lets the first region that holds an input speak alone.
        projects: False serves the line to the patched output, as repairs in format 1 did.
    """

    def __init__(
        self,
        regions: Regions,
        overlaps: Overlaps | None,
        space: OutputSpace,
        anchors: Anchors,
        proofs: Proofs,
        style: Style,
        *,
        projects: bool = True,
    ) -> None:
        self.count, self.projects, self.dtype = len(regions), projects, style.dtype
        proved = proofs.by_patch | proofs.by_anchor
        fading = regions.fade.any(1) if len(regions.fade) else torch.zeros_like(proved)
        own = torch.arange(self.count, device="cpu")
        number = regions.identities().where(~fading, -1 - own).unique(return_inverse=True)[1]
        slot = torch.zeros_like(number)
        if overlaps is not None:
            if fading.any():
                ends = near_boxes(regions, reach=LARGEST)
                first, second = BoxIndex(*ends).meeting(*ends)
                overlaps = overlaps._replace(
                    earlier=first[first < second], later=second[first < second]
                )
            kind = 2 * number + proved
            rivals = overlaps.differing(kind[overlaps.earlier] == kind[overlaps.later])
            slot = slots(rivals, overlaps.leader)
        self.indicator = Indicator(regions, slot, style.dtype)
        given = Conditioned(regions, number.where(proved, -1), slot, self.indicator.is_everywhere)
        self.plan = Plan(given, space, style) if proved.any() else None
        self.attempt = None
        if not proved.all() or fading.any():
            self.attempt = Plan(
                given._replace(number=number), space, style, fades=bool(fading.any())
            )
        self.everything = self.attempt if self.attempt and not fading.any() else self.plan
        self.distributions = space.distributions("cpu")
        self.all_proved = bool(proved.all())
        self.holds_all = bool((self.indicator.is_everywhere & proved).any())
        self.is_sure = bool(proofs.anchored[proved].all())
        self.any_by_patch = bool(proofs.by_patch.any())

        def with_none(values: Tensor, none: Any) -> Tensor:
            return torch.cat([values, values.new_full((1, *values.shape[1:]), none)])

        self.number, self.if_proved = (
            with_none(number, -1),
            with_none(own.where(proved, self.count), self.count),
        )
        self.stays_minimal = with_none((proofs.by_anchor | fading).to(style.dtype), 0)
        self.box = None
        if fading.any():
            lower, upper = near_boxes(regions, fades=False)
            self.box = [
                with_none(t.to(style.dtype), 1)
                for t in (lower, upper, regions.fade.clamp(min=FLOOR))
            ]
        counts = anchors.owner.bincount(minlength=self.count)
        self.anchors = anchors.evaluator(style.dtype)
        self.most_anchors = int(counts.max())
        self.first_anchor = with_none(
            (counts.cumsum(0) - counts).clamp(max=max(0, len(anchors.owner) - 1)), 0
        )
        plans = [plan for plan in (self.plan, self.attempt) if plan is not None]
        self.is_bare = (
            projects
            and self.holds_all
            and len(plans) == 1
            and not (plans[0].parts or len(plans[0].must_open))
        )
        self.reads_inputs = regions.table.reads_inputs or any(
            s.named_inputs for s in regions.statements.values()
        )
        self.size = self.indicator.size + sum(plan.size for plan in plans)
        self.is_cheap = (
            all(plan.is_closed_form for plan in plans)
            and self.size <= CHEAP
            and self.indicator.size <= CHEAP_INDICATOR
            and self.most_anchors <= CHEAP_ANCHORS
            and self.is_sure
        )
        held = sum(plan.size for plan in plans)
        if not self.is_cheap:  # it then skips on every device
            held -= sum(part.groups * part.method.spared for plan in plans for part in plan.parts)
        self.rows_at_a_time = max(1, 2**24 // max(self.count, held))

    def holding(self, inputs: Tensor, dynamic: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """`[batch, slots]` each: the regions that hold each row; those that hold it or fade
        there; and the share of their correction that is left."""
        near = self.indicator(inputs.detach(), dynamic)
        if self.box is None:
            return near, near, None
        width = self.box[0].shape[1]
        lower, upper, fade = (
            take(t, near.flatten()).reshape(-1, self.indicator.slots, width) for t in self.box
        )
        points = inputs.nan_to_num(0.0).unsqueeze(1)
        gap = ((points.clamp(lower, upper) - points).abs() / fade).amax(2)
        is_inside = (points.clamp(lower, upper) == points).all(2)
        return near.where(is_inside, self.count), near, (1.0 - gap).relu()

    def serve(
        self,
        outputs: Tensor,
        inputs: Tensor,
        dynamic: bool,
        patches: Patches | None = None,
        dose: str = "minimal",
        *,
        explains: bool = False,
        barred: Tensor | None = None,
    ) -> Served:
        """Both are flat. Rows that are `barred` stay as they are."""
        if self.is_bare and dose == "minimal" and not explains:
            assert self.plan is not None
            return Served(self.plan.finite(outputs), None)
        inside, near, share = self.holding(inputs, dynamic)
        held = _lowest(near) < self.count
        given = (outputs, inputs, inside, near, share, () if patches is None else patches.operands)

        def serve_held(
            outputs: Tensor, inputs: Tensor, inside: Tensor, near: Tensor, share: Any, operands: Any
        ) -> Any:
            own = None if patches is None else patches._replace(operands=operands)
            inputs = inputs.nan_to_num(0.0) if self.reads_inputs else inputs
            return self._serve(outputs, inputs, inside, near, share, own, dose, dynamic, explains)[
                : 1 + explains
            ]

        if self.holds_all and barred is None:
            result = serve_held(*given)
        else:
            otherwise = (outputs, filled(outputs, 1.0, 1)) if explains else (outputs,)
            result = on_rows(
                held if barred is None else held & ~barred, serve_held, otherwise, given, dynamic
            )
        return Served(result[0], result[1] if explains else None)

    def _context(self, plan: Plan, inputs: Tensor, region: Tensor) -> BatchContext:
        return BatchContext(
            inputs, _each(self.number, region, self.indicator.slots) if plan.needs_slots else None
        )

    def _serve(
        self,
        outputs: Tensor,
        inputs: Tensor,
        inside: Tensor,
        near: Tensor,
        share: Tensor | None,
        patches: Patches | None,
        dose: str,
        dynamic: bool,
        explains: bool,
    ) -> tuple[Tensor, Any]:
        as_patched = patches is not None and (dose == "full" or not self.projects)
        if patches is not None and as_patched:
            outputs = self._patch(outputs, inputs, inside, patches, dose)
        proved = inside if self.all_proved else _each(self.if_proved, inside, self.indicator.slots)
        served, nearest = outputs, filled(outputs, 1.0, 1) if explains else None
        if (plan := self.plan) is not None:
            context = self._context(plan, inputs, proved)
            fallbacks = self._fallbacks(inputs, proved, inside, patches, self.is_sure)
            served, words = plan.serve(outputs, context, fallbacks, dynamic)
            if explains and words:
                nearest = torch.cat(list(map(plan.per_input, plan.parts, words)), 1).amin(
                    1, keepdim=True
                )
            if self.attempt is not None:
                served = served.where(_lowest(proved).unsqueeze(1) < self.count, outputs)
            if not self.is_sure and isinstance(served, Tensor) and dynamic:
                _insist(plan.met(served, context) | (_lowest(proved) == self.count))
        if self.attempt is None or (as_patched and share is None):
            return served, nearest
        # Unproved and fading regions get what they can, on top of that and never against it.
        attempt, faded_from = self.attempt, None if share is None else served.nan_to_num(0.0)
        context = self._context(attempt, inputs, near)._replace(share=share, faded_from=faded_from)

        def try_all() -> tuple[Tensor]:
            tried = attempt.serve(
                outputs, context, self._fallbacks(inputs, near, near, None, False), dynamic
            )[0]
            is_good = attempt.met(tried, context) & wanting.any(1)
            if self.distributions is not None:  # an impossible rule must not spoil them
                is_good = is_good & _are_distributions(tried, self.distributions)
            if plan is not None:
                is_good = is_good & (
                    plan.met(tried, self._context(plan, inputs, proved))
                    | (_lowest(proved) == self.count)
                )
            return (tried.where(is_good.unsqueeze(1), served),)

        wanting = near != proved
        return if_any(wanting, try_all, (served,), dynamic)[0], nearest

    def _fallbacks(
        self, inputs: Tensor, region: Tensor, inside: Tensor, patches: Patches | None, is_sure: bool
    ) -> Fallbacks:
        def outputs() -> Iterator[Tensor]:
            first = take(self.first_anchor, _lowest(region))
            # Past a region's last anchor come those of others, which do no harm.
            for step in range(self.most_anchors):
                yield self.anchors(
                    (first + step).clamp(0, self.anchors.count - 1) if step else first, inputs
                )
            if patches is not None and self.any_by_patch and not is_sure:
                yield patches.proved(*patches.operands, _lowest(inside).clamp(0, self.count - 1))

        return Fallbacks(outputs, is_sure)

    def _patch(
        self, outputs: Tensor, inputs: Tensor, inside: Tensor, patches: Patches, dose: str
    ) -> Tensor:
        """The full dose, or the line towards it."""
        first = _lowest(inside)
        full = patches.apply(*patches.operands, first.clamp(0, self.count - 1))
        if dose == "full":
            is_minimal = _each(self.stays_minimal, inside, self.indicator.slots).amax(1) > 0.0
            return full.where(((first < self.count) & ~is_minimal).unsqueeze(1), outputs)
        plan = self.everything
        assert plan is not None
        context = self._context(plan, inputs, inside)
        mixed = outputs + plan.share(outputs, full, context) * (full - outputs)
        mixed = mixed.where(plan.met(mixed, context).unsqueeze(1), full)
        return outputs.where(plan.met(outputs, context).unsqueeze(1), mixed)

    def keeps_proofs(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """For each row, whether the outputs pass the check of the proved regions that hold it."""
        proved = _each(self.if_proved, self.holding(inputs, True)[0], self.indicator.slots)
        is_free = _lowest(proved) == self.count
        if self.plan is None:
            return is_free
        return is_free | self.plan.met(
            outputs, self._context(self.plan, inputs.nan_to_num(0.0), proved)
        )

    @torch.no_grad()
    def examine(self, outputs: Tensor, inputs: Tensor, regions: Regions) -> tuple[Tensor, Tensor]:
        """For each row, the first region that holds it or else `count`; and whether the outputs
        meet all rules that are meant for it. They do not if a missing value switched one off."""
        if not 0 < len(inputs) <= self.rows_at_a_time:
            runs = zip(outputs.split(self.rows_at_a_time), inputs.split(self.rows_at_a_time))
            parts = [self.examine(*run, regions) for run in runs if len(inputs)]
            none = inputs.new_zeros(0, dtype=torch.long), inputs.new_zeros(0, dtype=torch.bool)
            first, met = map(torch.cat, zip(none, *parts))
            return first, met
        inside = self.holding(inputs, True)[0]
        first, finite = _lowest(inside), inputs.nan_to_num(0.0)
        plan = self.attempt or self.plan
        assert plan is not None
        met = plan.met(outputs, self._context(plan, finite, inside)) | (first == self.count)
        rows = (~(inputs.abs() <= FARTHEST_NAMED)).any(1).nonzero()[:, 0]
        for run in rows.split(max(1, 2**22 // regions.lower.numel())) if len(rows) else ():
            met[run] &= ~regions.leave_unguarded(inputs[run].cpu()).to(met.device)
        return first, met


def in_turns(serve: Callable[..., Served], rows: int, *tensors: Tensor) -> Served:
    """That many rows at a time, which bounds the memory. A compiler's graph takes them all."""
    if torch.compiler.is_compiling() or tensors[0].shape[0] <= rows:
        return serve(*tensors)
    outputs, nearest = zip(*map(serve, *(tensor.split(rows) for tensor in tensors)))
    return Served(torch.cat(outputs), None if nearest[0] is None else torch.cat(nearest))


def _lowest(region: Tensor) -> Tensor:
    """The first of each row's regions. Not every device reduces integers."""
    if isinstance(region, Tensor) and region.shape[1] == 1:
        return region.squeeze(1)
    return region.float().amin(1).long()


def _are_distributions(outputs: Tensor, places: Tensor) -> Tensor:
    each = outputs.index_select(1, places.flatten()).reshape(-1, *places.shape)
    return ((each.amin(2) >= 0.0) & ((each.sum(2) - 1.0).abs() < 1e-4)).all(1)


def _each(table: Tensor, region: Tensor, slots: int) -> Tensor:
    return take(table, region.flatten()).reshape(-1, slots)


def _insist(met: Tensor) -> None:
    if not met.all():
        raise RuntimeError(
            "No output meets a proved property, so this is no longer the network that was proved. "
            "Load the repair again, or call verify()."
        )
