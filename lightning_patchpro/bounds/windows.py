"""Back-substitution of rows that cover only a window of an image.

It adds the same terms as that of whole rows, less zeros, so the rounding allowance is the same.

A *site* is a pixel of one box. Rows are `[channels, height, width, rows, sites]`: with the batch
last, a convolution is one matrix product and a few long sums, however small the window.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .frames import Frame, Plan, coordinates
from .graph import Graph, Image
from .operators.base import Relaxation, Share
from .operators.convolution import Convolution

GROUPS = (8, 4, 2, 1)
"""Neurons of one site are taken in groups of these sizes, which share their look-ups."""

LANES = 16
"""PyTorch's loops are fastest over a multiple of this many sites."""


class Sites(NamedTuple):
    box: Tensor
    y: Tensor
    x: Tensor


def groups(wanted: Tensor, image: Image, most: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Cut a mask `[boxes, neurons]` into blocks of about `most` neurons.

    Each is the boxes `[sites]` and the neurons `[group, sites]`.
    """
    by_site = wanted.unflatten(1, (image[0], -1)).mT
    box, pixel, channel = by_site.nonzero().unbind(1)
    neuron = channel * by_site.shape[1] + pixel
    rank, count = by_site.cumsum(2)[box, pixel, channel], by_site.sum(2)[box, pixel]
    done = torch.zeros_like(count)
    for size in GROUPS:
        end = done + (count - done) // size * size
        chosen, done = (done < rank) & (rank <= end), end
        if chosen.any():
            boxes, neurons = box[chosen][::size], neuron[chosen].view(-1, size).t()
            step = max(1, most // size)
            step -= step % LANES if step > LANES else 0
            yield from zip(boxes.split(step), neurons.split(step, 1))


class Windows:
    """Pulls the rows of one node's neurons back, as far as its plan has windows."""

    def __init__(self, graph: Graph, plan: Plan, steps: list[Relaxation], radius: Tensor) -> None:
        self.graph, self.plan, self.steps, self.radius = graph, plan, steps, radius
        self._tables: dict[tuple[int, str], Tensor] = {}

    def substitute(self, boxes: Tensor, neurons: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        """Pull back plus and minus each of `neurons [group, sites]`.

        Returns what the rows have gathered, `[sites, rows]`, and the whole rows that are left,
        `[sites, rows, neurons]` by node.
        """
        start, frame = next(iter(self.plan.frames.items()))
        channel, y, x = coordinates(neurons, frame.image)
        sites = Sites(boxes, y[0], x[0])
        unit = self.radius.new_zeros(frame.image[0], *neurons.shape).scatter_(0, channel[None], 1)
        pending = {start: torch.cat([unit, -unit], 1)[:, None, None]}
        whole: dict[int, Tensor] = {}
        spread = self.radius.new_zeros(2 * len(neurons), len(boxes))
        overhanging: set[int] = set()  # the nodes whose rows need not be zero outside the image
        for node, frame in self.plan.frames.items():
            rows, pixels = pending.pop(node), self._pixels(frame, sites)
            gap = self.steps[node - 1].gap if node else self.radius
            absolute = None if gap is None else rows.abs()
            if node == 0:
                spread = spread + self._weigh(node, absolute, gap, pixels)
                break
            operator, shares = self.graph.operators[node - 1], self.steps[node - 1].shares
            if isinstance(operator, Convolution):
                if node in overhanging:
                    rows = rows * (pixels > 0)[:, :, None].to(rows.dtype)
                results, overhangs = [_convolve(operator, rows)], True
            else:
                results = [
                    self._hand_on(node, k, share, rows, absolute, pixels)
                    for k, share in enumerate(shares)
                ]
                overhangs = node in overhanging and any(share.mean is None for share in shares)
            if gap is not None:
                spread = spread + self._weigh(node, absolute, gap, pixels)
            reached = frame.then(self.plan.reads[node])
            for source, pulled in zip(self.graph.sources[node - 1], results, strict=True):
                if source in self.plan.frames:
                    _add(pending, source, _widen(pulled, reached, self.plan.frames[source]))
                    overhanging |= {source} if overhangs else set()
                else:
                    _add(whole, source, self._whole(pulled, reached, sites))
        return spread.t(), whole

    def _pixels(self, frame: Frame, sites: Sites) -> Tensor:
        """`[height, width, sites]`: the windows' pixels, numbered from 1 through all boxes.

        Outside the image, the number is 0.
        """
        _, height, width = frame.image
        y, x = (
            position * span.step
            + torch.arange(span.first, span.first + span.length, device=position.device)[:, None]
            for position, span in ((sites.y, frame.down), (sites.x, frame.across))
        )
        outside = -len(self.radius) * height * width - 1
        y = ((sites.box * height + y) * width + 1).where((y >= 0) & (y < height), outside)
        return (y[:, None] + x.where((x >= 0) & (x < width), outside)).clamp_(min=0)

    def _take(self, node: int, name: str, values: Tensor, pixels: Tensor) -> Tensor:
        """`values [boxes or 1, *taps, neurons]` as `[*taps, channels, height, width, 1, sites]`."""
        channels = self.plan.frames[node].image[0]
        if (node, name) not in self._tables:
            each = values.expand(len(self.radius), *values.shape[1:]).unflatten(-1, (channels, -1))
            self._tables[node, name] = F.pad(each.movedim(0, -2).flatten(-2).flatten(0, -2), (1, 0))
        table = self._tables[node, name]
        taken = table.gather(1, pixels.view(1, -1).expand(len(table), -1))
        return taken.view(*values.shape[1:-1], channels, *pixels.shape[:2], 1, -1)

    def _weigh(self, node: int, absolute: Any, gap: Any, pixels: Tensor) -> Tensor:
        """`|rows| @ gap`. It uses `absolute` up."""
        gap = self._take(node, "gap", gap, pixels)
        return (absolute * gap if torch.is_grad_enabled() else absolute.mul_(gap)).sum((0, 1, 2))

    def _hand_on(
        self, node: int, k: int, share: Share, rows: Tensor, absolute: Tensor | None, pixels: Tensor
    ) -> Tensor:
        if share.mean is None:
            return rows
        rows = rows * self._take(node, f"mean {k}", share.mean, pixels)
        if share.half is not None:
            assert absolute is not None
            rows.addcmul_(absolute, self._take(node, f"half {k}", share.half, pixels))
        if share.members is None:
            return rows
        frame, read = self.plan.frames[node], self.plan.reads[node]
        _, height, width = shape = frame.then(read).shape
        if (node, "offset") not in self._tables:
            # Where each member lies, seen from the corner of what its reader reads.
            neurons = torch.arange(share.members.shape[-1], device=rows.device)
            _, *readers = coordinates(neurons, frame.image)
            channel, *members = coordinates(share.members, read.image)
            y, x = (  # only a member with weight 0 can lie outside
                (member - reader * span.step - span.first).clamp(0, span.length - 1)
                for member, reader, span in zip(members, readers, read[1:])
            )
            share = share._replace(members=(channel * height + y) * width + x)
        assert share.members is not None
        y, x = (torch.arange(size, device=rows.device) for size in pixels.shape[:2])
        corners = y[:, None] * (read.down.step * width) + x * read.across.step
        index = self._take(node, "offset", share.members, pixels) + corners[..., None, None]
        pulled = rows.new_zeros(shape[0] * height * width, *rows.shape[-2:])
        rows = rows.flatten(0, -3)
        return pulled.scatter_add_(0, index.flatten(0, -3).expand_as(rows), rows).unflatten(
            0, shape
        )

    def _whole(self, rows: Tensor, frame: Frame, sites: Sites) -> Tensor:
        channels, height, width = frame.image
        pixels = self._pixels(frame, sites._replace(box=torch.zeros_like(sites.box)))
        rows = rows.flatten(1, 2).permute(3, 2, 0, 1)
        whole = rows.new_zeros(*rows.shape[:2], channels, 1 + height * width)
        whole.scatter_(3, pixels.flatten(0, 1).t()[:, None, None].expand_as(rows), rows)
        return whole[..., 1:].flatten(2)


def _convolve(operator: Convolution, rows: Tensor) -> Tensor:
    """The transposed convolution: each tap's products, added where that tap reads."""
    weight, options = operator.weight, operator.options
    (down, across), (tall, wide) = options["stride"], options["dilation"]
    groups, kernel, (height, width) = options["groups"], weight.shape[2:], rows.shape[1:3]
    matrix = weight.flatten(1).unflatten(0, (groups, -1)).mT
    products = matrix @ rows.reshape(groups, matrix.shape[2], -1)
    products = products.view(-1, *kernel, height, width, *rows.shape[3:])
    shape = (
        len(products),
        (height - 1) * down + (kernel[0] - 1) * tall + 1,
        (width - 1) * across + (kernel[1] - 1) * wide + 1,
        *rows.shape[3:],
    )
    if shape[1:3] in (kernel, (height, width)) and products.numel() == torch.Size(shape).numel():
        return products.view(shape)  # one pixel, or one tap
    pulled = rows.new_zeros(shape)
    taps = (tap for line in products.unbind(1) for tap in line.unbind(1))
    for (y, x), tap in zip(itertools.product(*map(range, kernel)), taps):
        top, left = y * tall, x * wide
        pulled[:, top : top + height * down : down, left : left + width * across : across].add_(tap)
    return pulled


def _widen(rows: Tensor, frame: Frame, to: Frame) -> Tensor:
    if frame == to:
        return rows
    margins = [0, 0, 0, 0]
    for span, wider in ((frame.across, to.across), (frame.down, to.down)):
        before = span.first - wider.first
        margins += [before, wider.length - span.length - before]
    return F.pad(rows, margins)


def _add(pending: dict[int, Tensor], node: int, rows: Tensor) -> None:
    pending[node] = pending[node] + rows if node in pending else rows
