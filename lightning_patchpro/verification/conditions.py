"""The kind of property that puts a condition on each output: rules, labels and VNN-LIB."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ..base.fitting import regions_for
from ..bounds.axes import best_axis, blame, shares
from ..bounds.backward import centre_and_radius
from ..bounds.graph import Graph
from ..bounds.operators.activations import Relu
from ..properties.clauses import EXACT, Atom
from ..properties.conditions import Conditions, take, violation
from ..properties.definitions import BoxProperty, ClauseProperty, Property
from ..properties.inequalities import TOLERANCE
from ..properties.regions import Regions, has_shape
from ..properties.rule import Rule
from .atoms import bound_excess, clip_domain
from .frontier import Frontier
from .kind import BoxKind, Branched, Candidates
from .neurons import NeuronTree
from .search import Network, ascend, highest_of, random_starts
from .target import Target


class ConditionKind(BoxKind):
    """It is saved as its `regions`, so it has no `properties`."""

    takes = Property

    def __init__(self, properties: Sequence[Any], target: Target) -> None:
        base = target.base
        self.regions, self.shape = regions_for(base, properties), base.space.shape or (1,)
        self.names, self.properties = self.regions.names, []
        self._firsts = [0, *accumulate(map(len, properties))]
        self._given = [one if has_shape(one) else one.over(base.input_shape) for one in properties]

    def __getstate__(self) -> dict[str, Any]:
        """A lambda does not pickle. Without it, a counterexample is judged in exact numbers."""
        boxes = [BoxProperty(*p.corners, "") if isinstance(p, Rule) else p for p in self._given]
        return {**vars(self), "_given": boxes}

    def bound(self, graph: Graph, boxes: Frontier) -> Tensor:
        """The paper's loss, before it is clipped."""
        bound = torch.zeros_like(boxes.bound)
        for run, conditions in self.regions.table.split(boxes.region, 64):
            excess = bound_excess(graph, conditions, boxes.lower[run], boxes.upper[run]).bound
            bound = bound.index_copy(0, run, violation(excess))
        return bound

    def violation(self, network: Network, region: Tensor, points: Tensor) -> Tensor:
        return self.regions.violation(region, network(points), points)

    def obstacles(self, graph: Graph) -> dict[int, str]:
        beyond = self.regions.beyond_bounds().nonzero()[:, 0].tolist()
        why = (
            "it has an equality, a norm, a product with an input or the like, which no bound "
            "proves. Loosen it to linear limits, or keep it with a Guard."
        )
        return dict.fromkeys(beyond, why) | super().obstacles(graph)

    def unit(self, units: Tensor) -> float:
        named = units[self.regions.named_outputs()]
        return super().unit(named) if len(named) else 1.0

    def tensors(self) -> dict[str, Tensor]:
        return self.regions.tensors()

    def branch(self, graph: Graph, boxes: Frontier) -> Branched:
        first, *parts = (
            self._bisected(graph, boxes[run], conditions)
            for run, conditions in self.regions.table.split(boxes.region)
        )
        return Branched(
            sum((part.children for part in parts), first.children),
            torch.cat([part.region for part in (first, *parts)]),
            torch.cat([part.corners for part in (first, *parts)]),
        )

    def _bisected(self, graph: Graph, boxes: Frontier, conditions: Conditions) -> Branched:
        """Each open box is clipped, and halved along the input that loosens its bound most."""
        excess, slopes, relaxed = bound_excess(graph, conditions, boxes.lower, boxes.upper)
        centre, radius = centre_and_radius(boxes.lower, boxes.upper)
        lower, upper = clip_domain(boxes, excess, slopes, centre, radius)
        left = (~(violation(excess) < 0) & (lower <= upper).all(1)).nonzero()[:, 0]
        region, excess, slopes, lower, upper = (
            take(t, left) for t in (boxes.region, excess, slopes, lower, upper)
        )
        each, atom = excess.min(2)
        influence = (slopes.abs().sum(2) * (each >= 0)[..., None]).sum(1)
        slopes = slopes.take_along_dim(atom[:, :, None, None], 2)[:, :, 0]  # of the best atoms
        worst, clause = each.max(1)
        rises = slopes.take_along_dim(clause[:, None, None], 1)[:, 0] > 0
        whole = take(self.regions.upper, region) - take(self.regions.lower, region)
        if (blamed := blame(relaxed, left)) is not None:
            half = take(radius, left)
            influence = ((blamed + shares(influence * half) / 10) / half).nan_to_num(0, 0, 0)
        axis = best_axis(influence, lower, upper, whole, blind=0.01 if blamed is None else 1e-4)
        halves = Frontier(region, lower, upper, worst).halves(axis)
        return Branched(halves, region, torch.where(rises, upper, lower))

    def tree(self, graph: Graph, k: int) -> NeuronTree | None:
        if not any(type(operator) is Relu for operator in graph.operators):
            return None
        regions, region = self.regions, self.regions.label.new_tensor([k])
        conditions = regions.table.condition(k)
        if (
            conditions.rows * (graph.sizes[-1] + graph.sizes[0] * regions.table.reads_inputs)
            > 2**24
        ):
            return None
        return NeuronTree(graph, region, regions.lower[region], regions.upper[region], conditions)

    def search(
        self, target: Target, region: Tensor, open_: Frontier, seed: int, stop: Callable[[], bool]
    ) -> Candidates:
        """On wide boxes, each start climbs a clause of its own, with momentum, and later ones for
        longer. The worst clause at a start is seldom the one that can fail."""
        regions = self.regions
        if seed == 0 or not self.is_wide()[region].all() or regions.beyond_bounds().any():
            return super().search(target, region, open_, seed, stop)
        runs, generator = list(regions.table.split(region)), torch.Generator().manual_seed(seed)
        drawn = torch.randperm(len(region), generator=generator, device="cpu").to(region) + seed

        def score_of(points: Tensor) -> Tensor:
            values, score = (
                torch.cat([target.flat(points), points], 1),
                points.new_zeros(len(points)),
            )
            for run, conditions in runs:
                clauses = conditions.excess(take(values, run)).amin(2)
                own = clauses.gather(1, drawn[run, None] % clauses.shape[1])[:, 0]
                score = score.index_copy(0, run, own)
            return score

        start, steps = random_starts(regions, region, seed, corners=True), min(30 + 5 * seed, 100)
        iterates = ascend(target.flat, regions, region, start, steps, None, score_of, momentum=0.7)
        points = highest_of(iterates, stop)[0]
        with torch.no_grad():
            return Candidates(region, points, self.violation(target.flat, region, points))

    def typed_box(self, k: int) -> tuple[Tensor, Tensor]:
        given, row = self._source(k)
        if isinstance(given, Regions):  # of a saved repair, which knows no other
            return given.lower[row].cpu().double(), given.upper[row].cpu().double()
        return given.typed_box(row)

    def fails(self, network: Network, region: Tensor, point: Tensor) -> bool:
        """As the user would judge it: in exact numbers, and by the rule's own function."""
        regions, k = self.regions, int(region)
        given, x, y = self._source(k)[0], point[0].cpu(), network(point)[0].cpu()
        if regions.radius[k].isfinite():
            distance = (x.double() - regions.centre[k].cpu()).norm()
            if distance > (1 - 1e-5) * float(regions.radius[k]):  # which has room for casts
                return False
        clauses = given.condition if isinstance(given, ClauseProperty) else regions.clauses(k)
        outputs, inputs = y.tolist(), x.tolist()
        if all(any(is_true(atom, outputs, inputs) for atom in clause) for clause in clauses):
            return False
        is_plain_rule = isinstance(given, Rule) and not given.margin
        return not (is_plain_rule and given.is_met(x, y.view(self.shape)))

    def _source(self, k: int) -> tuple[Any, int]:
        at = bisect_right(self._firsts, k) - 1
        return self._given[at], k - self._firsts[at]


