"""Inputs that hold whole numbers, or one-hot groups.

Each input has a *kind*: `REAL`, `WHOLE`, or from `FIRST_GROUP` on the number of its group. All
tensors here are `[boxes, inputs]`.
"""

import torch
from torch import Tensor

REAL, WHOLE, FIRST_GROUP = 0, 1, 2


def tightened(lower: Tensor, upper: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
    """The least boxes that hold the same valid points. One with none comes back with its lower end
    above its upper one somewhere.

    >>> tightened(*torch.tensor([[[0.5, 0, 0.5]], [[2.5, 1, 1]]]), torch.tensor([[1, 2, 2]]))
    (tensor([[1., 0., 1.]]), tensor([[2., 0., 1.]]))
    """
    lower, upper = lower.ceil().where(kinds > REAL, lower), upper.floor().where(kinds > REAL, upper)
    if not (grouped := kinds >= FIRST_GROUP).any():
        return lower, upper
    others_on, others_free = (_by_group(end, kinds, "sum") - end for end in (lower, upper))
    return (
        lower.maximum(1 - others_free).where(grouped, lower),
        upper.minimum(1 - others_on).where(grouped, upper),
    )


def snapped(points: Tensor, lower: Tensor, upper: Tensor, kinds: Tensor) -> Tensor:
    """The nearest valid points of boxes that are `tightened`. Gradients pass as if they stayed."""
    near = points.detach().clamp(lower, upper)
    valid = near.round().where(kinds > REAL, near)
    if (grouped := kinds >= FIRST_GROUP).any():
        score = (near + lower + upper).where(grouped, 0.0)
        place = torch.arange(near.shape[1], device=near.device).to(near)
        place = place.where(score == _by_group(score, kinds, "amax"), -1.0)
        valid = (place == _by_group(place, kinds, "amax")).to(near).where(grouped, valid)
    return valid + (points - points.detach()) if points.requires_grad else valid


def _by_group(values: Tensor, kinds: Tensor, how: str) -> Tensor:
    blank = values.new_zeros(len(values), values.shape[1] + FIRST_GROUP)
    kinds = kinds.expand_as(values)
    return blank.scatter_reduce(1, kinds, values, how, include_self=False).gather(1, kinds)
