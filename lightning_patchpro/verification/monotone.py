"""`Monotone`: a bound on the derivative, a search for a dip, and a loss on the bound's dips.

The property holds once it holds on each box of a cover, as the network is continuous.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..bounds.graph import Graph
from ..bounds.operators.base import Range
from ..bounds.operators.curves import Gated
from ..bounds.slopes import faults, ranges_on, reached, slopes
from ..properties.lattice import REAL
from ..properties.relations import Monotone
from ..properties.sampling import finite_part, random_points, tame_part
from .frontier import Frontier
from .kind import Candidates
from .pairs import PairKind, Shortfall
from .target import Target

SWEEP = 12
"""The points along one column that a search compares."""


class MonotoneKind(PairKind):
    """
    Attributes:
        directions: For each property, `[columns, inputs]`: along each, the output must not fall.
    """

    takes, loss = Monotone, Shortfall
    note = "Monotonicity is proved in real arithmetic, so float32 outputs can dip by rounding."

    def __init__(self, properties: Sequence[Monotone], target: Target) -> None:
        super().__init__(properties, target)
        self.directions = [_directions(one).to(target.device) for one in self.properties]

    def words(self, k: int) -> str:
        one = self.properties[k]
        ways = (("falls", one.increasing), ("rises", one.decreasing))
        named = ((way, " or ".join(map(self.regions.input_name, own))) for way, own in ways if own)
        return f"y[{one.output}] " + ", and ".join(
            f"never {way} as {own} rises" for way, own in named
        )

    def least(self, graph: Graph, k: int, ranges: Sequence[Range], room: float = 0.0) -> Tensor:
        """`[boxes, columns]`: at most the derivative. The property holds where none is negative."""
        return slopes(graph, ranges, self.directions[k], room)[0][..., self.properties[k].output]

    def shortfall(self, graph: Graph, k: int, ranges: Sequence[Range], room: float) -> Tensor:
        """At most how far the output falls across the box."""
        lower, upper = finite_part(self.regions.lower[k, None], self.regions.upper[k, None])
        width = (self.directions[k].abs() * (upper - lower)).sum(1)
        return ((-self.least(graph, k, ranges, room)).relu() * width).sum()

    def bound(self, graph: Graph, boxes: Frontier) -> Tensor:
        bound = torch.zeros_like(boxes.bound)
        for k in boxes.region.unique().tolist():
            step = max(1, min(256, 2**21 // (len(self.directions[k]) * sum(graph.sizes))))
            for run in (boxes.region == k).nonzero()[:, 0].split(step):
                least = self.least(
                    graph, k, ranges_on(graph, boxes.lower[run], boxes.upper[run])
                ).amin(1)
                bound = bound.index_copy(0, run, (-least).where(~(least >= 0), -1e-38))
        return bound

    def obstacles(self, graph: Graph) -> dict[int, str]:
        found = (" ".join(faults(graph, own != 0)) for own in self.directions)
        return {k: why for k, why in enumerate(found) if why}

    def caution(self, graph: Graph) -> str:
        moved = reached(graph, torch.cat(self.directions) != 0)[1:]
        if not any(isinstance(o, Gated) and own.any() for o, own in zip(graph.operators, moved)):
            return ""
        return (
            "GELU and SiLU dip before they rise, so new weights are mostly proved monotone by "
            "cutting the named columns off from them, which loses the accuracy that those columns "
            "give. Train with ReLU, ELU or Softplus, or add a linear path from those columns."
        )

    def discrete(self) -> Tensor:
        """A monotone column is proved for all real values, or the step between two whole numbers
        would belong to no box."""
        kinds = self.regions.kinds
        return (
            kinds.where(~torch.stack([own.any(0) for own in self.directions]), REAL)
            if len(kinds)
            else kinds
        )

    def most_boxes(self, graph: Graph) -> int:
        columns = max(map(len, self.directions))
        return 64 * len(self) * max(1, min(256, 2**21 // (columns * sum(graph.sizes))))

    def search(
        self, target: Target, region: Tensor, open_: Frontier, seed: int, stop: Callable[[], bool]
    ) -> Candidates:
        """Sweep one column from each of many points: of the whole box, and of those left open."""
        found = []
        for k in region.unique().tolist():
            own = open_[open_.region == k]
            box = self.regions.lower[k, None], self.regions.upper[k, None]
            box = (own.lower, own.upper) if seed % 2 and len(own) else box
            found.append(self._sweep(target, k, *box, seed + 1))
        return Candidates(*map(torch.cat, zip(*found)))

    @torch.no_grad()
    def _sweep(self, target: Target, k: int, lower: Tensor, upper: Tensor, seed: int) -> Candidates:
        count = max(1, self.starts_at_a_time() // 4)
        row = torch.arange(count, device=lower.device) + seed * count
        lower, upper = lower[row % len(lower)], upper[row % len(lower)]
        span = 10.0 ** (row[:, None] // 7 % 5)
        lower, upper = (
            tame_part(lower, upper) if target.base.looks_up else finite_part(lower, upper, span)
        )
        start = random_points(lower, upper, seed)
        corner = upper.where(start > lower / 2 + upper / 2, lower)
        start = corner.where(row[:, None] % 3 == 0, start)
        direction = self.directions[k][row // 3 % len(self.directions[k])]
        first = lower.where(direction > 0, upper).where(direction != 0, start)[:, None]
        last = upper.where(direction > 0, lower).where(direction != 0, start)[:, None]
        share = torch.linspace(0, 1, SWEEP, dtype=start.dtype, device=start.device)[:, None]
        points = first.lerp(last, share).clamp(lower[:, None], upper[:, None])
        points = points.round() if target.base.takes_integers else points
        if len(self.regions.kinds):
            region = row.new_full((count * SWEEP,), k)
            points = self.regions.nearest_inside(points.flatten(0, 1), region).view_as(points)
        values = target.flat(points.flatten(0, 1))[:, self.properties[k].output].view(count, SWEEP)
        dips = (values[:, :, None] - values[:, None]).nan_to_num(0, 0, 0).triu(1).flatten()
        depth, place = dips.topk(4)
        ends = torch.stack([place // SWEEP % SWEEP, place % SWEEP], 1)
        pairs = points[(place // SWEEP**2)[:, None], ends]
        return Candidates(torch.full_like(place, k), pairs, depth.where(depth > 0, -1))

    def confirmed(self, target: Target, k: int, candidate: Tensor) -> Tensor | None:
        """Two inputs, `[2, *input_shape]`. The second should not give the lower output, and does,
        by more than rounding can explain."""
        pair = self.inside(k, candidate)
        is_whole = not target.base.takes_integers or pair.equal(pair.round())
        if not (is_whole and ((pair[1] - pair[0]) @ self.directions[k].T >= 0).all()):
            return None
        return self.falls_by(target, k, pair, 0.0)

    def tensors(self) -> dict[str, Tensor]:
        lower, upper = self.regions.lower, self.regions.upper
        return {
            f"{k}, {one.output}": torch.cat([lower[k, None], upper[k, None], self.directions[k]])
            for k, one in enumerate(self.properties)
        } | ({"kinds": self.regions.kinds} if len(self.regions.kinds) else {})

    def to(self, device: torch.device) -> None:
        super().to(device)
        self.directions = [directions.to(device) for directions in self.directions]


def _directions(one: Monotone) -> Tensor:
    is_free = (one.corners[0] < one.corners[1]).flatten()
    directions = torch.zeros(len(one.directions), len(is_free), device="cpu")
    for row, (column, sign) in zip(directions, one.directions.items()):
        row[column] = sign * bool(is_free[column])
    return directions
