"""What a kind of property gives the verifier: a bound, a search and a loss."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ..bounds.axes import NARROW, best_axis
from ..bounds.cost import operations
from ..bounds.graph import Graph
from ..data.rows import batch_size
from ..properties.arguments import LARGEST
from ..properties.definitions import Property
from ..properties.lattice import FIRST_GROUP, WHOLE, tightened
from ..properties.regions import Regions, has_shape
from ..properties.rounding import round_down, round_up
from .findings import Outcome
from .frontier import Frontier
from .search import Network, ascend, highest_of, random_starts
from .target import Target


class Prover(Protocol):
    """Works on one kind's properties, for one network."""

    def run(self, deadline: float, progress: Callable[[], None]) -> None:
        """Until all is decided, or `time.monotonic()` reaches the deadline."""

    def spend(self, effort: float) -> None:
        """That share of the longest check. The work is counted, so every run agrees."""

    def is_done(self) -> bool:
        """Whether no more work can decide anything."""

    def outcomes(self) -> list[Outcome]: ...

    def margins(self) -> list[float]:
        """By how much each property is met, as far as one bound shows."""


class PropertyKind:
    """The properties of one kind, fitted to a network. `BoxKind` is the usual one to extend.

    Attributes:
        takes: The class of the properties.
        properties: As given, but in the network's shape. They are saved with new weights.
        note: What its proofs rest on or leave out, if that needs saying.
        prover: Makes its `Prover` from the kind and a `Target`. None is branch and bound.
        loss: Makes its `Loss` from the kind and the outputs' units. None is the counterexample
            buffer, which needs only a `BoxKind`'s bound and violation.
    """

    takes: ClassVar[type[Property]]
    relates_two: ClassVar[bool] = False
    note: ClassVar[str] = ""
    prover: ClassVar[Any] = None
    loss: ClassVar[Any] = None

    properties: Sequence[Any]
    names: Sequence[str]

    def __init__(self, properties: Sequence[Any], target: Target) -> None:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.names)

    def words(self, k: int) -> str:
        """Property k, for a report."""
        return self.names[k]

    def caution(self, graph: Graph) -> str:
        """What a user should know before weights are trained for it, if anything."""
        return ""

    def tensors(self) -> dict[str, Tensor]:
        """What tells these properties from others."""
        raise NotImplementedError

    def to(self, device: torch.device) -> None:
        raise NotImplementedError


class Candidates(NamedTuple):
    """Inputs that may be counterexamples, each with its property, and a score that says so if it
    is not negative."""

    region: Tensor
    points: Tensor
    score: Tensor


class Branched(NamedTuple):
    """What is left of some subproblems, in smaller ones; and inputs that are worth a try."""

    children: Frontier
    region: Tensor
    corners: Tensor


