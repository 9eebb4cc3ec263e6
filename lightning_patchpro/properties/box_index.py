"""Finds which boxes hold a point, or meet another box, without comparing all coordinates."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..portable import if_any, where_true
from .conditions import take
from .sampling import finite_part

WORD = 32
"""Bits in a set's word. Some runtimes silently cut wider integers short."""

KEYS, FEW_KEYS = 64, 24
ELEMENTS = 2**21
"""Temporaries are cut into pieces of about this many elements."""

DIRECT = 2**15
"""Up to this many comparisons in all, making them is quicker than the calls of a look-up."""

Pairs = tuple[Tensor, Tensor]


class BoxIndex:
    """Bit sets over a few key coordinates that reject most boxes; survivors are tested exactly.

    Each key's axis is cut into even cells, and runs of cells into buckets that hold about equally
    many ends of boxes. That map is monotone. So a box can hold x only if x's bucket lies between
    the buckets of the box's ends, and screening never loses a box.

    Args:
        lower: `[boxes, inputs]`.
        upper: `[boxes, inputs]`.
    """

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper, device = lower, upper, lower.device
        best_first = _choose_keys(*finite_part(lower, upper))
        self.keys = keys = best_first.sort().values
        self.few_keys = best_first[:FEW_KEYS] if lower.shape[1] > KEYS else keys
        low, high = lower[:, keys], upper[:, keys]
        self.key_ends = [end[:, self.few_keys].t().contiguous() for end in (lower, upper)]
        self.words = -(-len(lower) // WORD)
        self.cells = max(64, min(16 * len(lower), 2**16 // len(keys) ** 2))
        buckets = max(32, min(len(lower), 1024 // len(keys)))
        first, last = finite_part(low, high)
        self.origin = first.amin(0)
        self.scale = (self.cells / (last.amax(0) - self.origin)).clamp(2.0**-100, 2.0**100)
        self.offsets = torch.arange(len(keys), device=device) * self.cells
        self.bits = (1 << torch.arange(WORD, device=device)).int()
        # A little wider, for a runtime that rounds a point's position differently.
        ends = self._cells(low, -0.05), self._cells(high, 0.05)
        counts = torch.cat(ends).flatten().bincount(minlength=len(keys) * self.cells)
        counts = counts.view(len(keys), -1).clamp(max=max(1, 2 * len(lower) // buckets))
        bucket = (counts.cumsum(1) - counts) * buckets // (counts.sum(1, keepdim=True) + 1)
        self.table_row = (
            bucket + torch.arange(len(keys), device=device)[:, None] * buckets
        ).flatten()
        # Each table is [keys * buckets, words]. Bits are distinct, so adding them sets them.
        started, ended = (self._bit_sets(self.table_row[end], buckets) for end in ends)
        self.started = started.cumsum(1).flatten(0, 1).int()
        self.unfinished = ended.flip(1).cumsum(1).flip(1).flatten(0, 1).int()
        self.covering = self.started & self.unfinished

    def holding(self, points: Tensor) -> Pairs:
        """All pairs (point, box) with the point in the box, sorted by point and then by box."""
        point, box = self._listed(self._look_up(self.covering, points))
        inside = where_true(self.holds(points, point, box))
        return take(point, inside), take(box, inside)

    def candidates(
        self, points: Tensor, then: Callable[[Tensor, Tensor], Tensor], otherwise: Tensor
    ) -> Tensor:
        """`then(point, box)` for the pairs that the keys cannot rule out, if there are any."""
        if isinstance(points, Tensor) and points.shape[0] * self.key_ends[0].numel() <= DIRECT:
            keys = points.index_select(1, self.few_keys).unsqueeze(2)
            low, high = self.key_ends
            is_apart = (low - keys).maximum(keys - high).amax(1) > 0
            point, box = is_apart.logical_not_().nonzero(as_tuple=True)
            return then(point, box) if point.shape[0] else otherwise
        sets = self._look_up(self.covering, points)
        return if_any(sets, lambda: (then(*self._listed(sets)),), (otherwise,))[0]

    def holds(self, points: Tensor, point: Tensor, box: Tensor) -> Tensor:
        def test(point: Tensor, box: Tensor) -> Tensor:
            return in_box(take(points, point), self.lower, self.upper, box)

        return in_pieces(point, box, test, self.lower.shape[1])

    def meeting(self, lower: Tensor, upper: Tensor) -> Pairs:
        """All pairs (given box, indexed box) that share a point, sorted likewise."""
        found, step = [], max(1, ELEMENTS // (max(len(self.keys), 8) * self.words))
        for start in range(0, len(lower), step):
            low, high = lower[start : start + step], upper[start : start + step]

            def meet(query: Tensor, box: Tensor, low: Tensor = low, high: Tensor = high) -> Tensor:
                start = take(self.lower, box).maximum(take(low, query))
                return start.sub_(take(self.upper, box).minimum(take(high, query))).amax(1) <= 0

            sets = self._look_up(self.started, high) & self._look_up(self.unfinished, low)
            query, box = confirmed(*self._listed(sets), meet, self.lower.shape[1])
            found.append((query + start, box))
        queries, boxes = zip(*found)
        return torch.cat(queries), torch.cat(boxes)

    def _cells(self, values: Tensor, shift: float = 0.0) -> Tensor:
        position = (values - self.origin) * self.scale
        position = (position + shift if shift else position).clamp(0.0, float(self.cells))
        return position.long().clamp(0, self.cells - 1) + self.offsets  # NaN becomes any number

    def _bit_sets(self, rows: Tensor, buckets: int) -> Tensor:
        boxes = torch.arange(len(rows), device=rows.device)[:, None].expand_as(rows)
        table = self.bits.new_zeros(len(self.keys) * buckets * self.words)
        place = rows * self.words + boxes // WORD
        table.index_add_(0, place.flatten(), self.bits[boxes % WORD].flatten())
        return table.view(len(self.keys), buckets, self.words)

    def _look_up(self, table: Tensor, values: Tensor) -> Tensor:
        """The boxes that `table` lists for every key of a row, as bits: `[rows, words]`."""
        count = len(self.keys)
        cells = self._cells(values.index_select(1, self.keys).float()).t().flatten()
        sets = take(table, take(self.table_row, cells)).reshape(count, -1)
        while count > 1:
            half = (count + 1) // 2
            sets, count = sets.narrow(0, 0, half) & sets.narrow(0, count - half, half), half
        return sets.reshape(-1, self.words)

    def _listed(self, sets: Tensor) -> Pairs:
        """The pairs (row, box) whose bits are set."""
        query, word = sets.nonzero(as_tuple=True)
        words = take(sets.flatten(), query * self.words + word)
        pair, bit = (words.unsqueeze(1) & self.bits).nonzero(as_tuple=True)
        return take(query, pair), take(word, pair) * WORD + bit


def in_box(points: Tensor, lower: Tensor, upper: Tensor, box: Tensor) -> Tensor:
    """Whether each point lies in its box. A NaN lies in none.

    Flushing to zero can only let a point in, never keep one of the box's own out.
    """
    ends = take(lower, box).to(points.dtype), take(upper, box).to(points.dtype)
    return (points.clamp(*ends) == points).all(1)


def in_pieces(
    first: Tensor, second: Tensor, test: Callable[[Tensor, Tensor], Tensor], width: int
) -> Tensor:
    """A test of pairs on `width` coordinates, in pieces that fit the cache."""
    step = max(1, ELEMENTS // 8 // width)
    if isinstance(first, Tensor) and first.shape[0] > step:
        return torch.cat(list(map(test, first.split(step), second.split(step))))
    return test(first, second)


def confirmed(
    first: Tensor, second: Tensor, test: Callable[[Tensor, Tensor], Tensor], width: int
) -> Pairs:
    """The pairs that pass such a test."""
    kept = where_true(in_pieces(first, second, test, width))
    return take(first, kept), take(second, kept)


def _choose_keys(lower: Tensor, upper: Tensor) -> Tensor:
    """Pick coordinates greedily, each to separate the sampled pairs that are least separated."""
    boxes, inputs = lower.shape
    columns = torch.arange(0, inputs, -(-inputs // 1024), device=lower.device)
    if len(columns) <= KEYS:
        return columns
    generator = torch.Generator().manual_seed(0)
    pairs = torch.randint(boxes, (2, min(2048, boxes**2)), generator=generator, device="cpu")
    first, second = pairs.to(lower.device)
    low, high = lower[:, columns], upper[:, columns]
    points = (take(low, first) + take(high, first)) / 2
    apart = ((points < take(low, second)) | (points > take(high, second))).float().t().contiguous()
    need = apart.new_ones(len(first))
    bonus = (low - high).mean(0).softmax(0) * 1e-30  # with nothing to separate, narrow is best
    chosen = []
    for count in range(KEYS):
        if count in (4, 8, 16, 32) and boxes * (need == 1).float().mean() < 0.1:
            break  # a point of one box passes for another's less than once in ten
        best = (apart @ need + bonus).argmax()
        need = need * (1 - 0.7 * apart[best])
        bonus[best] = -torch.inf
        chosen.append(best)
    return columns[torch.stack(chosen)]
