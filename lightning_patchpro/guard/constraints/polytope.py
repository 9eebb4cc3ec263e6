"""Any other rule. Of each OR one atom is chosen, which leaves a polytope for dual ascent."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...portable import filled, on_rows
from ...properties.rounding import unit
from ..check import Clauses, Picked, RightSide
from ..groups import Pattern
from ..sums import Picks, padded
from .base import FAR, ConstraintKind, Problem
from .decisions import Decisions
from .dual_ascent import AlongFaces, Dense, Normals, Polytope, Sparse, ascend, safe_steps, times
from .knapsack import insets, narrowed
from .projector import Projector, equalities, matrix_of
from .ranges import Bounds, Intervals, Ranges, by_direction, is_range

ROUNDS, STATIC_ROUNDS = (300, 40, 40), (30, 5, 5)
"""For each pass. A later one starts from the last one's result, where that still fails."""

AIM = 2.0**-13
"""Ascent aims this share of the worst violation inside, so that it may stop short."""

MOST_COMBINATIONS = 16
"""Up to this many choices among the ORs are all tried. Beyond, each OR takes its nearest atom."""

MOST_DENSE = 2**16


class Faces(NamedTuple):
    """The chosen faces of a batch. The last three are `[rows, directions]`, in units of length."""

    ranges: Ranges
    normals: list[Normals]
    insets: list[Normals]
    lower: Tensor
    upper: Tensor


class Shared:
    """The faces that all rows share, as ranges and as directions."""

    def __init__(self, problem: Problem) -> None:
        pattern, dtype = problem.pattern, problem.dtype
        self.bounds = Bounds(problem, range(len(pattern.faces)))
        held = {k for one in equalities(problem).values() for k, _ in one}
        self.projector = Projector(problem) if held else None
        coupled = [
            k for k, face in enumerate(pattern.faces) if not is_range(face) and k not in held
        ]
        found = by_direction(pattern.faces, coupled)
        self.intervals = Intervals(problem, list(found.values())) if found else None
        self.normals: list[Normals] = []
        self.insets: list[Normals] = []
        self.longest = 1.0 if held else 0.0
        if found:
            matrix = matrix_of(list(found), pattern.size)
            inset, scale = (
                insets(problem, list(found.values()), matrix),
                matrix.new_tensor(pattern.scale),
            )
            length = (matrix * scale).norm(dim=1, keepdim=True)
            self.length = length.T.to(dtype)
            self.normals, self.insets = (
                [_normals((m * scale / length).to(dtype))] for m in (matrix, inset)
            )
            is_small = isinstance(self.normals[0], Dense)
            rows = [
                matrix * scale / length,
                *([self.projector.basis.double()] if self.projector else []),
            ]
            self.longest = (
                float(torch.linalg.matrix_norm(torch.cat(rows), 2)) ** 2 if is_small else math.inf
            )
        if self.projector is not None:
            basis = self.projector.basis[None]
            self.normals.append(Dense(basis))
            self.insets.append(Dense(basis * 0.0))

    def ends(self, rhs: RightSide, off: Tensor | None) -> list[tuple[Tensor, Tensor]]:
        ends = []
        if self.intervals is not None:
            low, high = self.intervals(rhs.limit, off)
            ends.append((low / self.length, high / self.length))
        if self.projector is not None:
            ends.append((self.projector.targets(rhs) @ self.projector.whiten,) * 2)
        return ends


def _normals(matrix: Tensor) -> Normals:
    terms = int(matrix.count_nonzero(1).max())
    if matrix.numel() <= MOST_DENSE or 16 * terms > matrix.shape[1]:
        return Dense(matrix[None])
    places = matrix.abs().topk(terms, 1).indices
    weight = matrix.gather(1, places).T[None].contiguous()
    return Sparse(places.T[None].contiguous(), weight, weight)


