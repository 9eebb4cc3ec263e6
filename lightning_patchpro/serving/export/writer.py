"""Appends nodes to an ONNX model."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import torch
from torch import Tensor

from ...extras import require

MOST_NODES = 100_000


class Writer:
    """Gives every new node and constant a name that starts with `prefix`."""

    def __init__(self, model: Any, prefix: str) -> None:
        self.onnx, self.model = require("onnx", "onnx"), model
        self._names = (f"{prefix}/{number}" for number in count())
        self._nodes, self.prefix = model.graph.node, prefix
        self._shields: dict[str, str] = {}
        self.count, self.may_be_empty = 0, True
        self._constants: dict[Any, tuple[str, Tensor]] = {}
        self._stored: set[str] = set()
        self._written: dict[tuple[str, ...], str] = {}

    def __call__(self, op_type: str, /, *inputs: Any, **attributes: Any) -> str:
        """A node with one output. Inputs are names, tensors, numbers or lists of numbers."""
        if not self.may_be_empty or op_type == "Identity":  # in a branch; or meant as a copy
            return self.node(op_type, inputs, 1, **attributes)[0]
        # A node that stands twice is written once. tract can break as it merges the two itself.
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        if (key := (op_type, *names, repr(attributes))) not in self._written:
            self._written[key] = self.node(op_type, names, 1, **attributes)[0]
        return self._written[key]

    def node(
        self, op_type: str, inputs: Sequence[Any], outputs: int, **attributes: Any
    ) -> list[str]:
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        results = [next(self._names) for _ in range(outputs)]
        self._nodes.append(
            self.onnx.helper.make_node(op_type, names, results, results[0], **attributes)
        )
        self.count += 1
        if self.count > MOST_NODES:
            raise ValueError(
                f"The file would have over {MOST_NODES:,} nodes, which is the limit. Export "
                "it with static=None, which allows loops."
            )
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
            # The tensor is kept, so that its address stays its own.
            self._constants[key] = next(self._names), tensor
            self._stored.add(self._constants[key][0])
            array = tensor.detach().cpu().numpy()
            self.model.graph.initializer.append(
                self.onnx.numpy_helper.from_array(array, self._constants[key][0])
            )
        return self._constants[key][0]

    def is_constant(self, name: str) -> bool:
        return name in self._stored

    def shielded(self, value: Tensor) -> str:
        """A constant behind a node, which keeps quantisers from taking it for a weight."""
        name = self.constant(value)
        if not self.may_be_empty:  # in a branch, where they do not look
            return name
        if name not in self._shields:
            self._shields[name] = self("Identity", name)
        return self._shields[name]

    def fork_inputs(self) -> None:
        """Give the base its own copy of each input that we read too.

        A quantiser that rounds a tensor does so for all its readers, and a rounded input may have
        left its region.
        """
        graph = self.model.graph
        ours = [node for node in graph.node if node.name.startswith(self.prefix)]
        theirs = [node for node in graph.node if not node.name.startswith(self.prefix)]
        shared = _read_by(ours) & {name for node in theirs for name in node.input}
        taken = {name for node in theirs for name in (node.name, *node.input, *node.output)}
        stored = {tensor.name for tensor in graph.initializer}
        for name in [value.name for value in graph.input if value.name in shared - stored]:
            fork = f"base/{name}"
            while fork in taken:  # a repair of a repair
                fork += "_"
            for node in theirs:
                node.input[:] = [fork if read == name else read for read in node.input]
            graph.node.insert(0, self.onnx.helper.make_node("Identity", [name], [fork], fork))

    def prune(self) -> None:
        """Drop our nodes and constants that no output needs."""
        graph = self.model.graph
        needed = self._pruned(graph)
        for k in reversed(range(len(graph.initializer))):
            if (name := graph.initializer[k].name).startswith(self.prefix) and name not in needed:
                del graph.initializer[k]

    def _pruned(self, graph: Any) -> set[str]:
        needed = {value.name for value in graph.output}
        for k in reversed(range(len(graph.node))):
            node = graph.node[k]
            if node.name.startswith(self.prefix) and needed.isdisjoint(node.output):
                del graph.node[k]
                continue
            needed.update(
                node.input, *(self._pruned(a.g) for a in node.attribute if a.HasField("g"))
            )
        return needed

    def subgraph(
        self, kinds: Sequence[int], build: Callable[..., Sequence[tuple[str, int]]]
    ) -> Any:
        """A branch, or the body of a loop, whose first two inputs are then scalars.

        `build` gets the inputs' names, and returns the outputs' names and element types.
        """
        helper, outer = self.onnx.helper, self._nodes
        names, self._nodes = [next(self._names) for _ in kinds], []
        before, self.may_be_empty = self.may_be_empty, False  # it runs only if there are rows
        results = [(self("Identity", name), kind) for name, kind in build(*names)]
        self.may_be_empty = before
        inputs = [
            helper.make_tensor_value_info(n, k, [] if at < 2 else None)
            for at, (n, k) in enumerate(zip(names, kinds))
        ]
        outputs = [helper.make_tensor_value_info(name, kind, None) for name, kind in results]
        nodes, self._nodes = self._nodes, outer
        return helper.make_graph(nodes, next(self._names), inputs, outputs)


def _read_by(nodes: Sequence[Any]) -> set[str]:
    inner = [_read_by(a.g.node) for node in nodes for a in node.attribute if a.HasField("g")]
    return {name for node in nodes for name in node.input}.union(*inner)
