"""A PyTorch base as an ONNX graph, to which a repair's nodes are added."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...base.network import Base
from ...extras import require
from .writer import Writer

OPSET, IR_VERSION = 18, 8


def empty_model(inputs: Mapping[str, Sequence[int]], element: int) -> Any:
    """With inputs of those shapes, after a batch axis."""
    helper = require("onnx", "onnx").helper
    given = [
        helper.make_tensor_value_info(n, element, ["batch", *shape]) for n, shape in inputs.items()
    ]
    graph, opsets = helper.make_graph([], "repaired", given, []), [helper.make_opsetid("", OPSET)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)


class TorchHost:
    """A PyTorch base as an ONNX model, with the members of `formats.onnx.host.Host`."""

    def __init__(self, base: Base, samples: Tensor) -> None:
        self.onnx, self.base = require("onnx", "onnx"), base
        self.features = None
        is_whole = base.feature_layer is None and base.output is None
        if base.graph is not None and is_whole and not base.looks_up:  # ids keep their type
            self.model = empty_model({"input": base.input_shape}, self.onnx.TensorProto.FLOAT)
            self.write, plain = Writer(self.model, "patchpro"), Writer(self.model, "base")
            is_flat = len(base.input_shape) == 1
            self.inputs = "input" if is_flat else self.write("Flatten", "input")
            self.outputs = base.graph.to_onnx(
                plain, "input" if is_flat else plain("Flatten", "input")
            )
            return
        self.model = _traced(base, samples)
        self.write, ends = Writer(self.model, "patchpro"), self.model.graph.output
        self.inputs = self.write(
            "Flatten", self.write("Cast", "input", to=self.onnx.TensorProto.FLOAT)
        )
        self.outputs = ends.pop(0).name
        if base.feature_layer is not None:
            self.features = ends.pop(0).name

    def finish(self, repaired: str) -> None:
        helper, shape = self.onnx.helper, self.base.space.shape
        self.write("Reshape", repaired, [-1, *shape])
        self.model.graph.node[-1].output[0] = "output"
        output = helper.make_tensor_value_info(
            "output", self.onnx.TensorProto.FLOAT, ["batch", *shape]
        )
        self.model.graph.output.insert(0, output)


class _Ends(nn.Module):
    """The flat outputs, the features if any, and the model's other tensors."""

    def __init__(self, base: Base) -> None:
        super().__init__()
        self.base = base

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        whole, outputs, read = self.base.run(x.float())
        features: list[Tensor] = [] if self.base.feature_layer is None else [read]
        return outputs, *features, *self.base.other_outputs(whole).values()


def _traced(base: Base, samples: Tensor) -> Any:
    """PyTorch's own export of the base."""
    require("onnxscript", "onnx")
    with torch.no_grad():
        others = [f"output_{key}" for key in base.other_outputs(base.run(samples)[0])]
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Ends(base).eval(),
                (samples.round().long() if base.takes_integers else samples,),
                input_names=["input"],
                output_names=[
                    "unrepaired",
                    *["features"] * (base.feature_layer is not None),
                    *others,
                ],
                dynamic_shapes=({0: "batch"},),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise ValueError(
            f"PyTorch cannot export the base model to ONNX ({cause}). Make the model exportable, "
            "or serve the repair in Python with save and load."
        ) from error
    assert program is not None
    model = program.model_proto
    del model.graph.value_info[:]
    return model
