"""The verdict on one set of weights: a check from nothing, of a model that has them."""

import math
from typing import Any

import torch

from ...base.network import Base
from ...bounds.axes import NARROW
from ...bounds.cost import operations
from ...bounds.slopes import faults
from ...guard.anchors.finding import find_anchors
from ...guard.plan import Style
from ...guard.planner import Planner
from ...properties.conditions import violation
from ...properties.overlaps import Overlaps
from ...properties.regions import Regions
from ...verification.certificate import Certificate
from ...verification.checker import Checker
from ...verification.checks import Checks
from ...verification.frontier import bound_excess

WORK = 2**41
"""The multiply-adds that the longest check may take."""

MOST_BOXES = 2**18

SLOPE_STEPS = 64
"""The rounds of bisection and search that the longest check gives a `Monotone`."""

REASONS = {
    "violated": "the budget ran out while an input still violates it. Raise max_iterations, or let "
    "more layers change.",
    "unknown": "the budget ran out while its bound is too loose, though no violation was found. "
    "Raise max_iterations, or make its box smaller.",
}
USE_A_GUARD = "A Guard needs no bound: it checks and mends each output as it is served."


def refuse_the_unprovable(base: Base, checks: Checks) -> None:
    if base.refusal is not None:
        raise ValueError(f"{base.refusal}\nNew weights are proved by a bound. {USE_A_GUARD}")
    assert base.graph is not None
    if checks.slopes and (found := faults(base.graph)):
        raise ValueError(f"Monotone cannot be proved of this model. {' '.join(found)}")
    if checks.boxes is None:
        return
    regions = checks.boxes.regions
    for is_refused, why in (
        (regions.unbounded(), "has no finite box, so no bound covers it. Give it one"),
        (regions.beyond_bounds(), "is an equality or the like, which no bound proves. Loosen it"),
    ):
        for k in is_refused.nonzero()[:1, 0].tolist():
            raise ValueError(f"Cannot repair {regions.title(k)}: it {why}. {USE_A_GUARD}")
    device = regions.lower.device
    nothing = torch.zeros(len(regions), dtype=torch.bool, device="cpu")
    reasons = find_anchors(
        Planner(regions.cpu(), Overlaps.of(regions), base.space, Style()), nothing
    ).reasons
    regions.to(device)
    for k, reason in reasons.items():
        if reason.cause == "impossible":
            raise ValueError(f"No weights can meet {regions.title(k)}. It is {reason.text}")


def is_wide(regions: Regions) -> torch.Tensor:
    return (regions.upper > regions.lower).sum(1) > NARROW


def spend(checks: Checks, share: float = 1.0) -> None:
    """Check, with that share of the longest check's work."""
    boxes = 0
    if checks.boxes is not None:
        regions, graph = checks.boxes.regions, checks.boxes.base.graph
        each = WORK if graph is None else operations(graph, regions.table.rows)
        boxes = int(share * min(MOST_BOXES, WORK // each))
        boxes = len(regions) if is_wide(regions).all() else boxes + len(regions)
    checks.spend(boxes, math.ceil(share * SLOPE_STEPS))


def certificate_of(checks: Checks) -> Certificate:
    findings = checks.findings()
    margins: list[Any] = [] if checks.boxes is None else _margins(checks.boxes)
    boxes = [] if checks.boxes is None else checks.boxes.counts.tolist()
    margins += [-math.inf] * len(checks.slopes)
    boxes += [one.bounded for one in checks.slopes]
    holds = [verdict == "holds" for verdict in findings.verdict]
    margin = torch.tensor(checks.in_order(margins), dtype=torch.float32, device="cpu")
    return Certificate(
        status=tuple("proved" if one else "unproved" for one in holds),
        margin=margin.clamp(min=0).where(torch.tensor(holds, device="cpu"), margin.clamp(max=0)),
        boxes=torch.tensor(checks.in_order(boxes), device="cpu"),
        names=findings.names,
        counterexamples=findings.counterexamples,
        by=tuple("weights" * one for one in holds),
        reason=tuple(REASONS.get(verdict, "") for verdict in findings.verdict),
    )


@torch.no_grad()
def _margins(checker: Checker) -> list[float]:
    """By one bound on each whole region. A proof that needs bisection shows no more than 0."""
    regions, graph = checker.regions, checker.base.graph
    if graph is None:
        return [-math.inf] * len(regions)
    margin = torch.empty_like(regions.radius)
    every = torch.arange(len(regions), device=margin.device)
    for run, conditions in regions.table.split(every, 64):
        excess = bound_excess(graph, conditions, regions.lower[run], regions.upper[run])[0]
        margin[run] = -violation(excess)
    return margin.tolist()
