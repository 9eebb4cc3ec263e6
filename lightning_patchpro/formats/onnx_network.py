"""An ONNX graph as an `nn.Module`."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..base.digest import digest, state_of
from ..extras import require
from .onnx_operators import OPERATORS, UNARY


class OnnxNode(nn.Module):
    """One node. Tensors that depend on the input are `[batch, *shape in the file]`.

    The operator is mapped over that extra first axis, so each sample runs exactly as the file
    says, whatever batch size the file bakes in.
    """

    def __init__(self, node: Any, opset: int, constants: dict[str, Tensor]) -> None:
        super().__init__()
        self.op_type: str = node.op_type
        self.outputs = list(node.output)
        self.sources = [name for name in node.input if name and name not in constants]
        self.slots: list[int | str | None] = []
        for position, name in enumerate(node.input):
            if name in constants:
                self.register_buffer(f"input_{position}", constants[name])
                self.slots.append(f"input_{position}")
            else:
                self.slots.append(self.sources.index(name) if name else None)
        self.attributes = {
            a.name: _attribute(a) for a in node.attribute if a.name != "consumed_inputs"
        }
        if self.op_type.endswith("Softmax"):
            self.attributes["opset"] = opset
        if self.op_type == "Split":
            self.attributes.setdefault("num_outputs", len(self.outputs))

    @property
    def is_linear(self) -> bool:
        return self.op_type in ("Gemm", "MatMul") and len(self.sources) == 1

    def arguments(self, inputs: Sequence[Tensor]) -> list[Any]:
        return [
            None if slot is None else inputs[slot] if isinstance(slot, int) else getattr(self, slot)
            for slot in self.slots
        ]

    def one(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        result = OPERATORS[self.op_type](*self.arguments(inputs), **self.attributes)
        return (result,) if isinstance(result, Tensor) else tuple(result)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return self.one(*inputs) if self.op_type in UNARY else torch.vmap(self.one)(*inputs)


class RuntimeNode(OnnxNode):
    """A node that we do not translate, run by onnxruntime. It has no bound and no gradient."""

    def __init__(self, node: Any, opset: int, constants: dict[str, Tensor], imports: Any) -> None:
        super().__init__(node, opset, constants)
        self.proto = node.SerializeToString()
        self.imports = [(entry.domain, entry.version) for entry in imports]
        self._session: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_session": None}

    def one(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        onnx = require("onnx", "onnx")
        node = onnx.NodeProto.FromString(self.proto)
        feed = {
            n: a.detach().cpu().numpy() for n, a in zip(node.input, self.arguments(inputs)) if n
        }
        if self._session is None:
            helper = onnx.helper
            graph = helper.make_graph(
                [node],
                "node",
                [
                    helper.make_tensor_value_info(n, helper.np_dtype_to_tensor_dtype(a.dtype), None)
                    for n, a in feed.items()
                ],
                [helper.make_empty_tensor_value_info(name) for name in node.output if name],
            )
            imports = [helper.make_opsetid(*entry) for entry in self.imports]
            model = helper.make_model(graph, opset_imports=imports, ir_version=10)
            self._session = require("onnxruntime", "onnx").InferenceSession(
                model.SerializeToString()
            )
        return tuple(torch.from_numpy(array) for array in self._session.run(None, feed))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        results = zip(*(self.one(*sample) for sample in zip(*inputs)))
        return tuple(torch.stack(parts).to(inputs[0].device) for parts in results)


class OnnxNetwork(nn.Module):
    """Maps `[batch, *input_shape]`, or flat rows, to `[batch, *output_shape]`.

    The shapes are the file's, less a leading batch axis. Each node is a submodule, named after it.
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        self._file: bytes = model.SerializeToString()
        graph = model.graph
        constants = {tensor.name: _tensor(tensor) for tensor in graph.initializer}
        inputs = [value for value in graph.input if value.name not in constants]
        if len(inputs) != 1 or len(graph.output) != 1:
            raise ValueError(
                f"it must have one input and one output, but has inputs {[v.name for v in inputs]} "
                f"and outputs {[v.name for v in graph.output]}"
            )
        self.input_name, self.output_name = inputs[0].name, graph.output[0].name
        self.file_shape = _sample_shape(inputs[0])
        self.input_shape = _less_batch(self.file_shape)
        values = {
            self.input_name: torch.zeros(1, *self.file_shape, dtype=torch.float32, device="cpu")
        }
        with torch.no_grad():
            for position, node in enumerate(graph.node):
                self._add(model, node, position, constants, values)
        if self.output_name not in values:
            raise ValueError("its output does not depend on its input")
        self.output_shape = _less_batch(values[self.output_name].shape[1:])
        self.eval()
        self._as_read = self._graph_state()

    def onnx_source(self) -> bytes | None:
        """The model as one self-contained file, or None if the module no longer equals it."""
        return self._file if self._graph_state() == self._as_read else None

    def _graph_state(self) -> tuple[str, list[tuple[str, type]]]:
        return digest(state_of(self)), [
            (name, type(layer)) for name, layer in self.named_children()
        ]

    def _add(
        self,
        model: Any,
        node: Any,
        position: int,
        constants: dict[str, Tensor],
        values: dict[str, Tensor],
    ) -> None:
        """Run the node on one sample. Keep it as a layer, or fold it if its result is constant."""
        opset = next((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), 1)
        name = re.sub(r"\W+", "_", node.name).strip("_")
        if not name or hasattr(self, name):
            name = f"{node.op_type}_{position}"
        if node.op_type.startswith(("Random", "Bernoulli", "Multinomial")):
            raise ValueError(
                f"node {name} ({node.op_type}) draws random numbers. Export it in eval mode"
            )
        try:
            layer = OnnxNode(node, opset, constants)
            inputs = [values[source] for source in layer.sources]
            folds = not inputs or node.op_type == "Shape"

            def run(layer: OnnxNode) -> tuple[Tensor, ...]:
                return layer.one(*(value[0] for value in inputs)) if folds else layer(*inputs)

            try:
                if node.op_type not in OPERATORS or node.domain not in ("", "ai.onnx"):
                    raise NotImplementedError
                results = run(layer)
            except NotImplementedError:
                layer = RuntimeNode(node, opset, constants, model.opset_import)
                results = run(layer)
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise ValueError(f"node {name} ({node.op_type}) cannot be run: {error}") from error
        (constants if folds else values).update(zip(node.output, results))
        if not folds:
            while hasattr(self, name):
                name += "_"
            self.add_module(name, layer)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1:].numel() != torch.Size(self.file_shape).numel():
            raise ValueError(
                f"Expected a batch of {list(self.input_shape)}, but got {list(x.shape)}."
            )
        if len(x) == 0:
            return x.new_zeros(0, *self.output_shape)
        values = {self.input_name: x.reshape(len(x), *self.file_shape)}
        for node in self.children():
            assert isinstance(node, OnnxNode)
            values.update(zip(node.outputs, node(*(values[name] for name in node.sources))))
        return values[self.output_name].reshape(len(x), *self.output_shape)


def _sample_shape(value: Any) -> tuple[int, ...]:
    """The input's shape in the file, with a batch of 1."""
    kind = value.type.tensor_type
    if kind.elem_type != 1:
        raise ValueError(f"its input {value.name} is not float32. Export the model in float32")
    sizes = [axis.dim_value for axis in kind.shape.dim]
    if not sizes or any(size <= 0 for size in sizes[1:]):
        raise ValueError(f"its input {value.name} needs a fixed size on every axis but the first")
    return (max(sizes[0], 1), *sizes[1:])


def _less_batch(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(shape[1:] if len(shape) > 1 and shape[0] == 1 else shape)


def _tensor(proto: Any) -> Tensor:
    return torch.from_numpy(require("onnx", "onnx").numpy_helper.to_array(proto).copy())


def _attribute(attribute: Any) -> Any:
    value = require("onnx", "onnx").helper.get_attribute_value(attribute)
    if attribute.type == attribute.TENSOR:
        return _tensor(value)
    return value.decode() if isinstance(value, bytes) else value
