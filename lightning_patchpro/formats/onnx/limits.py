"""Keeps a small file from asking for a great deal of memory."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...extras import require

MAX_INPUTS = 2**24
MAX_NODES = 100_000
MAX_COMPUTED = 2**30
"""The bytes that all nodes together may give in one run, beyond four times the file's size."""

_TYPES = {"float32": 1, "uint8": 2, "int8": 3, "int32": 6, "int64": 7, "bool": 9, "float64": 11}


class NodeBudget:
    """What is left of `MAX_COMPUTED`. A node's results are sized before it runs, where possible."""

    def __init__(self, model: Any, allowed: int) -> None:
        self.imports = list(model.opset_import)
        self.left = allowed

    def foresee(self, node: Any, arguments: Mapping[str, Tensor]) -> None:
        self._check(self._predicted(node, arguments))

    def spend(self, results: tuple[Tensor, ...]) -> None:
        size = sum(result.nbytes for result in results)
        self._check(size)
        self.left -= size

    def _check(self, size: int) -> None:
        if size > self.left:
            raise ValueError(
                f"with it, one run computes more than the limit of {MAX_COMPUTED >> 30} GiB. "
                "Export the network for smaller inputs, or repair a part of it"
            )

    def _predicted(self, node: Any, arguments: Mapping[str, Tensor]) -> int:
        onnx = require("onnx", "onnx")
        types = {
            name: onnx.helper.make_tensor_type_proto(
                _TYPES.get(str(x.dtype).removeprefix("torch."), 1), x.shape
            )
            for name, x in arguments.items()
        }
        try:
            short = {
                name: onnx.numpy_helper.from_array(x.numpy(), name)
                for name, x in arguments.items()
                if x.ndim <= 1 and x.numel() <= 64
            }
            version = next(entry.version for entry in self.imports if entry.domain == node.domain)
            schema = onnx.defs.get_schema(node.op_type, version, node.domain)
            found = onnx.shape_inference.infer_node_outputs(
                schema, node, {"": onnx.TypeProto(), **types}, short, opset_imports=self.imports
            )
            return sum(
                math.prod(max(axis.dim_value, 1) for axis in kind.tensor_type.shape.dim)
                * onnx.helper.tensor_dtype_to_np_dtype(kind.tensor_type.elem_type).itemsize
                for kind in found.values()
            )
        except Exception:  # onnx does not know the node; running it will tell
            return 0
