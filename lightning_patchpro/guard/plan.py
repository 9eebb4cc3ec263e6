"""Decides once what a set of regions' conditions needs, so that serving runs only that."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..portable import filled
from ..properties.conditions import Conditions
from ..properties.outputs import OutputSpace
from ..properties.regions import Regions
from .check import BatchContext, Clauses, Gates, Picked
from .constraints.base import FAR, ConstraintKind, Problem
from .constraints.choosing import kind_for
from .constraints.convex import Convex
from .constraints.decisions import Labels
from .constraints.projector import Projector, equalities
from .constraints.ranges import Range, Ranges
from .groups import NO_GATE, GatedClause, Group, Pattern, by_pattern, gated, grouped, probabilities
from .part import Fallbacks, Part


class Style(NamedTuple):
    """How outputs are served.

    Attributes:
        inside: Land just inside a limit, even where a tie would do.
        scale: For each output, the size of a change that counts as 1.
    """

    dtype: torch.dtype = torch.float32
    inside: bool = True
    scale: Sequence[float] | None = None


class Conditioned(NamedTuple):
    """The regions that a plan answers for. Each tensor is `[regions]`.

    Attributes:
        number: Equal where the conditions are, and -1 for a region that is left out.
        slot: Regions of one slot never hold an input together, unless their numbers are equal.
        is_everywhere: Whether it holds every input.
    """

    regions: Regions
    number: Tensor
    slot: Tensor
    is_everywhere: Tensor


class Plan:
    """Serves rows that lie in at least one of its regions.

    Attributes:
        ranges: Those of the outputs that have only constant ones. Their ends have passed the check
            here, so they need none later.
        kinds: The kind that serves each group of outputs. A proof asks these what they guarantee.
        size: About how many values serving holds for each row.
    """

    def __init__(
        self, given: Conditioned, space: OutputSpace, style: Style, *, fades: bool = False
    ) -> None:
        regions, dtype = given.regions, style.dtype
        inputs, self.outputs, self.dtype = regions.lower.shape[1], space.size, dtype
        tabled = _tabled(given) if regions.are_plain() and not fades else {}
        clauses, slots_of = _shared(given, tabled, dtype, fades)
        tied = space.distributions("cpu")
        is_label = not clauses and _is_one_label(tabled, style)
        soft = [] if tied is None or is_label else probabilities(tied.tolist(), dtype)
        moving = [clause for clause in clauses if clause.atoms]
        groups = [g for g in grouped(soft + moving) if not all(c.is_soft for c in g[1])]
        if tabled:  # a table can name any outputs, so all are one group
            named = {
                *regions.named_outputs().tolist(),
                *([] if tied is None else tied.flatten().tolist()),
            }
            groups = [(sorted(named), soft + moving)]
        self.gates = Gates(
            [NO_GATE, *(clause.gate for clause in clauses)][bool(clauses) and not soft :],
            inputs,
            slots_of,
            dtype,
        )
        on_inputs = sorted(
            (c for c in clauses if not c.atoms), key=lambda c: c.priority is not None
        )
        gates = [self.gates.number[clause.gate] for clause in on_inputs]
        self.must_open = torch.tensor(gates, dtype=torch.long, device="cpu")
        self.proved_open = sum(clause.priority is None for clause in on_inputs)
        alike = by_pattern(groups, style.scale)
        self.parts: list[Part] = []
        self.kinds: dict[tuple[int, ...], ConstraintKind] = {}
        ends = torch.full((4, space.size), torch.finfo(dtype).max, dtype=dtype, device="cpu")
        ends = torch.cat([ends * ends.new_tensor([[-1], [1], [-1], [1]]), ends[:1] * 0])
        for pattern, members in alike.items():
            part = self._part(pattern, members, tabled, inputs, style, fades, is_label, tied)
            self.kinds |= {tuple(group.outputs): part.kind for group in members}
            if not _settled(part, members, ends):
                self.parts.append(part)
        self.ranges = _constant_ranges(ends)
        kept = sorted(
            set(range(space.size)).difference(*(part.places.tolist() for part in self.parts))
        )
        self.kept = torch.tensor(kept, dtype=torch.long, device="cpu")
        order = torch.cat([*(part.places for part in self.parts), self.kept])
        self.order = None if (order.diff() > 0).all() else order.argsort()
        self.size = self.gates.size + sum(part.size for part in self.parts) + space.size
        self.is_closed_form = all(part.kind.is_closed_form for part in self.parts)
        self.needs_slots = bool(tabled) or self.gates.slots is not None

    def _part(
        self,
        pattern: Pattern,
        members: list[Group],
        tabled: "Tabled",
        inputs: int,
        style: Style,
        fades: bool,
        is_label: bool,
        tied: Tensor | None,
    ) -> Part:
        places = torch.tensor([group.outputs for group in members], device="cpu")
        place = torch.full((self.outputs,), -1, device="cpu")
        place[places[0]] = torch.arange(pattern.size, device="cpu")
        picked = [
            Picked(block, slot, kinds, place, self.dtype)
            for (slot, _), (block, kinds) in tabled.items()
        ]
        shared, problem = [], None
        if pattern.clauses:
            shared = [Clauses(pattern, members, self.gates, inputs, self.dtype)]
            problem = Problem(pattern, shared[0], self.dtype, style.inside, fades)
        scale = torch.tensor(pattern.scale, dtype=self.dtype, device="cpu")
        kind: ConstraintKind = Labels(picked[0]) if is_label else kind_for(problem, picked, scale)
        along: Any = kind if isinstance(kind, Projector) else None
        if isinstance(kind, Convex):
            along = kind.along_equalities
        elif along is None and problem is not None and equalities(problem):
            along = Projector(problem)
        own = None if tied is None else place[tied][place[tied[:, 0]] >= 0]
        own = own if own is not None and len(own) else None
        return Part(places, self.outputs, [*shared, *picked], kind, along, own)

    def clamped(self) -> Tensor:
        """`[outputs]`: those whose kind `clamps`."""
        clamped = torch.zeros(self.outputs, dtype=torch.bool, device="cpu")
        clamped[[k for group, kind in self.kinds.items() if kind.clamps for k in group]] = True
        return clamped

    def serve(
        self, outputs: Tensor, context: BatchContext, fallbacks: Fallbacks, dynamic: bool
    ) -> tuple[Tensor, list[Tensor]]:
        """The outputs, which are finite; and each part's word on whether they are the nearest."""
        outputs = self.finite(outputs)
        if not self.parts:
            return outputs, []
        context = self.gates(context)
        served, nearest = zip(
            *[part.serve(outputs, context, fallbacks, dynamic) for part in self.parts]
        )
        columns = [*served, *([outputs.index_select(1, self.kept)] if len(self.kept) else [])]
        whole = columns[0] if len(columns) == 1 else torch.cat(columns, 1)
        return whole if self.order is None else whole.index_select(1, self.order), list(nearest)

    def finite(self, outputs: Tensor) -> Tensor:
        """Within their constant ranges. A NaN counts as 0, and an infinity as `FAR`."""
        if self.ranges is None:
            return outputs.nan_to_num(0.0, FAR, -FAR)
        return self.ranges.clamp(outputs, outputs.nan_to_num(0.0))

    def met(self, outputs: Tensor, context: BatchContext, *, of_all: bool = False) -> Tensor:
        """`[batch]`: whether the outputs are finite, and pass the check. With `of_all`, that of
        rules with a priority too."""
        context, outputs = self.gates(context), outputs.detach()
        finite = self.finite(outputs)
        columns = [(finite == outputs).to(self.dtype)]
        columns += [
            self.per_input(
                part, part.met(part.own(finite), part.right_sides(context), of_all=of_all)
            )
            for part in self.parts
        ]
        if len(gates := self.must_open[: None if of_all else self.proved_open]):
            off = (
                filled(outputs, 0.0, 1)
                if context.off is None
                else context.off.index_select(1, gates)
            )
            columns.append(off)
        return torch.cat(columns, 1).amin(1) > 0.0

    def share(self, start: Tensor, end: Tensor, context: BatchContext) -> Tensor:
        """`[batch, 1]`: how far along the line from `start` to `end` all clauses have come true."""
        context = self.gates(context)
        columns = [
            self.per_input(
                part, part.share(part.own(start), part.own(end), part.right_sides(context))
            )
            for part in self.parts
        ]
        if self.ranges is not None:
            needed = self.ranges.clamp(start) - start
            reaches = (needed != 0.0) & ((end - start).abs() > needed.abs())
            columns.append(
                (needed / (end - start).where(reaches, 1.0)).where(reaches, needed.abs().sign())
            )
        return torch.cat([filled(start, 0.0, 1), *columns], 1).amax(1, keepdim=True)

    @staticmethod
    def per_input(part: Part, values: Tensor) -> Tensor:
        return values.reshape(-1, part.groups)


