"""Along which axis to bisect a box. Refinement and `check` both ask here."""

from torch import Tensor

BLIND_SHARE = 0.1
"""What an axis scores, relative to the best, even if the bound is flat along it."""


def best_axis(slopes: Tensor, lower: Tensor, upper: Tensor, whole: Tensor) -> Tensor:
    """The axis for each box, or -1 if it is a single point. All are `[boxes, inputs]`.

    The paper scores an axis by the bound's slope times the box's width. A bound can be flat yet
    loose, so the width alone earns a little too, as a share of the `whole` that it began with.
    """
    weight = slopes * whole
    weight = (weight / weight.amax(1, keepdim=True)).nan_to_num(1) + BLIND_SHARE
    cut = lower / 2 + upper / 2
    score = (weight * (upper - lower) / whole).where((lower < cut) & (cut < upper), 0).nan_to_num(1)
    return score.argmax(1).where(score.amax(1) > 0, -1)
