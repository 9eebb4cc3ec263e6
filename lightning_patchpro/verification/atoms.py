"""Bounds on the atoms of conditions, with rounding. Patches and `check` both rest on these."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.backward import LinearBound, Relaxed, centre_and_radius, relax, weigh
from ..bounds.graph import Graph
from ..bounds.precision import full_precision
from ..properties.conditions import Conditions
from ..properties.rounding import FLOOR, UNIT, gamma
from .frontier import Frontier

SPARSE_FROM = 32
"""With this many outputs for each term of an atom, no dense matrix of the atoms is made."""


def bound_atoms(
    relaxed: Relaxed, conditions: Conditions, inputs: tuple[Tensor, Tensor] | None = None
) -> tuple[LinearBound, Tensor]:
    """A bound on each atom's excess for the base alone, and the magnitude of its terms and limit.

    Terms that name inputs are linear already, and join the coefficients. If the graph reads
    features, they are instead taken at their worst over the box `inputs`.
    """
    outputs, limit = relaxed.graph.sizes[-1], conditions.limit.flatten(1)
    own, direct = conditions.on_outputs(outputs), conditions.on_inputs(outputs)
    lower, upper, bound = relaxed.ranges[0].lower, relaxed.ranges[0].upper, None
    if outputs >= SPARSE_FROM * own.terms:
        bound = relaxed.bound_sparse(own.index.flatten(1, 2), own.weight.flatten(1, 2))
    bound = bound or relaxed.bound(own.matrix(outputs))
    coefficients, offset = bound.coefficients, bound.offset - limit
    rounding = gamma(4) * (bound.offset.abs() + limit.abs())
    scale = own.products(bound.size).abs().sum(-1).flatten(1) + limit.abs()
    if direct.weight.any():
        low, high = inputs or (lower, upper)
        size = direct.products(low.abs().maximum(high.abs())).abs().sum(-1).flatten(1)
        if inputs is None:
            centre, radius = centre_and_radius(lower, upper)
            coefficients = coefficients + direct.matrix(lower.shape[1])
            offset = offset + direct.products(centre).sum(-1).flatten(1)
            rounding = rounding + gamma(2) * weigh(coefficients.abs(), radius)
        else:
            offset = offset + direct.products(low).maximum(direct.products(high)).sum(-1).flatten(1)
        scale, rounding = scale + size, rounding + gamma(conditions.terms + 4) * size + FLOOR
    return LinearBound(coefficients, offset + rounding, bound.size), scale


class Excess(NamedTuple):
    """An atom holds on all of a box where its `bound` is negative."""

    bound: Tensor  # [boxes, clauses, atoms]
    slopes: Tensor  # the same, with an axis of inputs more
    relaxed: Relaxed


def bound_excess(
    graph: Graph, conditions: Conditions, lower: Tensor, upper: Tensor, start: Relaxed | None = None
) -> Excess:
    """`start` is as for `relax`."""
    with full_precision(lower.device):
        relaxed = relax(graph, lower, upper, rounding=True, start=start)
        bound, scale = bound_atoms(relaxed, conditions)
        spread = weigh(bound.coefficients.abs(), relaxed.radius)
    rounding = gamma(lower.shape[1] + 8) * spread + gamma(4) * bound.offset.abs()
    excess = bound.offset + spread + rounding + scale * conditions.relative_margin + FLOOR
    excess = excess.where(excess.isfinite(), torch.inf).view(conditions.limit.shape)
    slopes = bound.coefficients.nan_to_num(0, 0, 0).unflatten(1, excess.shape[1:])
    return Excess(excess, slopes, relaxed)


def clip_domain(
    boxes: Frontier, excess: Tensor, slopes: Tensor, centre: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """Shrink each box to where the bounds leave some clause with no atom that holds.

    An atom's bound is at most `excess` at one end of an input, and falls by its slope from there.
    So the atom holds beyond `excess / slope` from that end. A clause can fail only where all its
    atoms can, and the box only in the hull of its clauses' parts. Eight roundings are allowed to
    the quotient, and eight to the end that it is measured from.
    """
    reach = (excess[..., None] + FLOOR) / slopes.abs() * (1 + 8 * UNIT)
    centre, radius = centre[:, None, None], radius[:, None, None]
    reach = reach + 8 * UNIT * (centre.abs() + radius) + FLOOR
    lower = (
        (centre + radius - reach).where(slopes > 0, -torch.inf).amax(2).fmax(boxes.lower[:, None])
    )
    upper = (
        (centre - radius + reach).where(slopes < 0, torch.inf).amin(2).fmin(boxes.upper[:, None])
    )
    may_fail = (~(excess < 0)).all(2, keepdim=True) & (lower <= upper).all(2, keepdim=True)
    return lower.where(may_fail, torch.inf).amin(1), upper.where(may_fail, -torch.inf).amax(1)