Tabled = dict[tuple[int, int], tuple[Conditions, Tensor]]
"""By slot and block: the block, and for each number of a condition, after none, its place there."""


def _tabled(given: Conditioned) -> Tabled:
    """The conditions from the table, if looking them up beats trying them all on every row."""
    regions, number, table = given.regions, given.number, given.regions.table
    is_plain = number >= 0
    is_plain[list(regions.statements)] = False
    found: Tabled = {}
    looked_up = tried = 0
    for at, (block, members, kind) in enumerate(table.parts()):
        members, kind = members[is_plain[members]], kind[is_plain[members]]
        tried += len(kind.unique()) * block.rows
        for slot in given.slot[members].unique().tolist():
            looked_up += block.rows
            if looked_up > 2**22 or len(found) > 64:
                return {}
            kinds, is_here = (
                number.new_full((int(number.max()) + 2,), -1),
                given.slot[members] == slot,
            )
            kinds[number[members[is_here]] + 1] = kind[is_here]
            found[slot, at] = block, kinds
    is_alone = not regions.statements or not (number[list(regions.statements)] >= 0).any()
    return (
        found
        if tried > max(512, 4 * looked_up) or (is_alone and _is_one_label(found, Style()))
        else {}
    )


def _is_one_label(tabled: Tabled, style: Style) -> bool:
    """Whether each condition puts one output, its second term, ahead of all others alike."""
    if len(tabled) != 1 or len(set(style.scale or [1])) > 1:
        return False
    ((block, _),) = tabled.values()
    if (
        block.index.shape[2:] != (1, 2)
        or not (block.weight == block.weight.new_tensor([1, -1])).all()
    ):
        return False
    index, limit = block.index[:, :, 0], block.limit
    every = torch.cat([index[:, :, 0], index[:, :1, 1]], 1).sort(1).values
    is_star = (every == torch.arange(every.shape[1], device="cpu")).all() and (
        index[..., 1] == index[:, :1, 1]
    ).all()
    return bool(is_star and (limit == limit[:, :1]).all() and (limit <= 0).all())


