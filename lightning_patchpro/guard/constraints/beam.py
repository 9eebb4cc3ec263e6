"""Logic on which side of a threshold each output is: a beam search for the cheapest flips.

A state has decided some outputs, and leaves the others on their own side. Each step takes the
dearest open output of a broken clause, tries both its sides, and follows what they force.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...portable import filled, repeat
from ..check import RightSide
from .base import FAR, ConstraintKind, Problem
from .ranges import Bounds, is_range

BEAM = 16
DEAD = 2.0**100
"""The cost of a state that breaks a clause for good. Other costs are scaled to at most 1."""


class Beam(NamedTuple):
    """`sides [rows, BEAM * size]` holds 1 for above, -1 for below and 0 for open."""

    going: Tensor
    sides: Tensor
    cost: Tensor


class BeamSearch(ConstraintKind):
    is_closed_form = False

    def __init__(self, problem: Problem) -> None:
        pattern = problem.pattern
        self.plain, self.width = pattern.plain, pattern.size
        self.count = len(pattern.clauses) - pattern.plain
        self.own = Bounds(problem, range(pattern.plain))
        sides = [
            [
                k
                for k in range(pattern.plain, len(pattern.faces))
                if sign * pattern.faces[k].terms[0][1] < 0
            ]
            for sign in (1, -1)
        ]
        self.above, self.below = (Bounds(problem, numbers) for numbers in sides)
        self.literals = problem.tensor([0.0]).repeat(pattern.size, self.count)
        for number, clause in enumerate(pattern.clauses[pattern.plain :]):
            for place, weight, _ in (pattern.faces[k].terms[0] for k in clause):
                self.literals[place, number] = 1.0 if weight < 0 else -1.0
        self.named = self.literals.abs()
        self.lengths = self.named.sum(0)
        self.has_above, self.has_below = ((self.literals * sign > 0).any(1) for sign in (1, -1))
        self.scale, self.has_one_gate = problem.tensor(pattern.scale), problem.has_one_gate
        self.places = torch.arange(pattern.size, device="cpu")
        self.start = problem.tensor([[0.0] + [DEAD] * (BEAM - 1)])
        self.size = 8 * BEAM * (self.count + pattern.size)

    @staticmethod
    def fits(problem: Problem) -> bool:
        """Within the ORs, each output has at most one limit from each side, and they do not
        overlap."""
        pattern = problem.pattern
        if problem.fades or pattern.size == 1 or not all(map(is_range, pattern.faces)):
            return False
        faces = pattern.faces[pattern.plain :]
        ends = {
            (f.terms[0][0], f.terms[0][1] > 0): f.bound and f.bound / f.terms[0][1] for f in faces
        }
        both = [
            (ends[k, False], end)
            for (k, is_upper), end in ends.items()
            if is_upper and (k, False) in ends
        ]
        is_split = all(
            low is not None and high is not None and low >= high - 1e-6 * abs(high)
            for low, high in both
        )
        once = all(
            len({pattern.faces[k].terms[0][0] for k in c}) == len(c) for c in pattern.clauses
        )
        return len(ends) == len(faces) > 0 and is_split and once

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        rhs, outputs = right_sides[0], outputs.clamp(-FAR, FAR)
        off = None if self.has_one_gate else rhs.off
        own = self.own(rhs.limit, off)
        inside = own.clamp(outputs)
        points = [side(rhs.limit, None).clamp(inside) for side in (self.above, self.below)]
        costs = [((point - outputs) / self.scale).detach().abs() for point in points]
        largest = costs[0].maximum(costs[1]).amax(1, keepdim=True) + 2.0**-100
        costs = [
            (cost / largest * (cost / largest) + (point != inside).to(cost.dtype) * 2.0**-40).where(
                own.clamp(point) == point, DEAD
            )
            for cost, point in zip(costs, points)
        ]
        # A side that no clause asks for is where the output stays if it misses the other.
        is_above = (points[0] == inside).where(~self.has_below, costs[0] < costs[1])
        is_above = (points[1] != inside).where(~self.has_above, is_above)
        base = is_above.to(outputs.dtype) * 2.0 - 1.0
        on = (
            filled(outputs, 1.0, self.count)
            if off is None
            else 1.0 - off.narrow(1, self.plain, self.count)
        )
        given = (
            base.unsqueeze(1),
            (costs[0] - costs[1]).abs().unsqueeze(1) + 2.0**-40,
            on.unsqueeze(1),
        )
        blank = filled(outputs, 0.0, BEAM * self.width)
        state = Beam(filled(outputs, 1.0) > 0.0, blank, self.start + filled(outputs, 0.0, 1))
        sides = repeat(self.width, self._advance, state, given, dynamic).sides.narrow(
            1, 0, self.width
        )
        is_above = (sides + (1.0 - sides.abs()) * base) > 0.0
        below = points[1].where(self.has_below, inside)
        return points[0].where(self.has_above, inside).where(is_above, below)

    def _broken(self, sides: Tensor, base: Tensor, on: Tensor) -> Tensor:
        """The clauses that fail if the open outputs stay."""
        whole = sides + (1.0 - sides.abs()) * base
        return (1.0 - self.lengths - whole @ self.literals).relu() * on

    def _advance(self, state: Beam, base: Tensor, price: Tensor, on: Tensor) -> Beam:
        sides = state.sides.reshape(-1, BEAM, self.width)
        wanted = (self._broken(sides, base, on) @ self.named.t()).sign() * (1.0 - sides.abs())
        is_next = (wanted * price).argmax(2, keepdim=True) == self.places
        choice = is_next.to(sides.dtype) * wanted * base
        is_dead = (state.cost >= DEAD).to(sides.dtype)
        dead = torch.cat(
            [is_dead, is_dead + 1.0 - choice.abs().sum(2)], 1
        )  # a finished one stays single
        sides = torch.cat([sides + choice, sides - choice], 1)
        for _ in range(2):
            decided = sides.abs() @ self.named
            unmet = (1.0 - decided - sides @ self.literals).relu() * on
            last = unmet * (1.0 - (self.lengths - decided - 1.0).abs()).relu()
            sides = sides + (last @ self.literals.t()).sign() * (1.0 - sides.abs())
        broken = self._broken(sides, base, on)
        is_stuck = (broken * (1.0 - self.lengths + sides.abs() @ self.named).relu()).sum(2)
        cost = ((-sides * base).relu() * price).sum(2) + (dead + is_stuck).sign() * DEAD
        best, kept = (-cost).topk(BEAM, 1)
        going = broken.sum(2).gather(1, kept.narrow(1, 0, 1)).flatten() > 0.0
        sides = sides.gather(1, kept.unsqueeze(2) + self.places * 0)
        return Beam(going, sides.reshape(-1, BEAM * self.width), -best)
