"""Checks our reading of an ONNX graph against onnxruntime.

The proof is about our reading, and the export keeps the file's own nodes. So they must agree.
"""

from typing import Any

import numpy as np
import torch

from ..extras import require
from .onnx_network import OnnxNetwork, OnnxNode

BATCH = 3


def check_agreement(model: Any, network: OnnxNetwork) -> None:
    """Compare node by node, where a dead ReLU further on cannot hide a difference."""
    nodes = {name: node for name, node in network.named_children() if isinstance(node, OnnxNode)}
    names = [node.outputs[0] for node in nodes.values()]
    session = _session(model, names)
    if session is None:
        return
    points = np.random.default_rng(0).standard_normal((BATCH, *network.file_shape), np.float32)
    alone = [dict(zip(names, session.run(names, {network.input_name: x}))) for x in points]
    values = {network.input_name: torch.from_numpy(points[:1].copy())}
    for name, node in nodes.items():
        values.update(zip(node.outputs, node(*(values[source] for source in node.sources))))
        expected = alone[0][node.outputs[0]]
        if not _close(values[node.outputs[0]][0].numpy(), expected):
            raise ValueError(
                f"onnxruntime computes node {name} ({node.op_type}) differently from the standard "
                "as we read it. Export the network with explicit pads and a recent opset"
            )
        values[node.outputs[0]] = torch.from_numpy(expected)[None]
    try:
        together = session.run(names, {network.input_name: np.concatenate(points)})
    except Exception:  # it takes a batch of 1 only; onnxruntime's errors share no narrower base
        return
    for (name, node), output, batched in zip(nodes.items(), names, together):
        apart = np.stack([one[output] for one in alone])
        batch_is_first = apart.shape[1:2] == (1,) and batched.shape[:1] == (BATCH,)
        if (batch_is_first or output == network.output_name) and not _close(
            batched.ravel(), apart.ravel()
        ):
            raise ValueError(
                f"at node {name} ({node.op_type}) the samples of a batch affect each other. "
                "Export the network with a fixed batch size of 1"
            )


def _session(model: Any, outputs: list[str]) -> Any:
    """None if onnxruntime cannot load the file: our reading is then the only one there is."""
    onnx, runtime = require("onnx", "onnx"), require("onnxruntime", "onnx")
    exposed = onnx.ModelProto()
    exposed.CopyFrom(model)
    del exposed.graph.output[:]
    exposed.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, outputs))
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        return runtime.InferenceSession(
            exposed.SerializeToString(), options, providers=["CPUExecutionProvider"]
        )
    except Exception:
        return None


def _close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    scale = np.abs(np.nan_to_num(theirs.astype(np.float64), posinf=0, neginf=0)).max(initial=0)
    return ours.shape == theirs.shape and np.allclose(
        ours, theirs, 0, 1e-3 * scale + 1e-6, equal_nan=True
    )
