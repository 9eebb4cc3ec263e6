"""Writes small ONNX files from their text form, and runs them."""

import numpy as np
import onnx
import onnxruntime
import torch

from lightning_patchpro.formats.onnx.runner import run_onnx


def write(text, opset=18, path="net.onnx", **weights):
    """`text` is a graph without its name. A tuple as a weight is the shape of a random one."""
    header = f'<ir_version: 10, opset_import: ["" : {opset}, "ai.onnx.ml" : 1]> test '
    model, random = onnx.parser.parse_model(header + text), np.random.default_rng(0)
    for name, value in weights.items():
        array = random.standard_normal(value) if isinstance(value, tuple) else np.array(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        model.graph.initializer.append(onnx.numpy_helper.from_array(array, name))
    onnx.save(model, path)
    return path


def hosted(network, change=None):
    """The exported file, with the flat outputs multiplied by `change`."""
    host = network.host()
    result = host.outputs
    if change is not None:
        graph, factor, result = host.model.graph, f"{host.prefix}/factor", f"{host.prefix}/result"
        graph.initializer.append(onnx.numpy_helper.from_array(np.float32(change), factor))
        graph.node.append(onnx.helper.make_node("Mul", [host.outputs, factor], [result]))
    host.finish(result)
    return host.model.SerializeToString()


def run(model, **feed):
    """All outputs, from a default session."""
    feed = {name: np.asarray(value) for name, value in feed.items()}
    return onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"]).run(None, feed)


def assert_all_agree(network, path, points, tolerance=1e-4):
    """The module, the file, and its export in either kind of session."""
    choice, export = network.output_choice, hosted(network)
    expected = run_onnx(path, points, optimise=False, output=choice)
    for found in (
        network(points).reshape(len(points), -1),
        run_onnx(export, points, output=choice, batched=True),
        run_onnx(export, points, output=choice, optimise=False),
    ):
        torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance, equal_nan=True)
