"""`Sensitivity`: a bound on the difference of two outputs, and a search for a pair.

A point here is an input followed by a step, so branch and bound can split either. The second input
is their sum, and only points at which that lies in the box count.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..bounds.axes import best_axis
from ..bounds.differences import largest_difference
from ..bounds.graph import Graph
from ..bounds.operators.base import Affine, Range
from ..bounds.operators.lookups import Stepwise
from ..bounds.slopes import ranges_on
from ..properties.conditions import take
from ..properties.definitions import BoxProperty
from ..properties.lattice import REAL, WHOLE, snapped, tightened
from ..properties.regions import Regions
from ..properties.relations import Sensitivity
from ..properties.rounding import round_down
from .frontier import Frontier
from .kind import Branched, Candidates
from .pairs import PairKind, Shortfall
from .search import Network, random_starts
from .target import Target

Box = tuple[Tensor, Tensor]


class SensitivityKind(PairKind):
    takes, loss = Sensitivity, Shortfall
    note = (
        "Sensitivity limits a column's direct effect, in real arithmetic. It is no proof of "
        "fairness, as other columns can stand in for that one."
    )

    def __init__(self, properties: Sequence[Sensitivity], target: Target) -> None:
        super().__init__(properties, target)
        self.inputs = self.boxes.lower.shape[1]
        self.regions = Regions.boxes(list(map(_with_steps, self.properties)), (2 * self.inputs,))
        if len(kinds := self.boxes.kinds.cpu()):
            self.regions.kinds = torch.cat([kinds, kinds.clamp(max=WHOLE)], 1)
        limits = torch.tensor(
            [one.at_most for one in self.properties], dtype=torch.float64, device="cpu"
        )
        self.limit = round_down(limits)
        self.output = torch.tensor([one.output for one in self.properties], device="cpu")
        self.to(target.device)

    def words(self, k: int) -> str:
        one = self.properties[k]
        columns = " and ".join(map(self.boxes.input_name, one.columns))
        step = "" if one.step is None else f", by up to {one.step:g}"
        limit = f"y[{one.output}] moves by at most {one.at_most:g}"
        return f"{limit} with a change of {columns} alone{step}"

    def caution(self, graph: Graph) -> str:
        return (
            "at_most=0 is proved only once no path leads from those columns to the output, and "
            "training may get there by making the model constant. Give a small positive limit, or "
            "train without those columns."
        ) * bool((self.limit == 0).any())

    def inputs_of(self, points: Tensor) -> Tensor:
        return points[:, : self.inputs]

    def pair(self, region: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        first, step = points.chunk(2, 1)
        ends = take(self.boxes.lower, region), take(self.boxes.upper, region)
        second = (first + step).clamp(*ends)
        if len(self.boxes.kinds):  # only the named columns may change, within a group too
            stays = take(self.regions.upper, region)[:, self.inputs :] == 0
            ends = tuple(first.detach().where(stays, end) for end in ends)  # type: ignore[assignment]
            kinds = take(self.boxes.kinds, region)
            second = snapped(second, *tightened(*ends, kinds), kinds)
        return first, second

    def violation(self, network: Network, region: Tensor, points: Tensor) -> Tensor:
        outputs = network(torch.cat(self.pair(region, points)))
        first, second = outputs.gather(1, self.output[region].repeat(2)[:, None]).view(2, -1)
        return _short_of((second - first).abs(), self.limit[region])

    def bound(self, graph: Graph, boxes: Frontier) -> Tensor:
        bound = torch.full_like(boxes.bound, -1.0)
        first, step, second = self._parts(boxes)
        is_held = torch.stack([(low <= high).all(1) for low, high in (first, step, second)]).all(0)
        is_held &= ((step[0] != 0) | (step[1] != 0)).any(1)
        for k in boxes.region[is_held].unique().tolist():
            for run in (
                ((boxes.region == k) & is_held).nonzero()[:, 0].split(self._at_a_time(graph))
            ):
                a, b = (ranges_on(graph, low[run], high[run]) for low, high in (first, second))
                largest = largest_difference(
                    graph, a, b, (step[0][run], step[1][run]), int(self.output[k])
                )
                bound = bound.index_copy(0, run, _short_of(largest, self.limit[k]))
        return bound

    def shortfall(self, graph: Graph, k: int, ranges: Sequence[Range], room: float) -> Tensor:
        step = (end[k, None, self.inputs :] for end in (self.regions.lower, self.regions.upper))
        largest = largest_difference(graph, ranges, ranges, tuple(step), int(self.output[k]))  # type: ignore[arg-type]
        return (largest[0] - (1 - 0.01 - 2 * room) * self.limit[k]).relu()

    def branch(self, graph: Graph, boxes: Frontier) -> Branched:
        """A step of both signs is split first, and then the input that widens the first layer
        most."""
        bound = self.bound(graph, boxes).nan_to_num(torch.inf, torch.inf)
        first, step, _ = self._parts(boxes)
        lower, upper = (torch.cat(pair, 1) for pair in zip(first, step))
        left = Frontier(boxes.region, lower, upper, bound)[~(bound < 0)]
        whole = (self.regions.upper - self.regions.lower)[left.region]
        weight = _influence(graph, whole[:, : self.inputs]).repeat(1, 2)
        weight[:, self.inputs :] *= (
            2 + 1e4 * ((left.lower < 0) & (left.upper > 0))[:, self.inputs :]
        )
        axis = best_axis(weight, left.lower, left.upper, whole, blind=1e-8)
        return Branched(left.halves(axis), left.region, left.lower / 2 + left.upper / 2)

    def search(
        self, target: Target, region: Tensor, open_: Frontier, seed: int, stop: Callable[[], bool]
    ) -> Candidates:
        """A table gives no gradient, so each start also tries other values of a few columns."""
        _, points, score = super().search(target, region, open_, seed, stop)
        generator = torch.Generator().manual_seed(seed)
        for turn in range(20 * bool(len(self.regions.kinds))):
            is_new = torch.rand(points.shape, generator=generator, device="cpu") * self.inputs < 1.5
            fresh = random_starts(self.regions, region, 100 * seed + turn, corners=turn % 2 == 0)
            tried = self.regions.nearest_inside(
                fresh.where(is_new.to(points.device), points), region
            )
            with torch.no_grad():
                new = self.violation(target.flat, region, tried)
            points, score = tried.where((new > score)[:, None], points), new.maximum(score)
            if stop():
                break
        return Candidates(region, points, score)

    def confirmed(self, target: Target, k: int, candidate: Tensor) -> Tensor | None:
        """Two inputs, `[2, *input_shape]`, of which the first has the higher output."""
        one, region = self.properties[k], self.output.new_tensor([k])
        point = self.regions.nearest_inside(candidate[None], region)
        if one.step is not None:  # the sum may round beyond it
            real = self.regions.kinds[k, self.inputs :] == REAL if len(self.regions.kinds) else 1
            point[:, self.inputs :] *= 1 - 2.0**-12 * real
        pair = self.inside(k, torch.cat(self.pair(region, point)))
        apart = (pair[1].cpu().double() - pair[0].cpu().double()).abs()
        allowed = torch.zeros_like(apart)
        allowed[one.columns] = math.inf if one.step is None else one.step
        if (apart > allowed).any() or (target.base.takes_integers and not pair.equal(pair.round())):
            return None
        found = (self.falls_by(target, k, own, one.at_most) for own in (pair, pair.flip(0)))
        return next((own for own in found if own is not None), None)

    def cost(self, graph: Graph) -> int:
        return 3 * super().cost(graph)

    def most_boxes(self, graph: Graph) -> int:
        return min(2**13, super().most_boxes(graph))

    def to(self, device: torch.device) -> None:
        super().to(device)
        self.limit, self.output = self.limit.to(device), self.output.to(device)

    def _at_a_time(self, graph: Graph) -> int:
        return max(1, min(1024, 2**21 // sum(graph.sizes)))

    def _parts(self, boxes: Frontier) -> tuple[Box, Box, Box]:
        """The boxes of the first input, the step and the second input, each cut down by the
        others."""
        (low, least), (high, most) = boxes.lower.chunk(2, 1), boxes.upper.chunk(2, 1)
        ends = take(self.boxes.lower, boxes.region), take(self.boxes.upper, boxes.region)
        kinds = take(self.boxes.kinds, boxes.region) if len(self.boxes.kinds) else None

        def within(box: Box, lower: Box, upper: Box, is_step: bool = False) -> Box:
            own = box[0].maximum(_sum(*lower, -1)), box[1].minimum(_sum(*upper, 1))
            return (
                own
                if kinds is None
                else tightened(*own, kinds.clamp(max=WHOLE) if is_step else kinds)
            )

        second = within(ends, (low, least), (high, most))
        first = within((low, high), (second[0], -most), (second[1], -least))
        step = within((least, most), (second[0], -first[1]), (second[1], -first[0]), True)
        return first, step, second


def _sum(left: Tensor, right: Tensor, direction: int) -> Tensor:
    """Rounded that way."""
    total = left + right
    is_exact = (total - left == right) & (total - right == left)
    return total.where(is_exact, total + direction * (total.abs() * 2.0**-22 + 1e-37))


def _short_of(value: Tensor, limit: Tensor) -> Tensor:
    """Negative where the value is at most the limit."""
    return (value - limit).where(value != limit, -1e-38)


def _influence(graph: Graph, whole: Tensor) -> Tensor:
    """`[boxes, inputs]`: about how much a unit of each input widens the first layers. A category
    counts as much as the widest number does."""
    radius = [torch.eye(graph.sizes[0], device=whole.device)]
    total, looked_up = (
        whole.new_zeros(graph.sizes[0]),
        whole.new_zeros(graph.sizes[0], dtype=torch.bool),
    )
    for operator, sources in zip(graph.operators, graph.sources):
        given = [radius[k] for k in sources]
        radius.append(whole.new_zeros(graph.sizes[0], operator.neurons))
        if isinstance(operator, Affine):
            radius[-1] = operator.product(given)
        elif isinstance(operator, Stepwise):
            looked_up |= given[0][:, operator.index].any(1)
        else:
            total += given[0].abs().sum(1)
    usual = (total * whole).amax(1, keepdim=True).clamp(min=1e-30) / whole.clamp(min=1e-30)
    return usual.where(looked_up | ~total.any(), total)


def _with_steps(one: Sensitivity) -> BoxProperty:
    """Swapping the two inputs negates the step, so its first column need not be negative."""
    lower, upper = one.typed_box(0)
    most = torch.zeros_like(lower)
    most[one.columns] = (upper - lower)[one.columns] * (1 + 2.0**-20)
    most = most.clamp(max=math.inf if one.step is None else one.step)
    most = most if one.domain is None else most.floor().where(one.domain.kinds > REAL, most)
    least = 0 - most
    least[one.columns[0]] = 0
    return BoxProperty(torch.cat([lower, least]), torch.cat([upper, most]), one.name)
