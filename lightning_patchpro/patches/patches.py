"""All patches, in stacked tensors."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..bounds.backward import CACHE, MEMORY, LinearBound, centre_and_radius, relax, weigh
from ..bounds.graph import Graph
from ..bounds.operators.activations import Relu
from ..bounds.operators.arithmetic import Shift
from ..bounds.operators.base import Operator
from ..bounds.operators.linear import Linear, StackedLinear
from ..properties.conditions import Conditions, take
from ..properties.rounding import FLOOR, UNIT, gamma

GATHERED = 2**19
"""Weights are gathered about this many at a time, so that they stay in the cache."""


class PatchBank(nn.Module):
    """Patch p is a ReLU network of `x[columns] - centre[p]`; with one layer it is linear.

    Attributes:
        weights: Per layer, `[patches, width out, width in]`.
        biases: Per layer, `[patches, width out]`.
        centre: `[patches, columns]`.
        columns: The inputs that patches read, in rising order.
    """

    centre: Tensor
    columns: Tensor

    def __init__(
        self, weights: Sequence[Tensor], biases: Sequence[Tensor], centre: Tensor, columns: Tensor
    ) -> None:
        super().__init__()
        self.weights = nn.ParameterList(nn.Parameter(w, requires_grad=False) for w in weights)
        self.biases = nn.ParameterList(nn.Parameter(b, requires_grad=False) for b in biases)
        self.register_buffer("centre", centre)
        self.register_buffer("columns", columns)

    @staticmethod
    def zeros(count: int, sizes: Sequence[int], like: Tensor) -> "PatchBank":
        """`count` patches with layer sizes (columns, *widths, outputs)."""
        return PatchBank(
            [like.new_zeros(count, out, inputs) for inputs, out in pairwise(sizes)],
            [like.new_zeros(count, out) for out in sizes[1:]],
            like.new_zeros(count, sizes[0]),
            torch.arange(sizes[0], device=like.device),
        )

    @staticmethod
    def cat(banks: Sequence["PatchBank"]) -> "PatchBank":
        """A new bank with copies of these patches. It reads the first bank's columns."""
        return PatchBank(
            [torch.cat(layer).detach() for layer in zip(*(bank.weights for bank in banks))],
            [torch.cat(layer).detach() for layer in zip(*(bank.biases for bank in banks))],
            torch.cat([bank.centre for bank in banks]),
            banks[0].columns.clone(),
        )

    def select(self, rows: Tensor) -> "PatchBank":
        """A new bank with copies of those patches."""
        weights, biases = (
            [take(layer.detach(), rows) for layer in layers]
            for layers in (self.weights, self.biases)
        )
        return PatchBank(weights, biases, take(self.centre, rows), self.columns)

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def sizes(self) -> list[int]:
        return [len(self.columns), *(bias.shape[1] for bias in self.biases)]

    @property
    def is_linear(self) -> bool:
        return len(self.weights) == 1

    def read(self, values: Tensor) -> Tensor:
        """The columns of `values [..., inputs]` that patches read."""
        return values if values.shape[-1] == len(self.columns) else values[..., self.columns]

    def forward(self, inputs: Tensor, patch: Tensor) -> Tensor:
        """Apply `patch [batch]` to `inputs [batch, inputs]`, row by row."""
        values = self.read(inputs) - take(self.centre, patch)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases)):
            values = values.relu() if layer else values
            if len(weight) == 1:
                values = F.linear(values, weight[0], bias[0])
                continue
            step = max(1, GATHERED // weight[0].numel())
            parts = [
                weigh(take(weight, p), v) for p, v in zip(patch.split(step), values.split(step))
            ]
            values = torch.cat(parts) + take(bias, patch)
        return values

    def boxes_at_a_time(self, rows: int) -> int:
        """How many boxes to pass to `bound`: what fits the cache if it can, or else the memory."""
        sizes = self.sizes
        if self.is_linear:
            budget = CACHE if self.centre.is_cpu else MEMORY // 8
            return max(1, budget // (4 * (rows + sizes[1]) * sizes[0]))
        return max(1, MEMORY // (4 * 6 * (2 * sum(sizes[1:-1]) + rows) * sum(sizes)))

    def bound(
        self, patch: Tensor, conditions: Conditions, lower: Tensor, upper: Tensor
    ) -> LinearBound:
        """Bound each atom's left side on each box `[boxes, columns]`, rounding included."""
        if self.is_linear:
            return self._bound_linear(patch, conditions, lower, upper)
        operators: list[Operator] = [Shift(len(self.columns), -take(self.centre, patch))]
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases)):
            if layer:
                operators.append(Relu(weight.shape[2]))
            if len(weight) == 1:
                operators.append(Linear(weight[0], bias[0]))
            else:
                operators.append(StackedLinear(take(weight, patch), take(bias, patch)))
        graph = Graph(len(self.columns), operators, [(k,) for k in range(len(operators))])
        return relax(graph, lower, upper, rounding=True).bound(conditions.matrix(self.sizes[-1]))

    def _bound_linear(
        self, patch: Tensor, conditions: Conditions, lower: Tensor, upper: Tensor
    ) -> LinearBound:
        """A linear patch is its own bound: the rows of `C @ W`, summed straight from the bank."""
        weight, bias = self.weights[0], take(self.biases[0], patch)
        outputs, columns = weight.shape[1:]
        coefficients = F.embedding_bag(
            (conditions.index + patch.view(-1, 1, 1, 1) * outputs).flatten(0, 2),
            weight.view(-1, columns),
            per_sample_weights=conditions.weight.flatten(0, 2),
            mode="sum",
        ).view(len(patch), -1, columns)
        centre, radius = centre_and_radius(lower, upper)
        shift = centre - take(self.centre, patch)
        offset = weigh(coefficients, shift) + conditions.products(bias).sum(-1).flatten(1)
        with torch.no_grad():
            reach = shift.abs().add_(radius).add_(FLOOR)
            underflow = FLOOR * (1 + reach.sum(1, keepdim=True))
            size = weigh(take(weight, patch).abs_(), reach) + bias.abs() + underflow / UNIT
            # Rounded in turn: the deployed product, C @ W, and the product with `shift`.
            error = gamma(2 * columns + 2 * conditions.terms + 8)
            rounding = error * conditions.products(size).abs().sum(-1).flatten(1) + underflow
        return LinearBound(coefficients, offset + rounding, size * (1 + error))
