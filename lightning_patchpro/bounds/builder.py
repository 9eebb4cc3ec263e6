"""What the rules in `operators/` use to turn a recorded kernel into operators."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .graph import Graph
from .operators.base import Affine, Operator
from .operators.selection import Concat, WindowSum
from .trace import CONSTANT, Call, Traced


class Unsupported(Exception):
    """Raised by a rule, with the reason why this use of its kernel has no sound bound."""


class Placed(NamedTuple):
    """A node whose values the kernel lays out differently: `slots` index `[batch, neurons]`."""

    node: int
    slots: Tensor


Rule = TypeVar("Rule", bound=Callable[..., int | Placed])
RULES: dict[str, tuple[Callable[..., int | Placed], set[str]]] = {}


def rule(*kernels: str) -> Callable[[Rule], Rule]:
    """Register a rule for ATen kernels, and for their in-place forms.

    The rule gets the `Builder` and those of the kernel's arguments that it names. Each is a
    constant or a `Traced`. It returns the node that holds the result.
    """

    def register(function: Rule) -> Rule:
        RULES.update(
            dict.fromkeys(kernels, (function, set(inspect.signature(function).parameters)))
        )
        return function

    return register


MIXES_SAMPLES = "it mixes the samples of a batch, or treats them differently"


class Builder:
    """Collects nodes, and knows which neuron of which sample each recorded id is."""

    def __init__(self, root: Call, batch: int, ids: int, device: torch.device) -> None:
        self.batch, self.dtype, self.device = batch, root.dtype, device
        self.shape = root.shape
        """The shape of the result that the current rule must give."""
        self._definitions: list[tuple[Operator, tuple[int, ...]]] = [
            (Operator(self.neurons_out), ())
        ]
        self._node = torch.zeros(ids, dtype=torch.long, device=device)
        self._slot = torch.arange(ids, device=device)

    @property
    def neurons_out(self) -> int:
        return self.shape.numel() // self.batch

    def neurons(self, node: int) -> int:
        return self._definitions[node][0].neurons

    def definition(self, node: int) -> tuple[Operator, tuple[int, ...]]:
        return self._definitions[node]

    def add(self, operator: Operator, *sources: int) -> int:
        if isinstance(operator, Affine) and operator.fusible:
            operator.fan_in = 2 + max(self._definitions[source][0].fan_in for source in sources)
        self._definitions.append((operator, sources))
        return len(self._definitions) - 1

    def lower(self, call: Call) -> None:
        """Run the call's rule, and note where its results went."""
        self.shape = call.shape
        if call.name not in RULES:
            raise Unsupported(f"{call.name.strip('_')} has no rule")
        if call.dtype != self.dtype:
            raise Unsupported(f"it computes in {call.dtype}")
        function, wanted = RULES[call.name]
        result = function(self, **{k: v for k, v in call.arguments.items() if k in wanted})
        if not isinstance(result, Placed):
            result = Placed(result, torch.arange(call.shape.numel(), device=self.device))
        if self.neurons(result.node) * self.batch != call.shape.numel():
            raise Unsupported(MIXES_SAMPLES)
        ids = slice(call.first, call.first + call.shape.numel())
        self._node[ids], self._slot[ids] = result.node, result.slots.flatten()

    def skip(self, call: Call) -> None:
        """Stand in for a call that has no bound, so that later layers can still be judged."""
        count = call.shape.numel()
        self._node[call.first : call.first + count] = self.add(Operator(-(-count // self.batch)))
        self._slot[call.first : call.first + count] -= call.first

    def tensor(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def finite(self, value: Any) -> Tensor:
        tensor = self.tensor(value)
        if not tensor.isfinite().all():
            raise Unsupported("a weight or constant is NaN or infinite, or it divides by zero")
        return tensor

    def constant(self, value: Any, shape: Sequence[int]) -> Tensor:
        """A constant that broadcasts to `shape`, flattened for one sample."""
        return self._per_sample(self.finite(value).expand(*shape))

    def node(self, value: Traced, axes: int | None = None) -> int:
        """The node that holds `value`, flattened. Its first `axes` axes must hold the batch."""
        if value.shape[:axes].numel() % self.batch:
            raise Unsupported(MIXES_SAMPLES)
        ids = value.ids.reshape(self.batch, -1)
        filled = self._per_sample(ids == CONSTANT)
        nodes = self._per_sample(self._node[ids][:, ~filled])
        parts = nodes.unique().tolist()
        sizes = nodes.new_tensor([self.neurons(part) for part in parts])
        part = torch.searchsorted(nodes.new_tensor(parts), nodes)
        samples = torch.arange(self.batch, device=self.device)[:, None]
        neurons = self._per_sample(self._slot[ids][:, ~filled] - samples * sizes[part])
        if ((neurons < 0) | (neurons >= sizes[part])).any():
            raise Unsupported(MIXES_SAMPLES)
        node = parts[0] if len(parts) == 1 else self.add(Concat(sizes.tolist()), *parts)
        index = torch.zeros_like(ids[0])
        index[~filled] = neurons + (sizes.cumsum(0) - sizes)[part]
        bias = None
        if filled.any():
            bias = self.constant(value.values.reshape(ids.shape).where(filled, 0), ids.shape)
        elif torch.equal(index, torch.arange(self.neurons(node), device=self.device)):
            return node
        weight = self.tensor(~filled)[:, None]
        return self.add(WindowSum(self.neurons(node), index[:, None], weight, bias), node)

    def _per_sample(self, tensor: Tensor) -> Tensor:
        if tensor.numel() % self.batch:
            raise Unsupported(MIXES_SAMPLES)
        rows = tensor.reshape(self.batch, -1)
        if not (rows == rows[0]).all():
            raise Unsupported(MIXES_SAMPLES)
        return rows[0].contiguous()

    def graph(self, output: int) -> Graph:
        """The nodes that `output` needs."""
        needed = {0, output}
        for node in range(output, 0, -1):
            if node in needed:
                needed.update(self._definitions[node][1])
        number = {node: position for position, node in enumerate(sorted(needed))}
        kept = [self._definitions[node] for node in sorted(needed)[1:]]
        return Graph(
            self.neurons(0),
            [operator for operator, _ in kept],
            [tuple(number[source] for source in sources) for _, sources in kept],
        )
