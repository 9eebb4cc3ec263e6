"""Back-substitution of rows that cover only a window of an image.

It adds the same terms as that of whole rows, less zeros, so the rounding allowance is the same.

A *site* is a pixel of one box. Rows are `[channels, height, width, rows, sites]`: with the batch
last, a convolution is a few matrix products and long sums, however small the window.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .frames import Frame, Route, coordinates
from .graph import Graph, Image
from .operators.base import Handover, Relaxation
from .operators.convolution import Convolution

GROUPS = (16, 4, 1)
"""Neurons of one site are taken in groups of these sizes, which share their look-ups."""

LANES = 16
"""PyTorch's loops are fastest over a multiple of this many sites."""

Sites = tuple[Tensor, Tensor]
"""The row and the column of each site, in the image of the node that the rows start from."""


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

    def __init__(self, graph: Graph, plan: Route, steps: list[Relaxation], radius: Tensor) -> None:
        self.graph, self.plan, self.steps, self.radius = graph, plan, steps, radius
        self._tables: dict[tuple[int, str], Tensor] = {}
        self._axes: dict[Frame, list[Tensor]] = {}
        self._buffers: dict[str | int, Tensor] = {}

    def substitute(self, boxes: Tensor, neurons: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        """Pull back plus and minus each of `neurons [group, sites]`.

        Returns what the rows have gathered, `[sites, rows]`, and the whole rows that are left,
        `[sites, rows, neurons]` by node.
        """
        start, frame = next(iter(self.plan.frames.items()))
        channel, y, x = coordinates(neurons, frame.image)
        sites = y[0], x[0]

        @cache
        def numbered(frame: Frame) -> Tensor:
            """The windows' pixels, numbered from 1 through all boxes, and 0 outside the image."""
            first = boxes * math.prod(frame.image[1:])
            return self._pixels(frame, sites).add_(first).clamp_(min=0)

        unit = self.radius.new_zeros(frame.image[0], *neurons.shape).scatter_(0, channel[None], 1)
        pending = {start: torch.cat([unit, -unit], 1)[:, None, None]}
        whole: dict[int, Tensor] = {}
        spread = self.radius.new_zeros(2 * len(neurons), len(boxes))
        overhanging: set[int] = set()  # the nodes whose rows need not be zero outside the image
        for node, frame in self.plan.frames.items():
            rows, pixels = pending.pop(node), numbered(frame)
            gap = self.steps[node - 1].gap if node else self.radius
            absolute = None if gap is None else torch.abs(rows, out=self._out("abs", rows.shape))
            if node == 0:
                spread = spread + self._weigh(node, absolute, gap, pixels)
                break
            operator, shares = self.graph.operators[node - 1], self.steps[node - 1].shares
            if isinstance(operator, Convolution):
                if node in overhanging:
                    rows = rows * (pixels > 0)[:, :, None].to(rows.dtype)
                results, overhangs = [self._convolve(node, operator, rows)], True
            else:
                own = len(shares) == 1 and all(rows is not other for other in pending.values())
                results = [
                    self._hand_on(node, k, share, rows, absolute, pixels, own)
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
        """`[height, width, sites]`: the windows' pixels, from 1 on. Outside, far below zero."""
        if frame not in self._axes:
            axes, (_, *counts) = [], next(iter(self.plan.frames.values())).image
            for span, count, size in zip(frame[1:], counts, frame.image[1:]):
                first = torch.arange(count, device=self.radius.device) * span.step + span.first
                axis = first + torch.arange(span.length, device=self.radius.device)[:, None]
                axes.append(axis.where((axis >= 0) & (axis < size), -(2**40)))
            self._axes[frame] = [axes[0][:, None] * frame.image[2] + 1, axes[1]]
        y, x = (axis.index_select(-1, at) for axis, at in zip(self._axes[frame], sites))
        return y + x

    def _take(self, node: int, name: str, values: Tensor, pixels: Tensor) -> Tensor:
        """`values [boxes or 1, *taps, neurons]` as `[*taps, channels, height, width, 1, sites]`."""
        channels = self.plan.frames[node].image[0]
        if (node, name) not in self._tables:
            each = values.expand(len(self.radius), *values.shape[1:]).unflatten(-1, (channels, -1))
            self._tables[node, name] = F.pad(each.movedim(0, -2).flatten(-2).flatten(0, -2), (1, 0))
        table = self._tables[node, name]
        taken = table.gather(1, pixels.view(1, -1).expand(len(table), -1))
        taps = [len(table) // channels] * (values.ndim - 2)
        return taken.view(*taps, channels, *pixels.shape[:2], 1, -1)

    def _weigh(self, node: int, absolute: Any, gap: Any, pixels: Tensor) -> Tensor:
        """`|rows| @ gap`. It uses `absolute` up."""
        gap = self._take(node, "gap", gap, pixels)
        return (absolute * gap if torch.is_grad_enabled() else absolute.mul_(gap)).sum((0, 1, 2))

    def _hand_on(
        self,
        node: int,
        k: int,
        share: Handover,
        rows: Tensor,
        absolute: Any,
        pixels: Tensor,
        own: bool,
    ) -> Tensor:
        """The rows over the node's input k. If they are its `own`, they may be overwritten."""
        if share.mean is None:
            return rows
        if share.members is not None and node in self.plan.tiled:
            return self._over_tiles(node, share, rows, absolute, pixels)
        mean = self._take(node, f"mean {k}", share.mean, pixels)
        half = None if share.half is None else self._take(node, f"half {k}", share.half, pixels)
        if share.members is None:
            rows = rows.mul_(mean) if own and not torch.is_grad_enabled() else rows * mean
            return rows if half is None else rows.addcmul_(absolute, half)
        shape = self.plan.frames[node].then(self.plan.reads[node]).shape
        pulled = self._zeros(node, (math.prod(shape), *rows.shape[-2:]))
        for tap, places in enumerate(self._places(node, share.members, pixels)):
            part = torch.mul(rows, mean[tap], out=self._out("products", rows.shape))
            part = (part if half is None else part.addcmul_(absolute, half[tap])).flatten(0, 2)
            pulled.scatter_add_(0, places.flatten(0, 2).expand_as(part), part)
        return pulled.unflatten(0, shape)

    def _over_tiles(
        self, node: int, share: Handover, rows: Tensor, absolute: Any, pixels: Tensor
    ) -> Tensor:
        """Through a pool whose windows tile each channel: one product, and no scatter."""
        frame, read = self.plan.frames[node], self.plan.reads[node]
        tile = read.down.length, read.across.length

        def by_place(name: str, values: Any) -> Tensor:
            """`[channels, height, tile's height, width, tile's width, 1, sites]`."""
            if (node, name) not in self._tables:
                _, y, x = self._members(node, share.members)
                dense = values.new_zeros(len(values), math.prod(tile), values.shape[2])
                values = dense.scatter_add(1, y * tile[1] + x, values)
            taken = self._take(node, name, values, pixels)
            return taken.view(*tile, *taken.shape[1:]).permute(2, 3, 0, 4, 1, 5, 6)

        mean = by_place("mean", share.mean)
        out = self._out(node, (*mean.shape[:5], *rows.shape[3:]))
        pulled = torch.mul(rows[:, :, None, :, None], mean, out=out)
        if share.half is not None:
            pulled.addcmul_(absolute[:, :, None, :, None], by_place("half", share.half))
        return pulled.reshape(*frame.then(read).shape, *rows.shape[3:])

    def _members(self, node: int, members: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Their channels, and their rows and columns within what their readers read."""
        read, neurons = (
            self.plan.reads[node],
            torch.arange(members.shape[-1], device=members.device),
        )
        _, *readers = coordinates(neurons, self.plan.frames[node].image)
        channel, *positions = coordinates(members, read.image)
        y, x = (  # only a member with weight 0 can lie outside
            (position - reader * span.step - span.first).clamp(0, span.length - 1)
            for position, reader, span in zip(positions, readers, (read.down, read.across))
        )
        return channel, y, x

    def _places(self, node: int, members: Tensor, pixels: Tensor) -> Tensor:
        """For each tap of each neuron in the node's window, its place in the source's window."""
        frame, read = self.plan.frames[node], self.plan.reads[node]
        _, height, width = frame.then(read).shape
        offsets = members  # once the table is made, only their shape is read
        if (node, "offsets") not in self._tables:
            channel, y, x = self._members(node, members)
            offsets = (channel * height + y) * width + x
        y, x = (torch.arange(size, device=members.device) for size in pixels.shape[:2])
        corners = y[:, None] * (read.down.step * width) + x * read.across.step
        return self._take(node, "offsets", offsets, pixels) + corners[..., None, None]

    def _whole(self, rows: Tensor, frame: Frame, sites: Sites) -> Tensor:
        channels, height, width = frame.image
        pixels = self._pixels(frame, sites).clamp_(min=0)
        rows = rows.flatten(1, 2).permute(3, 2, 0, 1)
        whole = rows.new_zeros(*rows.shape[:2], channels, 1 + height * width)
        whole.scatter_(3, pixels.flatten(0, 1).t()[:, None, None].expand_as(rows), rows)
        return whole[..., 1:].flatten(2)

    def _convolve(self, node: int, operator: Convolution, rows: Tensor) -> Tensor:
        """The transposed convolution: each tap's products, added where that tap reads."""
        weight, options = operator.weight, operator.options
        (down, across), (tall, wide) = options["stride"], options["dilation"]
        shape = (*self.plan.frames[node].then(self.plan.reads[node]).shape, *rows.shape[3:])
        columns = rows.reshape(options["groups"], len(weight) // options["groups"], -1)
        weight = weight.unflatten(0, columns.shape[:2])  # groups, outputs, inputs, then the taps
        kernel = weight.shape[3:]
        if (shape[1:3], (1, 1)) in ((kernel, rows.shape[1:3]), (rows.shape[1:3], kernel)):
            return (weight.flatten(2).mT @ columns).view(shape)  # one pixel, or one tap
        if options["groups"] == down == tall == 1 and rows.shape[1] >= 2 * (kernel[0] - 1) > 0:
            return self._convolve_by_columns(node, operator, rows, shape)
        pulled = self._zeros(node, shape)
        plane, line, pixel, *batch = pulled.stride()
        size, strides = (shape[0], *rows.shape[1:]), (plane, line * down, pixel * across, *batch)
        # One line of the kernel at a time, and a product per pixel, so that all stays in the cache.
        columns = columns.unflatten(2, (math.prod(rows.shape[1:3]), -1)).movedim(2, 0)
        taps = weight.shape[2] * kernel[1]
        out = self._out("products", (*columns.shape[:2], taps, columns.shape[3]))
        for y, matrix in enumerate(weight.permute(3, 0, 2, 4, 1).flatten(2, 3)):
            products = torch.matmul(matrix, columns, out=out)
            products = products.view(*rows.shape[1:3], shape[0], -1, *rows.shape[3:])
            for x, tap in enumerate(products.permute(3, 2, 0, 1, 4, 5)):
                pulled.as_strided(size, strides, y * tall * line + x * wide * pixel).add_(tap)
        return pulled

    def _convolve_by_columns(
        self, node: int, operator: Convolution, rows: Tensor, shape: Sequence[int]
    ) -> Tensor:
        """The same, with a whole column of the kernel summed inside each product.

        Pixels are laid out column after column, with zeros between. Then all that a column of the
        kernel meets is one run of memory, and far fewer products are written and added.
        """
        (channels, height, width, *batch), count = rows.shape, rows[0, 0, 0].numel()
        lines, span = shape[1], operator.weight.shape[2]
        size = (span - 1 + width * lines, channels, count)
        if (laid := self._out("columns", size)) is None:
            laid = rows.new_empty(size)
        body = laid[span - 1 :].view(width, lines, channels, count)
        laid[: span - 1], body[:, height:] = 0, 0
        body[:, :height] = rows.flatten(3).permute(2, 1, 0, 3)
        runs = laid.as_strided((width * lines, span * channels, count), laid.stride())
        matrix = operator.weight.flip(2).permute(3, 1, 2, 0).flatten(2).flatten(0, 1)
        out = self._out("products", (len(runs), len(matrix), count))
        products = torch.bmm(matrix.expand(len(runs), -1, -1), runs, out=out)
        pulled, options = self._zeros(node, shape), operator.options
        for x, tap in enumerate(products.view(width, lines, -1, shape[0], *batch).unbind(2)):
            columns = pulled[:, :, x * options["dilation"][1] :: options["stride"][1]]
            columns[:, :, :width].add_(tap.transpose(0, 2))
        return pulled

    def _out(self, name: str | int, shape: Sequence[int]) -> Tensor | None:
        """Memory that each use of `name` shares, and so finds in the cache. None under autograd."""
        if torch.is_grad_enabled():
            return None
        if name not in self._buffers or len(self._buffers[name]) < math.prod(shape):
            self._buffers[name] = self.radius.new_empty(math.prod(shape))
        return self._buffers[name][: math.prod(shape)].view(*shape)

    def _zeros(self, node: int, shape: Sequence[int]) -> Tensor:
        out = self._out(node, shape)
        return self.radius.new_zeros(shape) if out is None else out.zero_()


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
