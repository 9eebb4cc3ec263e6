"""The nearest point of a convex set, by the dual active-set method of Goldfarb and Idnani.

It starts at the move d = 0, takes the face that is most violated, and goes towards it along the
faces that are active. An active face whose multiplier reaches zero on the way is dropped. So d is
always the shortest move that meets the active faces, and the last d is exact.

A norm is the maximum of its tangents, so a violated one offers its tangent at d as the next face.

Where a face can be neither reached nor made room for, it and the active faces that oppose it
contradict each other. The lowest priority among those gives way, by the least that this proves
necessary. The active faces follow, or if one would then pull, the search starts again.
Higher priorities go first, so theirs is settled by then.

A vector here is a matrix of one row, `[rows, 1, length]`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...portable import filled, repeat
from ...properties.rounding import unit

NEVER = 2.0**100
"""The length of a step that cannot be taken."""


class Cones(NamedTuple):
    """
    Attributes:
        matrix: `[rows or 1, size, members]`: how each member follows the move.
        values: The members at d = 0.
        weight: For each face, the factor that makes its norms a distance.
    """

    matrix: Tensor
    values: Tensor
    weight: Tensor


class Halfspaces(NamedTuple):
    """`d @ normals + norms(d) <= limit`, with `normals [rows or 1, size, faces]`."""

    normals: Tensor
    limit: Tensor
    cones: Cones | None


class Candidate(NamedTuple):
    """The face that is being added. It is violated by `excess`, and 0 means that none is."""

    face: Tensor
    normal: Tensor
    excess: Tensor
    multiplier: Tensor


class State(NamedTuple):
    """The active faces lie in slots, of which `on` marks those in use.

    Attributes:
        normals: `[rows, slots, size]`.
        inverse: `[rows, size, slots]`: their pseudo-inverse.
        loosened: How far each face has given way.
        next_face, next_normal, excess, next_multiplier: The `Candidate`.
    """

    going: Tensor
    move: Tensor
    on: Tensor
    faces: Tensor
    multipliers: Tensor
    normals: Tensor
    inverse: Tensor
    loosened: Tensor
    next_face: Tensor
    next_normal: Tensor
    excess: Tensor
    next_multiplier: Tensor


class NormTable(NamedTuple):
    """
    Attributes:
        members: `[members, norms]`: 1 where a member belongs.
        weights: `[norms, faces]`.
        is_root, is_squared: For each norm and each member, whether its order is 2.
    """

    members: Tensor
    weights: Tensor
    is_root: Tensor
    is_squared: Tensor

    def lengths(self, values: Tensor) -> Tensor:
        sums = (values * values).where(self.is_squared, values.abs()) @ self.members
        return sums.sqrt().where(self.is_root, sums)

    def slopes(self, values: Tensor, lengths: Tensor) -> Tensor:
        """Of each norm along its members."""
        own = (lengths @ self.members.t()).clamp(2.0**-100, NEVER)
        return (values / own).where(self.is_squared, values.sign())


class ActiveSet:
    """
    Args:
        levels: `[faces]`: 0 for those that must hold, and higher for lower priorities.
        is_shared: Whether all rows have the same normals.
    """

    def __init__(
        self,
        size: int,
        slots: int,
        levels: Tensor,
        table: NormTable | None,
        is_shared: bool,
    ) -> None:
        self.size, self.slots, self.table, self.is_shared = size, slots, table, is_shared
        self.levels, self.count = levels if levels.any() else None, len(levels)
        self.each_face = torch.arange(len(levels), device="cpu")
        self.each_slot = torch.arange(slots, device="cpu")
        self.noise = 16 * unit(levels.dtype)
        # Tangents only approach a Euclidean norm, and all but the last digits are quickly had.
        is_round = table is not None and bool(table.is_root.any())
        self.tolerance = (self.noise**0.75 if is_round else 2 * self.noise) / size**0.5
        self.beyond = 2.0**-7 if is_round else 2.0**-12

    def __call__(self, given: Halfspaces, like: Tensor, steps: int, dynamic: bool) -> State:
        """`like` has a row for each problem."""
        move, slots = filled(like, 0.0, 1, self.size), filled(like, 0.0, 1, self.slots)
        loosened = filled(like, 0.0, 1, 1 if self.levels is None else self.count)
        first = self._most_violated(given, move, loosened)
        normals, inverse = (
            filled(like, 0.0, *s) for s in ((self.slots, self.size), (self.size, self.slots))
        )
        going = (first.excess > 0.0).flatten()
        state = State(going, move, slots, slots.long(), slots, normals, inverse, loosened, *first)
        return repeat(steps, self._step, state, (given,), dynamic)

    def times(self, vectors: Tensor, matrix: Any, *, transposed: bool = False) -> Tensor:
        if not self.is_shared:
            return vectors @ (matrix.mT if transposed else matrix)
        return vectors @ (matrix[0].t() if transposed else matrix[0])

    def _most_violated(self, given: Halfspaces, move: Tensor, loosened: Tensor) -> Candidate:
        table, cones = self.table, given.cones
        excess = self.times(move, given.normals) - given.limit
        if table is not None and cones is not None:
            values = cones.values + self.times(move, cones.matrix)
            lengths = table.lengths(values)
            excess = excess + (lengths @ table.weights) * cones.weight
        least = move.abs().sum(2, keepdim=True) * self.tolerance
        if self.levels is not None:
            excess = excess - loosened
            first = self.levels.where(excess > least, NEVER).amin(2, keepdim=True)
            excess = excess.where(self.levels <= first, 0.0)
        face, worst = excess.argmax(2, keepdim=True), excess.amax(2, keepdim=True)
        chosen = (face == self.each_face).to(move.dtype)
        normal = self.times(chosen, given.normals, transposed=True)
        if table is not None and cones is not None:
            weights = ((chosen * cones.weight) @ table.weights.t()) @ table.members.t()
            slopes = weights * table.slopes(values, lengths)
            normal = normal + self.times(slopes, cones.matrix, transposed=True)
        return Candidate(face, normal, worst.where(worst > least, 0.0), least * 0.0)

    def _step(self, state: State, given: Halfspaces) -> State:
        _, move, on, faces, multipliers, normals, inverse, loosened, *rest = state
        face, normal, excess, multiplier = rest
        # The normal is `shares` of the active ones, plus `free`. Twice is enough for rounding.
        shares = normal @ inverse
        free = normal - shares @ normals
        again = free @ inverse
        shares, free = shares + again, free - again @ normals
        square = (free * free).sum(2, keepdim=True)
        noise = (shares.abs().sum(2, keepdim=True) + 1.0) * self.noise
        to_face = (excess / square).where(square > noise * noise, NEVER)
        to_zero = (multipliers / shares).where(shares > noise, NEVER)
        length = to_face.minimum(to_zero.amin(2, keepdim=True))
        adds, acts = to_face <= length, (excess > 0.0) & (length < NEVER)
        if self.slots < self.size:
            acts = acts & ~(adds & (on.amin(2, keepdim=True) > 0.0))
        length = length.where(acts, 0.0)
        move, multiplier = move - length * free, multiplier + length

        # Adding a face and dropping one both change the inverse by rank one.
        is_slot = (on.where(adds, to_zero).argmin(2, keepdim=True) == self.each_slot) & acts
        slot = is_slot.to(move.dtype)
        along = free.where(adds, slot @ inverse.mT)
        change = (shares - slot).where(adds, along @ inverse)
        along = (along / (along * along).sum(2, keepdim=True)).where(acts, 0.0)
        on = (on - slot).abs()
        inverse = (inverse - along.mT * change) * on
        normals = normal.where(slot.mT > 0.0, normals)
        multipliers = multiplier.where(is_slot, (multipliers - length * shares).relu()) * on
        is_stuck = (excess > 0.0) & ~acts
        if self.levels is not None:
            loosened, gives = self._loosened(state, shares, is_stuck)
            shift = (loosened - state.loosened).gather(2, faces) @ inverse.mT
            multipliers = multipliers + (multiplier * shares - shift @ inverse).where(gives, 0.0)
            kept = (multipliers.amin(2, keepdim=True) >= 0.0).to(move.dtype)
            move, on, multipliers, inverse = (
                t * kept for t in (move + shift, on, multipliers, inverse)
            )
            is_stuck = is_stuck & ~gives

        goes_on, excess = acts & ~adds, (excess - length * square).maximum(excess * self.noise)
        pairs = zip((face, normal, excess, multiplier), self._most_violated(given, move, loosened))
        new = Candidate(*(old.where(goes_on, fresh) for old, fresh in pairs))
        going, faces = ((new.excess > 0.0) & ~is_stuck).flatten(), face.where(is_slot, faces)
        return State(going, move, on, faces, multipliers, normals, inverse, loosened, *new)

    def _loosened(self, state: State, shares: Tensor, is_stuck: Tensor) -> tuple[Tensor, Tensor]:
        """The new `loosened`, and the rows in which it changed.

        The faces in conflict, times their `weights`, add up to `0 <= -excess`. So if those of the
        lowest priority all give way by one amount, it takes `enough`.
        """
        assert self.levels is not None
        own = (state.next_face == self.each_face).to(shares.dtype)
        weights = own.scatter_add(2, state.faces, (-shares).relu())
        counts = weights > weights.amax(2, keepdim=True) * (16 * self.noise)
        lowest = self.levels.where(counts, 0.0).amax(2, keepdim=True)
        weights = weights.where(counts & (self.levels == lowest), 0.0)
        total = (weights * state.loosened).sum(2, keepdim=True) + state.excess
        enough = total / weights.sum(2, keepdim=True) * (1.0 + self.beyond)
        gives = is_stuck & (lowest > 0.0)
        return enough.where(gives & (weights > 0.0), 0.0).maximum(state.loosened), gives
