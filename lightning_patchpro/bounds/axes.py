"""Along which axis to bisect a box. Refinement and `check` both ask here."""

from torch import Tensor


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
