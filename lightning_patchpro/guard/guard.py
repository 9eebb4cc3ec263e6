"""Turns the base's outputs into the repaired ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..portable import filled, if_any, repeat, same_length, where_true
from ..properties.conditions import take
from ..properties.outputs import OutputSpace
from ..properties.overlaps import RegionIndex
from ..properties.regions import Regions
from ..properties.rounding import FLOOR
from .anchors.anchors import Anchors
from .anchors.ranges import FAR
from .demands import Blocks, Demands
from .projection import clamped, project

Patched = Callable[[Tensor, Tensor], Tensor]
"""The fully patched outputs of some rows of the batch, given the first region of each."""


@dataclass(frozen=True)
class Held:
    """A batch, and the pairs (row, region) in which the region holds the row."""

    inputs: Tensor
    row: Tensor
    region: Tensor
    patched: Patched | None

    def only(self, mask: Tensor) -> "Held":
        kept = where_true(mask)
        return Held(self.inputs, take(self.row, kept), take(self.region, kept), self.patched)

    def first(self, none: int) -> Tensor:
        """The first region of each row."""
        return filled(self.inputs, none).scatter_reduce(0, self.row, self.region, "amin")


class Guard:
    """Serves the first of these that passes the check: the base's output; its projection on the
    conditions; the line from there towards the patched output; the same towards an anchor; that
    anchor; the patched output.

    In a proved region one of these is known to pass. So whatever the base returns, the
    promise rests on the indicator and the check alone.

    Args:
        by_patch, by_anchor: `[regions]`: which are proved, and how.
        repeats, mixes: As for `Blocks`.
        projects: False serves the line from the base's output to the patched one, as repairs in
            format 1 did.
    """

    def __init__(
        self,
        regions: Regions,
        space: OutputSpace,
        anchors: Anchors,
        by_patch: Tensor,
        by_anchor: Tensor,
        *,
        repeats: bool,
        mixes: bool,
        projects: bool,
    ) -> None:
        self.index, self.blocks = RegionIndex(regions), Blocks(regions.table, space, repeats, mixes)
        self.lower, self.upper, self.count = regions.lower, regions.upper, len(regions)
        self.anchors, self.projects = anchors, projects
        self.by_patch, self.proved = by_patch, by_patch | by_anchor
        self.all_proved, self.any_by_patch = bool(self.proved.all()), bool(by_patch.any())
        self.fade = regions.fade.clamp(min=FLOOR) if len(regions.fade) else None
        self.stays_minimal = (
            by_anchor | (regions.fade.any(1) if len(regions.fade) else False)
        ).float()
        counts = anchors.owner.bincount(minlength=self.count)
        self.first_anchor, self.most_anchors = counts.cumsum(0) - counts, int(counts.max())
        largest = max(block.index[0].numel() for block in self.blocks.each)
        self.rows_at_a_time = max(1, 2**22 // max(largest, self.count))

    def serve(self, outputs: Tensor, held: Held, dose: str) -> Tensor:
        """The repaired `outputs [batch, outputs]`, for pairs from `index`."""
        return if_any(held.row, lambda: (self._serve(outputs, held, dose),), (outputs,))[0]

    def first_holding(self, inputs: Tensor) -> Tensor:
        """The first region that holds each input, or else `count`."""
        held = Held(inputs, *self.index.holding(inputs), None)
        if self.fade is not None:
            held = held.only(self._gap(held).sum(1) <= 0.0)
        return held.first(self.count)

    def _gap(self, near: Held) -> Tensor:
        """How far each pair's input lies outside its box, `[pairs, inputs]`."""
        points = take(near.inputs, near.row)
        return (
            points.clamp(take(self.lower, near.region), take(self.upper, near.region)) - points
        ).abs()

    def _serve(self, outputs: Tensor, near: Held, dose: str) -> Tensor:
        inside, share = near, None
        if self.fade is not None:
            gap = self._gap(near)
            share = (1.0 - (gap / take(self.fade, near.region)).amax(1)).relu()
            is_inside = gap.sum(1) <= 0.0
            inside = near.only(is_inside)
        as_patched = near.patched is not None and (dose == "full" or not self.projects)
        if as_patched:
            outputs = self._patch(outputs, inside, dose)
        proved = inside if self.all_proved else inside.only(take(self.proved, inside.region))
        served = self._enforce(outputs, proved, inside)
        # Unproved and fading regions get what they can, on top of that and never against it.
        if share is not None:
            wanting = ~(is_inside & take(self.proved, near.region))
        elif self.all_proved or as_patched:
            return served
        else:
            wanting = ~take(self.proved, near.region)

        def attempt() -> tuple[Tensor]:
            loosen = None if share is None else (share, served)
            return (self._enforce(outputs, near, near, loosen, otherwise=served),)

        return if_any(where_true(wanting), attempt, (served,))[0]

    def _patch(self, outputs: Tensor, held: Held, dose: str) -> Tensor:
        """The full dose, or the line towards it."""
        first = held.first(self.count)
        if dose == "full":
            minimal = filled(outputs, 0.0).index_add(
                0, held.row, take(self.stays_minimal, held.region)
            )
            chosen = (first < self.count) & (minimal == 0.0)
        else:
            demands = Demands(self.blocks, held.inputs, held.row, held.region)
            chosen = demands.failing(outputs)
        rows = where_true(chosen)

        def patch() -> tuple[Tensor]:
            assert held.patched is not None
            full = outputs.index_copy(0, rows, held.patched(rows, take(first, rows)))
            if dose == "full":
                return (full,)
            mixed = demands.along_line(outputs, full).where(chosen.unsqueeze(1), outputs)
            return (full.where(demands.failing(mixed).unsqueeze(1), mixed),)

        return if_any(rows, patch, (outputs,))[0]

    def _enforce(
        self,
        outputs: Tensor,
        held: Held,
        every: Held,
        loosen: tuple[Tensor, Tensor] | None = None,
        otherwise: Tensor | None = None,
    ) -> Tensor:
        """Mend the rows that fail the conditions of `held`. Patches go by the pairs of `every`."""
        demands = Demands(self.blocks, held.inputs, held.row, held.region, loosen)
        failing = demands.failing(outputs)
        rows = where_true(failing)

        def mend() -> tuple[Tensor]:
            own, start = demands, outputs
            if not same_length(rows, outputs):
                pairs = where_true(take(failing, held.row))
                row = take(failing.long().cumsum(0), take(held.row, pairs)) - 1
                inputs = take(held.inputs, rows) if self.blocks.reads_inputs else rows
                looser = loosen and (take(loosen[0], pairs), take(loosen[1], rows))
                own = Demands(self.blocks, inputs, row, take(held.region, pairs), looser)
                start = take(outputs, rows)
            start = start.nan_to_num(0.0, FAR, -FAR)
            point = project(start, own)
            short = own.failing(point)

            def go_further() -> tuple[Tensor]:
                finite = point.where((point - point).sum(1, keepdim=True) == 0.0, start)
                left, found = self._lines(short, finite, own, rows, held, every)
                if otherwise is not None:
                    return (take(otherwise, rows).where(left.unsqueeze(1), found),)
                if isinstance(left, Tensor) and left.any():
                    raise RuntimeError(
                        "No output meets a proved property, so this is no longer the network "
                        "that was proved. Load the repair again, or call verify()."
                    )
                return (found,)

            (mended,) = if_any(where_true(short), go_further, (point,))
            return (mended if own is demands else outputs.index_copy(0, rows, mended),)

        return if_any(rows, mend, (outputs,))[0]

    def _lines(
        self, short: Tensor, start: Tensor, demands: Demands, rows: Tensor, held: Held, every: Held
    ) -> tuple[Tensor, Tensor]:
        """Which of the rows that fall `short` still do after all the lines, and the outputs."""
        named = demands.named(start)

        def offer(state: Any, candidate: Tensor, allowed: Any = None) -> tuple[Tensor, Tensor]:
            taken = state[0] & ~demands.failing(candidate)
            taken = taken if allowed is None else taken & allowed
            return state[0] & ~taken, candidate.where(taken.unsqueeze(1), state[1])

        def towards_anchor(step: Any, state: Any) -> tuple[Tensor, Tensor]:
            # Past a region's last anchor come those of others, which do no harm.
            anchor = (first_anchor + step).clamp(0, len(self.anchors.owner) - 1)
            target = self.anchors(anchor, inputs).where(named, start)
            return offer(offer(state, demands.along_line(start, target)), target)

        state, full = (short, start), None
        if any(block.has_sole for block in self.blocks.each):
            state = offer(state, clamped(start, demands))
        if held.patched is not None and self.any_by_patch:
            first = take(every.first(self.count), rows)
            full = held.patched(rows, first).where(named, start)
            if self.blocks.distributions is None:
                state = offer(state, demands.along_line(start, full), take(self.by_patch, first))
        if self.most_anchors:
            first_anchor = take(self.first_anchor, take(held.first(self.count), rows))
            inputs = take(held.inputs, rows)
            state = repeat(self.most_anchors, towards_anchor, state)
        return state if full is None else offer(state, full)
