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
        prover = repair.anchor_proof
        overlaps, served = prover.planner.overlaps, by_patch | prover.anchors.claimed
        assert overlaps is not None
        while True:  # the plan follows the proved regions, and their proof follows the plan
            anchored, notes = prover(served)
            by_anchor = (anchored > 0) & served & ~by_patch
            # Where only the patch serves one and only an anchor the other, neither may serve both.
            lost = overlaps.touching(by_anchor) & ~(anchored > 0)
            by_patch[lost], margin[lost] = False, margin[lost].clamp(max=0)
            if served.equal(served := by_patch | by_anchor):
                break
        margin = anchored.where(by_anchor, margin)
    unbounded, beyond = repair.regions.unbounded().tolist(), repair.regions.beyond_bounds().tolist()
    pairs = zip(by_patch.tolist(), by_anchor.tolist())
    return Certificate.of(
        repair.regions.names,
        by=["patch" if patch else "anchor" if anchor else "" for patch, anchor in pairs],
        reason=lambda k: _reason(repair, k, float(margin[k]), unbounded[k], beyond[k]),
        sampled=set((margin > 0).nonzero()[:, 0].tolist()),
        margin=margin,
        boxes=repair.boxes.target.bincount(minlength=len(margin)).cpu(),
        notes=notes,
    )


def _reason(repair: Repair, region: int, margin: float, unbounded: bool, beyond: bool) -> str:
    if region in repair.anchors.reasons:
        return repair.anchors.reasons[region].text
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
