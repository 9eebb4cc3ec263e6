"""All that a repaired network is made of, and the function that it computes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..guard.anchors.anchors import Anchors
from ..guard.enforcer import Enforcer, Proofs, Served
from ..guard.plan import Style
from ..guard.planner import Planner
from ..patches.allocation import Allocated
from ..patches.dose import Dose, PatchEnforcer, Patches
from ..patches.repair import RegionPatches, Repair
from ..portable import moved
from ..verification.certificate import Certificate


@dataclass(frozen=True)
class RepairRecord:
    """A `RepairedNetwork` that is made from one without a certificate proves itself."""

    repair: Repair
    dose: Dose
    certificate: Certificate | None
    allocated: Allocated | None = None
    capacity: int = 0


@torch.inference_mode(False)  # later calls may take gradients through its tensors
def enforcer_of(repair: Repair, certificate: Certificate) -> PatchEnforcer:
    prover, proved = repair.anchor_proof, certificate.proved
    by_patch = torch.tensor([by == "patch" for by in certificate.by], device="cpu")
    margin, notes = prover(proved)
    proofs = Proofs(proved, margin > 0, has_gaps=bool(notes))
    enforcer = repair.served_by(prover.planner, prover.anchors, proofs, by_patch)
    return enforcer if repair.device.type == "cpu" else moved(enforcer, repair.device)


def judge_in_float64(repair: Repair) -> Enforcer:
    """An enforcer on the CPU that can only `examine`."""
    own = repair.anchor_proof.planner
    planner = Planner(own.regions, own.overlaps, own.space, Style(torch.float64))
    every = torch.ones_like(own.regions.label, dtype=torch.bool)
    return Enforcer(planner, Anchors.none(own.regions), Proofs(every, ~every))


def serve(
    record: RepairRecord,
    enforcer: PatchEnforcer,
    inputs: Tensor,
    outputs: Tensor,
    patches_of: Callable[[RegionPatches], Patches],
    dynamic: bool,
    explains: bool = False,
) -> Served:
    """The repaired outputs, from flat inputs and the base's outputs: tensors, or symbols."""
    repair, dose = record.repair, record.dose
    has_patches = repair.base.graph is not None and len(repair.boxes) > 0
    needs_them = enforcer.starts_from_patches(dose) or not enforcer.is_sure
    patches = patches_of(repair.patching) if has_patches and needs_them else None
    served = enforcer.serve(
        outputs, inputs, dynamic, enforcer.proposals(patches, dose), explains=explains
    )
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
