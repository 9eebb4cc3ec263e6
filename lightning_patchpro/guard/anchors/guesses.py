"""Anchors in closed form, which are checked like any other."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...properties.outputs import OutputSpace
from .cover import Cover
from .solver import MAX_SLOPES, Clauses, Solution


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
