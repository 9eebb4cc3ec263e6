"""Coefficients that are inputs, norms and priorities, with any linear rules beside them.

Once a row's inputs are known, a product is linear. So each row has a convex set of its own, whose
nearest point `active_set.py` finds.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...portable import filled, on_rows
from ...properties.rounding import unit
from ..check import Clauses, RightSide
from ..curves import check_entries
from ..groups import Pattern
from .active_set import NEVER, ActiveSet, Cones, Halfspaces, NormTable, State
from .base import FAR, ConstraintKind, Problem
from .polytope import Chooser
from .ranges import Bounds

SMALL_SIZE, SMALL_FACES = 4, 32
"""A linear problem within both is solved in a fixed number of steps, where control flow costs."""

MOST_HELD = 2**18
"""Values in a row's active normals. With more than 512 outputs, that limits the active faces."""

LONG_MOVE = 64.0
"""A row that shrinks by more than this factor is solved again, from where it came to."""

STIFF = 1e9
"""In the gradient, the curvature that stands for a face which cannot be left."""


class Matrix:
    """The weights of some faces on the move, which is in units of the scale."""

    def __init__(self, pattern: Pattern, check: Clauses, faces: range, problem: Problem) -> None:
        self.shape, scale = (pattern.size, len(faces)), problem.tensor(problem.pattern.scale)
        self.base = scale.new_zeros(1, *self.shape)
        entries = [(j, at, w) for at, k in enumerate(faces) for j, w, _ in pattern.faces[k].terms]
        place, face, weight = torch.tensor(entries, dtype=torch.float64, device="cpu").unbind(1)
        self.base[0, place.long(), face.long()] = weight.to(scale.dtype)
        self.base *= scale[:, None]
        self.scale, self.index = scale[:, None] if (scale != 1).any() else None, None
        if (products := check.products) is not None:
            found, width = defaultdict(list), len(products.faces)
            for at, k in enumerate(products.faces):
                for term, (j, _, _) in enumerate(pattern.faces[k].products if k in faces else ()):
                    found[j * len(faces) + faces.index(k)].append(term * width + at)
            self.layers, none = max(map(len, found.values())), products.places.numel()
            index = torch.full((self.layers, self.base.numel()), none, device="cpu")
            cells = [(n, cell, at) for cell, own in found.items() for n, at in enumerate(own)]
            layer, cell, source = index.new_tensor(cells).unbind(1)
            self.index = index.index_put_((layer, cell), source).flatten()
            self.is_direct = self.index.equal(torch.arange(none, device="cpu")) and self.layers == 1

    def __call__(self, rhs: RightSide) -> Tensor:
        """`[rows or 1, size, faces]`."""
        if self.index is None or rhs.coefficients is None:
            return self.base
        weights = rhs.coefficients.weight
        if not self.is_direct:
            weights = torch.cat([weights.flatten(1), filled(weights, 0.0, 1)], 1)
            weights = weights.index_select(1, self.index).reshape(-1, self.layers, *self.shape)
            weights = weights.squeeze(1) if self.layers == 1 else weights.sum(1)
        return self.base + (weights if self.scale is None else weights * self.scale)


class Geometry(NamedTuple):
    """Of a batch, with each face divided by its `length`. `members` is as `Cones.matrix`."""

    normals: Tensor
    length: Tensor
    members: Tensor | None


