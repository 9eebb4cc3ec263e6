"""What a fit of patches says beside its certificate."""

from collections import Counter

import torch

from ..properties.regions import CUT_SHORT
from ..terminal import printable
from ..verification.certificate import Certificate
from ..verification.search import Network
from .repair import Repair


def remarks(repair: Repair, certificate: Certificate, repaired: Network) -> list[str]:
    notes = _fallback_notes(repair, certificate)
    if repair.regions.cut_short():
        notes.append(CUT_SHORT)
    if _leaves_probabilities(repaired, repair):
        notes.append(
            "The model ends in a sigmoid, and repaired outputs leave [0, 1]. Rules are about its "
            "probabilities, not its logits. To keep them in, add (y > 0) & (y < 1)."
        )
    return notes


@torch.no_grad()
def _leaves_probabilities(repaired: Network, repair: Repair) -> bool:
    """Judged at the centres of the first regions."""
    if not repair.base.space.are_probabilities or repair.base.space.softmax is not None:
        return False
    outputs = repaired(repair.regions.centre[:16])
    return bool(((outputs < 0) | (outputs > 1)).any())


def _fallback_notes(repair: Repair, certificate: Certificate) -> list[str]:
    """A line for each cause for which anchors carry proofs."""
    base, regions = repair.base, repair.regions

    def cause(boxes: int, is_unbounded: bool, is_beyond: bool) -> str:
        if is_beyond:
            return "no bound can prove such a rule"
        if base.refusal is not None:
            return f"the model has no bound ({printable(base.refusal.faults[0]).rstrip('.')})"
        if base.graph is None:
            return "the model has no bound"
        if boxes:
            return "the patch stopped gaining"
        if is_unbounded:
            return "patches need a finite box"
        return "a bound would cost too much"

    each = zip(
        certificate.by,
        certificate.boxes.tolist(),
        regions.unbounded().tolist(),
        regions.beyond_bounds().tolist(),
    )
    causes = Counter(cause(*facts) for by, *facts in each if by == "anchor")
    return [f"{n} of {len(regions)} proved by anchor, as {why}." for why, n in causes.items()]