class Chooser:
    """Picks the faces of a row: those of its plain clauses, and the nearest of each OR."""

    def __init__(self, clauses: Clauses, lists: Sequence[Sequence[int]]) -> None:
        self.clauses, self.ors = clauses, padded(lists) if lists else None
        if self.ors is not None:
            entries: list[list[int]] = [[] for _ in range(clauses.faces - clauses.plain)]
            for entry, face in enumerate(self.ors.flatten().tolist()):
                entries[face - clauses.plain].append(entry)
            self.users = Picks(entries, self.ors.numel())
            self.depths = torch.arange(len(self.ors), device="cpu")[:, None]

    def nearest(self, outputs: Tensor, rhs: RightSide, length: Tensor) -> Tensor | None:
        """`[rows, 1, ORs]`: for each OR, the place in it of its nearest atom."""
        if self.ors is None:
            return None
        distance = (self.clauses.slack(outputs, rhs) / length).detach()
        return (
            distance.index_select(1, self.ors.flatten())
            .reshape(-1, *self.ors.shape)
            .argmax(1, keepdim=True)
        )

    def off(self, rhs: RightSide, picks: Tensor | None) -> Tensor | None:
        """`[rows, faces]`: 1 for the faces that are left out."""
        if self.ors is None or picks is None:
            return rhs.off
        plain, (longest, count) = self.clauses.plain, self.ors.shape
        unused = (picks != self.depths).to(rhs.limit.dtype)
        if rhs.off is not None:
            unused = unused.maximum(rhs.off.narrow(1, plain, count).unsqueeze(1))
        unused = self.users(unused.reshape(-1, longest * count), least=True)
        if plain == 0:
            return unused
        own = filled(unused, 0.0, plain)
        return torch.cat([own if rhs.off is None else own + rhs.off.narrow(1, 0, plain), unused], 1)


