"""What an operator is, and the relaxation that all affine operators share.

Values are flat: `[boxes, neurons]`. Each node has a *centre*, one reference value per box, and
a relaxation speaks of deviations from centres:

    output - output centre  =  a linear function of (input - input centre)  +-  gap

Back-substitution then has no bias terms: a row `a` over the output picks up `|a| @ gap` and
moves on to the input. Float32 rounding is simply more gap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ...properties.rounding import FLOOR, gamma


@dataclass(frozen=True)
class Range:
    """The values that a node can take on each box, and its centre: all `[boxes, neurons]`."""

    lower: Tensor
    upper: Tensor
    centre: Tensor

    @cached_property
    def size(self) -> Tensor:
        """At least the magnitude of the value, of the centre, and of their difference."""
        with torch.no_grad():
            return self.upper.maximum(-self.lower).add_(self.centre.abs()).add_(FLOOR)


Boxes = slice | Tensor
Pull = Callable[[Tensor, Tensor | None, Boxes], Sequence[Tensor]]
"""Takes rows `[boxes, rows, neurons]` over a node, their absolute values if the node has a gap,
and which boxes they belong to. Returns rows over each input. It must not change the rows."""


class Handover(NamedTuple):
    """A pull as a table: coefficient `a` of a neuron hands on `a * mean + |a| * half`.

    It goes to the same neuron of the input, or to `members`. Each is `[boxes or 1, neurons]`, or
    with members `[boxes or 1, taps, neurons]`. With no mean, rows pass as they are.
    """

    mean: Tensor | None = None
    half: Tensor | None = None
    members: Tensor | None = None


@dataclass(frozen=True)
class Relaxation:
    output: Range
    gap: Tensor | None  # [boxes, neurons]
    pull: Pull
    shares: Sequence[Handover] = ()  # one for each input, if windowed rows can pass


class OnnxWriter(Protocol):
    def __call__(self, op_type: str, /, *inputs: Any, **attributes: Any) -> str:
        """Add an ONNX node and name its output. Inputs are names, tensors or lists of ints."""


class Operator(nn.Module):
    """A function of flat tensors, `[boxes, neurons]` each, that can bound itself."""

    elementwise: ClassVar[bool] = False
    """Each output reads one input neuron, so exact intervals stay exact."""

    aligned: ClassVar[bool] = False
    """Output k reads neuron k of each input, and its relaxation has `shares`."""

    fan_in = 0
    """How many rounded terms add up to one output."""

    def __init__(self, neurons: int) -> None:
        super().__init__()
        self.neurons = neurons

    def keep(self, **tensors: Tensor | None) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)

    def unsettled(self, source: Range) -> Tensor | None:
        """The input neurons whose relaxation gains from tighter bounds, as a mask."""
        return None

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        """Relax on these ranges. Unless `spare` is None, cover rounding and that many ulps more."""
        raise NotImplementedError

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        raise NotImplementedError


class Affine(Operator):
    """`W @ x + bias`. A subclass gives the product with W, with |W| and with its transpose."""

    bias: Tensor | None
    bias_size: Tensor | None
    fan_out = 1

    fusible: ClassVar[bool] = False
    """A runtime may fold this operator into the sum that feeds it, and so round it as often."""

    def __init__(self, neurons: int, bias: Tensor | None, bias_size: Tensor | None = None) -> None:
        super().__init__(neurons)
        if bias is not None and bias_size is None:
            bias_size = bias.detach().abs()
        self.keep(bias=bias, bias_size=bias_size)

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        raise NotImplementedError

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        raise NotImplementedError

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        raise NotImplementedError

    def shares(self) -> Sequence[Handover]:
        return ()

    def matrix_rows(self, neurons: Tensor) -> Tensor | None:
        """Rows `neurons [boxes, rows]` of W, if they can be looked up without a product."""
        return None

    def forward(self, *inputs: Tensor) -> Tensor:
        product = self.product(inputs)
        return product if self.bias is None else product + self.bias

    def relax(self, sources: Sequence[Range], spare: int | None) -> Relaxation:
        middle = self.forward(*((s.upper + s.lower) / 2 for s in sources))
        radius = self.product([(s.upper - s.lower) / 2 for s in sources], absolute=True)
        gap = None
        if spare is not None:
            gap = self._rounding(sources, spare)
            radius = radius + 2 * gap  # once for the forward pass, once for this interval
        centre = self.forward(*(s.centre for s in sources))
        output = Range(middle - radius, middle + radius, centre)
        return Relaxation(output, gap, self.pull, self.shares())

    @torch.no_grad()
    def _rounding(self, sources: Sequence[Range], spare: int) -> Tensor:
        # Three errors, each at most gamma times |W| @ magnitude: the deployed pass and our centre
        # (fan_in terms each; `size` is the sum of their magnitudes), and pulling a row `a` back,
        # where the error in a @ W (fan_out terms) meets the deviation. Doubling first turns any
        # sum that could overflow into infinity, and the bound with it.
        sizes = [source.size for source in sources]
        total = self.product(sizes, absolute=True)
        if self.bias_size is not None:
            total = total + 2 * self.bias_size
        underflow = FLOOR * (1 + sum(size.sum(1, keepdim=True) for size in sizes))
        return (2 * total) * (gamma(self.fan_in + self.fan_out + spare) / 2) + underflow

    def to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        product = self.product_to_onnx(write, *inputs)
        return product if self.bias is None else write("Add", product, self.bias)
