"""A chain, such as quantiles in order: isotonic regression."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...portable import filled, repeat
from ...properties.rounding import unit
from ..check import RightSide
from .base import FAR, ConstraintKind, Problem
from .ranges import Bounds, Side, is_range

SHORT = 12
"""Up to this length, the formula is faster than pooling."""


class Isotonic(ConstraintKind):
    """Each link says `y[a] - y[b] <= room`. Less the rooms so far, the outputs must rise."""

    def __init__(self, problem: Problem) -> None:
        pattern, chain = problem.pattern, _chain(problem)
        assert chain is not None
        order, links = chain
        self.bounds = Bounds(problem, range(len(pattern.faces)))
        self.right_sides = Side(problem, [[link] for link in links], to_the_end=False)
        faces = [pattern.faces[k] for k, _ in links]
        self.is_bare = not (problem.inside or problem.fades) and all(
            face.closed and face.bound == 0 for face in faces
        )
        spreads = (
            spread / factor
            for face, (_, factor) in zip(faces, links)
            for _, _, spread in face.terms
        )
        self.inset = 2 * (max(spreads) + 4 * unit(problem.dtype))
        place = torch.tensor(order, device="cpu")
        self.order = None if order == sorted(order) else (place, place.argsort())
        self.weight = problem.tensor(pattern.scale)[place] ** -2
        self.steps = problem.tensor([list(range(pattern.size))])
        self.length, self.size = pattern.size, 4 * pattern.size**2
        self.spared = self.size - 16 * self.length if self.length > SHORT else 0

    @staticmethod
    def fits(problem: Problem) -> bool:
        return _chain(problem) is not None

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        limit, length = right_sides[0].limit, self.length
        chain = start = self._along(outputs)
        if not self.is_bare:
            inset = chain.detach().abs().amax(1, keepdim=True) * self.inset + 2.0**-100
            shift = (self.right_sides(limit, None) - inset).cumsum(1)
            shift = torch.cat([filled(shift, 0.0, 1), shift], 1)
            chain = start + shift
        pools = dynamic and length > SHORT
        level = self._pooled(chain) if pools else self._min_max(chain)
        if not self.bounds.is_empty:
            ranges = self.bounds(limit, None)
            low = self._along(ranges.inner_low).narrow(1, 0, 1)
            high = self._along(ranges.inner_high).narrow(1, length - 1, 1)
            if not self.is_bare:  # a bound may be far larger than the outputs
                return self._within(level, chain, start, shift, low, high)
            level = level.clamp(low, high)
        if not self.is_bare:
            level = (level - shift).where(level != chain, start)
        return self._back(level)

    def _within(
        self, level: Tensor, chain: Tensor, start: Tensor, shift: Tensor, low: Tensor, high: Tensor
    ) -> Tensor:
        last = shift.narrow(1, self.length - 1, 1)
        held = level.clamp(low, high + last)
        grown = (
            held.abs().amax(1, keepdim=True) - start.abs().amax(1, keepdim=True)
        ).relu().detach() * self.inset
        lift = (
            (self.steps * grown)
            .where(held > level, (self.steps - (self.length - 1)) * grown)
            .where(held != level, 0.0)
        )
        return self._back((held - shift + lift).where(held != chain, start).clamp(low, high))

    def _along(self, values: Tensor) -> Tensor:
        return values if self.order is None else values.index_select(1, self.order[0])

    def _back(self, values: Tensor) -> Tensor:
        return values if self.order is None else values.index_select(1, self.order[1])

    def _min_max(self, chain: Tensor) -> Tensor:
        """Output k is the largest, over the starts up to k, of the least mean from that start.

        Means are taken from their first term, so that an output which stays keeps its bits.
        """
        upper = (self.steps.t() <= self.steps).to(self.steps.dtype)
        weights, first = upper * self.weight, chain.unsqueeze(2)
        rises = ((chain.unsqueeze(1) - first) * weights).cumsum(2)
        lowest = first + (rises / weights.cumsum(1).clamp(min=2.0**-100)).amin(2, keepdim=True)
        return (lowest - (1.0 - upper) * FAR**2).amax(1)

    def _pooled(self, chain: Tensor) -> Tensor:
        """Pool all adjacent violators at once, until there are none."""
        fixed, first = chain.detach(), filled(chain, 1.0, 1)

        def pool(state: tuple[Tensor, ...], fixed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            _, begins, level = state
            rises = level.narrow(1, 1, self.length - 1) >= level.narrow(1, 0, self.length - 1)
            kept = begins * torch.cat([filled(level, 1.0, 1), rises.to(level.dtype)], 1)
            return (kept < begins).any(1), kept, self._means(fixed, kept)

        start = first.flatten() > 0.0, filled(chain, 1.0, self.length), fixed
        _, begins, level = repeat(self.length, pool, start, (fixed,), True)
        return self._means(chain, begins) if getattr(chain, "requires_grad", False) else level

    def _means(self, chain: Tensor, begins: Tensor) -> Tensor:
        pool, blank = (begins.cumsum(1) - 1.0).long(), filled(chain, 0.0, self.length)
        weights = blank.scatter_add(1, pool, blank + self.weight).gather(1, pool)
        means = blank.scatter_add(1, pool, chain * self.weight).gather(1, pool) / weights
        return means.where(weights != self.weight, chain)


def _chain(problem: Problem) -> tuple[list[int], list[tuple[int, float]]] | None:
    """The outputs in rising order, and each link's face and factor.

    Bounds can be applied after the regression only if none is tighter than that of an end.
    """
    pattern, following, faces = problem.pattern, {}, problem.pattern.faces
    if pattern.plain < len(pattern.clauses) or not problem.has_one_gate or pattern.soft:
        return None
    links = [(k, face) for k, face in enumerate(faces) if not is_range(face)]
    for k, face in links:
        if len(face.terms) != 2 or face.terms[0][1] != -face.terms[1][1] or face.is_equality:
            return None
        (lower, factor, _), (higher, _, _) = sorted(face.terms, key=lambda term: -term[1])
        following[lower] = higher, (k, factor)
    order = list(set(range(pattern.size)) - {higher for higher, _ in following.values()})
    if not len(links) == len(following) == pattern.size - 1 > 0 or len(order) != 1:
        return None
    while order[-1] in following and len(order) <= pattern.size:
        order.append(following[order[-1]][0])
    never_dips = all(face.bound is not None and face.bound <= 0 for _, face in links)
    ranges = {(face.terms[0][0], face.terms[0][1], face.given) for face in faces if is_range(face)}
    for place, weight, given in ranges:
        end = order[0] if weight < 0 else order[-1]
        if place != end and not (never_dips and (end, weight, given) in ranges):
            return None
    if len(order) != pattern.size or (ranges and not never_dips):
        return None
    return order, [following[place][1] for place in order[:-1]]
