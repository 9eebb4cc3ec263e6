"""ONNX nodes as `nn.Module`s.

Tensors that depend on the input are `[batch, *shape in the file]`. An operator is mapped over that
extra first axis, so each sample runs exactly as the file says, whatever batch it bakes in.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...extras import require
from .graph import make_model, reads
from .operators import EACH_ELEMENT, EACH_ROW, RESHAPES, translation
from .runner import open_session

Batch = Tensor | list[Tensor]
"""A list, where the samples' shapes differ: after a NonZero, say."""


class OnnxNode(nn.Module):
    """One node. Its constant inputs are buffers.

    Attributes:
        sources: The names of the tensors that `forward` takes.
        outputs: The names of those that it returns.
        opaque: Whether it runs in onnxruntime, with no bound and no gradient.
        varies: Whether its shapes may depend on the values of the input.
        spent: The sources that no later node reads.
    """

    opaque = False

    def __init__(self, node: Any, constants: Mapping[str, Tensor], used: Collection[str]) -> None:
        super().__init__()
        self.op_type: str = node.op_type
        names = reads(node)
        self.sources = [name for name in names if name and name not in constants]
        self.slots: list[int | str | None] = []
        for position, name in enumerate(names):
            if name in constants:
                self.register_buffer(f"input_{position}", constants[name])
                self.slots.append(f"input_{position}")
            else:
                self.slots.append(self.sources.index(name) if name else None)
        named = [name for name in node.output if name]
        self.outputs = [name for name in named if name in used] or named[:1]
        self.varies = False
        self.spent: list[str] = []

    @property
    def is_linear(self) -> bool:
        return self.op_type in ("Gemm", "MatMul") and len(self.sources) == 1

    def arguments(self, inputs: Sequence[Tensor]) -> list[Any]:
        return [
            None if slot is None else inputs[slot] if isinstance(slot, int) else getattr(self, slot)
            for slot in self.slots
        ]

    def one(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """The node on tensors in the file's own shapes."""
        raise NotImplementedError

    def forward(self, *inputs: Batch) -> tuple[Batch, ...]:
        results = zip(*(self.one(*sample) for sample in zip(*inputs)))
        return tuple(
            torch.stack(parts) if len({part.shape for part in parts}) == 1 else list(parts)
            for parts in results
        )


class TorchNode(OnnxNode):
    """A node that is translated to PyTorch. Raises NotImplementedError if it cannot be."""

    def __init__(
        self, node: Any, constants: Mapping[str, Tensor], used: Collection[str], opset: int
    ) -> None:
        super().__init__(node, constants, used)
        if node.domain != ("ai.onnx.ml" if self.op_type == "Scaler" else ""):
            raise NotImplementedError
        self.positions = [list(node.output).index(name) for name in self.outputs]
        self.attributes = {
            a.name: _attribute(a) for a in node.attribute if a.name != "consumed_inputs"
        }
        if self.op_type in ("Softmax", "LogSoftmax", "Resize"):
            self.attributes["opset"] = opset
        if self.op_type == "Split":
            self.attributes.setdefault("num_outputs", len(node.output))
        self.route, self.shape = "mapped", torch.Size()

    def one(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        function = translation(self.op_type, folding=not self.sources)
        result = function(*self.arguments(inputs), **self.attributes)
        results = (result,) if isinstance(result, Tensor) else result
        return tuple(results[position] for position in self.positions)

    def choose_route(self, *inputs: Tensor) -> None:
        """Spare the cost of `vmap` where a whole batch can go through the operator as it is."""
        arguments, kind = self.arguments(inputs), self.op_type
        only_first = self.slots[0] == 0 and len(inputs) == 1
        rank = max(argument.ndim for argument in arguments if argument is not None)
        if kind in EACH_ELEMENT and "axis" not in self.attributes:
            if all(x.ndim == rank > 0 for x in inputs) and (only_first or kind != "Clip"):
                self.route = "whole"
        elif kind == "MatMul" and only_first and arguments[1].ndim == 2:
            self.route = "whole"
        elif self.varies or not only_first:
            return
        elif kind in RESHAPES:
            self.route, self.shape = "reshaped", self.one(*inputs)[0].shape
        elif kind in EACH_ROW and inputs[0].shape[:1] == (1,) and not self.attributes.get("transA"):
            self.route = "rows"

    def forward(self, *inputs: Any) -> tuple[Batch, ...]:
        if self.varies and any(isinstance(x, list) for x in inputs):
            return super().forward(*inputs)
        if self.route == "whole":
            return self.one(*inputs)
        if self.route == "rows":
            return (self.one(inputs[0].squeeze(1))[0].unsqueeze(1),)
        if self.route == "reshaped":
            return (inputs[0].reshape(inputs[0].shape[0], *self.shape),)
        return torch.vmap(self.one)(*inputs)


class RuntimeNode(OnnxNode):
    """A node that onnxruntime runs, one sample at a time.

    Args:
        stored: The weights whose types PyTorch lacks, such as int4. They stay in the node.
    """

    opaque = True

    def __init__(
        self,
        node: Any,
        constants: Mapping[str, Tensor],
        used: Collection[str],
        imports: Any,
        stored: Mapping[str, Any],
    ) -> None:
        super().__init__(node, constants, used)
        names = reads(node)
        self.sources = [name for name in self.sources if name not in stored]
        self.names = ["" if name in stored else name for name in names]
        self.slots = [
            slot if isinstance(slot, str) else self.sources.index(name) if name else None
            for name, slot in zip(self.names, self.slots)
        ]
        helper = require("onnx", "onnx").helper
        outputs = [helper.make_empty_tensor_value_info(name) for name in self.outputs]
        weights = [stored[name] for name in dict.fromkeys(names) if name in stored]
        graph = helper.make_graph([node], "node", [], outputs, weights)
        self.model: bytes = make_model(graph, imports).SerializeToString()
        self._session: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_session": None}

    def one(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        arguments = zip(self.names, self.arguments(inputs))
        feed = {name: x.detach().cpu().numpy() for name, x in arguments if name}
        try:
            self._session = self._session or self._open(feed)
            results = self._session.run(None, feed)
        except ImportError:
            raise
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise ValueError(f"onnxruntime fails on this {self.op_type}: {error}") from error
        if not all(hasattr(result, "dtype") and result.dtype.kind in "biuf" for result in results):
            raise ValueError("it gives a sequence, a map or text, and only numbers are supported")
        device = inputs[0].device if inputs else "cpu"
        return tuple(torch.from_numpy(result).to(device) for result in results)

    def _open(self, feed: dict[str, Any]) -> Any:
        onnx = require("onnx", "onnx")
        model = onnx.ModelProto.FromString(self.model)
        for name, array in feed.items():
            kind = onnx.helper.np_dtype_to_tensor_dtype(array.dtype)
            model.graph.input.append(onnx.helper.make_tensor_value_info(name, kind, None))
        return open_session(model.SerializeToString(), optimise=False)


def tensor_of(proto: Any) -> Tensor:
    """Raises TypeError for a type that PyTorch lacks."""
    return torch.from_numpy(require("onnx", "onnx").numpy_helper.to_array(proto).copy())


def _attribute(attribute: Any) -> Any:
    value = require("onnx", "onnx").helper.get_attribute_value(attribute)
    if attribute.type == attribute.TENSOR:
        return tensor_of(value)
    return value.decode() if isinstance(value, bytes) else value
