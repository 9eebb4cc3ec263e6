"""The parts of a repair, shared by training, proof and serving."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..base.copying import private_copy
from ..base.network import Base
from ..bounds.precision import full_precision
from ..properties.box_index import BoxIndex
from ..properties.conditions import take
from ..properties.regions import Regions
from .boxes import Boxes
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
        if self.clamps:
            read = read.nan_to_num().clamp(*self.feature_boxes(region))
            with full_precision(read.device):
                outputs = base.graph(read)
        return outputs + self.offsets(read, region)

    def offsets(self, read: Tensor, region: Tensor) -> Tensor:
        return self.patches(read, take(self.patch_of, region))


class Repair(nn.Module):
    """A base, regions, their patches, and the boxes on which those are proved.

    The first region that holds an input picks the patch. That patch therefore answers for its
    own property, and for each later property on their intersection.
    """

    def __init__(
        self, base: Base, regions: Regions, patching: RegionPatches, boxes: Boxes | None
    ) -> None:
        super().__init__()
        self.base, self.regions, self.patching = base, regions, patching
        self.index = BoxIndex(regions.lower, regions.upper)
        self.boxes = self.goals() if boxes is None else boxes

    @property
    def device(self) -> torch.device:
        return self.regions.lower.device

    @property
    def is_provable(self) -> bool:
        return self.base.feature_layer is None or self.patching.clamps

    @cached_property
    def _overlaps(self) -> tuple[Tensor, Tensor, Tensor]:
        earlier, later = self.regions.overlaps(self.index)
        conditions = self.regions.conditions
        step = max(1, 2**22 // conditions.index[0].numel())
        same = [
            conditions[a].equals(conditions[b])
            for a, b in zip(earlier.split(step), later.split(step))
        ]
        return earlier, later, torch.cat(same)

    def overlaps(self, *, same_condition: bool) -> tuple[Tensor, Tensor]:
        """Overlapping pairs (earlier, later), with the same condition or with different ones."""
        earlier, later, same = (part.to(self.device) for part in self._overlaps)
        return earlier[same == same_condition], later[same == same_condition]

    def goals(self) -> Boxes:
        """All that must be proved. An overlap with the same condition adds nothing."""
        own = torch.arange(len(self.regions), device=self.device)
        return Boxes.whole(own, own) + Boxes.whole(*self.overlaps(same_condition=False))

    def ends(self, boxes: Boxes) -> tuple[Tensor, Tensor]:
        """The boxes' corners, in the space that the base's graph reads."""
        if self.base.feature_layer is not None:
            return boxes.narrow(*self.patching.feature_boxes(boxes.region))
        lower, upper = self.regions.lower, self.regions.upper
        return boxes.narrow(
            take(lower, boxes.region).maximum(take(lower, boxes.target)),
            take(upper, boxes.region).minimum(take(upper, boxes.target)),
        )

    def recapture(self) -> None:
        """Capture the base again, in case its weights or hooks have changed."""
        samples = self.regions.samples()
        self.base = Base(self.base.model, samples, self.base.feature_layer)

    def snapshot(self) -> "Repair":
        """A copy whose patches no longer train."""
        # Tensors that never change are shared. The modules are not, so either can move alone.
        shared: dict[int, Any] = {id(buffer): buffer for buffer in self.buffers()}
        shared |= {id(p): nn.Parameter(p.detach(), False) for p in self.base.parameters()}
        shared[id(self.patching.patches)] = PatchBank.cat([self.patching.patches])
        return private_copy(self, shared)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self.boxes = Boxes(*map(fn, vars(self.boxes).values()))
        return super()._apply(fn, *args, **kwargs)
