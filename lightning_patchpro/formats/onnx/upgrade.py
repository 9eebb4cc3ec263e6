"""Rewrites a file's nodes so that, in a recent opset and any session, they compute what we read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...extras import require
from .graph import (
    graphs_in,
    inputs_of,
    is_large,
    keep_only,
    make_model,
    needed_for,
    opset_of,
    reads,
    skeleton,
)

OPSET = 18
_UNCONVERTED = "unconverted"
_OLD_RESIZE = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}


def store_folded(graph: Any, weights: Mapping[str, np.ndarray], prefix: str) -> None:
    """In a quantised file, store computed weights as the numbers that we read.

    onnxruntime would fuse a DequantizeLinear and its MatMul into a kernel that rounds the inputs.
    Other files keep their nodes, so that their outputs keep their bits.
    """
    if all(node.op_type != "DequantizeLinear" for node in graph.node):
        return
    from_array = require("onnx", "onnx").numpy_helper.from_array
    for position, node in enumerate(graph.node):
        for index, name in enumerate(node.output):
            if name in weights:
                node.output[index] = f"{prefix}/unfolded_{position}_{index}"
                graph.initializer.append(from_array(weights[name], name))


def drop_unused(graph: Any, tensors: list[str]) -> None:
    """Keep what these tensors need. Weights are no longer inputs, which a caller could override."""
    inputs = {value.name for value in inputs_of(graph)}
    keep_only(graph.input, [k for k, value in enumerate(graph.input) if value.name in inputs])
    keep_only(graph.node, needed_for(graph, tensors))
    used = {*tensors, *(name for node in graph.node for name in reads(node))}
    keep_only(graph.initializer, [k for k, t in enumerate(graph.initializer) if t.name in used])
    del graph.value_info[:]


def spell_out_windows(graph: Any, shapes: Mapping[str, Sequence[int]], prefix: str) -> None:
    """Give pools and transposed convolutions the exact padding behind their known `shapes`.

    With `ceil_mode` or `auto_pad`, shape inference can count other windows than the kernels do,
    and an optimised session trusts it.
    """
    onnx = require("onnx", "onnx")
    for position in reversed(range(len(graph.node))):
        node = graph.node[position]
        if node.op_type not in ("MaxPool", "AveragePool", "ConvTranspose"):
            continue
        given = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        is_same = given.get("auto_pad", b"").startswith(b"SAME")
        is_known = {node.input[0], node.output[0]} <= shapes.keys() and "kernel_shape" in given
        if not is_known or "output_shape" in given or not (is_same or given.get("ceil_mode")):
            continue
        before, after = shapes[node.input[0]][2:], shapes[node.output[0]][2:]
        exact = _exact_pads(node.op_type, given, np.array(before), np.array(after))
        if exact is None:
            continue
        starts, ends = exact
        given.pop("auto_pad", None)
        _set_attributes(node, given | {"pads": np.concatenate(exact).clip(0).tolist()})
        if min(*starts, *ends) < 0:  # no window reaches the outermost values, so cut them off
            name = f"{prefix}/cropped_{position}"
            limits = [-starts.clip(None, 0), before + ends.clip(None, 0), 2 + np.arange(len(ends))]
            names = [f"{name}/{k}" for k in range(3)]
            graph.initializer.extend(
                onnx.numpy_helper.from_array(x.astype(np.int64), n) for x, n in zip(limits, names)
            )
            crop = onnx.helper.make_node("Slice", [node.input[0], *names], [name])
            node.input[0] = name
            graph.node.insert(position, crop)


def _exact_pads(
    op_type: str, given: Mapping[str, Any], before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The padding at the start and at the end of each axis, or None to leave the node alone."""
    kernel, axes = np.array(given["kernel_shape"]), len(before)
    strides, dilations = (np.array(given.get(key, 1)) for key in ("strides", "dilations"))
    span, auto_pad = (kernel - 1) * dilations + 1, given.get("auto_pad", b"")
    starts, ends = np.array(given.get("pads", [0] * 2 * axes)).reshape(2, axes)
    if op_type == "ConvTranspose":
        total = (before - 1) * strides + np.array(given.get("output_padding", 0)) + span - after
    else:  # onnxruntime pads a pool as if it had no dilation
        total = (-(-before // strides) - 1) * strides + kernel - before
    if auto_pad.startswith(b"SAME"):
        starts = np.trunc((total + (auto_pad == b"SAME_LOWER")) / 2).astype(int)
        ends = total - starts
    if op_type == "ConvTranspose":
        return None if min(*starts, *ends) < 0 else (starts, ends)
    return starts, np.minimum(ends.clip(0), (after - 1) * strides + span - before - starts)


def spell_out_sizes(
    graph: Any, shapes: Mapping[str, Sequence[int]], weights: Mapping[str, np.ndarray], prefix: str
) -> None:
    """Give a Resize its sizes where shape inference gets others: 10 * 0.7 is 7 in float32 only."""
    onnx = require("onnx", "onnx")
    for position, node in enumerate(graph.node):
        if node.op_type != "Resize" or len(node.input) < 3 or node.output[0] not in shapes:
            continue
        before, after = shapes.get(node.input[0], ()), np.array(shapes[node.output[0]], np.int64)
        scales = weights.get(node.input[2], np.empty(0)).astype(np.float64)
        if not 0 < len(scales) == len(before) or any(a.name == "axes" for a in node.attribute):
            continue
        if (np.floor(scales * before) != after).any():
            axes, name = np.flatnonzero(scales != 1), f"{prefix}/sizes_{position}"
            graph.initializer.append(onnx.numpy_helper.from_array(after[axes], name))
            node.input[2:] = ["", name]
            node.attribute.append(onnx.helper.make_attribute("axes", axes.tolist()))


def raise_opset(model: Any, weights: Mapping[str, np.ndarray], prefix: str) -> None:
    onnx, graph, version = require("onnx", "onnx"), model.graph, opset_of(model)
    if not any(entry.domain == "" for entry in model.opset_import):
        model.opset_import.add(domain="", version=OPSET)
    elif version < OPSET:
        light = skeleton(model)
        for value in light.graph.output:  # the converter trips over a wrongly declared shape
            if value.type.HasField("tensor_type"):
                value.type.tensor_type.ClearField("shape")
        light.opset_import.add(domain=_UNCONVERTED, version=1)
        for node in light.graph.node:  # onnxruntime has these in opsets before the standard did
            if node.op_type == "LayerNormalization" and node.domain == "":
                node.domain = _UNCONVERTED
        try:
            raised = onnx.version_converter.convert_version(light, OPSET).graph
        except Exception as error:  # onnx's errors share no narrower base
            raise ValueError(
                f"its opset {version} cannot be raised to {OPSET} ({error}). "
                "Export it again with a newer opset"
            ) from error
        keep_only(graph.initializer, [k for k, t in enumerate(graph.initializer) if is_large(t)])
        graph.initializer.extend(raised.initializer)
        del graph.node[:]
        graph.node.extend(raised.node)
        for node in graph.node:
            if node.domain == _UNCONVERTED:
                node.domain = ""
        next(entry for entry in model.opset_import if entry.domain == "").version = OPSET
        if version < 11:
            _keep_old_resizing(graph)
            _keep_old_shrinking(graph, weights, prefix)
    model.ir_version = make_model(onnx.GraphProto(), model.opset_import).ir_version


def _keep_old_resizing(outer: Any) -> None:
    """Opset 11 changed where Resize samples, and some converters take the new default."""
    for graph in graphs_in(outer):
        for node in graph.node:
            if node.op_type == "Resize":
                mode = next((a.s for a in node.attribute if a.name == "mode"), b"nearest")
                _set_attributes(node, _OLD_RESIZE | {"mode": mode})


def _keep_old_shrinking(graph: Any, weights: Mapping[str, np.ndarray], prefix: str) -> None:
    """Before opset 11, onnxruntime took the next pixel up on the axes that shrink."""
    onnx = require("onnx", "onnx")
    for position in reversed(range(len(graph.node))):
        node = graph.node[position]
        if node.op_type != "Resize" or not any(a.s == b"nearest" for a in node.attribute):
            continue
        scales, name = weights.get(node.input[2], np.ones(1)), f"{prefix}/shrunk_{position}"
        if (scales < 1).any():
            for end, part in (("down", scales.clip(None, 1)), ("up", scales.clip(1))):
                graph.initializer.append(onnx.numpy_helper.from_array(part, f"{name}/{end}"))
            shrink = onnx.helper.make_node("Resize", [node.input[0], "", f"{name}/down"], [name])
            _set_attributes(shrink, _OLD_RESIZE | {"nearest_mode": "ceil"})
            node.input[:] = [name, "", f"{name}/up"]
            graph.node.insert(position, shrink)


def _set_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    helper = require("onnx", "onnx").helper
    del node.attribute[:]
    node.attribute.extend(helper.make_attribute(key, x) for key, x in attributes.items())
