"""What the rules in `operators/` use to turn a recorded kernel into operators."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .graph import Graph, Image
from .operators.base import Affine, Operator
from .operators.selection import Concat, WindowSum
from .trace import CONSTANT, Call, Traced, leaves


class Unsupported(Exception):
    """Raised by a rule, with the reason why this use of its kernel has no sound bound."""


class Misplaced(Unsupported):
    """The samples are not where a rule needs them. An earlier view may be the cause."""

    def __init__(self) -> None:
        super().__init__("the model mixes the samples of a batch, or moves them off the first axis")


class Placed(NamedTuple):
    """A node whose values the kernel lays out differently: `slots` index `[batch, neurons]`."""

    node: int
    slots: Tensor


Rule = TypeVar("Rule", bound=Callable[..., int | Placed])
RULES: dict[str, Callable[..., int | Placed]] = {}


def rule(*kernels: str) -> Callable[[Rule], Rule]:
    """Register a rule for ATen kernels, and for their in-place forms.

    The rule gets the `Builder` and those of the kernel's arguments that it names, or all of
    them if it takes `**`. Each is a constant or a `Traced`. It returns the node that holds
    the result.
    """

    def register(function: Rule) -> Rule:
        named = inspect.signature(function).parameters
        takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in named.values())

        def call(graph: "Builder", arguments: dict[str, Any]) -> int | Placed:
            return function(
                graph, **{k: v for k, v in arguments.items() if takes_all or k in named}
            )

        RULES.update(dict.fromkeys(kernels, call))
        return function

    return register


BYPASS = "it reads the model's input by a skip connection around the feature layer"


def moved(value: Any, move: Callable[[Tensor], Tensor]) -> Any:
    """An argument of a kernel, after a function that only moves data."""
    if isinstance(value, Traced):
        return value.map(move)
    return move(value) if isinstance(value, Tensor) else value


class Builder:
    """Collects nodes, and knows which neuron of which sample each recorded id is."""

    def __init__(
        self, root: Call, batch: int, ids: int, device: torch.device, is_head: bool
    ) -> None:
        self._is_head = is_head
        self.batch, self.dtype, self.device = batch, root.dtype, device
        self.shape = root.shape
        """The shape of the result that the current rule must give."""
        self._definitions: list[tuple[Operator, tuple[int, ...]]] = [
            (Operator(self.neurons_out), ())
        ]
        self._images: dict[int, Image] = {}
        self._note_image(0, root.shape)
        self._node = torch.zeros(ids, dtype=torch.long, device=device)
        self._slot = torch.arange(ids, device=device)
        self._guessed: Tensor | None = None  # by id, once a call is skipped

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
        if call.bypasses:
            raise Unsupported(BYPASS)
        # A cast to int64 cuts off the fraction, and float32 holds what is left.
        if call.dtype != (torch.int64 if call.name == "_to_copy" else self.dtype):
            raise Unsupported(f"it computes in {call.dtype}")
        try:
            result = self._apply(call)
        except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError) as error:
            raise Unsupported(f"this use of {call.name.strip('_')} has no rule") from error
        if not isinstance(result, Placed):
            result = Placed(result, torch.arange(call.shape.numel(), device=self.device))
        if self.neurons(result.node) * self.batch != call.shape.numel():
            raise Misplaced
        self._note_image(result.node, call.shape)
        ids = slice(call.first, call.first + call.shape.numel())
        self._node[ids], self._slot[ids] = result.node, result.slots.flatten()
        if self._guessed is not None:
            self._guessed[ids] = self.is_guessed(call.arguments)

    def _note_image(self, node: int, shape: torch.Size) -> int:
        if len(shape) > 2 and shape[0] == self.batch and shape.numel():
            height, width = shape[-2] if len(shape) > 3 else 1, shape[-1]
            self._images[node] = (self.neurons(node) // (height * width), height, width)
        return node

    def _apply(self, call: Call) -> int | Placed:
        """A kernel that acts on each element apart may find the batch on any axis."""
        try:
            return RULES[call.name](self, call.arguments)
        except Misplaced:
            if not call.pointwise:
                raise
        value = next(v for v in call.arguments.values() if isinstance(v, Traced))
        order = self.by_sample(value.expand(call.shape).map(lambda tensor: tensor.reshape(-1, 1)))

        def arrange(tensor: Tensor) -> Tensor:
            return tensor.expand(call.shape).flatten()[order] if tensor.ndim else tensor

        self.shape = order.shape
        arguments = {k: moved(value, arrange) for k, value in call.arguments.items()}
        node = RULES[call.name](self, arguments)
        assert isinstance(node, int)
        return Placed(node, order.argsort())

    def by_sample(self, rows: Traced) -> Tensor:
        """The order that sorts a matrix's misplaced rows by their sample, if that can help."""
        ids = rows.ids.amax(1)
        sizes = ids.new_tensor([operator.neurons for operator, _ in self._definitions])
        samples = self._slot[ids] // sizes[self._node[ids]]
        if (ids == CONSTANT).any() or (samples[1:] >= samples[:-1]).all():
            raise Misplaced
        return samples.argsort(stable=True)

    def skip(self, call: Call) -> None:
        """Stand in for a call that has no bound, so that later layers can still be judged."""
        count = call.shape.numel()
        self._node[call.first : call.first + count] = self.add(Operator(-(-count // self.batch)))
        self._slot[call.first : call.first + count] -= call.first
        if self._guessed is None:
            self._guessed = torch.zeros_like(self._node, dtype=torch.bool)
        self._guessed[call.first : call.first + count] = True

    def is_guessed(self, values: Any) -> bool:
        """Whether any of the values descends from a skipped call."""
        traced = (value.ids for value in leaves(values) if isinstance(value, Traced))
        guessed = self._guessed
        return guessed is not None and any(guessed[ids[ids != CONSTANT]].any() for ids in traced)

    def tensor(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def finite(self, value: Any) -> Tensor:
        tensor = self.tensor(value)
        if not tensor.isfinite().all():
            raise Unsupported("a weight or constant is NaN or infinite, or it divides by zero")
        return tensor

    def constant(self, value: Any, shape: Sequence[int]) -> Tensor:
        """A constant that broadcasts to `shape`, flattened for one sample."""
        tensor = self.finite(value)
        try:
            return self.per_sample(tensor.expand(*shape))
        except Misplaced:
            if not self._is_head:
                raise
            raise Unsupported(
                "it reads a value that differs between samples and is not computed from the "
                "feature layer's input"
            ) from None

    def node(self, value: Traced, axes: int | None = None) -> int:
        """The node that holds `value`, flattened. Its first `axes` axes must hold the batch."""
        if value.shape[:axes].numel() % self.batch:
            raise Misplaced
        ids = value.ids.reshape(self.batch, -1)
        if (whole := self._whole_node(ids.flatten())) is not None:
            return self._note_image(whole, value.shape)
        filled = self.per_sample(ids == CONSTANT)
        nodes = self.per_sample(self._node[ids][:, ~filled])
        parts = nodes.unique().tolist()
        sizes = nodes.new_tensor([self.neurons(part) for part in parts])
        part = torch.searchsorted(nodes.new_tensor(parts), nodes)
        samples = torch.arange(self.batch, device=self.device)[:, None]
        neurons = self.per_sample(self._slot[ids][:, ~filled] - samples * sizes[part])
        if ((neurons < 0) | (neurons >= sizes[part])).any():
            raise Misplaced
        node = parts[0] if len(parts) == 1 else self.add(Concat(sizes.tolist()), *parts)
        index = torch.zeros_like(ids[0])
        index[~filled] = neurons + (sizes.cumsum(0) - sizes)[part]
        bias = None
        if filled.any():
            bias = self.constant(value.values.reshape(ids.shape).where(filled, 0), ids.shape)
        elif torch.equal(index, torch.arange(self.neurons(node), device=self.device)):
            return self._note_image(node, value.shape)
        weight = self.tensor(~filled)[:, None]
        node = self.add(WindowSum(self.neurons(node), index[:, None], weight, bias), node)
        return self._note_image(node, value.shape)

    def _whole_node(self, ids: Tensor) -> int | None:
        """The node that `ids` list in full and in order, as they mostly do."""
        first = int(ids[0])
        run, slots = slice(first, first + len(ids)), torch.arange(len(ids), device=self.device)
        if first == CONSTANT or not torch.equal(ids, slots + first):
            return None
        node = int(self._node[first])
        in_order = torch.equal(self._slot[run], slots) and self.neurons(node) * self.batch == len(
            ids
        )
        return node if in_order and (self._node[run] == node).all() else None

    def per_sample(self, tensor: Tensor) -> Tensor:
        """One sample's part of a tensor that must be the same for all."""
        if tensor.numel() % self.batch:
            raise Misplaced
        rows = tensor.reshape(self.batch, -1)
        if not torch.equal(rows, rows[:1].expand_as(rows)):
            raise Misplaced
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
            {number[node]: image for node, image in self._images.items() if node in needed},
        )
