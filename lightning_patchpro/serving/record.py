"""All that a repaired network is made of, and the function that it computes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..guard.enforcer import Enforcer, Patches, Proofs, Served
from ..guard.plan import Style
from ..patches.allocation import Allocated
from ..patches.repair import RegionPatches, Repair
from ..portable import moved
from ..verification.certificate import Certificate


@dataclass(frozen=True)
class RepairRecord:
    """A `RepairedNetwork` that is made from one without a certificate proves itself."""

    repair: Repair
    dose: str
    certificate: Certificate | None
    allocated: Allocated | None = None
    capacity: int = 0


@torch.inference_mode(False)  # later calls may take gradients through its tensors
def enforcer_of(repair: Repair, certificate: Certificate) -> Enforcer:
    by_patch, by_anchor = (
        torch.tensor([by == how for by in certificate.by], device="cpu")
        for how in ("patch", "anchor")
    )
    regions, overlaps, anchors = repair.on_cpu()
    proofs = Proofs(by_patch, by_anchor, repair.anchor_proof.margin > 0)
    enforcer = Enforcer(
        regions, overlaps, repair.base.space, anchors, proofs, Style(), projects=repair.projects
    )
    return enforcer if repair.device.type == "cpu" else moved(enforcer, repair.device)


def serve(
    record: RepairRecord,
    enforcer: Enforcer,
    inputs: Tensor,
    outputs: Tensor,
    patches_of: Callable[[RegionPatches], Patches],
    dynamic: bool,
    explains: bool = False,
) -> Served:
    """The repaired outputs, from flat inputs and the base's outputs: tensors, or symbols."""
    repair, dose = record.repair, record.dose
    has_patches = repair.base.graph is not None and len(repair.boxes) > 0
    needs_them = dose == "full" or not (repair.projects and enforcer.is_sure)
    patches = patches_of(repair.patching) if has_patches and needs_them else None
    served = enforcer.serve(outputs, inputs, dynamic, patches, dose, explains=explains)
    if record.allocated is None:
        return served
    patches = patches_of(record.allocated.patching) if has_patches else None
    barred = enforcer.holding(inputs, dynamic)[1].float().amin(1) < enforcer.count
    return served._replace(
        outputs=record.allocated.serve(served.outputs, inputs, barred, patches, dose, dynamic)
    )


def is_cheap(record: RepairRecord, enforcer: Enforcer) -> bool:
    """Whether the repair costs little without control flow."""
    return enforcer.is_cheap and (record.allocated is None or record.allocated.enforcer.is_cheap)
