"""Where in an image a neuron's row can be other than zero: its receptive field, node by node."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .graph import Graph, Image
from .operators.base import Operator
from .operators.convolution import Convolution
from .operators.pooling import MaxPool
from .operators.selection import WindowSum

WORTH = 1.0
"""Rows stay windowed while a window is at most this share of its image. 0 makes all whole."""


class Span(NamedTuple):
    """Along one axis, position p reads `length` positions from `p * step + first` on."""

    step: int
    first: int
    length: int

    def then(self, read: "Span") -> "Span":
        length = (self.length - 1) * read.step + read.length
        return Span(self.step * read.step, self.first * read.step + read.first, length)

    def union(self, other: "Span") -> "Span":
        first = min(self.first, other.first)
        end = max(self.first + self.length, other.first + other.length)
        return Span(self.step, first, end - first)


class Frame(NamedTuple):
    """For each pixel of some node, a window on `image`. It may hang over the edges."""

    image: Image
    down: Span
    across: Span

    @property
    def shape(self) -> Image:
        return self.image[0], self.down.length, self.across.length

    @property
    def share(self) -> float:
        return math.prod(self.shape) / math.prod(self.image)

    def then(self, read: "Frame") -> "Frame":
        return Frame(read.image, self.down.then(read.down), self.across.then(read.across))

    def union(self, other: "Frame | None") -> "Frame | None":
        """None if the two do not move together."""
        steps = (self.image, self.down.step, self.across.step)
        if other is None or steps != (other.image, other.down.step, other.across.step):
            return None
        return Frame(self.image, self.down.union(other.down), self.across.union(other.across))


@dataclass(frozen=True)
class Route:
    """How the rows of one node's neurons are held on their way to the input."""

    frames: dict[int, Frame]  # the nodes with windowed rows, last first
    reads: dict[int, Frame]  # for each of those, what one pixel reads of its sources
    whole: set[int]  # the nodes with whole rows
    tiled: set[int]  # the pools whose windows lie side by side, each in its own channel


_SAME = Span(1, 0, 1)
_plans: WeakKeyDictionary[Graph, dict[int, Route]] = WeakKeyDictionary()


def plan(graph: Graph, start: int) -> Route:
    known = _plans.setdefault(graph, {})
    if start not in known:
        known[start] = _plan(graph, start)
    return known[start]


def _plan(graph: Graph, start: int) -> Route:
    image = _image(graph, start)
    pending = {start: image and Frame(image, _SAME, _SAME)}
    result = Route({}, {}, set(), set())
    while pending:
        frame = pending.pop(node := max(pending))
        read = _read(graph, node, frame.image) if node and frame and frame.share <= WORTH else None
        pulled = frame.then(read) if frame and read else None
        if frame and node == 0:
            result.frames[node] = frame
        elif frame and read and pulled and pulled.share <= 2:
            result.frames[node], result.reads[node] = frame, read
            if _tiles(graph.operators[node - 1], frame.image, read):
                result.tiled.add(node)
        else:
            pulled = None
            result.whole.add(node)
        for source in graph.sources[node - 1] if node else ():
            pending[source] = pulled and pulled.union(pending.get(source, pulled))
    return result


def _image(graph: Graph, node: int) -> Image | None:
    while node and graph.operators[node - 1].aligned:
        node = graph.sources[node - 1][0]
    operator = graph.operators[node - 1] if node else None
    return operator.target if isinstance(operator, Convolution) else graph.images.get(node)


def _read(graph: Graph, node: int, image: Image) -> Frame | None:
    """What a pixel of the node, seen as `image`, reads of its sources. None if it has no window."""
    operator = graph.operators[node - 1]
    if operator.aligned:
        return Frame(image, _SAME, _SAME)
    if isinstance(operator, Convolution) and image == operator.target:
        options = (operator.options[name] for name in ("stride", "padding", "dilation"))
        spans = (
            Span(stride, -pad, dilation * (kernel - 1) + 1)
            for kernel, stride, pad, dilation in zip(operator.weight.shape[2:], *options)
        )
        return Frame(operator.source, *spans)
    source = _image(graph, graph.sources[node - 1][0])
    if isinstance(operator, WindowSum | MaxPool) and source:
        # Pools, pads and slices only have an index, so their windows are read off it.
        neurons = torch.arange(operator.neurons, device=operator.index.device)
        used = operator.weight != 0 if isinstance(operator, WindowSum) else operator.index >= 0
        readers = coordinates(neurons[:, None].expand_as(used)[used], image)
        members = coordinates(operator.index[used], source)
        if used.any():
            return Frame(source, *map(_narrowest, readers[1:], members[1:]))
    return None


def _tiles(operator: Operator, image: Image, read: Frame) -> bool:
    if not isinstance(operator, WindowSum | MaxPool) or image[0] != read.image[0]:
        return False
    neurons = torch.arange(operator.neurons, device=operator.index.device)[:, None]
    stays = coordinates(operator.index, read.image)[0] == coordinates(neurons, image)[0]
    return all(span.step == span.length for span in read[1:]) and bool(stays.all())


def coordinates(neurons: Tensor, image: Image) -> tuple[Tensor, Tensor, Tensor]:
    """Channel, row and column."""
    _, height, width = image
    return neurons // (height * width), neurons // width % height, neurons % width


def _narrowest(readers: Tensor, members: Tensor) -> Span:
    """A span within which each reader finds its member."""
    first, last = readers == readers.min(), readers == readers.max()
    moved = int(members[last].max() - members[first].max())
    guess = moved // max(1, int(readers.max() - readers.min()))
    spans = []
    for step in (max(1, guess), max(1, guess + 1)):
        least, most = map(int, (members - step * readers).aminmax())
        spans.append(Span(step, least, most - least + 1))
    return min(spans, key=lambda span: span.length)
