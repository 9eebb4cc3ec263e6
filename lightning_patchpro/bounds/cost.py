"""What a bound costs, counted and not timed, so that every run and rank agrees."""

from .frames import plan
from .graph import Graph
from .operators.base import Affine

PER_NEURON = 30
"""The passes over one coefficient of a row take about as long as this many multiply-adds."""

PER_RELAXATION = 40
"""Relaxing an operator takes about as long as pulling this many rows through it."""


def operations(graph: Graph, rows: int) -> int:
    """The multiply-adds to bound one box with `rows` final rows, if no neuron is settled."""
    work = [PER_NEURON * graph.sizes[0]]  # for one whole row
    for operator in graph.operators:
        work.append(operator.neurons * (PER_NEURON + operator.fan_in * (not operator.aligned)))
    total = float((PER_RELAXATION + rows) * sum(work))
    tightened = {
        source
        for operator, sources in zip(graph.operators, graph.sources)
        for source in sources
        if not isinstance(operator, Affine) and not graph.interval_suffices[source]
    }
    for start in sorted(tightened):
        route = plan(graph, start)
        each = sum(work[node] * frame.share for node, frame in route.frames.items())
        total += 2 * graph.sizes[start] * (each + sum(work[node] for node in route.whole))
    return int(total)
