"""What a bound costs, counted and not timed, so that every run and rank agrees."""

from .graph import Graph
from .operators.base import Affine

PER_NEURON = 40
"""One pass over a neuron's coefficient takes about as long as this many multiply-adds."""


def operations(graph: Graph, rows: int) -> int:
    """The multiply-adds to bound one box with `rows` final rows, if no neuron is settled."""
    work = [PER_NEURON * graph.sizes[0]]
    before = [{0}]  # the nodes that a row over each node passes
    for node, (operator, sources) in enumerate(zip(graph.operators, graph.sources), 1):
        work.append(operator.neurons * (PER_NEURON + operator.fan_in))
        before.append({node}.union(*(before[source] for source in sources)))
    tightened = {
        source
        for operator, sources in zip(graph.operators, graph.sources)
        for source in sources
        if not isinstance(operator, Affine) and not graph.interval_suffices[source]
    }
    starts = [(len(work) - 1, rows), *((node, 2 * graph.sizes[node]) for node in tightened)]
    return 4 * sum(work) + sum(count * sum(work[k] for k in before[node]) for node, count in starts)
