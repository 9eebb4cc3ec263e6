"""Checks our reading of an ONNX graph against onnxruntime.

The proof is about our reading, and the export keeps the file's own nodes. So they must agree.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from .graph import dtype_of, keep_only, needed_for, reads, set_outputs, sizes_of, skeleton
from .reading import Reading, describe
from .runner import open_session

TRIED_BATCH = 3

Arrays = dict[str, np.ndarray]


class Probe:
    """Runs a model in onnxruntime as far as the tensors `names`, with no copy of its weights.

    Args:
        weights: At least the large ones that those tensors depend on.

    Attributes:
        loads: Whether onnxruntime can load the model.
        failure: Its last error, if any.
    """

    def __init__(
        self, model: Any, names: Sequence[str], weights: Mapping[str, Any], *, optimise: bool
    ) -> None:
        light, self.names = skeleton(model), list(dict.fromkeys(names))
        graph = light.graph
        set_outputs(graph, self.names)
        keep_only(graph.node, needed_for(graph, names))
        used = {*names, *(name for node in graph.node for name in reads(node))}
        keep_only(graph.input, [k for k, value in enumerate(graph.input) if value.name in used])
        self.inputs, self.weights = [value.name for value in graph.input], dict(weights)
        self.failure: Exception | None = None
        try:
            self.session = open_session(light.SerializeToString(), optimise=optimise)
        except ImportError:
            raise
        except Exception as error:  # onnxruntime's errors share no narrower base
            self.failure = error
        self.loads = self.failure is None

    def __call__(self, feed: Arrays) -> dict[str, Any] | None:
        """The tensors by name; or None, with `failure` set, if onnxruntime rejects these inputs."""
        given = {name: feed[name] if name in feed else self.weights[name] for name in self.inputs}
        try:
            return dict(zip(self.names, self.session.run(self.names, given)))
        except Exception as error:
            self.failure = error
            return None


def feeds(inputs: Sequence[Any], batch: int = 1) -> Iterator[Arrays]:
    """Inputs of several ranges, the tamest last: a file may use some of them as indices."""
    random = np.random.default_rng(0)
    for low, high in ((-2, 2), (0, 255), (-30, 30), (0, 1), (0, 0)):
        feed = {}
        for value in inputs:
            shape, dtype = [size or batch for size in sizes_of(value)], dtype_of(value)
            drawn = random.uniform(low, high, shape)
            feed[value.name] = np.asarray(drawn if dtype.kind == "f" else abs(drawn).round(), dtype)
        yield feed


def check_agreement(model: Any, inputs: Sequence[Any], reading: Reading) -> None:
    """Compare node by node, where a dead ReLU further on cannot hide a difference."""
    names = [name for layer in reading.layers.values() for name in layer.outputs]
    weights = {name: x.numpy() for name, x in reading.constants.items()}
    probe = Probe(model, names, weights, optimise=False) if names else None
    if probe is None or not probe.loads:
        return  # our reading is then the only one there is
    for feed in feeds(inputs):
        if (expected := probe(feed)) is not None:
            break
    else:
        raise ValueError(f"onnxruntime cannot run it: {probe.failure}")
    values = feed | expected
    for position, layer in reading.layers.items():
        results = layer(*(torch.from_numpy(values[name])[None] for name in layer.sources))
        for name, result in zip(layer.outputs, results):
            if not close(result[0].numpy(), expected[name]):
                raise ValueError(
                    f"onnxruntime computes {describe(model.graph.node[position], position)} "
                    "differently from the standard as we read it. Export the network with "
                    "explicit pads and a recent opset"
                )
    for name, result in reading.results.items():
        if name in expected and expected[name].shape != result.shape:
            raise ValueError(
                f"the size of its output {name!r} depends on the values of the input. "
                "Export it with outputs of a fixed size"
            )


def close(ours: Any, theirs: Any) -> bool:
    """Whether two results of onnxruntime's kinds are equal, but for rounding."""
    if isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and close(
            np.array([ours[key] for key in theirs]), np.array(list(theirs.values()))
        )
    if isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(close, ours, theirs))
    if ours.shape != theirs.shape or theirs.dtype.kind != "f":
        return np.array_equal(ours, theirs)
    scale = float(np.abs(theirs[np.isfinite(theirs)]).max(initial=0))
    with np.errstate(all="ignore"):
        return np.allclose(ours, theirs, 0, 1e-3 * scale + 1e-6, equal_nan=True)
