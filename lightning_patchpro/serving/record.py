"""All that a repaired network is made of, and the function that it computes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..guard.guard import Guard, Held, Patched
from ..repair.allocation import Allocated
from ..repair.certificate import Certificate
from ..repair.repair import RegionPatches, Repair


@dataclass(frozen=True)
class RepairRecord:
    """A `RepairedNetwork` that is made from one without a certificate proves itself."""

    repair: Repair
    dose: str
    certificate: Certificate | None
    allocated: Allocated | None = None
    capacity: int = 0


@torch.inference_mode(False)  # later calls may take gradients through its tensors
def guard_of(repair: Repair, certificate: Certificate) -> Guard:
    by_patch, by_anchor = (
        repair.regions.label.new_tensor([by == how for by in certificate.by], dtype=torch.bool)
        for how in ("patch", "anchor")
    )
    same = repair.overlaps.same
    repeats, mixes = bool(same.any()), not same.all() or len(repair.regions.fade) > 0
    parts = repair.regions, repair.base.space, repair.anchors
    return Guard(
        *parts, by_patch, by_anchor, repeats=repeats, mixes=mixes, projects=repair.projects
    )


def serve(
    repair: Repair,
    guard: Guard,
    allocated: Allocated | None,
    dose: str,
    inputs: Tensor,
    outputs: Tensor,
    patched_by: Callable[[RegionPatches], Patched],
) -> Tensor:
    """The repaired outputs, from flat inputs and the base's outputs: tensors, or symbols."""
    has_patches = repair.base.graph is not None and len(repair.boxes) > 0
    patched = patched_by(repair.patching) if has_patches else None
    held = Held(inputs, *guard.index.holding(inputs.detach()), patched)
    outputs = guard.serve(outputs, held, dose)
    if allocated is None:
        return outputs
    patched = patched_by(allocated.patching) if has_patches else None
    return allocated.serve(outputs, held, guard.count, patched, dose)
