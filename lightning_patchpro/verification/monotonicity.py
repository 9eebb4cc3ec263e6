"""A verdict on one `Monotone`: bisection on a bound of the derivative, and a search for a dip."""

import torch
from torch import Tensor

from ..base.frozen import device_of
from ..base.network import Base
from ..bounds.axes import best_axis
from ..bounds.backward import relax
from ..bounds.graph import Graph
from ..bounds.slopes import faults, slopes
from ..properties.arguments import LARGEST
from ..properties.monotone import Monotone
from ..properties.regions import has_shape, same_layout
from ..properties.sampling import UNBOUNDED, finite_part, random_points, tame_part
from .search import batch_size

SWEEP = 12
"""The points along one column that a search compares."""

MOST_VALUES = 2**22
"""In the corners of the open boxes."""


class Slope:
    """A `Monotone`, fitted to a network.

    Attributes:
        lower, upper: `[1, inputs]`.
        directions: `[columns, inputs]`: along each, the output must not fall.
        words: The property, for a report.
    """

    def __init__(self, given: Monotone, base: Base) -> None:
        one = given if has_shape(given) else given.over(base.input_shape)
        self.name, self.output, device = one.name, one.output, device_of(base.model)
        if not same_layout(one.shape, base.input_shape) or one.output >= base.outputs:
            raise ValueError(
                f"{one.name or 'Monotone'} is about output {one.output} and inputs of shape "
                f"{list(one.shape)}, but the network has {base.outputs} outputs and takes "
                f"{list(base.input_shape)}."
            )
        self.lower, self.upper = (
            end.flatten(1).clamp(-LARGEST, LARGEST).to(device) for end in (one.lower, one.upper)
        )
        directions = torch.zeros(len(one.directions), self.lower.shape[1], device="cpu")
        is_free = (one.corners[0] < one.corners[1]).flatten()
        for row, (column, sign) in zip(directions, one.directions.items()):
            row[column] = sign * bool(is_free[column])
        self.directions = directions.to(device)
        ways = (("rises", one.increasing), ("falls", one.decreasing))
        moves = " or ".join(f"x[{k}] {way}" for way, columns in ways for k in columns)
        self.words = f"y[{one.output}] never falls as {moves}"

    def to(self, device: torch.device) -> None:
        self.lower, self.upper = self.lower.to(device), self.upper.to(device)
        self.directions = self.directions.to(device)

    def least(self, graph: Graph, lower: Tensor, upper: Tensor) -> Tensor:
        """`[boxes, columns]`: at most the derivative. The property holds where none is negative."""
        return slopes(graph, lower, upper, self.directions)[0][..., self.output]


class SlopeChecker:
    """The property holds once it holds on each box of a cover, as the network is continuous.

    Attributes:
        lower, upper: The boxes that are not yet proved.
        found: Two inputs, `[2, *input_shape]`. The second should not give the lower output, and
            does, by more than rounding can explain.
    """

    def __init__(self, base: Base, slope: Slope) -> None:
        self.base, self.slope = base, slope
        self.lower, self.upper = slope.lower, slope.upper
        self.cannot_hold = base.graph is None or bool(faults(base.graph))
        self.found: Tensor | None = None
        self.bounded = self.searches = 0

    @property
    def verdict(self) -> str:
        if self.found is not None:
            return "violated"
        return "unknown" if self.cannot_hold or len(self.lower) else "holds"

    @torch.no_grad()
    def step(self) -> None:
        """Bound and bisect some boxes, then search."""
        if self.base.graph is not None and not self.cannot_hold:
            self._bound(self.base.graph)
        if self.verdict == "unknown":
            self._search()

    def _bound(self, graph: Graph) -> None:
        count = max(1, min(256, 2**21 // (len(self.slope.directions) * sum(graph.sizes))))
        lower, upper = self.lower[:count], self.upper[:count]
        self.bounded += len(lower)
        left = (~(self.slope.least(graph, lower, upper) >= 0).all(1)).nonzero()[:, 0]
        lower, upper = lower[left], upper[left]
        whole = (self.slope.upper / 2 - self.slope.lower / 2).expand_as(lower)
        axis = best_axis(1 / whole.clamp(min=1e-30), lower / 2, upper / 2, whole, blind=1)
        is_cut = torch.arange(lower.shape[1], device=axis.device) == axis[:, None]
        cut = (lower / 2 + upper / 2).clamp(lower, upper)
        self.lower = torch.cat([self.lower[count:], lower, cut.where(is_cut, lower)])
        self.upper = torch.cat([self.upper[count:], cut.where(is_cut, upper), upper])
        is_endless = (whole >= UNBOUNDED).any()
        self.cannot_hold = bool((axis < 0).any() | is_endless) or self.lower.numel() > MOST_VALUES

    def _search(self) -> None:
        """Sweep one column from each of many points: of the whole box, and of those left open."""
        slope, self.searches = self.slope, self.searches + 1
        count = max(1, batch_size(slope.lower.shape[1]) // 4)
        row = torch.arange(count, device=slope.lower.device) + self.searches * count
        lower, upper = (end.expand(count, -1) for end in (slope.lower, slope.upper))
        if self.searches % 2 == 0 and not self.cannot_hold:
            lower, upper = self.lower[row % len(self.lower)], self.upper[row % len(self.lower)]
        span = 10.0 ** (row[:, None] // 7 % 5)
        lower, upper = (
            tame_part(lower, upper) if self.base.looks_up else finite_part(lower, upper, span)
        )
        start = random_points(lower, upper, self.searches)
        corner = upper.where(start > lower / 2 + upper / 2, lower)
        start = corner.where(row[:, None] % 3 == 0, start)
        direction = slope.directions[row // 3 % len(slope.directions)]
        first = lower.where(direction > 0, upper).where(direction != 0, start)[:, None]
        last = upper.where(direction > 0, lower).where(direction != 0, start)[:, None]
        share = torch.linspace(0, 1, SWEEP, dtype=start.dtype, device=start.device)[:, None]
        points = first.lerp(last, share).clamp(lower[:, None], upper[:, None])
        points = points.round() if self.base.takes_integers else points
        values = self.base(points.flatten(0, 1))[0][:, slope.output].view(count, SWEEP)
        dips = (values[:, :, None] - values[:, None]).nan_to_num(0, 0, 0).triu(1).flatten()
        for place in dips.topk(4).indices.tolist():
            line, pair = divmod(place, SWEEP**2)
            if self._is_dip(candidate := points[line][list(divmod(pair, SWEEP))]):
                self.found = candidate.view(2, *self.base.input_shape).cpu().clone()
                return

    def _is_dip(self, pair: Tensor) -> bool:
        slope, graph = self.slope, self.base.graph
        first, second = (self.base(point[None])[0][0, slope.output] for point in pair)
        is_ordered = ((pair[1] - pair[0]) @ slope.directions.T >= 0).all()
        if not (first > second and is_ordered and pair.equal(pair.clamp(slope.lower, slope.upper))):
            return False
        if graph is None:
            return bool(first - second > 1e-4 * (first.abs() + second.abs()))
        with self.base.computing(pair.device):
            reach = relax(graph, pair, pair, rounding=True).ranges[-1]
        return bool(reach.lower[0, slope.output] > reach.upper[1, slope.output])
