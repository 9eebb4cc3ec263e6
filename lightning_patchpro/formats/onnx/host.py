"""The original file, opened between the tensors to repair and whatever follows from them."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...extras import require
from .agreement import TRIED_BATCH, Probe, close, feeds
from .graph import (
    FLOAT,
    identity_chain,
    inputs_of,
    is_large,
    keep_only,
    names_in,
    needed_for,
    producers,
    reads,
    rename,
    sizes_of,
    skeleton,
)
from .upgrade import drop_unused, raise_opset, spell_out_sizes, spell_out_windows, store_folded


class Host:
    """From `OnnxNetwork.host`. Append a repair's nodes to `model.graph`, then call `finish`.

    Args:
        repaired: The names of the tensors to repair.
        features: The name of the tensor that a repair in feature space reads.
        shapes: By tensor, for one sample.
        weights: By tensor, the float constants as we read them.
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
        shapes: Mapping[str, Sequence[int]],
        weights: Mapping[str, np.ndarray],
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
        self._repaired, self._shapes = repaired, shapes
        base = [*repaired, *([features] if features else [])]
        ends = [*base, *(value.name for value in graph.output)]
        drop_unused(graph, ends)
        original = _probe_of(model, ends, weights)

        store_folded(graph, weights, self._own)
        drop_unused(graph, ends)
        raise_opset(model, weights, self._own)
        spell_out_windows(graph, shapes, self._own)
        spell_out_sizes(graph, shapes, weights, self._own)
        drop_unused(graph, ends)
        if not (is_free and _free_axes_work(original, graph.input)):
            for value in graph.input:
                if sizes_of(value)[:1] == [0]:
                    value.type.tensor_type.shape.dim[0].dim_value = 1

        self._open(base)
        self.inputs, self.outputs = self._flat(inputs), self._flat(repaired)
        self.features = self._flat([features]) if features else None

        trial = copy.copy(self)
        trial.model = skeleton(model)
        trial.finish(trial.outputs)
        original.weights |= {
            self._plain[name]: x for name, x in original.weights.items() if name in self._plain
        }
        _compare(original, trial.model, graph.input, ends)

    def finish(self, repaired: str) -> None:
        """Append the nodes that turn flat `repaired` into all the file's own outputs."""
        start = 0
        for name in self._repaired:
            part, size = repaired, math.prod(self._shapes[name])
            if len(self._repaired) > 1:
                part = self._add("Slice", repaired, [start], [start + size], [1])
            self._add("Reshape", part, self._add("Shape", self._plain[name]), output=name)
            start += size
        for other, name in self._copies.items():
            if other != name:
                self._add("Identity", name, output=other)
        self.model.graph.node.extend(self._tail)

    def _open(self, base: list[str]) -> None:
        """Set aside the nodes that `base` does not need, and free the repaired tensors' names."""
        graph = self.model.graph
        # A tensor that a repaired one merely copies is repaired with it.
        self._copies = {
            other: name for name in self._repaired[::-1] for other in identity_chain(graph, name)
        } | {name: name for name in self._repaired}
        kept = set(needed_for(graph, base))
        self._tail = [copy.deepcopy(node) for k, node in enumerate(graph.node) if k not in kept]
        keep_only(graph.node, kept)
        self._plain = {name: f"{self._own}/plain/{name}" for name in self._copies}
        rename(graph.node, self._plain)
        for tensor in graph.initializer:
            tensor.name = self._plain.get(tensor.name, tensor.name)  # a constant output

    def _flat(self, names: Sequence[str]) -> str:
        graph = self.model.graph
        integers = {v.name for v in graph.input if v.type.tensor_type.elem_type != FLOAT}
        parts = []
        for name in names:
            part = self._plain.get(name, name)
            part = self._add("Cast", part, to=FLOAT) if name in integers else part
            parts.append(self._add("Reshape", part, [-1, math.prod(self._shapes[name])]))
        return parts[0] if len(parts) == 1 else self._add("Concat", *parts, axis=1)

    def _add(self, op_type: str, *inputs: Any, output: str = "", **attributes: Any) -> str:
        onnx, graph = require("onnx", "onnx"), self.model.graph
        made = f"{self.prefix}/{op_type}_{len(graph.node)}"
        names = [x if isinstance(x, str) else f"{made}/{k}" for k, x in enumerate(inputs)]
        for name, value in zip(names, inputs):
            if not isinstance(value, str):
                array = np.array(value, np.int64)
                graph.initializer.append(onnx.numpy_helper.from_array(array, name))
        graph.node.append(
            onnx.helper.make_node(op_type, names, [output or made], made, **attributes)
        )
        return output or made


def _unused(prefix: str, names: set[str]) -> str:
    while any(name.startswith(prefix) for name in names):  # a repair of a repair
        prefix += "_"
    return prefix


def _probe_of(model: Any, ends: list[str], weights: Mapping[str, np.ndarray]) -> Probe:
    """The model as it is now, giving every tensor that it uses."""
    graph, to_array = model.graph, require("onnx", "onnx").numpy_helper.to_array
    others = {
        t.name: to_array(t) for t in graph.initializer if is_large(t) and t.name not in weights
    }
    used = {*ends, *(name for node in graph.node for name in reads(node))}
    inner = [name for name in producers(graph) if name in used and name not in weights]
    return Probe(model, [*inner, *ends], {**others, **weights}, optimise=False)


def _free_axes_work(original: Probe, inputs: Sequence[Any]) -> bool:
    """Whether onnxruntime takes a batch. It is stricter about shapes than our translations."""
    return not original.loads or any(original(feed) for feed in feeds(inputs, TRIED_BATCH))


def _compare(before: Probe, model: Any, inputs: Sequence[Any], ends: list[str]) -> None:
    """Every tensor without optimisation; and the ends in a default session, which fuses nodes."""
    fused = Probe(model, ends, before.weights, optimise=True)
    if not fused.loads:
        raise ValueError(f"onnxruntime cannot load it: {fused.failure}")
    if not before.loads:
        return  # only the upgraded file runs
    made = producers(model.graph)
    inner = [name for name in before.names if name in made]
    plain = Probe(model, inner, before.weights, optimise=False)
    tried = differing = 0
    for feed in feeds(inputs, TRIED_BATCH):
        if (expected := before(feed)) is None:
            continue
        found, optimised = plain(feed), fused(feed)
        if found is None or optimised is None:
            raise ValueError(f"onnxruntime cannot run it: {plain.failure or fused.failure}")
        for name in inner:
            if not close(found[name], expected[name]):
                raise ValueError(
                    f"once its opset is raised, its tensor {name!r} gets other values. "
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
