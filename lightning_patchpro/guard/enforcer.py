"""Turns outputs into ones that keep the rules of the regions that hold their inputs."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..portable import filled, if_any, on_rows
from ..properties.conditions import take
from ..properties.overlaps import near_boxes
from ..properties.regions import FARTHEST_NAMED, Regions
from ..properties.rounding import FLOOR
from .anchors.anchors import Anchors
from .check import BatchContext
from .part import Fallbacks, are_distributions, insist
from .plan import Plan
from .planner import Planner

CHEAP = 2**18
"""Without control flow, a guard is cheap if it holds at most this many values for each row."""

CHEAP_INDICATOR, CHEAP_ANCHORS = 2**14, 4


class Proposals(NamedTuple):
    """Outputs that a caller offers beside the model's. The guard checks them as it does any.

    Each function takes the outputs, the inputs, the regions that hold each row as in `holding`,
    and the same rows of `operands`.

    Attributes:
        start: What to serve in place of the outputs, if it passes. In an unproved region it is
            served as it is.
        last_resort: Is proved to pass wherever no anchor is.
    """

    operands: tuple[Tensor, ...] = ()
    start: Callable[..., Tensor] | None = None
    last_resort: Callable[..., Tensor] | None = None


NO_PROPOSALS = Proposals()


class Proofs(NamedTuple):
    """
    Attributes:
        proved: `[regions]`: those that the guard answers for.
        anchored: `[regions]`: those whose anchors are proved.
        has_gaps: As for `Fallbacks`.
    """

    proved: Tensor
    anchored: Tensor
    has_gaps: bool = False


class Served(NamedTuple):
    """`nearest [batch, 1]` is 0 where an anchor stood in, and is far from the projection."""

    outputs: Tensor
    nearest: Tensor | None


class Enforcer:
    """Keeps an output that passes the check, and else serves its projection on the rules. Should
    that fail the check, an anchor stands behind it. In a proved region one is known to pass. So
    whatever the model returns, the promise rests on the indicator, the check and the anchors.

    All arguments are on the CPU: see `portable.moved`.

    Attributes:
        plan: Serves the proved regions. It is the one that their proof asked.
        best_effort: Serves unproved and fading regions too, where that can be done.
        is_bare: Whether serving is no more than `plan.finite`.
        is_cheap: Whether it costs little without control flow.
    """

    def __init__(self, planner: Planner, anchors: Anchors, proofs: Proofs) -> None:
        regions, proved, fades = planner.regions, proofs.proved, bool(planner.fading.any())
        self.count, self.dtype = len(regions), planner.style.dtype
        self.indicator, everything, self.plan = planner(proved)
        self.all_proved, self.has_gaps = bool(proved.all()), proofs.has_gaps
        self.best_effort = None
        if fades or not self.all_proved:
            self.best_effort = Plan(everything, planner.space, planner.style, fades=fades)
        self.distributions = planner.space.distributions("cpu")
        self.holds_all = bool((self.indicator.is_everywhere & proved).any())
        self.is_sure = bool(proofs.anchored[proved].all())
        self.reads_inputs = regions.table.reads_inputs or any(
            statement.named_inputs for statement in regions.statements.values()
        )
        own = torch.arange(self.count, device="cpu")
        self.number = with_none(everything.number, -1)
        self.if_proved = with_none(own.where(proved, self.count), self.count)
        self.box = None
        if fades:
            ends = (*near_boxes(regions, fades=False), regions.fade.clamp(min=FLOOR))
            self.box = [with_none(part.to(self.dtype), 1) for part in ends]
        self._take_anchors(anchors)
        self._count_cost([plan for plan in (self.plan, self.best_effort) if plan is not None])

    def _take_anchors(self, anchors: Anchors) -> None:
        counts = anchors.owner.bincount(minlength=self.count)
        self.anchors, self.most_anchors = anchors.evaluator(self.dtype), int(counts.max())
        first = (counts.cumsum(0) - counts).clamp(max=max(0, len(anchors.owner) - 1))
        self.first_anchor = with_none(first, 0)

    def _count_cost(self, plans: list[Plan]) -> None:
        self.is_bare = (
            self.holds_all and len(plans) == 1 and not (plans[0].parts or len(plans[0].must_open))
        )
        held = sum(plan.size for plan in plans)
        self.size = self.indicator.size + held
        self.is_cheap = (
            all(plan.is_closed_form for plan in plans)
            and self.size <= CHEAP
            and self.indicator.size <= CHEAP_INDICATOR
            and self.most_anchors <= CHEAP_ANCHORS
            and self.is_sure
        )
        if not self.is_cheap:  # its control flow is then dynamic on every device
            held -= sum(part.groups * part.kind.spared for plan in plans for part in plan.parts)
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
        proposals: Proposals = NO_PROPOSALS,
        *,
        explains: bool = False,
        barred: Tensor | None = None,
    ) -> Served:
        """Both are flat. Rows that are `barred` stay as they are."""
        if self.is_bare and proposals.start is None and not explains:
            assert self.plan is not None
            return Served(self.plan.finite(outputs), None)
        inside, near, share = self.holding(inputs, dynamic)
        held = lowest(near) < self.count
        given = (outputs, inputs, inside, near, share, proposals.operands)

        def serve_held(
            outputs: Tensor, inputs: Tensor, inside: Tensor, near: Tensor, share: Any, operands: Any
        ) -> Any:
            own = proposals._replace(operands=operands)
            inputs = inputs.nan_to_num(0.0) if self.reads_inputs else inputs
            served = self._serve(outputs, inputs, inside, near, share, own, dynamic, explains)
            return served[: 1 + explains]

        if self.holds_all and barred is None:
            result = serve_held(*given)
        else:
            otherwise = (outputs, filled(outputs, 1.0, 1)) if explains else (outputs,)
            result = on_rows(
                held if barred is None else held & ~barred, serve_held, otherwise, given, dynamic
            )
        return Served(result[0], result[1] if explains else None)

    def per_slot(self, table: Tensor, region: Tensor) -> Tensor:
        """`[batch, slots]`: the entries of a table from `with_none`."""
        return take(table, region.flatten()).reshape(-1, self.indicator.slots)

    def context(self, plan: Plan, inputs: Tensor, region: Tensor) -> BatchContext:
        return BatchContext(
            inputs, self.per_slot(self.number, region) if plan.needs_slots else None
        )

    def _serve(
        self,
        outputs: Tensor,
        inputs: Tensor,
        inside: Tensor,
        near: Tensor,
        share: Tensor | None,
        proposals: Proposals,
        dynamic: bool,
        explains: bool,
    ) -> tuple[Tensor, Any]:
        operands, start, last_resort = proposals
        if start is not None:
            outputs = start(outputs, inputs, inside, *operands)
        proved = inside if self.all_proved else self.per_slot(self.if_proved, inside)
        served, nearest = outputs, filled(outputs, 1.0, 1) if explains else None

        def offers() -> Iterator[Tensor]:
            yield from self._anchors_of(proved, inputs)
            if last_resort is not None and not self.is_sure:
                yield last_resort(outputs, inputs, inside, *operands)

        if (plan := self.plan) is not None:
            context = self.context(plan, inputs, proved)
            fallbacks = Fallbacks(
                offers, self.is_sure, self.has_gaps, lambda: lowest(proved) == self.count
            )
            served, words = plan.serve(outputs, context, fallbacks, dynamic)
            if explains and words:
                each = list(map(plan.per_input, plan.parts, words))
                nearest = torch.cat(each, 1).amin(1, keepdim=True)
            if self.best_effort is not None:
                served = served.where(lowest(proved).unsqueeze(1) < self.count, outputs)
            if not (self.is_sure or self.has_gaps) and isinstance(served, Tensor) and dynamic:
                insist(plan.met(served, context) | (lowest(proved) == self.count))
        if self.best_effort is None or (start is not None and share is None):
            return served, nearest
        # Unproved and fading regions get what they can, on top of that and never against it.
        attempt, faded_from = self.best_effort, None if share is None else served.nan_to_num(0.0)
        context = self.context(attempt, inputs, near)._replace(share=share, faded_from=faded_from)

        def try_all() -> tuple[Tensor]:
            fallbacks = Fallbacks(lambda: self._anchors_of(near, inputs), is_sure=False)
            tried = attempt.serve(outputs, context, fallbacks, dynamic)[0]
            is_good = attempt.met(tried, context) & wanting.any(1)
            if self.distributions is not None:  # an impossible rule must not spoil them
                is_good = is_good & are_distributions(tried, self.distributions)
            if plan is not None:
                is_good = is_good & (
                    plan.met(tried, self.context(plan, inputs, proved))
                    | (lowest(proved) == self.count)
                )
            return (tried.where(is_good.unsqueeze(1), served),)

        wanting = near != proved
        return if_any(wanting, try_all, (served,), dynamic)[0], nearest

    def _anchors_of(self, region: Tensor, inputs: Tensor) -> Iterator[Tensor]:
        """Past a region's last anchor come those of others, which do no harm."""
        first = take(self.first_anchor, lowest(region))
        for step in range(self.most_anchors):
            anchor = (first + step).clamp(0, self.anchors.count - 1) if step else first
            yield self.anchors(anchor, inputs)

    def keeps_proofs(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """For each row, whether the outputs pass the check of the proved regions that hold it."""
        proved = self.per_slot(self.if_proved, self.holding(inputs, True)[0])
        is_free = lowest(proved) == self.count
        if self.plan is None:
            return is_free
        return is_free | self.plan.met(
            outputs, self.context(self.plan, inputs.nan_to_num(0.0), proved)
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
        first, finite = lowest(inside), inputs.nan_to_num(0.0)
        plan = self.best_effort or self.plan
        assert plan is not None
        met = plan.met(outputs, self.context(plan, finite, inside), of_all=True) | (
            first == self.count
        )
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


def lowest(region: Tensor) -> Tensor:
    """The first of each row's regions. Not every device reduces integers."""
    if isinstance(region, Tensor) and region.shape[1] == 1:
        return region.squeeze(1)
    return region.float().amin(1).long()


def with_none(values: Tensor, none: Any) -> Tensor:
    """A table by region, with one more entry for the rows that no region holds."""
    return torch.cat([values, values.new_full((1, *values.shape[1:]), none)])
