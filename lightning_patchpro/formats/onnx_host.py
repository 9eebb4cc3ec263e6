"""The original file, opened between the tensors to repair and whatever follows from them."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..extras import require
from .onnx_agreement import Probe, close, feeds
from .onnx_graph import (
    FLOAT,
    identity_chain,
    inputs_of,
    is_large,
    keep_only,
    names_in,
    needed_for,
    producers,
    rename,
    sizes_of,
    skeleton,
)
from .onnx_upgrade import drop_unused, pad_instead_of_ceil, raise_opset, store_folded


class Host:
    """From `OnnxNetwork.host`. Append a repair's nodes to `model.graph`, then call `finish`.

    Args:
        repaired: The names of the tensors to repair.
        features: The name of the tensor that a repair in feature space reads.
        sizes: The number of values per sample, by tensor.
        weights: The float constants as we read them, by tensor.
        layers: The nodes as we read them, by position.
        is_free: Whether any batch size is safe. If not, a free first axis is fixed at 1.

    Attributes:
        model: In opset 18 or newer, with the nodes that compute the base.
        prefix: No name in the model starts with it.
        inputs, outputs, features: The names of float32 `[batch, n]` tensors: all inputs side by
            side, the unrepaired outputs, and the features or None.
    """

    def __init__(
        self,
        model: Any,
        *,
        repaired: Sequence[str],
        features: str | None,
        sizes: Mapping[str, int],
        weights: Mapping[str, np.ndarray],
        layers: Mapping[int, Any],
        is_free: bool,
    ) -> None:
        self.model, graph = model, model.graph
        inputs = [value.name for value in inputs_of(graph)]
        if passed := set(inputs) & set(repaired):
            raise ValueError(
                f"its output {passed.pop()!r} is also its input. Choose another tensor, with "
                "--repair-output or with_output"
            )
        taken = names_in(graph)
        self.prefix, self._own = _unused("patchpro", taken), _unused("hosted", taken)
        ends = [*repaired, *(value.name for value in graph.output), *filter(None, [features])]
        _make_portable(model, ends, weights, layers, is_free, self._own)

        # A copy of a repaired tensor, or the tensor that it copies, is repaired with it.
        self._copies = {
            other: name for name in reversed(repaired) for other in identity_chain(graph, name)
        } | {name: name for name in repaired}
        base = set(needed_for(graph, [*repaired, *filter(None, [features])]))
        self._tail = [copy.deepcopy(node) for k, node in enumerate(graph.node) if k not in base]
        keep_only(graph.node, base)
        self._plain = {name: f"{self._own}/plain/{name}" for name in self._copies}
        rename(graph.node, self._plain)
        for tensor in graph.initializer:
            tensor.name = self._plain.get(tensor.name, tensor.name)

        self._sizes = {name: sizes[name] for name in repaired}
        self.inputs = self._flat(inputs, sizes)
        self.outputs = self._flat(repaired, sizes)
        self.features = None if features is None else self._flat([features], sizes)

    def finish(self, repaired: str) -> None:
        """Append the nodes that turn flat `repaired` into all the file's own outputs."""
        start = 0
        for name, size in self._sizes.items():
            part = repaired
            if len(self._sizes) > 1:
                part = self._add("Slice", repaired, [start], [start + size], [1])
            self._add("Reshape", part, self._add("Shape", self._plain[name]), output=name)
            start += size
        for other, name in self._copies.items():
            if other != name:
                self._add("Identity", name, output=other)
        self.model.graph.node.extend(self._tail)

    def _flat(self, names: Sequence[str], sizes: Mapping[str, int]) -> str:
        graph = self.model.graph
        integers = {v.name for v in graph.input if v.type.tensor_type.elem_type != FLOAT}
        parts = []
        for name in names:
            part = self._plain.get(name, name)
            part = self._add("Cast", part, to=FLOAT) if name in integers else part
            parts.append(self._add("Reshape", part, [-1, sizes[name]]))
        return parts[0] if len(parts) == 1 else self._add("Concat", *parts, axis=1)

    def _add(self, op_type: str, *inputs: Any, output: str = "", **attributes: Any) -> str:
        onnx, graph = require("onnx", "onnx"), self.model.graph
        made = f"{self._own}/{op_type}_{len(graph.node)}"
        names = [x if isinstance(x, str) else f"{made}/{k}" for k, x in enumerate(inputs)]
        for name, value in zip(names, inputs):
            if not isinstance(value, str):
                array = np.array(value, np.int64)
                graph.initializer.append(onnx.numpy_helper.from_array(array, name))
        graph.node.append(onnx.helper.make_node(op_type, names, [output or made], **attributes))
        return output or made


def _unused(prefix: str, names: set[str]) -> str:
    while any(name.startswith(prefix) for name in names):  # a repair of a repair
        prefix += "_"
    return prefix


def _make_portable(
    model: Any,
    ends: list[str],
    weights: Mapping[str, np.ndarray],
    layers: Mapping[int, Any],
    is_free: bool,
    prefix: str,
) -> None:
    """Upgrade the model in place, and check in onnxruntime that it still computes the same."""
    graph, to_array = model.graph, require("onnx", "onnx").numpy_helper.to_array
    original = skeleton(model)
    large = {
        t.name: to_array(t) for t in graph.initializer if is_large(t) and t.name not in weights
    }
    shapes = {v.name: (1, *sizes_of(v)[1:]) for v in inputs_of(graph)}
    for position, layer in layers.items():
        shapes.update(zip(layer.outputs, layer.shapes))
        if layer.op_type in ("MaxPool", "AveragePool") and not layer.varies:
            pad_instead_of_ceil(graph.node[position], shapes[layer.sources[0]], layer.shapes[0])
    store_folded(graph, weights, prefix)
    drop_unused(graph, ends)
    for value in graph.input:
        if not is_free and sizes_of(value)[:1] == [0]:
            value.type.tensor_type.shape.dim[0].dim_value = 1
    raise_opset(model)
    _compare(original, model, ends, {**large, **weights})


def _compare(original: Any, model: Any, ends: list[str], weights: Mapping[str, Any]) -> None:
    """Every tensor without optimisation; and the ends in a default session, which fuses nodes."""
    made = producers(model.graph)
    inner = [name for name in producers(original.graph) if name in made]
    before = Probe(original, [*ends, *inner], weights, optimise=False)
    fused = Probe(model, ends, weights, optimise=True)
    if fused.failure:
        raise ValueError(f"onnxruntime cannot load it: {fused.failure}")
    if before.failure:
        return  # only the upgraded file runs
    plain = Probe(model, before.names, weights, optimise=False)
    tried = differing = 0
    for feed in feeds(model.graph.input):
        if (expected := before(feed)) is None:
            continue
        found, optimised = plain(feed), fused(feed)
        if found is None or optimised is None:
            raise ValueError(f"onnxruntime cannot run it: {plain.failure or fused.failure}")
        for name in inner:
            if not close(found[name], expected[name]):
                raise ValueError(
                    f"in opset 18, its {made[name].op_type} node gives another {name!r}. "
                    "Export it again with a newer opset"
                )
        tried += 1
        differing += not all(close(optimised[name], expected[name]) for name in ends)
    # Fusion changes the rounding, which now and then flips a sign or a label.
    if 2 * differing > tried:
        raise ValueError(
            "onnxruntime's default optimisations change its outputs. If it is quantised, repair "
            "the float32 network"
        )
