"""Turns the nodes of a graph into layers, by running them once on zeros."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .graph import opset_of, reads, subgraphs
from .limits import NodeBudget
from .nodes import OnnxNode, RuntimeNode, TorchNode, tensor_of

_RANDOM = ("Random", "Bernoulli", "Multinomial")
_SIZED_BY_FIRST = {"NonZero", "Unique", "NonMaxSuppression", "Range", "ConstantOfShape"}
_SIZED_BY_LATER = {
    *("Compress", "Expand", "OneHot", "Pad", "Reshape", "Resize"),
    *("Slice", "Split", "Squeeze", "Tile", "TopK", "Unsqueeze", "Upsample"),
}


class Reading:
    """The nodes at `positions`, for inputs of one shape. Those that give constants are folded.

    Args:
        inputs: Zeros, in the shapes to read the file for.
        allowed: The bytes that the nodes may give in all.
        earlier: A reading of the same nodes, whose weights are shared.
        shrink: The baked-in batch, if `inputs` hold one sample of it.

    Attributes:
        layers: By position in the graph.
        constants: What does not depend on the input's values.
        from_shapes: The names of the constants that depend on its shape.
        shapes: Those of the inputs, the layers' results and the outputs.
        results: The `outputs`, in the file's shapes.
    """

    def __init__(
        self,
        model: Any,
        positions: Sequence[int],
        inputs: Mapping[str, Tensor],
        outputs: Sequence[str],
        allowed: int,
        earlier: "Reading | None" = None,
        shrink: int = 1,
    ) -> None:
        self.inputs, self._model, self._shrink = inputs, model, shrink
        self.layers: dict[int, OnnxNode] = {}
        self.constants: dict[str, Tensor] = {}
        self.from_shapes: set[str] = set()
        self.shapes = {name: x.shape for name, x in inputs.items()}
        self._stored: dict[str, Any] = {}
        self._varying: set[str] = set()
        self._values, self._budget = dict(inputs), NodeBudget(model, allowed)
        nodes = {position: model.graph.node[position] for position in positions}
        self._last_read = {name: k for k, node in nodes.items() for name in reads(node)}
        self._last_read.update(dict.fromkeys(outputs, -1))
        if earlier is None:
            self._load_weights()
        else:
            self._stored = earlier._stored
            self.constants = {
                name: x for name, x in earlier.constants.items() if name not in earlier.from_shapes
            }
        for position, node in nodes.items():
            if any(name in self.constants for name in node.output):
                continue
            try:
                with torch.no_grad():
                    self._add(position, node)
            except ImportError:
                raise
            except Exception as error:
                raise ValueError(f"{describe(node, position)} cannot be run: {error}") from error
        known = self.constants | self._values
        if missing := [name for name in outputs if name not in known]:
            raise ValueError(f"no node gives numbers for its output {missing[0]!r}")
        self.results = {name: known[name] for name in outputs}
        self.shapes.update((name, x.shape) for name, x in self.results.items())

    def _load_weights(self) -> None:
        for tensor in self._model.graph.initializer:
            if tensor.name in self._last_read:
                try:
                    self.constants[tensor.name] = tensor_of(tensor)
                except TypeError:
                    self._stored[tensor.name] = tensor
                except (ValueError, KeyError) as error:
                    raise ValueError(f"its weight {tensor.name!r} is damaged: {error}") from error

    def _add(self, position: int, node: Any) -> None:
        _refuse_random(node)
        names = [name for name in reads(node) if name and name not in self._stored]
        for name in names:
            if name not in self.constants and name not in self._values:
                raise ValueError(f"no earlier node gives its input {name!r}")
        constants = {name: self.constants[name] for name in names if name in self.constants}
        sources = {name: self._values[name] for name in names if name not in constants}
        varies = not self._varying.isdisjoint(sources) or _is_sized_by(node, sources)
        if self._shrink > 1 and node.op_type == "Reshape" and sources:
            constants = {name: self._for_one_sample(shape) for name, shape in constants.items()}
        self._budget.foresee(node, constants | sources)
        layer, results = self._run(node, constants, varies)
        self._budget.spend(results)
        if not sources or (node.op_type == "Shape" and not varies):
            self.constants.update(zip(layer.outputs, results))
            if sources or not self.from_shapes.isdisjoint(names):
                self.from_shapes.update(layer.outputs)
            return
        self.shapes.update(zip(layer.outputs, (result.shape for result in results)))
        layer.spent = [name for name in sources if self._last_read[name] == position]
        self.layers[position] = layer
        self._values.update(zip(layer.outputs, results))
        self._varying.update(layer.outputs if varies else ())
        for name in layer.spent:
            del self._values[name]

    def _run(
        self, node: Any, constants: Mapping[str, Tensor], varies: bool
    ) -> tuple[OnnxNode, tuple[Tensor, ...]]:
        """In PyTorch if that works. It does not if an argument such as a bound is computed."""

        def run(layer: OnnxNode) -> tuple[OnnxNode, tuple[Tensor, ...]]:
            layer.varies = varies
            inputs = [self._values[name] for name in layer.sources]
            if not inputs or node.op_type == "Shape":
                return layer, layer.one(*inputs)
            if isinstance(layer, TorchNode):
                layer.choose_route(*inputs)
            return layer, tuple(result[0] for result in layer(*(x[None] for x in inputs)))

        used, model = self._last_read, self._model
        try:
            return run(TorchNode(node, constants, used, opset_of(model)))
        except (RuntimeError, LookupError, TypeError, AttributeError, ArithmeticError):
            return run(RuntimeNode(node, constants, used, model.opset_import, self._stored))

    def _for_one_sample(self, shape: Tensor) -> Tensor:
        """A guess at a Reshape's target without the baked-in batch. `batch_first` checks it."""
        sizes = shape.tolist()
        if sizes and sizes[0] > 0 and sizes[0] % self._shrink == 0:
            sizes[0] //= self._shrink
        return shape.new_tensor(sizes)


def describe(node: Any, position: int) -> str:
    return f"node {layer_name(node) or f'{node.op_type}_{position}'} ({node.op_type})"


def layer_name(node: Any) -> str:
    return re.sub(r"\W+", "_", node.name).strip("_")


def _refuse_random(node: Any) -> None:
    if node.op_type.startswith(_RANDOM):
        raise ValueError("it draws random numbers. Export it in eval mode")
    for inner in subgraphs(node):
        for part in inner.node:
            _refuse_random(part)


def _is_sized_by(node: Any, sources: Mapping[str, Tensor]) -> bool:
    """Whether the values of `sources`, and not only their shapes, can set the results' shapes."""
    computed = [name in sources for name in node.input]
    if node.op_type in _SIZED_BY_FIRST and any(computed):
        return True
    if node.op_type in _SIZED_BY_LATER or node.op_type.startswith("Reduce"):
        return any(computed[1:])
    return bool(sources) and any(subgraphs(node))
