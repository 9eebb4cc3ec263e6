"""Operators that move values: every slice, transpose, pad and concatenation becomes these."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .base import Affine, Boxes, Handover, OnnxWriter


class WindowSum(Affine):
    """Output k is `sum(weight[k] * x[index[k]])`; both are `[outputs, window]`.

    A window of one is a selection, with weight 0 and a bias where a constant is filled in.
    Longer windows are average pools, sums and means.
    """

    index: Tensor
    weight: Tensor

    def __init__(self, inputs: int, index: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__(len(index), bias)
        self.keep(index=index, weight=weight)
        self.inputs = inputs
        self.fan_in = index.shape[1]
        self.fan_out = int(index[weight != 0].bincount(minlength=1).max())

    @property
    def elementwise(self) -> bool:  # type: ignore[override]
        return self.fan_in == 1

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        windows = inputs[0][:, self.index]
        return (windows * (self.weight.abs() if absolute else self.weight)).sum(-1)

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        shares = (rows[..., None] * self.weight).flatten(2)
        pulled = rows.new_zeros(*rows.shape[:2], self.inputs)
        return [pulled.scatter_add_(2, self.index.flatten().expand_as(shares), shares)]

    def shares(self) -> Sequence[Handover]:
        return [Handover(self.weight.t()[None], members=self.index.t()[None])]

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        terms = write("Mul", write("Gather", inputs[0], self.index, axis=1), self.weight)
        return write("ReduceSum", terms, [2], keepdims=0)


class Concat(Affine):
    """The inputs, side by side."""

    elementwise = True

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__(sum(sizes), None)
        self.sizes = list(sizes)

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        return torch.cat(list(inputs), 1)

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        return rows.split(self.sizes, 2)

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Concat", *inputs, axis=1)
