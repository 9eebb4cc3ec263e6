"""From a repair in training to a repaired network, by a last check of its weights."""

import torch
from torch import Tensor

from ..base.digest import digest, state_of
from ..patches import proof
from ..patches.repair import Repair
from ..patches.verdicts import certify
from ..serving.network import RepairedNetwork
from ..serving.record import RepairRecord
from .patches.training import PatchTraining


def conclude(training: PatchTraining, *, alone: bool = False) -> RepairedNetwork:
    """Check a copy of the present weights, and hand it over with its certificate.

    Args:
        alone: Do not call on the other ranks, which may be gone or busy.
    """
    training.restore_retired()
    repair, carried, bounds = training.repair.snapshot(), training.carried, training.bounds
    together = training.ranks.size > 1 and not alone

    def check() -> Tensor:
        if bounds is not None and (together or training.ranks.size == 1):
            return bounds.violations(repair)
        return proof.violations(repair, repair.boxes)

    latest = check()
    if training.earlier is not None and _roll_back(repair, training.earlier, latest):
        latest = check()
    allocated = carried.allocated.unproved(repair) if carried and carried.allocated else None
    capacity = carried.capacity if carried is not None and len(repair.regions.ball) else 0
    record = RepairRecord(
        repair, training.options.dose, certify(repair, latest), allocated, capacity
    )
    if together:  # another rank's verdicts are about its own copy, and count only if it equals ours
        hashes = digest(state_of(repair)), repair.base.graph_digest, digest(vars(repair.boxes))
        if not training.ranks.agree(hashes):
            return conclude(training, alone=True)
    return RepairedNetwork(record, search=True)


@torch.no_grad()
def _roll_back(repair: Repair, earlier: RepairRecord, latest: Tensor) -> bool:
    """An earlier patch that lost its proof to a new goal gets its old weights back."""
    held = torch.ones(len(repair.regions), dtype=torch.bool, device=repair.device)
    held[len(earlier.repair.regions) :] = False
    if (certificate := earlier.certificate) is not None:
        held[: len(certificate)] = held.new_tensor([by != "anchor" for by in certificate.by])
        held[: len(certificate)] &= (certificate.margin > 0).to(repair.device)
    lost = ~(latest < 0) & held[repair.boxes.target]
    failed = repair.patching.patch_of[repair.boxes.region[lost]].unique()
    for now, before in zip(
        repair.patching.patches.parameters(), earlier.repair.patching.patches.parameters()
    ):
        now[failed] = before.to(now)[failed]
    return len(failed) > 0
