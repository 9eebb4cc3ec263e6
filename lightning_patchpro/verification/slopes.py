"""Optimises the slopes and multipliers of a `Dual`, by Adam. Nothing here needs to be right."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds.backward import MEMORY, Relaxed
from ..bounds.graph import Graph
from ..bounds.operators.base import Range
from ..properties.rounding import UNIT
from .dual import Dual, Evaluation, Pending, Point

Stop = Callable[[], bool]

HIDDEN_STEPS, HIDDEN_RATE = 10, 0.5
"""For the range of a hidden neuron."""

HIDDEN_WORK = 2**36
"""The multiply-adds for one layer's ranges. Beyond, only the loosest neurons are tightened."""

MOST_VALUES = 2**22
"""In the rows of one batch, over the widest node."""


class Objective(NamedTuple):
    """What each row bounds, as a function of the weights of its atoms.

    Attributes:
        rows: From the weights `[rows, atoms]`, the rows to pull back.
        atoms: From the values of the nodes, `[rows, atoms]`.
    """

    rows: Callable[[Tensor], Pending]
    atoms: Callable[[list[Tensor]], Tensor]


class Optimum(NamedTuple):
    point: Point
    value: Tensor
    corner: Tensor


def value_of(objective: Objective, point: Point, found: Evaluation) -> tuple[Tensor, Tensor]:
    """The bound, but for rounding; and the atoms' values."""
    atoms = objective.atoms(found.values)
    multiplied = (point.side * point.multiplier * found.inputs).sum(1)
    return (point.mix.softmax(1) * atoms).sum(1) + multiplied, atoms


def optimise(
    dual: Dual,
    objective: Objective,
    point: Point,
    steps: int,
    rate: float,
    stop: Stop,
    enough: float = -math.inf,
) -> Optimum:
    """For each row, the best point that it meets. It ends early once all are below `enough`."""
    moves_multipliers, moves_mix = (
        len(point.side) > 1 or bool(point.side.any()),
        point.mix.shape[1] > 1,
    )
    moments: dict[str, tuple[Tensor, Tensor]] = {}
    best: Optimum | None = None

    def moved(name: str, gradient: Tensor, step: int) -> Tensor:
        gradient = gradient.nan_to_num_(0, 0, 0)
        first, second = moments.get(name) or (gradient, gradient.square())
        first, second = moments[name] = (
            first.lerp(gradient, 0.5),
            second.lerp(gradient.square(), 0.1),
        )
        length = rate * (1 - step / (steps + 1))
        return torch.addcdiv(getattr(point, name), first, second.sqrt().add_(1e-20), value=-length)

    for step in range(steps + 1):
        found = dual.evaluate(objective.rows(point.mix.softmax(1)), point)
        value, atoms = value_of(objective, point, found)
        now = Optimum(point, value.nan_to_num(torch.inf, torch.inf), found.values[0])
        best = now if best is None else _better(now, best)
        if step == steps or stop() or (best.value < enough).all():
            break
        slope = moved("slope", found.weights.clamp(max=0) * found.inputs, step).clamp_(0, 1)
        multiplier, mix = point.multiplier, point.mix
        if moves_multipliers:
            multiplier = moved("multiplier", point.side * found.inputs, step).clamp_(min=0)
        if moves_mix:
            mean = (mix.softmax(1) * atoms).sum(1, keepdim=True)
            mix = mix + 3 * (moved("mix", atoms - mean, step) - mix)
        point = point._replace(slope=slope, multiplier=multiplier, mix=mix)
    assert best is not None
    return best


def _better(new: Optimum, old: Optimum) -> Optimum:
    is_new = (new.value < old.value)[:, None]
    parts = (a if a is b else a.where(is_new, b) for a, b in zip(new.point, old.point))
    return Optimum(
        Point(*parts), new.value.minimum(old.value), new.corner.where(is_new, old.corner)
    )


def tightly_relaxed(graph: Graph, lower: Tensor, upper: Tensor, stop: Stop) -> tuple[Relaxed, int]:
    """One box `[1, inputs]`, with slopes optimised for each end of each unsettled hidden neuron,
    layer by layer. Also the work that this took."""
    relaxed, work = Relaxed(graph, lower, upper, True, MEMORY), 0

    def tighter(node: int, unsettled: Tensor) -> Range:
        nonlocal work
        dual, known = Dual(relaxed), relaxed.ranges[node]
        most = HIDDEN_WORK // (4 * HIDDEN_STEPS * max(1, dual.row_work))
        looseness = known.upper.minimum(-known.lower).abs().where(unsettled, -1)[0]
        neurons = looseness.topk(min(most, int(unsettled.sum()))).indices
        low, high = known.lower.clone(), known.upper.clone()
        for run in (
            neurons.split(max(8, MOST_VALUES // max(graph.sizes) // 8)) if dual.count else ()
        ):
            if stop():
                break
            reach = hidden_reach(dual, node, run, dual.start(2 * len(run)), HIDDEN_STEPS, stop)
            above, below = reach.view(2, -1) + 2 * UNIT * known.centre[:, run].abs()
            high[0, run] = high[0, run].fmin(known.centre[0, run] + above)
            low[0, run] = low[0, run].fmax(known.centre[0, run] - below)
        work += dual.work
        return Range(low, high, known.centre)

    for _ in graph.operators:
        relaxed.extend(tighter)
    return relaxed, work


def hidden_reach(
    dual: Dual, node: int, neurons: Tensor, point: Point, steps: int, stop: Stop
) -> Tensor:
    """`[2 * neurons]`: how far each can go above its centre, and then how far below."""
    index, sign = neurons.repeat(2)[:, None], dual.lower.new_ones(2 * len(neurons), 1)
    sign[len(neurons) :] = -1
    rows = sign.new_zeros(len(sign), dual.graph.sizes[node]).scatter_(1, index, sign)
    objective = Objective(
        lambda _: {node: rows}, lambda values: sign * values[node].gather(1, index)
    )
    if steps:
        point = optimise(dual, objective, point, steps, HIDDEN_RATE, stop).point
    reach = dual.bound({node: rows}, point)
    return reach + 4 * UNIT * reach.abs()