def _shared(
    given: Conditioned, tabled: Tabled, dtype: torch.dtype, fades: bool
) -> tuple[list[GatedClause], dict[int, list[int]]]:
    """The other conditions' clauses, and the slots in which each condition's regions are."""
    regions, listed = given.regions, given.number >= 0
    if tabled:
        listed = listed & torch.isin(
            torch.arange(len(regions), device="cpu"),
            given.number.new_tensor(list(regions.statements)),
        )
    members = listed.nonzero()[:, 0]
    slots_of: dict[int, dict[int, None]] = defaultdict(dict)
    example, everywhere = {}, set()
    for region, number, slot, is_all in zip(
        *(
            t.tolist()
            for t in (
                members,
                given.number[members],
                given.slot[members],
                given.is_everywhere[members],
            )
        )
    ):
        slots_of[number][slot], example[number] = None, region
        everywhere.update([number] * is_all)
    if len(example) == 1 and not tabled and not fades:  # it holds every row that is served
        everywhere = set(example)
    clauses = [
        clause
        for number, region in example.items()
        for clause in gated(
            regions.clauses(region), None if number in everywhere else number, dtype, regions.rests
        )
    ]
    return clauses, {number: list(slots) for number, slots in slots_of.items()}


def _settled(part: Part, members: list[Group], ends: Tensor) -> bool:
    """If the part is just constant ranges whose ends pass the check, enter them in `ends`.

    The check's slack is concave in the output, and the ends keep more room than its rounding can
    take. So all that lies between them passes too.
    """
    clauses, kind = part.clauses[0], part.kind
    if not isinstance(kind, Range) or clauses.given is not None or clauses.gate is not None:
        return False
    right_sides = part.right_sides(BatchContext(ends.new_zeros(1, 1), None))
    ranges = kind.bounds(right_sides[0].limit, None)
    found = [(ends[4, :1] if t is None else t).expand(len(members), 1) for t in ranges]
    near = [
        end.clamp(found[2].clamp(max=FAR), found[3].clamp(min=-FAR)).clamp(found[0], found[1])
        for end in (found[0].clamp(min=-FAR), found[1].clamp(max=FAR))
    ]
    tried = [*near, *(end.where(end.abs() < FAR, own) for end, own in zip(found[:2], near))]
    if not all(part.met(end, right_sides).all() for end in tried) or (found[0] > found[1]).any():
        return False
    ends[:, part.places] = torch.cat(found, 1).T
    return True


def _constant_ranges(ends: Tensor) -> Ranges | None:
    low, high, inner_low, inner_high, nudge = ends[:, None]
    if (low == low.new_tensor(torch.finfo(ends.dtype).min)).all() and (high == -low).all():
        return None
    inner_low, inner_high = (
        inner_low.maximum(inner_high.clamp(max=-FAR)),
        inner_high.minimum(inner_low.clamp(min=FAR)),
    )
    nudge = nudge * ((low.abs() < 2.0**-60) | (high.abs() < 2.0**-60))  # others have a size
    limits: list[Any] = [low, high, inner_low, inner_high]
    if all((end == end[:, :1]).all() for end in limits):  # a clamp to numbers is quicker
        limits = [float(end[0, 0]) for end in limits]
    return Ranges._make([*limits, nudge if nudge.any() else None])
