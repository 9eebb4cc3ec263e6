"""All of a network's properties, each with the checker for its kind."""

import time
from collections.abc import Sequence

import torch

from ..base.network import Base
from ..properties.regions import Regions
from ..terminal import Bar
from .checker import Checker
from .findings import Findings
from .monotonicity import Slope, SlopeChecker

TURN = 1.0
"""Seconds that each kind gets at a time."""


class Checks:
    """
    Args:
        is_slope: For each property, in the user's order, whether it is a `Monotone`.
    """

    def __init__(
        self, base: Base, regions: Regions | None, slopes: Sequence[Slope], is_slope: Sequence[bool]
    ) -> None:
        self.boxes = None if regions is None else Checker(base, regions)
        self.slopes = [SlopeChecker(base, slope) for slope in slopes]
        self.is_slope = list(is_slope)
        self.places = sorted(range(len(is_slope)), key=is_slope.__getitem__)

    def in_order(self, values: Sequence) -> tuple:
        """From one value for each region and then for each slope, to the user's order."""
        return tuple(value for _, value in sorted(zip(self.places, values), key=lambda p: p[0]))

    def findings(self) -> Findings:
        rows = []
        if self.boxes is not None:
            own = self.boxes.findings()
            rows = list(zip(own.verdict, map(own.counterexamples.get, range(len(own))), own.names))
        rows += [(one.verdict, one.found, one.slope.name) for one in self.slopes]
        verdict, found, names = zip(*self.in_order(rows))
        pairs = tuple(k for k, is_slope in enumerate(self.is_slope) if is_slope)
        return Findings(verdict, {k: x for k, x in enumerate(found) if x is not None}, names, pairs)

    @torch.inference_mode(False)
    def run(self, deadline: float, bar: Bar) -> None:
        while "unknown" in self.findings().verdict and time.monotonic() < deadline:
            end = min(deadline, time.monotonic() + TURN)
            while (undecided := self._open_slopes()) and time.monotonic() < end:
                min(undecided, key=lambda one: one.searches).step()
            if self.boxes is not None:
                end = min(deadline, time.monotonic() + TURN) if undecided else deadline
                self.boxes.run(end, bar)

    @torch.inference_mode(False)
    def spend(self, boxes: int, slope_steps: int) -> None:
        """As `run`, but the work is counted and not timed, so every run agrees."""
        for _ in range(slope_steps):
            for one in self._open_slopes():
                one.step()
        if self.boxes is not None:
            self.boxes.spend(boxes)

    def _open_slopes(self) -> list[SlopeChecker]:
        return [one for one in self.slopes if one.verdict == "unknown"]
