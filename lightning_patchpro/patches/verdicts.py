"""What the patches and the anchors prove between them."""

import torch
from torch import Tensor

from ..verification.certificate import Certificate
from .proof import covered_margins
from .repair import Repair


def certify(repair: Repair, violation: Tensor) -> Certificate:
    """The verdicts, given the bound on the violation of each of the repair's boxes."""
    margin = covered_margins(repair, violation).cpu()
    by_patch = (margin > 0) & repair.is_provable
    by_anchor = torch.zeros_like(by_patch)
    notes: tuple[str, ...] = ()
    if repair.fallback and not by_patch.all():
        overlaps, (room, notes) = repair.on_cpu()[1], repair.anchor_proof
        by_anchor = (room > 0) & ~by_patch
        # Where only the patch serves one and only an anchor the other, neither may serve both.
        lost = overlaps.touching(by_anchor) & ~(room > 0)
        by_patch[lost], margin[lost] = False, margin[lost].clamp(max=0)
        margin = room.where(by_anchor, margin)
    by = tuple(
        "patch" if p else "anchor" if a else ""
        for p, a in zip(by_patch.tolist(), by_anchor.tolist())
    )
    status = tuple(
        "proved" if how else "sampled" if m > 0 else "unproved"
        for how, m in zip(by, margin.tolist())
    )
    unbounded, beyond = repair.regions.unbounded().tolist(), repair.regions.beyond_bounds().tolist()
    return Certificate(
        status=status,
        margin=margin,
        boxes=repair.boxes.target.bincount(minlength=len(margin)).cpu(),
        names=tuple(repair.regions.names),
        by=by,
        notes=notes,
        reason=tuple(
            "" if how else _reason(repair, k, float(margin[k]), unbounded[k], beyond[k])
            for k, how in enumerate(by)
        ),
    )


def _reason(repair: Repair, region: int, margin: float, unbounded: bool, beyond: bool) -> str:
    if region in repair.anchors.reasons:
        return repair.anchors.reasons[region]
    if margin > 0:
        return "the bound only holds on sampled features. Leave clamp_features on for a proof."
    if repair.fallback:
        return "its anchors no longer meet it. Load the repair again, or repair anew."
    anchor = "fit with the default dose and fallback, so that an anchor proves it."
    if beyond:
        return f"no patch can prove an equality, or a decision as an index. Instead, {anchor}"
    if unbounded:
        return f"no patch can be proved on a box without an end. Give finite bounds, or {anchor}"
    if margin == -torch.inf:
        return f"the patch has no finite bound on all of it. Narrow the box, or {anchor}"
    return (
        f"the patch's bound falls short by {0 - margin:.3g}. Raise max_iterations or max_splits, "
        f"or {anchor}"
    )
