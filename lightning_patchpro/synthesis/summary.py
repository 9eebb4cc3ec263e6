"""What a fit says of its result."""

from collections import Counter

import torch

from ..patches.repair import Repair
from ..properties.regions import CUT_SHORT
from ..serving.network import RepairedNetwork
from ..terminal import printable
from ..verification.certificate import Certificate


def verdict(repaired: RepairedNetwork, *, brief: bool = False) -> str:
    """The certificate as it is printed. With `brief`, only its last line if all is proved."""
    record = repaired.record()
    assert record.certificate is not None
    table = repr(record.certificate)
    if brief and record.certificate.proved.all():
        table = table.rpartition("\n")[2]
    notes = _fallback_notes(record.repair, record.certificate)
    if record.repair.regions.cut_short():
        notes.append(CUT_SHORT)
    if _leaves_probabilities(repaired, record.repair):
        notes.append(
            "The model ends in a sigmoid, and repaired outputs leave [0, 1]. Rules are about its "
            "probabilities, not its logits. To keep them in, add (y > 0) & (y < 1)."
        )
    return "\n".join([*notes, table])


@torch.no_grad()
def _leaves_probabilities(repaired: RepairedNetwork, repair: Repair) -> bool:
    """Judged at the centres of the first regions."""
    if not repair.base.space.are_probabilities or repair.base.space.softmax is not None:
        return False
    outputs = repaired.flat(repair.regions.centre[:16])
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
