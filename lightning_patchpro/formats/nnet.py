"""The NNet format of the ACAS Xu networks, converted to ONNX."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..extras import require


def nnet_to_onnx(text: str) -> Any:
    """The bare ReLU network, in normalised units: the header's scaling is not applied."""
    lines = iter(
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("//")
    )

    def numbers(count: int | None = None) -> list[float]:
        number, line = next(lines, (0, ""))
        if not number:
            raise ValueError("it is truncated: it ends before its last layer")
        try:
            values = [float(part) for part in line.replace(",", " ").split()]
        except ValueError:
            raise ValueError(f"line {number}: expected numbers, but got {line[:40]!r}") from None
        if count is not None and len(values) != count:
            raise ValueError(f"line {number}: expected {count} numbers, but got {len(values)}")
        return values

    layers = int(numbers(4)[0])
    sizes = [int(size) for size in numbers(layers + 1)]
    for _ in range(5):  # an unused flag; minima, maxima, means and ranges
        numbers()

    onnx = require("onnx", "onnx")
    helper = onnx.helper
    weights: list[Any] = []
    nodes, value = [], "input"
    for layer, (inputs, outputs) in enumerate(pairwise(sizes)):
        names = [f"weight_{layer}", f"bias_{layer}"]
        matrix = np.array([numbers(inputs) for _ in range(outputs)], np.float32)
        bias = np.array([numbers(1)[0] for _ in range(outputs)], np.float32)
        weights += map(onnx.numpy_helper.from_array, (matrix, bias), names)
        result = "output" if layer == layers - 1 else f"linear_{layer}"
        nodes.append(
            helper.make_node("Gemm", [value, *names], [result], f"linear_{layer}", transB=1)
        )
        if layer < layers - 1:
            value = f"relu_{layer}"
            nodes.append(helper.make_node("Relu", [result], [value], value))
    if extra := next(lines, None):
        raise ValueError(f"line {extra[0]}: there is more after the last layer")
    ends = [
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", size])]
        for name, size in (("input", sizes[0]), ("output", sizes[-1]))
    ]
    graph = helper.make_graph(nodes, "nnet", *ends, weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=8)
