"""Convolutions, plain and transposed, in one to three dimensions."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .base import Affine, Boxes, OnnxWriter


class Convolution(Affine):
    """A 2-d convolution from `source` to `target`, both (channels, height, width)."""

    weight: Tensor
    phases: Tensor | None

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None,
        source: Sequence[int],
        target: Sequence[int],
        **options: Any,
    ) -> None:
        super().__init__(target[0] * target[1] * target[2], bias)
        plain = options["groups"] == 1 and max(options["dilation"]) == 1
        strided = plain and max(options["stride"]) > 1
        self.keep(weight=weight, phases=_phases(weight, *options["stride"]) if strided else None)
        self.source, self.target = ((c, h, w) for c, h, w in (source, target))
        self.options = options
        self.fan_in = weight[0].numel()
        self.fan_out = weight[:, 0].numel() // options["groups"]
        # The rows and columns at the far edge that the stride never reaches.
        self.leftover = [
            (size + 2 * pad - dilation * (kernel - 1) - 1) % stride
            for size, kernel, stride, pad, dilation in zip(
                source[1:],
                weight.shape[2:],
                *(options[k] for k in ("stride", "padding", "dilation")),
            )
        ]

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        weight = self.weight.abs() if absolute else self.weight
        return F.conv2d(inputs[0].reshape(-1, *self.source), weight, **self.options).flatten(1)

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        images = rows.reshape(-1, *self.target)
        if self.phases is not None:
            return [self._pull_by_phase(images).view(*rows.shape[:2], -1)]
        pulled = F.conv_transpose2d(
            images, self.weight, output_padding=self.leftover, **self.options
        )
        return [pulled.reshape(*rows.shape[:2], -1)]

    def _pull_by_phase(self, images: Tensor) -> Tensor:
        """A strided transposed convolution as a plain one, which is several times as fast.

        Input pixels that are a whole stride apart meet the same taps of the kernel. So each such
        phase is one channel of a plain convolution, and the phases are then interleaved.
        """
        assert self.phases is not None
        (down, across), (top, left) = self.options["stride"], self.options["padding"]
        full = F.conv2d(images, self.phases, padding=[size - 1 for size in self.phases.shape[2:]])
        full = full.unflatten(1, (down, across, -1))
        # Pixels past the last window get nothing.
        pulled = (images.new_zeros if any(self.leftover) else images.new_empty)(
            len(images), *self.source
        )
        for y, x in itertools.product(range(down), range(across)):
            (row, y_phase), (column, x_phase) = divmod(y + top, down), divmod(x + left, across)
            target = pulled[:, :, y::down, x::across]
            phase = full[:, y_phase, x_phase, :, row:, column:]
            height, width = map(min, target.shape[2:], phase.shape[2:])
            target[:, :, :height, :width] = phase[:, :, :height, :width]
        return pulled

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        return write("Flatten", _to_onnx(self, write, inputs[0], "Conv", self.options["padding"]))


class OtherConvolution(Affine):
    """A transposed or a 3-d convolution. `options` are those of `torch.convolution`."""

    weight: Tensor

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None,
        source: Sequence[int],
        target: Sequence[int],
        **options: Any,
    ) -> None:
        super().__init__(math.prod(target), bias)
        self.keep(weight=weight)
        self.source, self.target, self.options = tuple(source), tuple(target), options
        taps = weight.shape[2:].numel()
        self.fan_in, self.fan_out = (taps * s[0] // options["groups"] for s in (source, target))

    def product(self, inputs: Sequence[Tensor], *, absolute: bool = False) -> Tensor:
        weight = self.weight.abs() if absolute else self.weight
        images = inputs[0].reshape(-1, *self.source)
        return torch.convolution(images, weight, None, **self.options).flatten(1)

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: Boxes) -> Sequence[Tensor]:
        # The opposite kind of convolution. It may reach past the far edges, which are cut off.
        transposed = not self.options["transposed"]
        spare = [(stride - 1) * transposed for stride in self.options["stride"]]
        options = {**self.options, "transposed": transposed, "output_padding": spare}
        pulled = torch.convolution(rows.reshape(-1, *self.target), self.weight, None, **options)
        return [pulled[:, *map(slice, self.source)].reshape(*rows.shape[:2], -1)]

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        if not self.options["transposed"]:
            return write(
                "Flatten", _to_onnx(self, write, inputs[0], "Conv", self.options["padding"])
            )
        # onnxruntime takes no output padding as large as the stride, so crop and pad afterwards.
        full = _to_onnx(self, write, inputs[0], "ConvTranspose", [0] * len(self.source[1:]))
        near = [-pad for pad in self.options["padding"]]
        far = [pad + extra for pad, extra in zip(near, self.options["output_padding"])]
        return write("Flatten", write("Pad", full, [0, 0, *near, 0, 0, *far]))


def _to_onnx(
    operator: Convolution | OtherConvolution, write: OnnxWriter, x: str, kind: str, pads: list[int]
) -> str:
    options = operator.options
    return write(
        kind,
        write("Reshape", x, [-1, *operator.source]),
        operator.weight,
        strides=options["stride"],
        pads=pads * 2,
        dilations=options["dilation"],
        group=options["groups"],
    )


def _phases(weight: Tensor, down: int, across: int) -> Tensor:
    """The kernel's taps by phase, mirrored: `[down * across * inputs, outputs, height, width]`."""
    padded = F.pad(weight, (0, -weight.shape[3] % across, 0, -weight.shape[2] % down))
    taps = padded.unflatten(3, (-1, across)).unflatten(2, (-1, down))
    return taps.permute(3, 5, 1, 0, 2, 4).flatten(0, 2).flip(2, 3).contiguous()


@rule("convolution", "_convolution")
def _convolution(
    graph: Builder,
    input: Any,
    weight: Any,
    bias: Any,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> int:
    if isinstance(weight, Traced) or isinstance(bias, Traced):
        raise Unsupported("its weights depend on the input")
    node = graph.node(input, axes=1)
    if input.shape[0] != graph.batch:
        raise Unsupported("it folds another axis into the batch")
    axes = weight.ndim - 2

    def planar(values: Sequence[int], filler: int) -> list[int]:
        """One value for each axis, of which there are at least two."""
        return [filler] * (2 - axes) + list(values) * (axes // len(values))

    options: dict[str, Any] = {
        "stride": planar(stride, 1),
        "padding": planar(padding, 0),
        "dilation": planar(dilation, 1),
        "groups": groups,
    }
    plain = not transposed and axes < 3
    if not plain:
        options |= {"transposed": transposed, "output_padding": planar(output_padding, 0)}
    operator = (Convolution if plain else OtherConvolution)(
        graph.finite(weight).reshape(*weight.shape[:2], *planar(weight.shape[2:], 1)),
        None if bias is None else graph.constant(bias.view(-1, *[1] * axes), graph.shape),
        [input.shape[1], *planar(input.shape[2:], 1)],
        [graph.shape[1], *planar(graph.shape[2:], 1)],
        **options,
    )
    return graph.add(operator, node)
