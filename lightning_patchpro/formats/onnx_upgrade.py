"""Rewrites a file's nodes so that, in a recent opset and any session, they compute what we read."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..extras import require
from .onnx_graph import (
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


def store_folded(graph: Any, weights: Mapping[str, np.ndarray], prefix: str) -> None:
    """Store computed weights as the numbers that we read.

    onnxruntime would fuse a DequantizeLinear and its MatMul into a kernel that rounds the inputs.
    """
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


def pad_instead_of_ceil(node: Any, before: tuple[int, ...], after: tuple[int, ...]) -> None:
    """Give a `ceil_mode` pool the padding that turns shape `before` into `after` without it.

    Shape inference counts a last window that the kernels leave out, and sessions trust it.
    """
    helper = require("onnx", "onnx").helper
    given = {a.name: helper.get_attribute_value(a) for a in node.attribute}
    axes = len(before) - 2
    pads = given.get("pads", [0] * 2 * axes)
    if not given.get("ceil_mode") or (given.get("count_include_pad") and any(pads)):
        return
    if given.pop("auto_pad", b"NOTSET").startswith(b"SAME"):
        return
    steps = zip(
        given["kernel_shape"], *(given.get(k, [1] * axes) for k in ("strides", "dilations"))
    )
    ends = [
        max(0, (count - 1) * stride + (width - 1) * dilation + 1 - size - start)
        for size, count, start, (width, stride, dilation) in zip(before[2:], after[2:], pads, steps)
    ]
    if any(end >= width for end, width in zip(ends, given["kernel_shape"])):
        return  # onnxruntime takes no such padding
    given = {key: x for key, x in given.items() if key not in ("ceil_mode", "count_include_pad")}
    _set_attributes(node, given | {"pads": pads[:axes] + ends})


def raise_opset(model: Any) -> None:
    onnx, graph, version = require("onnx", "onnx"), model.graph, opset_of(model)
    if not any(entry.domain == "" for entry in model.opset_import):
        model.opset_import.add(domain="", version=OPSET)
    elif version < OPSET:
        light = skeleton(model)
        for value in light.graph.output:  # the converter trips over a wrongly declared shape
            if value.type.HasField("tensor_type"):
                value.type.tensor_type.ClearField("shape")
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
        next(entry for entry in model.opset_import if entry.domain == "").version = OPSET
        if version < 11:
            _keep_old_resizing(graph)
    model.ir_version = make_model(onnx.GraphProto(), model.opset_import).ir_version


def _keep_old_resizing(outer: Any) -> None:
    """Opset 11 changed where Resize samples, and some converters take the new default."""
    for graph in graphs_in(outer):
        for node in graph.node:
            if node.op_type == "Resize":
                mode = next((a.s for a in node.attribute if a.name == "mode"), b"nearest")
                old = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
                _set_attributes(node, {"mode": mode, **old})


def _set_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    helper = require("onnx", "onnx").helper
    del node.attribute[:]
    node.attribute.extend(helper.make_attribute(key, x) for key, x in attributes.items())
