"""How much of the patches is served. They only propose outputs, which the guard then checks."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

from torch import Tensor

from ..guard.anchors.anchors import Anchors
from ..guard.enforcer import NO_PROPOSALS, Enforcer, Proofs, Proposals, lowest, with_none
from ..guard.planner import Planner

Dose = Literal["minimal", "full"]


def check_dose(dose: Any) -> Dose:
    if dose not in get_args(Dose):
        raise ValueError(f'dose must be "minimal" or "full", but got {dose!r}.')
    return dose


class Patches(NamedTuple):
    """The paper's patches, for a batch.

    Attributes:
        apply: From rows of `operands` and their first regions, the fully patched outputs.
        proved: The same, for the output that the bound is of. That is the base's without any
            further arguments, so only this one is known to pass.
    """

    apply: Callable[..., Tensor]
    proved: Callable[..., Tensor]
    operands: tuple[Tensor, ...]


class PatchEnforcer(Enforcer):
    """A guard with patches beside it.

    Args:
        by_patch: `[regions]`: the proved regions whose proof is their patch's.
    """

    def __init__(
        self, planner: Planner, anchors: Anchors, proofs: Proofs, by_patch: Tensor
    ) -> None:
        super().__init__(planner, anchors, proofs)
        self.any_by_patch = bool(by_patch.any())
        keeps_minimal = (proofs.proved & ~by_patch) | planner.fading
        self.keeps_minimal = with_none(keeps_minimal.to(self.dtype), 0)

    @staticmethod
    def starts_from_patches(dose: Dose) -> bool:
        """Whether every row of a region is patched, and not only as a last resort."""
        return dose == "full"

    def proposals(self, patches: Patches | None, dose: Dose) -> Proposals:
        if patches is None:
            return NO_PROPOSALS

        def start(outputs: Tensor, inputs: Tensor, inside: Tensor, *operands: Tensor) -> Tensor:
            first = lowest(inside)
            full = patches.apply(*operands, first.clamp(0, self.count - 1))
            return self._dosed(outputs, full, inputs, inside, dose)

        def last_resort(_: Tensor, __: Tensor, inside: Tensor, *operands: Tensor) -> Tensor:
            return patches.proved(*operands, lowest(inside).clamp(0, self.count - 1))

        return Proposals(
            patches.operands,
            start if self.starts_from_patches(dose) else None,
            last_resort if self.any_by_patch else None,
        )

    def _dosed(
        self, outputs: Tensor, full: Tensor, inputs: Tensor, inside: Tensor, dose: Dose
    ) -> Tensor:
        """The full dose, but in regions that an anchor proves or that fade."""
        is_minimal = self.per_slot(self.keeps_minimal, inside).amax(1) > 0.0
        return full.where(((lowest(inside) < self.count) & ~is_minimal).unsqueeze(1), outputs)
