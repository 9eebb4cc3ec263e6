"""The NNet format of the ACAS Xu networks, converted to ONNX."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..extras import require
from .onnx.graph import make_model


def parse_nnet(text: str) -> tuple[Any, tuple[Tensor, Tensor] | None]:
    """The bare ReLU network and the range of its inputs, both in normalised units."""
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
    numbers()  # an unused flag
    domain = _domain([numbers() for _ in range(4)], sizes[0])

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
    return make_model(graph, [helper.make_opsetid("", 18)]), domain


def _domain(header: list[list[float]], inputs: int) -> tuple[Tensor, Tensor] | None:
    """From the minima, maxima, means and ranges. None if they are only placeholders."""
    if any(len(row) < inputs for row in header):
        return None
    table = torch.tensor([row[:inputs] for row in header], dtype=torch.float64, device="cpu")
    lower, upper = ((table[:2] - table[2]) / table[3]).float()
    is_real = (table[3] > 0).all() and (lower <= upper).all() and (lower < upper).any()
    return (lower, upper) if is_real else None
