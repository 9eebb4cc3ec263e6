"""The parts of a repair, shared by training, proof and serving."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..base.copying import private_copy
from ..base.network import Base
from ..bounds.precision import full_precision
from ..guard.anchors.anchors import Anchors
from ..guard.anchors.cover import AnchorProver
from ..guard.plan import Style
from ..guard.planner import Planner
from ..properties.conditions import take
from ..properties.overlaps import Overlaps
from ..properties.regions import Regions
from .boxes import Boxes
from .dose import PatchEnforcer
from .patches import PatchBank


class RegionPatches(nn.Module):
    """Which patch serves each of a list of regions, and what it reads.

    Attributes:
        patch_of: `[regions]`.
        feature_lower, feature_upper: `[regions, features]`, in feature-space repair alone.
    """

    patch_of: Tensor
    feature_lower: Tensor | None
    feature_upper: Tensor | None

    def __init__(
        self,
        patches: PatchBank,
        patch_of: Tensor,
        features: tuple[Tensor, Tensor] | None,
        clamp_features: bool,
    ) -> None:
        super().__init__()
        self.patches = patches
        self.clamps = clamp_features and features is not None
        self.register_buffer("patch_of", patch_of)
        self.register_buffer("feature_lower", features[0] if features else None)
        self.register_buffer("feature_upper", features[1] if features else None)

    def feature_boxes(self, region: Tensor) -> tuple[Tensor, Tensor]:
        assert self.feature_lower is not None and self.feature_upper is not None
        return take(self.feature_lower, region), take(self.feature_upper, region)

    def forward(self, base: Base, outputs: Tensor, read: Tensor, region: Tensor) -> Tensor:
        """The fully patched output z, from the base's `outputs` and what its graph `read`.

        With the clamp, z is a function of a point of the feature box alone, computed by the very
        graph that was bounded. So the proof on that box holds whatever the backbone does.
        """
        if self.clamps and base.graph is not None:
            read = read.nan_to_num().clamp(*self.feature_boxes(region))
            with full_precision(read.device):
                outputs = base.graph(read)
        return outputs + self.offsets(read, region)

    def offsets(self, read: Tensor, region: Tensor) -> Tensor:
        return self.patches(read, take(self.patch_of, region))


class Derived(nn.Module):
    """A module whose cached properties follow from its tensors. A move or a copy drops them."""

    def forget(self) -> None:
        for name in self._cached():
            del self.__dict__[name]

    def _cached(self) -> list[str]:
        return [k for k in vars(self) if isinstance(getattr(type(self), k, None), cached_property)]

    def __getstate__(self) -> dict[str, Any]:
        cached = self._cached()
        return {k: value for k, value in super().__getstate__().items() if k not in cached}

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        before = [buffer.device for buffer in self.buffers()]  # some are shared, and moved already
        super()._apply(fn, *args, **kwargs)
        if [buffer.device for buffer in self.buffers()] != before:
            self.forget()
        return self


class Repair(Derived):
    """A base, regions, their patches and anchors, and the boxes on which the patches are proved.

    The first region that holds an input picks the patch. That patch therefore answers for its
    own property, and for each later property on their intersection.

    Attributes:
        fallback: Whether an anchor may carry a proof.
        served_by: The class of its enforcer, which is another for a repair from format 1.
        scale: For each output, the size of a change that counts as 1.
    """

    def __init__(
        self,
        base: Base,
        regions: Regions,
        patching: RegionPatches,
        anchors: Anchors,
        boxes: Boxes,
        *,
        fallback: bool,
        served_by: type[PatchEnforcer] = PatchEnforcer,
        scale: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.base, self.regions, self.patching, self.anchors = base, regions, patching, anchors
        self.boxes, self.fallback, self.served_by = boxes, fallback, served_by
        self.style = Style(scale=scale)
        regions.holds_ids = base.looks_up

    @property
    def device(self) -> torch.device:
        return self.regions.lower.device

    @property
    def is_provable(self) -> bool:
        """Whether a patch's bound covers every input of its region."""
        return self.base.feature_layer is None or self.patching.clamps

    @cached_property
    def overlaps(self) -> Overlaps:
        return Overlaps.of(self.regions)

    @cached_property
    def anchor_proof(self) -> AnchorProver:
        """On the CPU, as it is computed in float64."""
        regions, overlaps, anchors = self.regions, self.overlaps, self.anchors
        if self.device.type != "cpu":
            regions, anchors = copy.deepcopy(regions).cpu(), copy.deepcopy(anchors).cpu()
            overlaps = Overlaps(*(part.cpu() for part in overlaps))
        return AnchorProver(Planner(regions, overlaps, self.base.space, self.style), anchors)

    def input_boxes(self, boxes: Boxes) -> tuple[Tensor, Tensor]:
        """The corners of the goals that the boxes belong to."""
        lower, upper = self.regions.lower, self.regions.upper
        return (
            take(lower, boxes.region).maximum(take(lower, boxes.target)),
            take(upper, boxes.region).minimum(take(upper, boxes.target)),
        )

    def ends(self, boxes: Boxes) -> tuple[Tensor, Tensor]:
        """The boxes' corners, in the space that the base's graph reads."""
        if self.base.feature_layer is not None:
            return boxes.narrow(*self.patching.feature_boxes(boxes.region))
        lower, upper = self.input_boxes(boxes)
        return boxes.narrow(lower, upper.maximum(lower))  # balls may meet only by rounding

    def refresh(self) -> None:
        """Derive everything again, in case weights, hooks or regions have changed."""
        self.base = self.base.again(self.regions.samples())
        self.regions.refresh()
        self.forget()

    def snapshot(self) -> "Repair":
        """A copy whose patches no longer train."""
        # Tensors that never change are shared. The modules are not, so either can move alone.
        shared: dict[int, Any] = {id(buffer): buffer for buffer in self.buffers()}
        shared |= {id(p): nn.Parameter(p.detach(), False) for p in self.base.parameters()}
        shared[id(self.patching.patches)] = PatchBank.cat([self.patching.patches])
        shared |= {id(part): part for part in (self.regions.names, self.regions.statements)}
        snapshot = private_copy(self, shared)
        snapshot.overlaps = self.overlaps
        return snapshot

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self.boxes = Boxes(*map(fn, vars(self.boxes).values()))
        return super()._apply(fn, *args, **kwargs)


def goals(regions: Regions, overlaps: Overlaps) -> Boxes:
    """All that patches must prove. An overlap with the same condition adds nothing."""
    own = torch.arange(len(regions), device=regions.lower.device)
    return Boxes.whole(own, own) + Boxes.whole(*overlaps.pairs(same_condition=False))