def is_true(atom: Atom, outputs: list[float], inputs: list[float]) -> bool:
    """In exact arithmetic. An atom that names a NaN is false.

    >>> is_true(Atom(((0, 0.1), (1, 0.2)), (), 0.1 + 0.2), [1.0, 1.0], [])
    True
    """
    if atom.is_curved:  # a root is not exact, so a doubt counts as true
        parts = atom.tangent(outputs, inputs).summands(outputs, inputs)
        parts += [
            s * size * outputs[j] * inputs[i]
            for j, i, _, size in atom.products
            for s in (0.5, -0.5)
        ]
        share = TOLERANCE[torch.float32 if atom.relation == "==" else torch.float64]
        return sum(parts) <= share * sum(map(abs, parts))
    terms = [(w, outputs[k]) for k, w in atom.outputs] + [(w, inputs[k]) for k, w in atom.inputs]
    if (peak := atom.peak) is not None:
        top = max(peak.sign * (outputs if atom.outputs else inputs)[k] for k in peak.members)
        terms.append((-1.0 if atom.outputs else 1.0, top))
    number: Any = Fraction if all(math.isfinite(value) for _, value in terms) else float
    products, limit = [number(w) * number(value) for w, value in terms], number(atom.limit)
    if atom.relation == "==" and atom.written != EXACT:
        limit += number(TOLERANCE[torch.float32]) * (sum(map(abs, products)) + abs(limit))
    return bool(sum(products) < limit if atom.relation == "<" else sum(products) <= limit)
