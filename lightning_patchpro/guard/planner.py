"""Makes the plan for a set of regions once, so that the proof and the serving have the same one."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..properties.arguments import LARGEST
from ..properties.box_index import BoxIndex
from ..properties.outputs import OutputSpace
from ..properties.overlaps import Overlaps, near_boxes
from ..properties.regions import Regions
from .indicator import Indicator, slots
from .plan import Conditioned, Plan, Style


class Planned(NamedTuple):
    """
    Attributes:
        everything: All regions, with those that `plan` leaves out.
        plan: None if no region is served.
    """

    indicator: Indicator
    everything: Conditioned
    plan: Plan | None


class Planner:
    """All arguments are on the CPU.

    Args:
        overlaps: None lets the first region that holds an input speak alone.
    """

    def __init__(
        self, regions: Regions, overlaps: Overlaps | None, space: OutputSpace, style: Style
    ) -> None:
        self.regions, self.overlaps, self.space, self.style = regions, overlaps, space, style
        self._latest: tuple[Tensor, Planned] | None = None

    @cached_property
    def fading(self) -> Tensor:
        """`[regions]`."""
        fade = self.regions.fade
        return fade.any(1) if len(fade) else torch.zeros_like(self.regions.label, dtype=torch.bool)

    @torch.inference_mode(False)  # later calls may take gradients through its tensors
    def __call__(self, served: Tensor) -> Planned:
        """The plan that answers for the regions marked in `served [regions]`."""
        latest = self._latest
        if latest is None or not latest[0].equal(served):
            self._latest = latest = served.clone(), self._planned(served)
        return latest[1]

    def _planned(self, served: Tensor) -> Planned:
        regions, overlaps = self.regions, self.overlaps
        own = torch.arange(len(regions), device="cpu")
        number = regions.identities().where(~self.fading, -1 - own).unique(return_inverse=True)[1]
        slot = torch.zeros_like(number)
        if overlaps is not None:
            if self.fading.any():
                ends = near_boxes(regions, reach=LARGEST)
                first, second = BoxIndex(*ends).meeting(*ends)
                overlaps = overlaps._replace(
                    earlier=first[first < second], later=second[first < second]
                )
            kind = 2 * number + served
            rivals = overlaps.differing(kind[overlaps.earlier] == kind[overlaps.later])
            slot = slots(rivals, overlaps.leader)
        indicator = Indicator(regions, slot, self.style.dtype)
        everything = Conditioned(regions, number, slot, indicator.is_everywhere)
        given = everything._replace(number=number.where(served, -1))
        plan = Plan(given, self.space, self.style) if served.any() else None
        return Planned(indicator, everything, plan)
