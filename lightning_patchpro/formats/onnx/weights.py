"""Which constants of a file are weights, and how new values are written in their place."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...extras import require
from .graph import keep_only, producers, reads

SUMS = ("Gemm", "MatMul", "Conv", "ConvTranspose", "RNN", "GRU", "LSTM")
MOVES = ("Identity", "Transpose", "Reshape", "Squeeze", "Unsqueeze", "Flatten")


def weights_in(graph: Any, holders: Mapping[str, Sequence[str]]) -> tuple[list[str], list[str]]:
    """The constants that may change; and those that sums read, but that may not.

    A weight is stored, as an initializer or a `Constant`, or is a stored one that `MOVES` lead to.

    Args:
        holders: For each float constant, the buffers of the nodes that read it.
    """
    made, readers = producers(graph), defaultdict(list)
    for node in graph.node:
        for name in reads(node):
            readers[name].append(node)

    def weighs(node: Any) -> bool:
        is_bias = node.op_type == "Add" and any(
            made[name].op_type in SUMS for name in node.input if name in made
        )
        return is_bias or node.op_type in SUMS

    def is_stored(name: str) -> bool:
        while name in made and made[name].op_type in MOVES:
            name = made[name].input[0]
        return name not in made or made[name].op_type == "Constant"

    def only_weighs(name: str) -> bool:
        sums = [node for node in readers[name] if weighs(node)]
        moves = [node for node in readers[name] if node.op_type in MOVES]
        is_all = len(sums) == len(holders.get(name, ())) == len(readers[name]) - len(moves)
        return is_all and all(only_weighs(node.output[0]) for node in moves)

    stored = dict.fromkeys([*(t.name for t in graph.initializer), *made])
    summed = [name for name in stored if name in holders and any(map(weighs, readers[name]))]
    free = [name for name in summed if is_stored(name) and only_weighs(name)]
    return free, [name for name in summed if name not in free]


def write_weights(graph: Any, values: Mapping[str, np.ndarray]) -> None:
    """A node that gave a weight becomes a `Constant` in the same place, as two weights may come
    from one stored tensor and now differ. Initializers that nothing reads any more are dropped."""
    onnx = require("onnx", "onnx")
    read_before = {name for node in graph.node for name in reads(node)}
    for tensor in graph.initializer:
        if tensor.name in values:
            array = values[tensor.name].reshape(tensor.dims)
            tensor.CopyFrom(onnx.numpy_helper.from_array(array, tensor.name))
    for node in graph.node:
        if node.output and node.output[0] in values:
            value = onnx.numpy_helper.from_array(values[node.output[0]])
            node.CopyFrom(
                onnx.helper.make_node("Constant", [], node.output, node.name, value=value)
            )
    unread = read_before - {name for node in graph.node for name in reads(node)}
    unread -= {value.name for value in (*graph.input, *graph.output)}
    keep_only(
        graph.initializer, [k for k, t in enumerate(graph.initializer) if t.name not in unread]
    )