class BoxKind(PropertyKind):
    """Properties that each speak of a box of inputs. `bound` and `violation` are all that a new
    kind must give: the search climbs the one, and branch and bound and the loss use the other.

    Attributes:
        regions: The boxes, rounded outward.
    """

    def __init__(self, properties: Sequence[Any], target: Target) -> None:
        shape = target.base.input_shape
        self.properties = [one if has_shape(one) else one.over(shape) for one in properties]
        self.regions = Regions.boxes(self.properties, shape).to(target.device)
        self.names = self.regions.names

    def bound(self, graph: Graph, boxes: Frontier) -> Tensor:
        """`[boxes]`: negative only if the property holds on all of the box. It should be
        differentiable in the graph's weights."""
        raise NotImplementedError

    def violation(self, network: Network, region: Tensor, points: Tensor) -> Tensor:
        """`[points]`: negative where the property holds."""
        raise NotImplementedError

    def obstacles(self, graph: Graph) -> dict[int, str]:
        """The properties that `bound` cannot prove on this graph, each with the reason."""
        endless = self.regions.unbounded().nonzero()[:, 0].tolist()
        return dict.fromkeys(endless, "it has no finite box, so no bound covers it. Give it one.")

    def is_wide(self) -> Tensor:
        """`[properties]`: those whose boxes gain little from bisection."""
        is_free, kinds = self.regions.upper > self.regions.lower, self.regions.kinds
        if not len(kinds):
            return is_free.sum(1) > NARROW
        groups = (kinds.amax(1) - WHOLE).clamp(min=0)
        return (is_free & (kinds < FIRST_GROUP)).sum(1) + groups > NARROW

    def valid_part(self, boxes: Frontier) -> Frontier:
        """The boxes cut down to their whole numbers and one-hot points, without the empty ones."""
        if not len(kinds := self.discrete()):
            return boxes
        lower, upper = tightened(boxes.lower, boxes.upper, kinds[boxes.region])
        return Frontier(boxes.region, lower, upper, boxes.bound)[(lower <= upper).all(1)]

    def discrete(self) -> Tensor:
        """The kinds of inputs, as far as a proof may keep to them."""
        return self.regions.kinds

    def inputs_of(self, points: Tensor) -> Tensor:
        """The network's inputs, from points of `regions`."""
        return points

    def cost(self, graph: Graph) -> int:
        """The multiply-adds of a bound on one box."""
        return operations(graph, self.regions.table.rows)

    def most_boxes(self, graph: Graph) -> int:
        """In the longest counted check, beyond one for each property."""
        return min(2**18, 2**41 // self.cost(graph))

    def unit(self, units: Tensor) -> float:
        """The size of a violation that counts as 1, given that of each output."""
        return float(units.log().mean().exp())

    def branch(self, graph: Graph, boxes: Frontier) -> Branched:
        """Bound the boxes, and bisect those that stay open along their widest input."""
        bound = self.bound(graph, boxes).nan_to_num(torch.inf, torch.inf)
        left = Frontier(boxes.region, boxes.lower, boxes.upper, bound)[~(bound < 0)]
        whole = (self.regions.upper / 2 - self.regions.lower / 2)[left.region]
        axis = best_axis(1 / whole.clamp(min=1e-30), left.lower / 2, left.upper / 2, whole, blind=1)
        axis = axis.where(~self.regions.unbounded()[left.region], -1)
        return Branched(left.halves(axis), left.region[:0], left.lower[:0])

    def tree(self, graph: Graph, k: int) -> Any:
        """A `Tree` that suits wide property k better than bisection does, if the kind has one."""
        return None

    def search(
        self, target: Target, region: Tensor, open_: Frontier, seed: int, stop: Callable[[], bool]
    ) -> Candidates:
        """From a fresh start for each entry of `region`. `open_` are the boxes not yet proved."""
        start = random_starts(self.regions, region, seed, corners=True)
        return self.climb(target, region, start, None, stop)

    def climb(
        self,
        target: Target,
        region: Tensor,
        start: Tensor,
        step: Tensor | None,
        stop: Callable[[], bool],
    ) -> Candidates:
        def score_of(points: Tensor) -> Tensor:
            return self.violation(target.flat, region, points)

        iterates = ascend(target.flat, self.regions, region, start, 20, step, score_of)
        return Candidates(region, *highest_of(iterates, stop))

    def starts_at_a_time(self) -> int:
        return batch_size(self.regions.lower.shape[1])

    def typed_box(self, k: int) -> tuple[Tensor, Tensor]:
        """Property k's flat corners in float64, as the user gave them."""
        return self.properties[k].typed_box(0)

    def inside(self, k: int, points: Tensor) -> Tensor:
        """Flat points, moved into the box as it was typed. Where no float32 lies in that, they
        take the nearest, which is what the user's own cast would give."""
        lower, upper = (end.clamp(-LARGEST, LARGEST) for end in self.typed_box(k))
        low, high = round_up(lower), round_down(upper)
        low, high = (end.where(low <= high, lower.float()).to(points.device) for end in (low, high))
        return points.clamp(low, high)

    def confirmed(self, target: Target, k: int, candidate: Tensor) -> Tensor | None:
        """The counterexample as the user gets it, if it is one in every delivery, run alone."""
        base, one = target.base, self.regions.label.new_tensor([k])
        point = self.inside(
            k,
            self.regions.nearest_inside(candidate[None], one)
            if len(self.regions.kinds)
            else candidate[None],
        )
        point = point.round() if base.takes_integers else point
        if not point.equal(self.inside(k, point)):
            return None
        for delivery in target.deliveries:
            if not self.fails(lambda x, run=delivery.run: run(base.as_given(x)), one, point):  # type: ignore[misc]
                return None
        return point.view(self.regions.shape).cpu().clone()

    def fails(self, network: Network, region: Tensor, point: Tensor) -> bool:
        return not self.violation(network, region, point) < 0

    def tensors(self) -> dict[str, Tensor]:
        found = {f"{k} {one.arguments()}": one.lower[:0] for k, one in enumerate(self.properties)}
        return {**found, **self.regions.tensors()}

    def to(self, device: torch.device) -> None:
        self.regions.to(device)
