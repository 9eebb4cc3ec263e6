"""What a bound costs, counted and not timed, so that every run and rank agrees.

The unit is a multiply-add in a large matrix product. Slower steps are weighted to match.
"""

from .frames import plan
from .graph import Graph
from .operators.base import Affine, Operator
from .operators.convolution import Convolution, OtherConvolution
from .operators.linear import Linear
from .operators.pooling import MaxPool
from .operators.selection import WindowSum

PASS = 30
"""The passes over one coefficient of a row take about as long as this many multiply-adds."""

RELAXATION = 40
"""Relaxing an operator takes about as long as pulling this many rows through it."""


def operations(graph: Graph, rows: int) -> int:
    """The multiply-adds to bound one box with `rows` final rows, if no neuron is settled."""
    work, tightened = [PASS * graph.sizes[0]], set()
    for operator, sources in zip(graph.operators, graph.sources):
        work.append(_per_row(operator, graph.sizes[sources[0]]))
        if not isinstance(operator, Affine):
            tightened |= {source for source in sources if not graph.interval_suffices[source]}
    total = (RELAXATION + rows) * sum(work)
    for start in tightened:
        route = plan(graph, start)
        each = sum(int(work[node] * frame.share) for node, frame in route.frames.items())
        each += sum(work[node] for node in route.whole)
        first = graph.operators[start - 1]
        if isinstance(first, Linear) and first.neurons == first.fan_out:
            each -= first.weight.numel()  # its rows are looked up
        total += 2 * graph.sizes[start] * each
    return total


def row_operations(graph: Graph, node: int) -> int:
    """The multiply-adds to pull one whole row from that node back to the input."""
    pairs = zip(graph.operators[:node], graph.sources)
    return sum(_per_row(operator, graph.sizes[sources[0]]) for operator, sources in pairs)


def _per_row(operator: Operator, inputs: int) -> int:
    """To pull one whole row back."""
    products = 0 if operator.aligned else operator.neurons * operator.fan_in
    if isinstance(operator, Convolution | OtherConvolution):
        products = products * 3 // 2 + PASS * products // operator.target[0]
    elif isinstance(operator, WindowSum | MaxPool):  # scattered one by one
        products = PASS * (inputs + 4 * max(products, operator.neurons))
    return PASS * operator.neurons + products