class Convex(ConstraintKind):
    iterates = True

    def __init__(self, problem: Problem) -> None:
        pattern, self.check = problem.pattern, problem.clauses
        faces, size = pattern.faces, pattern.size
        if any(face.peak for face in faces):
            raise ValueError(
                "An argmax over many classes cannot share its outputs with a product, a norm or a "
                "priority. Compare the outputs in pairs, or state those rules on other outputs."
            )
        members = len(pattern.members.faces) // 2 if pattern.members else 0
        check_entries(size * (len(faces) + members))
        self.matrix = Matrix(pattern, self.check, range(len(faces)), problem)
        self.table = _norm_table(problem) if members else None
        self.members = None
        if pattern.members is not None:
            sides = range(0, 2 * members, 2)
            self.members = Matrix(pattern.members, self.check.members, sides, problem)
        is_shared = all(one is None or one.index is None for one in (self.matrix, self.members))
        levels = problem.tensor(_levels(pattern))
        slots = min(size, len(faces) + members, max(8, MOST_HELD // size))
        self.solver = ActiveSet(size, slots, levels, self.table, is_shared)
        self.scale, self.is_scaled = problem.tensor(pattern.scale), set(pattern.scale) != {1}
        self.noise = (4 + size**0.5) * unit(problem.dtype)
        self.chooser = Chooser(self.check, pattern.clauses[pattern.plain :])
        self.ignores_gates = problem.has_one_gate
        hard = [k for k in range(pattern.plain) if not levels[k]]
        bounds = Bounds(problem, hard)
        self.bounds = None if bounds.is_empty else bounds
        opposite = torch.tensor(_opposites(pattern, problem.fades), device="cpu")
        self.is_equality = opposite != torch.arange(len(faces), device="cpu")
        self.opposite = opposite if self.is_equality.any() else None
        is_ranked = bool(levels.any())
        static = (2 * slots + len(faces).bit_length() - 1 + 8 * bool(members)) * (1 + 2 * is_ranked)
        self.steps = {True: 40 * static + 8 * len(faces), False: static}
        self.is_closed_form = size <= SMALL_SIZE and len(faces) <= SMALL_FACES
        self.is_closed_form &= not (members or is_ranked or pattern.plain < len(pattern.clauses))
        self.size = 4 * size * (slots + (len(faces) + members) * (not is_shared)) + 8 * len(faces)

    @staticmethod
    def fits(problem: Problem) -> bool:
        return not problem.pattern.is_plain

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        rhs, outputs = right_sides[0], outputs.clamp(-FAR, FAR)
        geometry = self._geometry(rhs, outputs)
        fixed = _detached((geometry, rhs))
        point, state, settled = self._pass(
            outputs.detach(), fixed[0], fixed[1], dynamic, is_first=True
        )
        for _ in range(2 * dynamic):  # a long move leaves an error, which a short one mends
            passing = self.check.passing(point, fixed[1]).maximum(settled)
            wanting = self.check.worst(passing, rhs, of_all=True).flatten() <= 0.0
            if isinstance(wanting, Tensor) and not wanting.any():
                break

            def again(start: Tensor, geometry: Geometry, rhs: RightSide) -> tuple[Tensor, Tensor]:
                return self._pass(start, geometry, rhs, dynamic, is_first=False)[::2]

            point, settled = on_rows(wanting, again, (point, settled), (point, *fixed), dynamic)
        if not (isinstance(point, Tensor) and torch.is_grad_enabled()):
            return point
        if not (outputs.requires_grad or any(t.requires_grad for t in _tensors(rhs))):
            return point
        forces = point.new_zeros(len(point), 1, self.solver.count)
        forces = forces.scatter_add(2, state.faces, state.multipliers)
        is_active = forces.scatter_add(2, state.faces, state.on) > 0
        return point + self._differential(outputs, point, geometry, rhs, forces, is_active)

    def along_equalities(
        self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool
    ) -> Tensor:
        """The same values, with the gradient of the projection on the equalities alone."""
        rhs, point = right_sides[0], outputs.detach()
        if self.opposite is None:
            return outputs
        forces = point.new_zeros(len(point), 1, self.solver.count)
        geometry = self._geometry(rhs, outputs)
        return point + self._differential(outputs, point, geometry, rhs, forces, forces > 0)

    def _geometry(self, rhs: RightSide, like: Tensor) -> Geometry:
        matrix, members = self.matrix(rhs), None
        if not self.solver.is_shared and self.matrix.index is None:
            matrix = matrix + filled(like, 0.0, 1, 1)
        square = (matrix * matrix).sum(1, keepdim=True)
        if self.table is not None and self.members is not None and rhs.members is not None:
            members = self.members(rhs.members)
            if not self.solver.is_shared and self.members.index is None:
                members = members + filled(like, 0.0, 1, 1)
            share = self.table.members / self.table.members.sum(0).where(self.table.is_root, 1.0)
            square = square + (members * members).sum(1, keepdim=True) @ (
                share @ self.table.weights**2
            )
        length = square.detach().sqrt()
        length = length.where(length > 0.0, NEVER)  # nothing can be done about such a face
        return Geometry(matrix / length, length, members)

    def _slack(self, point: Tensor, geometry: Geometry, rhs: RightSide) -> Tensor:
        """As a distance. An equality's is measured from the middle of its tolerance."""
        slack = self.check.slack(point, rhs)
        if self.opposite is not None:
            middle = (slack - slack.index_select(1, self.opposite)) * 0.5
            slack = middle.where(self.is_equality, slack)
        return slack.unsqueeze(1) / geometry.length

    def _values(self, point: Tensor, rhs: RightSide) -> Tensor:
        """Of the norms' members."""
        assert rhs.members is not None and self.members is not None
        sides = self.check.members.slack(point, rhs.members).reshape(-1, self.members.shape[1], 2)
        return (sides.narrow(2, 1, 1) - sides.narrow(2, 0, 1)).mT * 0.5

    def _rounding(self, point: Tensor, geometry: Geometry, values: Tensor | None) -> Tensor:
        """About how far rounding moves each face's slack near the point."""
        sizes = (point / self.scale if self.is_scaled else point).abs().unsqueeze(1)
        total = self.solver.times(sizes, geometry.normals.abs())
        if self.table is not None and values is not None and geometry.members is not None:
            reach = self.solver.times(sizes, geometry.members.abs()) + values.abs()
            total = total + self.table.lengths(reach) @ self.table.weights / geometry.length
        return total * self.noise

    def _pass(
        self, start: Tensor, geometry: Geometry, rhs: RightSide, dynamic: bool, is_first: bool
    ) -> tuple[Tensor, State, Tensor]:
        """The point; the solver's state; and `[rows, faces]`, 1 for those that had to give way.

        The first pass goes to the faces, and then just inside the active ones. A later one aims
        inside them all.
        """
        solver, table = self.solver, self.table
        picks = self.chooser.nearest(start, rhs, geometry.length.squeeze(1))
        off = self.chooser.off(rhs._replace(off=None) if self.ignores_gates else rhs, picks)
        limit = self._slack(start, geometry, rhs).where(geometry.length < NEVER, NEVER)
        limit = limit if off is None else limit.where(off.unsqueeze(1) <= 0.0, NEVER)
        values = None if table is None else self._values(start, rhs)
        rounding = self._rounding(start, geometry, values)
        if not is_first:
            worst = -limit if solver.levels is None else (-limit).where(solver.levels <= 0.0, 0.0)
            aim = rounding * 2.0 + worst.amax(2, keepdim=True).relu() * 2.0**-10
            limit = limit - aim.where(~self.is_equality, 0.0)
        cones = None
        if table is not None and values is not None and geometry.members is not None:
            cones = Cones(geometry.members, values, 1.0 / geometry.length)
            norms = (table.lengths(values) @ table.weights) * cones.weight
            limit = limit + norms + rounding.where(norms > 0.0, 0.0) * 0.5
        state = solver(
            Halfspaces(geometry.normals, limit, cones), start, self.steps[dynamic], dynamic
        )
        point = self._moved(start, state.move)
        if is_first:
            aim = self._rounding(
                point, geometry, None if table is None else self._values(point, rhs)
            )
            wanted = -self._slack(point, geometry, rhs)
            wanted = (
                wanted.where(state.loosened <= 0.0, 0.0) if solver.levels is not None else wanted
            )
            own = wanted.gather(2, state.faces) * state.on
            aim = aim + own.abs().amax(2, keepdim=True) * 2.0**-8 + 2.0**-90
            aim = aim if self.opposite is None else aim.where(~self.is_equality, 0.0)
            point = self._moved(point, -((own + aim.gather(2, state.faces)) @ state.inverse.mT))
        if self.bounds is not None:
            point = self.bounds(rhs.limit, off).clamp(point)
        is_settled = state.loosened > rounding * (8.0 + solver.size)
        if is_first and solver.levels is not None:  # from afar, rounding can pass for a conflict
            far, near = (one.abs().amax(1, keepdim=True).unsqueeze(1) for one in (start, point))
            is_settled = is_settled & (far <= near * LONG_MOVE)
        return point, state, is_settled.to(point.dtype).squeeze(1)

    def _moved(self, point: Tensor, move: Tensor) -> Tensor:
        return point + (move.squeeze(1) * self.scale if self.is_scaled else move.squeeze(1))

    def _differential(
        self,
        start: Tensor,
        point: Tensor,
        geometry: Geometry,
        rhs: RightSide,
        forces: Tensor,
        is_active: Tensor,
    ) -> Tensor:
        """Zero, with the gradient of the nearest point.

        That point solves `point - start + sum(force * normal) = 0` on the active faces. Each of
        those counts as a stiff spring, so one Newton step gives the derivative. It needs float64,
        which only the CPU is sure to have.
        """

        def wide(tensor: Tensor) -> Tensor:
            return tensor.cpu().double()

        stiff = STIFF * wide((is_active | self.is_equality) & (geometry.length < NEVER))
        if rhs.off is not None and not self.ignores_gates and self.chooser.ors is None:
            stiff = stiff * wide(rhs.off <= 0).unsqueeze(1)
        normals, forces, scale = wide(geometry.normals), wide(forces), wide(self.scale)
        residual = -(wide(start) / scale).unsqueeze(1)
        hessian = torch.eye(len(scale), dtype=torch.float64, device="cpu")
        if self.table is not None and geometry.members is not None:
            table = NormTable(*(wide(t) if t.is_floating_point() else t.cpu() for t in self.table))
            members, values = wide(geometry.members), wide(self._values(point, rhs))
            fixed, weights = values.detach(), table.weights / wide(geometry.length)
            lengths = table.lengths(fixed)
            slopes, pull = table.slopes(fixed, lengths), forces @ weights.mT
            tangents = (members * slopes) @ table.members
            normals = normals + tangents @ weights
            # Across a kink a norm is as stiff as a face. Elsewhere only a round one bends.
            near = wide(start.detach() - point).norm(dim=1)[:, None, None] * 2.0**-12 / scale.min()
            is_kink = fixed.abs() <= near * members.detach().norm(dim=1, keepdim=True)
            is_apex = (~is_kink).double() @ table.members == 0
            bend = (pull / lengths).where(table.is_root & ~is_apex, 0.0).nan_to_num(0, 0, 0)
            is_held = (
                ((pull > 0) & (is_apex | ~table.is_root)).double() @ table.members.T > 0
            ) & is_kink
            curvature = bend @ table.members.T + STIFF * is_held
            across = (
                values
                - slopes
                * (((values * slopes) @ table.members * table.is_root) @ table.members.T)
                * ~is_held
            )
            members, tangents = members.detach(), tangents.detach()
            residual = residual + (curvature * across) @ members.mT
            hessian = hessian + (members * curvature) @ members.mT - (tangents * bend) @ tangents.mT
        excess = -wide(self._slack(point, geometry, rhs)).nan_to_num(0, 0, 0)
        residual = residual + forces @ normals.mT + (stiff * excess) @ normals.detach().mT
        hessian = hessian + (normals.detach() * stiff) @ normals.detach().mT
        zero = (residual.detach() - residual).nan_to_num(0, 0, 0).mT
        move = torch.linalg.solve_ex(hessian.nan_to_num(0, 0, 0), zero)[0][..., 0]
        return (move.nan_to_num(0, 0, 0) * scale).to(point.dtype).to(point.device)


def _levels(pattern: Pattern) -> list[int]:
    """For each face: 0 if it is proved, 1 if it keeps a softmax's sum, and then by priority."""
    ranks = sorted({f.priority for f in pattern.faces if f.priority is not None}, reverse=True)
    return [
        1 if k < pattern.soft else 0 if face.priority is None else 2 + ranks.index(face.priority)
        for k, face in enumerate(pattern.faces)
    ]


def _opposites(pattern: Pattern, fades: bool) -> list[int]:
    """For each side of an equality the other, which follows it; and for any other face, itself."""
    opposite, faces = list(range(len(pattern.faces))), pattern.faces
    for k in range(0 if fades else pattern.plain - 1):
        first, second = ([t[:2] for t in f.terms + f.products] for f in faces[k : k + 2])
        is_pair = faces[k].is_equality and faces[k + 1].is_equality and opposite[k] == k
        if is_pair and first == [(j, -weight) for j, weight in second]:
            opposite[k], opposite[k + 1] = k + 1, k
    return opposite


def _norm_table(problem: Problem) -> NormTable:
    faces = problem.pattern.faces
    norms = [(k, *norm) for k, face in enumerate(faces) for norm in face.norms]
    face, order, weight, _, count = torch.tensor(norms, dtype=torch.float64, device="cpu").unbind(1)
    check_entries(len(norms) * (int(count.sum()) + len(faces)))
    members = torch.eye(len(norms), device="cpu").repeat_interleave(count.long(), 0)
    weights = (face[:, None] == torch.arange(len(faces), device="cpu")) * weight[:, None]
    is_root = order == 2
    tables = members.to(problem.dtype), weights.to(problem.dtype)
    return NormTable(*tables, is_root, is_root.repeat_interleave(count.long()))


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, tuple):
        return [tensor for part in value for tensor in _tensors(part)]
    return [] if value is None else [value]


def _detached(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_detached, value))
    return None if value is None else value.detach()
