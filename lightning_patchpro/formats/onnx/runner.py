"""Runs ONNX files in onnxruntime."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.files import PathLike
from ...extras import require
from .file import load_onnx, parse_onnx
from .graph import chosen_outputs, dtype_of, inputs_of, sizes_of


def open_session(model: bytes, *, optimise: bool) -> Any:
    """A quiet session on one CPU thread. With `optimise`, it computes as a default one does."""
    runtime = require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    if not optimise:
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def run_onnx(
    model: bytes | PathLike,
    points: Tensor,
    *,
    optimise: bool = True,
    output: str | None = None,
    batched: bool = False,
) -> Tensor:
    """`[n, outputs]` for `[n, inputs]`, both flat and ordered as in `OnnxNetwork`.

    Args:
        model: An original or a repaired file.
        optimise: Let onnxruntime rewrite the graph, as it does by default.
        output: As in `OnnxNetwork.with_output`.
        batched: Run as many points at once as the file declares that it takes, and not one.
    """
    return Runner(model, optimise=optimise, output=output)(points, batched=batched)


class Runner:
    """`run_onnx`, with one session for many calls."""

    def __init__(self, model: bytes | PathLike, *, optimise: bool, output: str | None) -> None:
        data, self.inputs, self.names = _prepared(model, output)
        self.session = open_session(data, optimise=optimise)

    def __call__(self, points: Tensor, *, batched: bool = False) -> Tensor:
        rows = points.detach().cpu().reshape(len(points), points.shape[1:].numel()).numpy()
        fixed = _baked_in_batch(self.inputs, rows.shape[1])
        is_free = all(sizes_of(value)[:1] == [0] for value in self.inputs)
        step = max(len(rows) if is_free else fixed, 1) if batched else 1

        def run(group: np.ndarray) -> np.ndarray:
            count = max(len(group), 1) if is_free else fixed
            feed = feed_of(self.inputs, np.resize(group, (count, group.shape[1])))
            results = self.session.run(self.names, feed)
            flat = [np.asarray(result, np.float32).reshape(count, -1) for result in results]
            return np.concatenate(flat, 1)[: len(group)]

        groups = [run(rows[start : start + step]) for start in range(0, max(len(rows), 1), step)]
        return torch.from_numpy(np.concatenate(groups))


def rewritten_node(model: bytes, point: Tensor) -> str | None:
    """The first node whose result a default session changes by more than rounding, in words."""
    graph = parse_onnx(model).graph
    nodes = [(k, node) for k, node in enumerate(graph.node) if node.op_type != "Constant"]

    def differs(entry: tuple[int, Any]) -> bool:
        try:
            fast, plain = (
                run_onnx(model, point, optimise=on, output=entry[1].output[0])
                for on in (True, False)
            )
        except Exception:  # such as a node that gives no tensor of numbers
            return False
        return not fast.allclose(plain, 0, 1e-5 * float(plain.abs().max()))

    at = bisect_left(nodes, True, key=differs)
    if at == len(nodes):
        return None
    position, node = nodes[at]
    return f"node {node.name or f'{node.op_type}_{position}'} ({node.op_type})"


def feed_of(inputs: Sequence[Any], rows: np.ndarray) -> dict[str, np.ndarray]:
    """The arguments of one run, from one flat row per sample."""
    feed, start = {}, 0
    for value in inputs:
        shape = [size or len(rows) for size in sizes_of(value)]
        width, dtype = math.prod(shape) // len(rows), dtype_of(value)
        part = rows[:, start : start + width]
        feed[value.name] = (
            (part if dtype.kind == "f" else part.round()).astype(dtype).reshape(shape)
        )
        start += width
    return feed


def _prepared(source: bytes | PathLike, output: str | None) -> tuple[bytes, list[Any], list[str]]:
    """The file with the chosen tensors among its outputs, its inputs, and those tensors' names."""
    model = parse_onnx(source) if isinstance(source, bytes) else load_onnx(source)
    graph = model.graph
    names = chosen_outputs(graph, output)
    hidden = [name for name in names if name not in {value.name for value in graph.output}]
    for name in hidden:
        if not any(name in node.output for node in graph.node):
            raise ValueError(f"The network computes no tensor named {name!r}.")
        graph.output.add(name=name)
    # Copies, so that the parsed weights can be freed before the session takes its own.
    inputs = [type(value).FromString(value.SerializeToString()) for value in inputs_of(graph)]
    is_same = isinstance(source, bytes) and not hidden
    return source if is_same else model.SerializeToString(), inputs, names  # type: ignore[return-value]


def _baked_in_batch(inputs: Sequence[Any], width: int) -> int:
    """How many rows of this width fill the declared inputs."""
    shapes = [[size or 1 for size in sizes_of(value)] for value in inputs]
    total = sum(map(math.prod, shapes))
    if total == width:
        return 1
    if width and total % width == 0 and all(shape[:1] == [total // width] for shape in shapes):
        return total // width
    raise ValueError(f"The points have {width} values each, but the network takes {shapes}.")
