"""Convolution in one and two dimensions."""

import itertools
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.nn import functional as F

from ..builder import Builder, Unsupported, rule
from ..trace import Traced
from .base import Affine, OnnxWriter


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
        self.source, self.target, self.options = tuple(source), tuple(target), options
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

    def pull(self, rows: Tensor, absolute: Tensor | None, boxes: slice) -> Sequence[Tensor]:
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
            target, phase = (
                pulled[:, :, y::down, x::across],
                full[:, y_phase, x_phase, :, row:, column:],
            )
            height, width = map(min, target.shape[2:], phase.shape[2:])
            target[:, :, :height, :width] = phase[:, :, :height, :width]
        return pulled

    def product_to_onnx(self, write: OnnxWriter, *inputs: str) -> str:
        convolved = write(
            "Conv",
            write("Reshape", inputs[0], [-1, *self.source]),
            self.weight,
            strides=self.options["stride"],
            pads=self.options["padding"] * 2,
            dilations=self.options["dilation"],
            group=self.options["groups"],
        )
        return write("Flatten", convolved)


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
    groups: int,
) -> int:
    if isinstance(weight, Traced) or isinstance(bias, Traced):
        raise Unsupported("its weights depend on the input")
    if transposed or weight.ndim > 4:
        raise Unsupported("only plain 1-d and 2-d convolutions have one")
    node = graph.node(input, axes=1)
    if input.shape[0] != graph.batch:
        raise Unsupported("it folds another axis into the batch")
    axes = weight.ndim - 2

    def planar(values: Sequence[int], filler: int) -> list[int]:
        return [filler] * (2 - axes) + list(values) * (axes // len(values))

    operator = Convolution(
        graph.finite(weight).reshape(*weight.shape[:2], *planar(weight.shape[2:], 1)),
        None if bias is None else graph.constant(bias.view(-1, *[1] * axes), graph.shape),
        [input.shape[1], *planar(input.shape[2:], 1)],
        [graph.shape[1], *planar(graph.shape[2:], 1)],
        stride=planar(stride, 1),
        padding=planar(padding, 0),
        dilation=planar(dilation, 1),
        groups=groups,
    )
    return graph.add(operator, node)
