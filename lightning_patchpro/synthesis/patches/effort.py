"""When a patch is not worth the wait. All goes by counts, so that every run and rank agrees."""

from typing import Any

import torch
from torch import Tensor

from ...bounds.cost import operations
from ...bounds.graph import Graph
from ...patches.repair import Repair

MOST_PER_BOX = 10**11
MOST_IN_ALL = 10**13
"""Multiply-adds for the first bounds: some seconds and some minutes on a small CPU."""

MOST_COEFFICIENTS = 2**28
"""In the bounds that are kept, or in the patches: 1 GiB each."""

MOST_GOALS = 32
"""For each region, on average. Where more overlap, patches would cost the square of their count."""

REFINEMENT = 10**11
"""What later iterations may cost, or three times the first one if that is more."""

PER_COEFFICIENT = 200
"""A training step costs about this many multiply-adds for each coefficient of a box's bound."""

PATIENCE, GAIN = 3, 0.75
"""In that many iterations, a patch's worst violation must fall to that share."""


def too_costly(graph: Graph, rows: int, columns: int, boxes: int) -> bool:
    each, kept = operations(graph, rows), boxes * columns * max(rows, graph.sizes[-1])
    return each > MOST_PER_BOX or each * boxes > MOST_IN_ALL or kept > MOST_COEFFICIENTS


class Patience:
    """Tells which patches have stopped gaining from bisection.

    Attributes:
        trail: `[iterations, patches]`: the least worst violation, at the end of the last few.
        spent, allowed: Multiply-adds.
    """

    def __init__(self, repair: Repair) -> None:
        graph = repair.base.graph
        rows = repair.regions.table.rows
        sizes = repair.patching.patches.sizes
        self._bound = 0 if graph is None else operations(graph, rows)
        self._step = PER_COEFFICIENT * (rows + sum(sizes[1:])) * sum(sizes[:-1])
        self.trail = torch.zeros(0, len(repair.patching.patches), device="cpu")
        self.spent = self.allowed = 0

    def count(self, *, bounded: int = 0, trained: int = 0) -> None:
        self.spent += bounded * self._bound + trained * self._step

    def lost(self, worst: Tensor) -> Tensor:
        """Close an iteration, given each patch's worst violation. Which should be given up?"""
        best = torch.cat([self.trail[-1:], worst.cpu()[None]]).amin(0)
        self.trail = torch.cat([self.trail[-PATIENCE:], best[None]])
        self.allowed = self.allowed or self.spent + max(REFINEMENT, 3 * self.spent)
        stalled = ~(best < GAIN * self.trail[0]) & (len(self.trail) > PATIENCE)
        return (stalled | (self.spent > self.allowed)).to(worst.device)

    def state(self) -> dict[str, Any]:
        return {"trail": self.trail, "spent": float(self.spent), "allowed": float(self.allowed)}

    def restore(self, state: dict[str, Any]) -> None:
        self.trail = state["trail"].cpu()
        self.spent = int(state["spent"])
        self.allowed = int(state["allowed"])