class General(ConstraintKind):
    """
    Args:
        problem: The clauses that all rows share, if there are any. A peak stands as an OR there.
        picked: Those that each row takes from a table.
        guide: Makes the decisions among the clauses. The ORs are then chosen at its result.
    """

    def __init__(
        self,
        problem: Problem | None,
        picked: Sequence[Picked],
        scale: Tensor,
        guide: "Guide | None" = None,
    ) -> None:
        self.shared, self.picked, self.guide = problem and Shared(problem), list(picked), guide
        self.scale, self.unit = scale, unit(scale.dtype)
        self.is_scaled, self.largest = bool((scale != 1).any()), torch.finfo(scale.dtype).max
        self.choosers = [
            Chooser(
                one, [range(c, one.faces, one.count) for c in range(one.count * (one.atoms > 1))]
            )
            for one in picked
        ]
        self.combinations, self.is_closed_form = None, False
        self.has_sole = [
            bool((p.own[1].view(len(p.bound), p.terms, -1).count_nonzero(1) == 1).any())
            for p in picked
        ]
        self.has_coupled = [
            bool((p.own[1].view(len(p.bound), p.terms, -1).count_nonzero(1) > 1).any())
            for p in picked
        ]
        self.clamps = guide is None and (
            any(self.has_sole) or bool(self.shared and not self.shared.bounds.is_empty)
        )
        self.is_coupled = any(self.has_coupled) or bool(self.shared and self.shared.normals)
        self.longest = math.inf if any(self.has_coupled) or not self.shared else self.shared.longest
        self.size = 16 * (len(scale) + sum(one.size for one in picked))
        if problem is not None:
            pattern = problem.pattern
            ors = pattern.clauses[pattern.plain :]
            self.choosers.insert(0, Chooser(problem.clauses, ors))
            lengths = [
                math.hypot(*(w * pattern.scale[k] for k, w, _ in f.terms)) for f in pattern.faces
            ]
            self.length, self.soft = problem.tensor(lengths), pattern.soft
            self.ignores_gates = problem.has_one_gate and not picked
            if (
                len(pattern.clauses) > 1
                and ors
                and not picked
                and not guide
                and combinations(pattern) <= MOST_COMBINATIONS
            ):
                self.combinations = torch.tensor(
                    list(product(*(range(len(c)) for c in ors))), device="cpu"
                )
            self.is_single = len(pattern.clauses) == 1 and not picked
            self.is_closed_form = not picked and (self.is_single or not self.is_coupled)
            self.size = (self.size + 16 * len(pattern.faces)) * (
                1 if self.combinations is None else len(self.combinations)
            )

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        outputs, guided = outputs.clamp(-FAR, FAR), outputs
        if self.guide is not None:
            guided, right_sides = self.guide(outputs, right_sides, dynamic)
        if self.combinations is not None:
            return self._best_combination(outputs, right_sides[0], dynamic)
        point = self._solved(outputs, right_sides, self._nearest(guided, right_sides), dynamic)
        if self.is_closed_form or not any(chooser.ors is not None for chooser in self.choosers):
            return point

        def again(start: Tensor, point: Tensor, right_sides: Sequence[RightSide]) -> tuple[Tensor]:
            return (self._solved(start, right_sides, self._nearest(point, right_sides), dynamic),)

        # Where the nearest atoms contradict each other, the attempt shows which have come nearer.
        return on_rows(
            self._fails(point, right_sides), again, (point,), (outputs, point, right_sides), dynamic
        )[0]

    def anchor(self, outputs: Tensor, right_sides: Sequence[RightSide]) -> Tensor | None:
        """The clamp, which `ranges.clamp_margin` proves."""
        if not self.clamps:
            return None
        outputs = outputs.clamp(-FAR, FAR)
        return self._faces(outputs, right_sides, self._nearest(outputs, right_sides)).ranges.clamp(
            outputs
        )

    def _fails(self, point: Tensor, right_sides: Sequence[RightSide]) -> Tensor:
        clauses = [chooser.clauses for chooser in self.choosers]
        met = [one.worst(one.passing(point, rhs), rhs) for one, rhs in zip(clauses, right_sides)]
        return sum(met[1:], met[0]).flatten() < float(len(met))

    def _nearest(self, outputs: Tensor, right_sides: Sequence[RightSide]) -> list[Tensor | None]:
        lengths = [self.length] if self.shared else []
        for one, rhs in zip(self.picked, right_sides[len(lengths) :]):
            lengths.append(
                self._picked_normals(one, rhs)[1].clamp(2.0**-100, FAR)
                if one.atoms > 1
                else self.scale
            )
        return [
            c.nearest(outputs, rhs, length)
            for c, rhs, length in zip(self.choosers, right_sides, lengths)
        ]

    def _best_combination(self, outputs: Tensor, rhs: RightSide, dynamic: bool) -> Tensor:
        assert self.combinations is not None
        count, width = len(self.combinations), len(self.scale)
        copies = filled(outputs, 0.0, count, 1)

        def each(value: Tensor | None, size: int) -> Tensor | None:
            return None if value is None else (value.unsqueeze(1) + copies).reshape(-1, size)

        clauses = self.choosers[0].clauses
        limit: Any = (
            rhs.limit
            if self.shared and self.shared.bounds.known
            else each(rhs.limit, clauses.faces)
        )
        right_sides = [
            RightSide(limit, each(rhs.off, clauses.count), each(rhs.rising, clauses.faces))
        ]
        picks = (self.combinations + copies.long()).reshape(-1, 1, self.combinations.shape[1])
        starts: Tensor = each(outputs, width)  # type: ignore[assignment]
        points = self._solved(starts, right_sides, [picks], dynamic, rounds=30)
        move = ((points - starts) / self.scale).detach().clamp(-FAR, FAR)
        cost = (move * move).sum(1).where(~self._fails(points, right_sides), self.largest)
        best = cost.reshape(-1, count).argmin(1, keepdim=True).unsqueeze(2) + filled(
            outputs, 0, 1, width, dtype=torch.long
        )
        return points.reshape(-1, count, width).gather(1, best).reshape(-1, width)

    def _picked_normals(self, one: Picked, rhs: RightSide) -> tuple[Tensor, Tensor]:
        """The weights in units of the scale, `[rows, terms, faces]`, and their lengths."""
        assert rhs.terms is not None
        index, weight, _ = rhs.terms
        if self.is_scaled:
            weight = weight * self.scale.index_select(0, index.flatten()).reshape(-1, one.size)
        weight = weight.reshape(-1, one.terms, one.faces)
        largest = weight.abs().amax(1, keepdim=True).clamp(2.0**-100, self.largest)
        return weight, ((weight / largest) * (weight / largest)).sum(1).sqrt() * largest.flatten(1)

    def _faces(
        self, outputs: Tensor, right_sides: Sequence[RightSide], picks: Sequence[Tensor | None]
    ) -> Faces:
        """The faces that are on, as ranges and as unit normals.

        `clamp_margin` rests on the ranges of picked clauses. A face `w * y + spread * |y| < limit`
        with one term has `spread = g * |w|`, where g is `gamma(6)`, under `2**-21`. Its end is
        taken as `(limit - 2**-20 * |limit| - 2**-98) / |w|`. That leaves the spread, five
        roundings of `2**-24`, and four times `FLOOR`. So the end passes, and all inside it too.
        """
        normals, margins, ends = [], [], []
        low = high = ranges = None
        for chooser, rhs, pick in zip(self.choosers, right_sides, picks):
            one = chooser.clauses
            if not isinstance(one, Picked):
                assert self.shared is not None
                off = chooser.off(rhs._replace(off=None) if self.ignores_gates else rhs, pick)
                ranges, ends = self.shared.bounds(rhs.limit, off), self.shared.ends(rhs, off)
                normals, margins = list(self.shared.normals), list(self.shared.insets)
                low, high = ranges.low, ranges.high
                continue
            assert rhs.terms is not None
            at, off = self.picked.index(one), chooser.off(rhs, pick)
            index, raw, spread = (t.reshape(-1, one.terms, one.faces) for t in rhs.terms)
            count = raw.abs().sign().sum(1).where(off <= 0.0, 0.0)  # type: ignore[operator, arg-type]
            if self.has_sole[at]:
                factor = raw.sum(1).where(count == 1.0, 1.0)
                room_left = rhs.limit - rhs.limit.abs() * 2.0**-20 - 2.0**-98
                place = (index * raw.abs().sign().long()).sum(1).clamp(0, len(self.scale) - 1)
                sides = []
                for sign, end in ((-1.0, low), (1.0, high)):
                    most = (room_left / factor.abs()).where(
                        (count == 1.0) & (factor * sign > 0.0), self.largest
                    )
                    start = filled(outputs, self.largest, len(self.scale))
                    start = start if end is None else start.minimum(end * sign)
                    sides.append(start.scatter_reduce(1, place, most, "amin") * sign)
                low, high, ranges = *sides, None
            if self.has_coupled[at]:
                weight, length = self._picked_normals(one, rhs)
                length, shape = (
                    length.where(count > 1.0, 1.0),
                    self.scale.new_zeros(1, one.terms, one.faces),
                )
                normals.append(Sparse(index, weight / length.unsqueeze(1), shape))
                share = (spread / raw.abs().clamp(2.0**-100, self.largest)) + 6 * self.unit
                margins.append(Sparse(index, (weight * share).abs() / length.unsqueeze(1), shape))
                upper = ((rhs.limit - 2.0**-98) / length).where(count > 1.0, self.largest)
                ends.append((upper.detach() * 0.0 - self.largest, upper))
        if ranges is None:
            low = self.scale.new_full((1, len(self.scale)), -self.largest) if low is None else low
            high = -low if high is None else high
            ranges = Ranges(low, high, low, high, None)
        column = filled(outputs, 0.0, 1)
        lower, upper = (
            (torch.cat([column, *(column + pair[k] for pair in ends)], 1) for k in (0, 1))
            if not ends
            else (torch.cat([column + pair[k] for pair in ends], 1) for k in (0, 1))
        )
        return Faces(
            ranges, normals, margins, lower.clamp(-(FAR**2), FAR**2), upper.clamp(-(FAR**2), FAR**2)
        )

    def _solved(
        self,
        outputs: Tensor,
        right_sides: Sequence[RightSide],
        picks: Sequence[Tensor | None],
        dynamic: bool,
        rounds: int = ROUNDS[0],
    ) -> Tensor:
        faces = self._faces(outputs, right_sides, picks)
        if not self.is_coupled:
            return faces.ranges.clamp(outputs)
        plan = (min(rounds, ROUNDS[0]), *ROUNDS[1:]) if dynamic else STATIC_ROUNDS
        if self.is_closed_form:
            return self._one_face(self._one_face(faces.ranges.clamp(outputs), faces), faces)
        fixed = _detached(faces)
        point, pushes, free = self._pass(
            outputs.detach(), fixed, right_sides, plan[0], dynamic, is_last=False
        )
        for number, later in enumerate(plan[1:], 2):

            def again(
                start: Tensor,
                faces: Faces,
                right_sides: Sequence[RightSide],
                later: int = later,
                is_last: bool = number == len(plan),
            ) -> tuple[Tensor]:
                return self._pass(start, faces, right_sides, later, dynamic, is_last)[:1]

            (point,) = on_rows(
                self._fails(point, right_sides),
                again,
                (point,),
                (point, fixed, right_sides),
                dynamic,
            )
        wanted = (outputs, faces.lower, faces.upper, faces.ranges.low, faces.ranges.high)
        if not (
            isinstance(point, Tensor)
            and torch.is_grad_enabled()
            and any(t.requires_grad for t in wanted)
        ):
            return point
        ends = faces.ranges.high.where(
            point * 0.5 > faces.ranges.low * 0.25 + faces.ranges.high * 0.25, faces.ranges.low
        )
        targets = faces.upper.where(pushes > 0, faces.lower)
        on = ((pushes != 0) | (faces.lower == faces.upper)).to(point.dtype)
        zeros = AlongFaces.apply(
            outputs / self.scale,
            targets,
            ends / self.scale,
            fixed.normals,
            on,
            free.to(point.dtype),
        )
        return point.detach() + zeros * self.scale

    def _one_face(self, point: Tensor, faces: Faces) -> Tensor:
        """With a single OR, just one direction is on."""
        scaled = point / self.scale
        along = times(faces.normals, scaled)
        excess = along - along.clamp(
            *narrowed(faces.lower, faces.upper, times(faces.insets, scaled.abs()))
        )
        return point - faces.normals[0].back(excess, point) * self.scale

    def _pass(
        self,
        start: Tensor,
        faces: Faces,
        right_sides: Sequence[RightSide],
        rounds: int,
        dynamic: bool,
        is_last: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The point, the multipliers, and which outputs lie on no end of their range."""
        ranges, projector = faces.ranges, self.shared.projector if self.shared else None
        scaled = start / self.scale
        along = times(faces.normals, scaled)
        low, high = (
            (end - start).clamp(-(FAR**2), FAR**2) / self.scale
            for end in (ranges.inner_low, ranges.inner_high)
        )
        beyond = (along - along.clamp(faces.lower, faces.upper)).abs().amax(1, keepdim=True)
        aim = beyond.maximum(low.maximum(-high).amax(1, keepdim=True)) * AIM
        margin = times(faces.insets, scaled.abs())
        lower, upper = narrowed(faces.lower, faces.upper, margin + aim)
        lands_inside = projector is not None and not is_last
        if lands_inside:  # so that the projector's last step leaves no range
            low, high = narrowed(low, high, aim)
        is_on = ((faces.lower > -FAR) | (faces.upper < FAR)).to(start.dtype)
        step = safe_steps(faces.normals, is_on, start, self.longest)
        polytope = Polytope(faces.normals, lower - along, upper - along, low, high, step)
        free, pushes = ascend(polytope, aim * (0.25 if projector else 0.75), rounds, dynamic)
        move = free.clamp(low, high)
        point = start + move * self.scale
        if projector is not None and lands_inside:
            point = projector(point, right_sides, dynamic)
        else:  # an output that stops at an end lies on it exactly
            point = ranges.inner_low.where(
                (free < low) & (low > -FAR), ranges.inner_high.where(free > high, point)
            )
        return point.clamp(ranges.low, ranges.high), pushes, move == free


def combinations(pattern: Pattern) -> int:
    return math.prod(map(len, pattern.clauses[pattern.plain :][:64]))


def _detached(value: "Faces") -> "Faces":
    ranges = Ranges(*(None if part is None else part.detach() for part in value.ranges))  # type: ignore[arg-type]
    return value._replace(ranges=ranges, lower=value.lower.detach(), upper=value.upper.detach())


class Guide:
    """For a group with both decisions and other clauses, such as a mask on probabilities."""

    def __init__(
        self, decisions: Decisions | None, clauses: Tensor, faces: Tensor, order: Tensor
    ) -> None:
        self.decisions, self.clauses, self.faces, self.order = decisions, clauses, faces, order

    def __call__(
        self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool
    ) -> tuple[Tensor, list[RightSide]]:
        """Where to choose the ORs, and the rooms of the clauses in which a peak is an OR."""
        limit, off, rising = right_sides[0][:3]
        if self.decisions is not None:
            own = RightSide(limit, None if off is None else off.index_select(1, self.clauses))
            outputs = self.decisions(outputs.detach(), [own], dynamic)
        limit = limit.index_select(1, self.faces)
        rising = None if rising is None else rising.index_select(1, self.faces)
        return outputs, [
            RightSide(limit, None if off is None else off.index_select(1, self.order), rising),
            *right_sides[1:],
        ]
