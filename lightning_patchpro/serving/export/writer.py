"""Appends nodes to an ONNX model."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import torch
from torch import Tensor

from ...extras import require


class Writer:
    """Gives every new node and constant a name that starts with `prefix`."""

    def __init__(self, model: Any, prefix: str) -> None:
        self.onnx, self.model = require("onnx", "onnx"), model
        self._names = (f"{prefix}/{number}" for number in count())
        self._nodes = model.graph.node
        self._constants: dict[Any, tuple[str, Tensor]] = {}

    def __call__(self, op_type: str, /, *inputs: Any, **attributes: Any) -> str:
        """A node with one output. Inputs are names, tensors, numbers or lists of numbers."""
        return self.node(op_type, inputs, 1, **attributes)[0]

    def node(
        self, op_type: str, inputs: Sequence[Any], outputs: int, **attributes: Any
    ) -> list[str]:
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        results = [next(self._names) for _ in range(outputs)]
        self._nodes.append(self.onnx.helper.make_node(op_type, names, results, **attributes))
        return results

    def constant(self, value: Any) -> str:
        """Each is stored once, however many nodes read it."""
        dtype = torch.float32 if isinstance(value, float) else None
        tensor = (
            value if isinstance(value, Tensor) else torch.tensor(value, dtype=dtype, device="cpu")
        )
        content = (
            repr(tensor.tolist()) if tensor.numel() <= 8 else (tensor.data_ptr(), tensor.stride())
        )
        key = (tensor.dtype, tensor.shape, content)
        if key not in self._constants:
            self._constants[key] = (
                next(self._names),
                tensor,
            )  # kept, so that its address stays its own
            array = tensor.detach().cpu().numpy()
            self.model.graph.initializer.append(
                self.onnx.numpy_helper.from_array(array, self._constants[key][0])
            )
        return self._constants[key][0]

    def subgraph(
        self, kinds: Sequence[int], build: Callable[..., Sequence[tuple[str, int]]]
    ) -> Any:
        """A branch, or the body of a loop, whose first two inputs are then scalars.

        `build` gets the inputs' names, and returns the outputs' names and element types.
        """
        helper, outer = self.onnx.helper, self._nodes
        names, self._nodes = [next(self._names) for _ in kinds], []
        results = [(self("Identity", name), kind) for name, kind in build(*names)]
        inputs = [
            helper.make_tensor_value_info(n, k, [] if at < 2 else None)
            for at, (n, k) in enumerate(zip(names, kinds))
        ]
        outputs = [helper.make_tensor_value_info(name, kind, None) for name, kind in results]
        nodes, self._nodes = self._nodes, outer
        return helper.make_graph(nodes, next(self._names), inputs, outputs)
