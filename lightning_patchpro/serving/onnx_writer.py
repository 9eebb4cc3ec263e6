"""Appends nodes to an ONNX model of the base."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..base.network import Base
from ..extras import require

OPSET = 18
IR_VERSION = 8


class Writer:
    """Starts from the base's graph, and gives names to its flat tensors.

    Attributes:
        inputs, outputs, read: As in `Base.forward`.
    """

    def __init__(self, base: Base, samples: Tensor) -> None:
        self.onnx = require("onnx", "onnx")
        source, features = base.onnx_source(), None
        if source is not None:
            self.model = self._upgraded(self.onnx.ModelProto.FromString(source))
            if base.feature_layer is not None:
                features = base.model.get_submodule(base.feature_layer).sources[0]  # type: ignore[index]
        elif base.feature_layer is not None:
            self.model = _export_backbone(base, samples)
            features = self.model.graph.output.pop().name
            self._declare(self.model.graph.output[0], base.output_shape)
        else:
            self.model = self._empty(base)
        graph = self.model.graph
        taken = [name for node in graph.node for name in node.output]
        self.prefix = "patchpro"
        while any(name.startswith(self.prefix) for name in taken):  # a repair of a repair
            self.prefix += "_"
        self.inputs = self("Reshape", graph.input[0].name, [-1, samples[0].numel()])
        if source is None and features is None:
            self.outputs = base.graph.to_onnx(self, self.inputs)
        else:
            plain = self._rename(graph.output[0].name)
            self.outputs = self("Reshape", plain, [-1, base.outputs])
        self._shape = [-1, *base.output_shape] if source is None else self("Shape", plain)
        self.read = (
            self.inputs if features is None else self("Reshape", features, [-1, base.inputs])
        )

    def __call__(self, op_type: str, /, *inputs: Any, **attributes: Any) -> str:
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        nodes = self.model.graph.node
        output = f"{self.prefix}/{op_type}_{len(nodes)}"
        nodes.append(self.onnx.helper.make_node(op_type, names, [output], **attributes))
        return output

    def constant(self, value: Any) -> str:
        initializers = self.model.graph.initializer
        name = f"{self.prefix}/constant_{len(initializers)}"
        dtype = torch.float32 if isinstance(value, float) else None
        array = torch.as_tensor(value, dtype=dtype, device="cpu").detach().numpy()
        initializers.append(self.onnx.numpy_helper.from_array(array, name))
        return name

    def finish(self, outputs: str) -> bytes:
        """The file, with flat `outputs` under the name and shape of the base's output."""
        self("Reshape", outputs, self._shape)
        self.model.graph.node[-1].output[0] = self.model.graph.output[0].name
        try:
            return self.model.SerializeToString(deterministic=True)
        except Exception as error:
            raise ValueError(
                "The repaired network is over the 2 GiB that one ONNX file holds."
            ) from error

    def _rename(self, name: str) -> str:
        new = f"{self.prefix}/base_output"
        for node in self.model.graph.node:
            for names in (node.input, node.output):
                names[:] = [new if known == name else known for known in names]
        return new

    def _declare(self, value: Any, shape: tuple[int, ...]) -> Any:
        helper = self.onnx.helper
        value.type.CopyFrom(
            helper.make_tensor_type_proto(self.onnx.TensorProto.FLOAT, ["batch", *shape])
        )
        return value

    def _empty(self, base: Base) -> Any:
        helper = self.onnx.helper
        ends = [
            [self._declare(helper.make_empty_tensor_value_info(name), shape)]
            for name, shape in (("input", base.input_shape), ("output", base.output_shape))
        ]
        graph = helper.make_graph([], "repaired", *ends)
        return helper.make_model(
            graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION
        )

    def _upgraded(self, model: Any) -> Any:
        declared = [value.SerializeToString() for value in model.graph.output]
        version = max(o.version for o in model.opset_import if o.domain in ("", "ai.onnx"))
        model.ir_version = max(model.ir_version, IR_VERSION)
        weights = {tensor.name for tensor in model.graph.initializer}
        inputs = [value for value in model.graph.input if value.name not in weights]
        del model.graph.input[:]  # weights listed as inputs could be overridden by a caller
        model.graph.input.extend(inputs)
        if version < OPSET:
            try:
                model = self.onnx.version_converter.convert_version(model, OPSET)
            except Exception as error:
                raise ValueError(
                    f"The network's opset {version} cannot be raised to {OPSET} ({error}). "
                    "Export it again with a newer opset."
                ) from error
        del model.graph.value_info[:]
        model.graph.output[0].ParseFromString(declared[0])
        return model


def _export_backbone(base: Base, samples: Tensor) -> Any:
    """PyTorch's own export, with the features as a second output."""
    require("onnxscript", "onnx")
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            nn.Sequential(base).eval(),  # the exporter keeps the name `graph` for itself
            (samples,),
            input_names=["input"],
            output_names=["output", "features"],
            dynamic_shapes=({0: "batch"},),
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    del model.graph.value_info[:]
    return model
