"""An ONNX graph as an `nn.Module`."""

import difflib
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...base.digest import digest, state_of
from ...base.frozen import device_of
from .agreement import TRIED_BATCH, check_agreement
from .batch import SamplesMix, batch_first
from .file import parse_onnx
from .graph import (
    FLOAT,
    chosen_outputs,
    dtype_of,
    inputs_of,
    needed_for,
    reads,
    sizes_of,
)
from .host import Host
from .limits import MAX_COMPUTED, MAX_INPUTS, MAX_NODES
from .nodes import Batch, OnnxNode
from .reading import Reading, describe, layer_name
from .weights import weights_in, write_weights

INTEGERS = (2, 3, 5, 6, 7, 9)  # uint8, int8, int16, int32, int64 and bool


class OnnxNetwork(nn.Module):
    """Maps `[batch, *input_shape]`, or flat rows, to `[batch, *output_shape]`.

    The shapes are the file's, less a leading batch axis. Several inputs lie side by side in one
    flat row, and so do several outputs. Each node is a submodule, named after it.

    Attributes:
        output_sizes: The shape of each output, for one sample.
        output_choice: The name given to `with_output`, if any.
        takes_integers: Whether all the file's inputs are integers. Floats are rounded for those.
        dropped_softmax: Whether a final softmax was left out on reading.
        domain: The lowest and highest inputs that a `.nnet` header allows, normalised.
    """

    def __init__(
        self,
        model: Any,
        *,
        output: str | None = None,
        dropped_softmax: bool = False,
        domain: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.output_choice, self.dropped_softmax, self.domain = output, dropped_softmax, domain
        self._file: bytes = model.SerializeToString()
        self._outputs = chosen_outputs(model.graph, output)
        reading, self._batch, self._batch_first = _read(model, self._outputs, len(self._file))
        self._inputs = {name: (x.shape, x.dtype) for name, x in reading.inputs.items()}
        self._results = {name: (x.shape, x.dtype) for name, x in reading.results.items()}
        self.takes_integers = not any(x.is_floating_point() for x in reading.inputs.values())
        self.output_sizes = [_less_batch(x.shape) for x in reading.results.values()]
        self.input_shape = _joined([_less_batch(x.shape) for x in reading.inputs.values()])
        self.output_shape = _joined(self.output_sizes)
        for index, name in enumerate(self._outputs):
            if name in reading.constants:
                self.register_buffer(f"_constant_{index}", reading.constants[name])
        self._shapes = reading.shapes
        self._holders: dict[str, list[str]] = {}  # the buffers of each float constant in the file
        for position, layer in reading.layers.items():
            name = layer_name(model.graph.node[position])
            if not name or hasattr(self, name):
                name = f"{layer.op_type}_{position}"
            while hasattr(self, name):
                name += "_"
            self.add_module(name, layer)
            for tensor, slot in zip(reads(model.graph.node[position]), layer.slots):
                is_weight = isinstance(slot, str) and tensor not in reading.from_shapes
                if is_weight and reading.constants[tensor].is_floating_point():
                    self._holders.setdefault(tensor, []).append(f"{name}.{slot}")
        self.eval()
        self._as_read = self._graph_state()

    def forward(self, x: Tensor) -> Tensor:
        count, width = x.shape[0], x.shape[1:].numel()
        if width != math.prod(self.input_shape):
            if self._batch and width == self._batch * math.prod(self.input_shape):
                return self(x.reshape(-1, *self.input_shape)).unflatten(0, (count, self._batch))
            raise ValueError(
                f"Expected a batch of {list(self.input_shape)}, but got {list(x.shape)}."
            )
        if count == 0:
            return x.new_zeros(0, *self.output_shape)
        values = self._split(x)
        for node in self.children():
            assert isinstance(node, OnnxNode)
            values.update(zip(node.outputs, node(*[values[name] for name in node.sources])))
            for name in node.spent:
                del values[name]
        parts = [self._output(index, values, count) for index in range(len(self._outputs))]
        if len(parts) == 1:
            return parts[0].reshape(count, *self.output_shape)
        return torch.cat([part.reshape(count, -1) for part in parts], 1)

    def onnx_source(self) -> bytes | None:
        """The model as one self-contained file, or None if the module no longer equals it."""
        return self._file if self._graph_state() == self._as_read else None

    def trainable(self) -> dict[str, list[str]]:
        """The file's constants that only weigh or shift sums, each with the buffers that hold it.
        Those of a normalisation, a clip or a shape are not among them."""
        weighing, _ = weights_in(parse_onnx(self._file).graph, self._holders)
        return {name: self._holders[name] for name in weighing}

    def frozen(self) -> list[str]:
        """The weights of sums that are not `trainable`, as they are computed or read otherwise."""
        return weights_in(parse_onnx(self._file).graph, self._holders)[1]

    def adopt_weights(self) -> None:
        """Write the present values of `trainable` into the file, so that it is the source again."""
        model = parse_onnx(self._file)
        values = {name: self.get_buffer(at[0]) for name, at in self.trainable().items()}
        write_weights(model.graph, {k: v.detach().cpu().numpy() for k, v in values.items()})
        self._file, self._as_read = model.SerializeToString(), self._graph_state()

    def with_output(self, name: str) -> "OnnxNetwork":
        """The network as far as one float32 tensor of the file: an output, or an inner one."""
        model = self._parsed()
        outputs = [value.name for value in model.graph.output]
        inner = [out for node in model.graph.node for out in node.output if out not in outputs]
        closest = difflib.get_close_matches(name, inner, n=5, cutoff=0.5) or inner[-5:]
        try:
            if not name or name not in outputs + inner:
                raise ValueError("the network computes no tensor of that name")
            network = OnnxNetwork(
                model, output=name, dropped_softmax=self.dropped_softmax, domain=self.domain
            )
            network._check_float_outputs()
        except ValueError as error:
            raise ValueError(
                f"Cannot repair {name!r}: {error}. The outputs are {outputs}, and inner tensors "
                f"include {closest}."
            ) from error
        return network.to(device_of(self))

    def host(self, feature_layer: str | None = None) -> Host:
        """A fresh copy of the file, ready for a repair's nodes."""
        model = self._parsed()
        try:
            self._check_float_outputs()
            features = None if feature_layer is None else self._source_of(feature_layer)
            is_batched = {*self._outputs, *([features] if features else [])} <= self._batch_first
            if (self._batch or 1) > 1 and not is_batched:
                raise ValueError(
                    f"the input of {feature_layer} does not have the batch as its first axis. "
                    "Choose another feature_layer"
                )
            return Host(
                model,
                repaired=self._outputs,
                features=features,
                shapes=self._shapes,
                weights={
                    name: self.get_buffer(at[-1]).cpu().numpy()
                    for name, at in self._holders.items()
                },
                is_free=self._batch is None and is_batched,
            )
        except ValueError as error:
            raise ValueError(f"The network cannot be exported: {error}.") from error

    def _parsed(self) -> Any:
        if (source := self.onnx_source()) is None:
            raise ValueError("The network was changed after it was read. Read its file again.")
        return parse_onnx(source)

    def _graph_state(self) -> tuple[str, list[tuple[str, type]]]:
        return digest(state_of(self)), [
            (name, type(layer)) for name, layer in self.named_children()
        ]

    def _check_float_outputs(self) -> None:
        for name, (_, dtype) in self._results.items():
            if dtype != torch.float32:
                raise ValueError(
                    f"{name!r} is {dtype}. Choose a float32 tensor, with --repair-output or "
                    "with_output"
                )

    def _source_of(self, layer: str) -> str:
        if layer not in self._modules:
            raise ValueError(f"feature_layer {layer!r} is not one of its nodes")
        return self.get_submodule(layer).sources[0]  # type: ignore[index, return-value]

    def _split(self, x: Tensor) -> dict[str, Batch]:
        parts: Sequence[Tensor] = [x]
        if len(self._inputs) > 1:
            widths = [shape.numel() for shape, _ in self._inputs.values()]
            parts = x.reshape(x.shape[0], -1).split(widths, 1)
        values: dict[str, Batch] = {}
        for part, (name, (shape, dtype)) in zip(parts, self._inputs.items()):
            if dtype != torch.float32:
                part = (part.round() if part.is_floating_point() else part).to(dtype)
            values[name] = part.reshape(x.shape[0], *shape)
        return values

    def _output(self, index: int, values: dict[str, Batch], count: int) -> Tensor:
        name = self._outputs[index]
        shape = self._results[name][0]
        if name not in values:
            return getattr(self, f"_constant_{index}").expand(count, *shape)
        value = values[name]
        if isinstance(value, list) or value.shape[1:] != shape:
            raise ValueError(
                f"The size of the network's output {name!r} depends on the values of the input. "
                "Export it with outputs of a fixed size."
            )
        return value


def _read(model: Any, outputs: list[str], size: int) -> tuple[Reading, int | None, set[str]]:
    """The reading for one sample, the file's batch (None if free), and its batch-first tensors."""
    graph, inputs = model.graph, inputs_of(model.graph)
    _check_sizes(graph, inputs)
    live = needed_for(graph, outputs)
    # Saved repairs know a plain file by all its weights, even those that its output does not use.
    is_plain = outputs == [value.name for value in graph.output] and len(outputs) == 1
    positions = range(len(graph.node)) if is_plain else live

    def read(batch: int | None, earlier: Reading | None = None, shrink: int = 1) -> Reading:
        zeros = {value.name: _zeros(value, batch) for value in inputs}
        allowed = (MAX_COMPUTED + 4 * size) * (batch or 1)
        return Reading(model, positions, zeros, outputs, allowed, earlier, shrink)

    declared = read(None)
    if all(name in declared.constants for name in outputs):
        raise ValueError("its output does not depend on its input")
    check_agreement(model, inputs, declared)
    shapes = [sizes_of(value) for value in inputs]
    leading = {shape[0] if shape else 1 for shape in shapes}
    batch = leading.pop() if len(leading) == 1 else 1
    if batch == 0:
        try:
            together = read(TRIED_BATCH, declared)
        except ValueError:  # the axis is free in name only
            return declared, 1, set()
        try:
            return declared, None, batch_first(declared, together, TRIED_BATCH, set(live))
        except SamplesMix as mix:
            raise ValueError(
                f"at {describe(graph.node[mix.args[0]], mix.args[0])} the samples of a batch "
                "affect each other. Export the network with a fixed batch size of 1"
            ) from None
    could_be_batch = batch > 1 and all(len(shape) > 1 for shape in shapes)
    if could_be_batch and all(x.shape[:1] == (batch,) for x in declared.results.values()):
        with suppress(ValueError, SamplesMix):  # then the first axis belongs to the one sample
            alone = read(1, declared, shrink=batch)
            if set(outputs) <= (first := batch_first(alone, declared, batch, set(live))):
                return alone, batch, first
    return declared, 1, set()


def _check_sizes(graph: Any, inputs: list[Any]) -> None:
    if len(graph.node) > MAX_NODES:
        raise ValueError(f"it has {len(graph.node):,} nodes, over the limit of {MAX_NODES:,}")
    if not inputs:
        raise ValueError("it has no input")
    for value in inputs:
        kind = value.type.tensor_type
        if kind.elem_type not in (FLOAT, *INTEGERS):
            raise ValueError(
                f"its input {value.name!r} is not float32 or an integer. "
                "Export the model in float32"
            )
        if not kind.HasField("shape") or 0 in sizes_of(value)[1:]:
            raise ValueError(
                f"its input {value.name!r} needs a fixed size on every axis but the first"
            )
    count = sum(math.prod(size or 1 for size in sizes_of(value)) for value in inputs)
    if count > MAX_INPUTS:
        raise ValueError(
            f"its inputs hold {count:,} values, over the limit of {MAX_INPUTS:,}. "
            "Export it for smaller inputs"
        )


def _zeros(value: Any, batch: int | None) -> Tensor:
    """An input with this first axis, or else with the declared one."""
    shape = [size or 1 for size in sizes_of(value)]
    return torch.from_numpy(np.zeros([batch, *shape[1:]] if batch else shape, dtype_of(value)))


def _less_batch(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(shape[1:] if len(shape) > 1 and shape[0] == 1 else shape)


def _joined(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    return shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)
