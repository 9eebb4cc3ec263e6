"""Anchors in closed form, which are checked like any other."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ...properties.outputs import OutputSpace
from ..groups import GatedClause
from .cover import VAST, Cover
from .solver import MAX_SLOPES, BoxedAtom, Clauses, GaveUp, Solution, candidates


def guesses(cover: Cover, space: OutputSpace) -> Tensor:
    """An output per region, in closed form, that is right for ranges, labels and single ORs.

    It starts in the middle of the ranges that the region and its overlaps give, and goes against
    the sum of the region's other inequalities until each holds with room.
    """
    table = cover.regions.table
    firsts = []
    ends = torch.full(
        (2, table.starts[-1], space.size), torch.inf, dtype=torch.float64, device="cpu"
    )
    for start, block in zip(table.starts, table.blocks):
        own = block.on_outputs(space.size)
        atom = (own.weight != 0).any(3).byte().argmax(2)[..., None]  # the first that can move
        index, weight = (
            t.take_along_dim(atom[..., None], 2)[:, :, 0] for t in (own.index, own.weight.double())
        )
        limit = own.limit.gather(2, atom)[..., 0].double()
        sole = (weight.count_nonzero(2) == 1) & (space.softmax is None)
        place, factor = (index * (weight != 0)).sum(2) * sole, weight.sum(2) * sole
        for end, sign in zip(ends[:, start : start + len(block)], (-1, 1)):
            end.scatter_reduce_(
                1, place, (limit / factor.abs()).where(sign * factor > 0, torch.inf), "amin"
            )
        firsts.append((index, weight * ~sole[..., None], limit))
    owner, target = cover.goals()
    joint = ends[:, table.kind]
    for run in (owner != target).nonzero()[:, 0].split(max(1, 2**21 // space.size)):
        theirs = ends[:, table.kind[target[run]]]
        joint.scatter_reduce_(1, owner[run, None].expand_as(theirs), theirs, "amin")
    low, high = -joint[0], joint[1]
    value = torch.where(low.isinf(), high - high.abs().clamp(min=1), low + low.abs().clamp(min=1))
    value = (low / 2 + high / 2).where(low.isfinite() & high.isfinite(), value).nan_to_num(0, 0, 0)
    for (_, regions, kinds), first in zip(table.parts(), firsts):
        for run in torch.arange(len(regions), device="cpu").split(
            max(1, 2**21 // first[0][0].numel())
        ):
            value[regions[run]] = _pushed(
                value[regions[run]], *(part[kinds[run]] for part in first)
            )
    if (tied := space.distributions("cpu")) is not None:
        scores = value[:, tied]
        value[:, tied] = (10 * scores / scores.abs().amax(2, keepdim=True)).nan_to_num(0).softmax(2)
    return value.float()


def _pushed(value: Tensor, index: Tensor, weight: Tensor, limit: Tensor) -> Tensor:
    def left(outputs: Tensor) -> Tensor:
        return (outputs.gather(1, index.flatten(1)).view_as(weight) * weight).sum(2)

    length = weight.norm(dim=2)
    normal = (weight / length[..., None]).nan_to_num(0)
    direction = torch.zeros_like(value).scatter_add_(1, index.flatten(1), -normal.flatten(1))
    needed, drop = left(value) - limit + length.maximum(limit.abs()), -left(direction)
    return value + direction * (needed / drop).where(drop > 0, 0).amax(1, keepdim=True).relu()


def copies(clauses: Sequence[GatedClause]) -> Solution:
    """Each output as the first input that it is compared with alone."""
    found: dict[int, tuple[int, float]] = {}
    atoms = [atom for clause in clauses for atom in clause.atoms]
    for atom in [side for one in atoms for norm in one.norms for side in norm.sides] + atoms:
        if len(atom.outputs) == 1 and (weight := atom.outputs[0][1]):
            for k, factor, _ in atom.inputs:
                if factor == -weight:
                    found.setdefault(atom.outputs[0][0], (k, 1.0))
    return {(j, k): slope for j, (k, slope) in found.items()}


def least_squares(clauses: Clauses, unit: float, *, vast: bool) -> Iterator[Solution]:
    """For equalities on inputs: their pseudo-inverse gives the slopes, so that only the constant is
    left for a programme. With `vast`, that lies far inside the inequalities, for the reason
    that `along_null_space` gives.
    """
    equal = [clause[0] for clause in clauses if len(clause) == 1 and clause[0].atom.is_equality]
    faces = [face for clause in clauses for face in clause]
    outputs = sorted({k for face in equal for k, _ in face.outputs})
    inputs = sorted({k for face in equal for k in face.inputs})
    if not inputs or len(outputs) * (len(inputs) + len(faces)) > 20 * MAX_SLOPES:
        return

    def table(lists: list[dict[int, float]], columns: list[int]) -> np.ndarray:
        return np.array([[one.get(k, 0.0) for k in columns] for one in lists])

    own = table([dict(face.outputs) for face in equal], outputs)
    slopes = -np.linalg.pinv(own) @ table([face.inputs for face in equal], inputs)
    slopes[abs(slopes) < 1e-12 * abs(slopes).max()] = 0
    ends = np.maximum(-equal[0].lower, equal[0].upper)[inputs].astype(float)
    if ends.max() > VAST:
        return
    room = 16 * (abs(slopes) @ ends).max() * vast

    def on_constants(face: BoxedAtom) -> BoxedAtom:
        atom, weights = face.atom, {k: w for k, w, _ in face.atom.inputs}
        through = table([dict(face.outputs)], outputs)[0] @ slopes
        weights |= {k: weights.get(k, 0.0) + w for k, w in zip(inputs, through.tolist())}
        worst = sum(
            max(w * float(face.lower[k]), w * float(face.upper[k])) for k, w in weights.items()
        )
        if atom.is_equality:
            worst = sum(w * float(face.lower[k]) for k, w, _ in atom.inputs if k not in face.inputs)
        else:
            worst += room * float(np.linalg.norm([w for _, w in face.outputs]))
        return face._replace(
            atom=atom._replace(inputs=(), bound=atom.bound - worst, limit=atom.limit - worst)
        )

    along = {
        (j, k): w for j, row in zip(outputs, slopes.tolist()) for k, w in zip(inputs, row) if w
    }
    with suppress(GaveUp):
        for constant in candidates([list(map(on_constants, clause)) for clause in clauses], unit):
            yield constant | along


def along_null_space(clauses: Clauses) -> Iterator[Solution]:
    """For dense equalities on inputs: a solution, plus a vast one of the homogeneous system.

    Where the terms of an output cancel, its rounding can outgrow a tolerance that is relative to
    the outputs. The vast part keeps them from cancelling. Only outputs with no other limit move.
    """
    faces = [face for clause in clauses for face in clause]
    equal = [clause[0] for clause in clauses if len(clause) == 1 and clause[0].atom.is_equality]
    limited = {k for face in faces if not face.atom.is_equality for k, _ in face.outputs}
    outputs = sorted({k for face in equal for k, _ in face.outputs} - limited)
    inputs = sorted({k for face in equal for k, _, _ in face.atom.inputs})
    if not outputs or not inputs or len(outputs) * (len(inputs) + len(equal)) > MAX_SLOPES:
        return
    rows = []
    for face in equal:
        own, given = dict(face.outputs), {k: weight for k, weight, _ in face.atom.inputs}
        rows.append(
            [
                *(own.get(k, 0) for k in outputs),
                face.atom.limit,
                *(-given.get(k, 0) for k in inputs),
            ]
        )
    table = torch.tensor(rows, dtype=torch.float64, device="cpu")
    matrix, inverse = table[:, : len(outputs)], torch.linalg.pinv(table[:, : len(outputs)])
    solved = inverse @ table[:, len(outputs) :]
    free = torch.arange(1, len(outputs) + 1, dtype=torch.float64, device="cpu").square().sin()
    free = free - inverse @ (matrix @ free)
    if free.abs().max() > 1e-3:
        ends = [1.0, *(max(abs(equal[0].lower[k]), abs(equal[0].upper[k])) for k in inputs)]
        solved[:, 0] += (
            64 * (solved.abs() @ solved.new_tensor(ends)).max() * free / free.abs().max()
        )
        yield {
            (j, k): w
            for j, row in zip(outputs, solved.tolist())
            for k, w in zip([None, *inputs], row)
        }
