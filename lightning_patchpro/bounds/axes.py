"""Along which axis to bisect a box. Refinement and `check` both ask here."""

import torch
from torch import Tensor

from .backward import Relaxed, weigh
from .operators.base import Affine

NARROW = 24
"""Bisection gains little on a box with more free inputs than this."""


def best_axis(slopes: Tensor, lower: Tensor, upper: Tensor, whole: Tensor, blind: float) -> Tensor:
    """The axis for each box, or -1 if it is a single point. All are `[boxes, inputs]`.

    The paper scores an axis by the bound's slope times the box's width. A bound can be flat yet
    loose, so the width alone earns `blind` times the best score, as a share of the `whole` that
    the box began with.
    """
    weight = slopes * whole
    weight = (weight / weight.amax(1, keepdim=True)).nan_to_num(1) + blind
    cut = lower / 2 + upper / 2
    score = (weight * (upper - lower) / whole).where((lower < cut) & (cut < upper), 0).nan_to_num(1)
    return score.argmax(1).where(score.amax(1) > 0, -1)


def blame(relaxed: Relaxed, boxes: Tensor) -> Tensor | None:
    """`[boxes, inputs]`: each input's share in the looseness of those boxes' relaxations.

    The final bound's slopes miss this, as they vanish wherever the network is flat. So each input's
    radius is pushed forward through the relaxations, and each neuron divides its gap among the
    inputs as they widen it. A layer has one vote, or less if it is nearly linear on the box.
    None unless the boxes are narrow.
    """
    graph, radius = relaxed.graph, relaxed.radius[boxes]
    free = (radius > 0).any(0).nonzero()[:, 0]
    if not 0 < len(free) <= NARROW:
        return None
    axes = torch.arange(radius.shape[1], device=free.device) == free[:, None]
    reach, votes = [radius[:, None] * axes], torch.zeros_like(radius[:, free])
    for operator, sources, step in zip(graph.operators, graph.sources, relaxed.steps):
        given = [reach[source] for source in sources]  # each [boxes, free, neurons]
        if isinstance(operator, Affine):
            product = operator.product([one.flatten(0, 1) for one in given])
            reach.append(product.view(len(radius), len(free), -1))
            continue
        assert step.gap is not None
        pushed = width = radius.new_zeros(())
        for one, (mean, _, members) in zip(given, step.shares, strict=True):
            assert mean is not None
            one = one if members is None else one.take_along_dim(members[boxes], 2)
            pushed, width = pushed + one * mean[boxes].view(len(one), 1, -1), width + one.abs()
        reach.append(pushed)
        gap, spread = step.gap[boxes], (step.output.upper - step.output.lower)[boxes]
        blamed = weigh(width, (gap / width.sum(1)).nan_to_num(0, 0, 0))
        votes += (blamed / (gap + spread / 100).sum(1, keepdim=True)).nan_to_num(0, 0, 0)
    return torch.zeros_like(radius).index_copy(1, free, shares(votes))


def shares(scores: Tensor) -> Tensor:
    """Each row sums to 1, or is zero."""
    return (scores / scores.sum(1, keepdim=True)).nan_to_num(0, 0, 0)
