"""The nearest output that meets a row's conditions.

Of each OR, the nearest atom is chosen, which leaves a polytope. Its faces that limit one output
make a clamp. The other faces each get a force, found by ascent on the dual problem:

    point = clamp(start - sum(force * normal)),  force >= 0

A step sets each star of faces (see `Conditions.star_size`) to its best forces, given the others,
and goes as far that way as is sure to gain. So ranges need no step, and a label, a single
inequality or one OR need one. Nothing here is trusted: the result is checked.
"""

from typing import Any

import torch
from torch import Tensor

from ..portable import filled, repeat
from ..properties.arguments import LARGEST
from ..properties.conditions import take
from ..properties.rounding import FLOOR
from .anchors.ranges import FAR, LANDING
from .demands import Demands, Pairs

STEPS = 32

NUDGE = 2.0**-20
"""The projection also aims this share of the move past a limit,
up to a move of 1, as a limit of zero has no margin."""


def project(start: Tensor, demands: Demands) -> Tensor:
    """For finite `start [rows, outputs]`."""
    if demands.blocks.just_labels:
        return _on_one_label(start, demands.parts[0])
    width, values = demands.blocks.outputs, demands.values(start)
    chosen = [_Faces(pairs, values, width) for pairs in demands.parts]
    clamp = _Clamp(start, [f for f in chosen if f.pairs.block.has_sole], demands)
    coupled = [faces.with_forces() for faces in chosen if faces.pairs.block.has_coupled]
    if not coupled:
        return clamp(start)

    def measure(point: Tensor) -> tuple[Tensor, ...]:
        """Which rows are not there yet, and how far each face is from its aim."""
        gaps, short = [faces.gap(point) for faces in coupled], filled(start, 0.0)
        for faces, gap in zip(coupled, gaps):
            short = short.index_add(0, faces.pairs.row, (gap - faces.tolerance).relu().sum(1))
        return short > 0.0, *gaps

    def advance(_: Any, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        going, free = state[0], state[-1]
        gaps, forces = state[1 : 1 + len(coupled)], state[1 + len(coupled) : -2]
        changes = [f.best(gap, force) - force for f, gap, force in zip(coupled, gaps, forces)]
        move, gain = filled(start, 0.0, width).flatten(), filled(start, 0.0)
        for faces, gap, change in zip(coupled, gaps, changes):
            move = move.index_add(0, faces.place, (faces.normal * change.unsqueeze(1)).flatten())
            gain = gain.index_add(0, faces.pairs.row, (change * gap).sum(1))
        move = move.reshape(-1, width)
        squared = (move * move).sum(1)
        is_sizeable = squared > 2.0**-60  # or the quotient's gradient would overflow
        length = (gain / squared.where(is_sizeable, 1.0)).where(is_sizeable, 1.0)
        length = length.clamp(0.0, 1.0).where(going, 0.0).unsqueeze(1)
        free = free - length * move
        point = clamp(free)
        new = (f + take(length, c.pairs.row) * d for c, f, d in zip(coupled, forces, changes))
        return *measure(point), *new, point, free

    point = clamp(start)
    first = measure(point)
    forces = [filled(gap, 0.0, faces.pairs.block.clauses) for faces, gap in zip(coupled, first[1:])]
    return repeat(STEPS, advance, (*first, *forces, point, start))[-2]


def clamped(start: Tensor, demands: Demands) -> Tensor:
    """The clamp that `ranges.clamp_room` proves."""
    start = start.clamp(-FAR, FAR)
    values, width = demands.values(start), demands.blocks.outputs
    faces = [_Faces(pairs, values, width) for pairs in demands.parts if pairs.block.has_sole]
    return _Clamp(start, faces, demands, 0.0)(start)


def _on_one_label(start: Tensor, pairs: Pairs) -> Tensor:
    """The one step that a label needs, without what only further steps would."""
    block, width = pairs.block, pairs.block.outputs
    excess, margin = pairs.excess_and_margin(pairs.products(start))
    scale = take(block.scale, pairs.kind)
    need = ((excess + margin * (2 * LANDING)) * scale).flatten(1)
    force = (_water_level(need, block.star, 1, block.limit).relu() - need).clamp(-LARGEST, 0.0)
    move = pairs.weight * (force.unsqueeze(1) * scale).unsqueeze(1)
    place = pairs.index + pairs.row.unsqueeze(1) * width
    return start.flatten().index_add(0, place.flatten(), move.flatten()).reshape(-1, width)


class _Faces:
    """The nearest atom of each clause of some pairs. Tensors are `[pairs, clauses]`."""

    def __init__(self, pairs: Pairs, values: Tensor, width: int) -> None:
        self.pairs, self.width, block = pairs, width, pairs.block
        products = pairs.products(values)
        excess, margin = pairs.excess_and_margin(products)
        scale, room = take(block.scale, pairs.kind), pairs.limit()
        self.choice: Tensor | None = None
        if block.atoms > 1:
            fixed = torch.where(pairs.passes(products), -LARGEST, LARGEST)
            self.choice = (excess * scale).where(scale > 0.0, fixed).argmin(1, keepdim=True)
        size = room.abs()
        if block.reads_inputs:
            given = products.where(take(block.index, pairs.kind) >= width, 0.0)
            room, size = room - block.over_terms(given), size + block.over_terms(given.abs())
        self.excess, self.margin, self.scale = map(self.pick, (excess, margin, scale))
        self.room, self.size = self.pick(room), self.pick(size)

    def pick(self, per_atom: Tensor) -> Tensor:
        return (per_atom if self.choice is None else per_atom.gather(1, self.choice)).flatten(1)

    def sole_limits(self, nudge: float) -> tuple[Tensor, Tensor, Tensor]:
        """The flat place, the weight and the limit of the faces that limit one output."""
        block, kind = self.pairs.block, self.pairs.kind
        weight, index = (self.pick(take(t, kind)) for t in (block.sole_weight, block.sole_index))
        margin = (self.room.abs() + self.size) * block.margin + FLOOR
        aim = self.room - margin * LANDING - self.excess.clamp(0.0, 1.0).detach() * nudge
        place = index + self.pairs.row.unsqueeze(1) * self.width
        return place.flatten(), weight.flatten(), (aim / weight.where(weight != 0.0, 1.0)).flatten()

    def with_forces(self) -> "_Faces":
        """Prepare the other faces, with normals `[pairs, terms, clauses]` of squared length 2."""
        block, kind, scale = self.pairs.block, self.pairs.kind, self.scale
        if block.has_sole:
            scale = scale.where(self.pick(take(block.sole_weight, kind)) == 0.0, 0.0)
        index, weight = take(block.moved, kind), take(block.movable, kind)
        if self.choice is not None:
            choice = self.choice.unsqueeze(2) + filled(kind, 0, 1, block.terms, 1)
            index, weight = index.gather(1, choice), weight.gather(1, choice)
        self.place = (index.flatten(1) + self.pairs.row.unsqueeze(1) * self.width).flatten()
        self.normal = weight.squeeze(1) * scale.unsqueeze(1)
        self.tolerance = self.margin.detach() * scale * LANDING
        self.aim = self.room * scale - self.tolerance * 2.0
        return self

    def gap(self, point: Tensor) -> Tensor:
        block = self.pairs.block
        picked = take(point.flatten(), self.place).reshape(-1, block.terms, block.clauses)
        return (picked * self.normal).sum(1) - self.aim

    def best(self, gap: Tensor, force: Tensor) -> Tensor:
        """The forces that each star would take if all others kept theirs.

        A star's faces share one output. If that moves by `level`, each other output moves by
        what is left of its gap, and the two must balance.
        """
        block = self.pairs.block
        if block.star == 1:
            return (force + gap * 0.5).relu()
        force = force.reshape(-1, block.star)
        need = gap.reshape(-1, block.star) + force + force.sum(1, keepdim=True)
        level = _water_level(need, block.star, 1, block.limit).relu()
        return (need - level).relu().reshape(-1, block.clauses)


class _Clamp:
    """Projects on the ranges of single outputs, or on the probabilities of a softmax."""

    def __init__(
        self, start: Tensor, faces: list[_Faces], demands: Demands, nudge: float = NUDGE
    ) -> None:
        self.width, self.tied = demands.blocks.outputs, demands.blocks.distributions
        self.ends: list[Tensor] = []
        limits = [one.sole_limits(nudge) for one in faces]
        for sign, tightest in ((-1.0, "amax"), (1.0, "amin")) if faces else ():
            end = filled(start, sign * LARGEST, self.width).flatten()
            for place, weight, limit in limits:
                limit = limit.where(weight * sign > 0.0, sign * LARGEST)
                end = end.scatter_reduce(0, place, limit, tightest)
            self.ends.append(end.reshape(-1, self.width))

    def __call__(self, point: Tensor) -> Tensor:
        if self.ends:
            return point.clamp(*self.ends)
        if self.tied is None:
            return point
        classes, flat = self.tied.shape[1], self.tied.flatten()
        shares = point.index_select(1, flat).reshape(-1, classes)
        level = _water_level(shares, classes, 0, flat, total=1.0)
        shares = (shares - level.where(level.abs() > 2.0**-20, 0.0)).relu()
        return point.scatter(1, flat + filled(point, 0, 1), shares.reshape(-1, len(flat)))


def _water_level(values: Tensor, width: int, own: int, like: Tensor, total: float = 0.0) -> Tensor:
    """Per row of `values [rows, width]`, the t with `sum(relu(values - t)) = own * t + total`."""
    counts = torch.arange(1.0 + own, 1.0 + own + width, dtype=torch.float32, device=like.device)
    sums = values.topk(width, 1)[0].cumsum(1)
    return ((sums - total if total else sums) / counts).amax(1, keepdim=True)
