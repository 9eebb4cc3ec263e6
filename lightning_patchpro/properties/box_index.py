"""Finds which boxes hold a point, or meet another box, without comparing all coordinates."""

import torch
from torch import Tensor, nn

from .conditions import take

BUCKETS = 32
WORD = 64
KEYS = 64
ELEMENTS = 2**21
"""Temporaries are cut into pieces of about this many elements."""


class BoxIndex(nn.Module):
    """Bit sets over a few key coordinates that reject most boxes; survivors are tested exactly.

    Each key's axis is cut into buckets by a monotone function. A box can hold x only if x's
    bucket lies between the buckets of the box's ends, so screening never loses a box.

    Args:
        lower: `[boxes, inputs]`.
        upper: `[boxes, inputs]`.
        keys: The coordinates to screen on. By default, those that best tell the boxes apart.
    """

    lower: Tensor
    upper: Tensor
    keys: Tensor
    origin: Tensor
    scale: Tensor
    started: Tensor
    unfinished: Tensor
    covering: Tensor
    bits: Tensor
    offsets: Tensor

    def __init__(self, lower: Tensor, upper: Tensor, keys: Tensor | None = None) -> None:
        super().__init__()
        keys = _choose_keys(lower, upper) if keys is None else keys
        low, high = lower[:, keys], upper[:, keys]
        span = high.amax(0) - low.amin(0)
        self._keep(
            lower=lower,
            upper=upper,
            keys=keys,
            origin=low.amin(0),
            scale=(BUCKETS / span).nan_to_num(0.0, 0.0),
            bits=1 << torch.arange(WORD, device=lower.device),
            offsets=torch.arange(len(keys), device=lower.device) * BUCKETS,
        )
        # Each table is [keys * buckets, words]. Bits are distinct, so adding them sets them.
        started = self._bit_sets(low).cumsum(1)
        unfinished = self._bit_sets(high).flip(1).cumsum(1).flip(1)
        self._keep(
            started=started.flatten(0, 1),
            unfinished=unfinished.flatten(0, 1),
            covering=(started & unfinished).flatten(0, 1),
        )

    def holding(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """All pairs (point, box) with the point in the box, sorted by point and then by box."""
        return self._search(points, None)

    def meeting(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """All pairs (given box, indexed box) that share a point, sorted likewise."""
        return self._search(lower, upper)

    def _keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)

    def _table_rows(self, values: Tensor) -> Tensor:
        position = (values - self.origin).mul_(self.scale).nan_to_num_(0.0)
        return position.clamp_(0, BUCKETS - 1).long().add_(self.offsets)

    def _bit_sets(self, ends: Tensor) -> Tensor:
        words = -(-len(ends) // WORD)
        boxes = torch.arange(len(ends), device=ends.device)[:, None].expand_as(ends)
        table = self.bits.new_zeros(len(self.keys) * BUCKETS * words)
        place = self._table_rows(ends) * words + boxes // WORD
        table.index_add_(0, place.flatten(), self.bits[boxes % WORD].flatten())
        return table.view(len(self.keys), BUCKETS, words)

    def _search(self, lower: Tensor, upper: Tensor | None) -> tuple[Tensor, Tensor]:
        step = max(1, ELEMENTS // (max(len(self.keys), WORD) * self.covering.shape[1]))
        if len(lower) <= step:
            return self._confirm(lower, upper, *self._screen(lower, upper))
        queries, boxes = [], []
        for start in range(0, len(lower), step):
            rows = slice(start, start + step)
            query, box = self._search(lower[rows], None if upper is None else upper[rows])
            queries.append(query + start)
            boxes.append(box)
        return torch.cat(queries), torch.cat(boxes)

    def _screen(self, lower: Tensor, upper: Tensor | None) -> tuple[Tensor, Tensor]:
        def look_up(table: Tensor, values: Tensor) -> Tensor:
            rows = self._table_rows(values.index_select(1, self.keys))
            return take(table, rows.t().flatten()).view(len(self.keys), len(values), table.shape[1])

        if upper is None:
            sets = look_up(self.covering, lower)
        else:
            sets = look_up(self.started, upper) & look_up(self.unfinished, lower)
        while len(sets) > 1:
            half = (len(sets) + 1) // 2
            sets = sets[:half] & sets[-half:]
        query, word = sets[0].nonzero(as_tuple=True)
        if len(query) == 0:
            return query, word
        pair, bit = (sets[0, query, word][:, None] & self.bits).nonzero(as_tuple=True)
        return take(query, pair), take(word, pair) * WORD + bit

    def _confirm(
        self, lower: Tensor, upper: Tensor | None, query: Tensor, box: Tensor
    ) -> tuple[Tensor, Tensor]:
        if len(query) == 0:
            return query, box
        step = max(1, ELEMENTS // 8 // lower.shape[1])
        meets = []
        for queries, boxes in zip(query.split(step), box.split(step)):
            low = take(lower, queries)
            high = low if upper is None else take(upper, queries)
            # A difference of floats has the sign of the exact one, and NaN fails the test.
            # Flushing to zero can only let a point in, never keep one of the box's own out.
            above = take(self.lower, boxes).sub_(high).amax(1)
            below = take(self.upper, boxes).sub_(low).amin(1)
            meets.append((above <= 0) & (below >= 0))
        kept = torch.cat(meets).nonzero()[:, 0]
        return take(query, kept), take(box, kept)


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
    for _ in range(KEYS):
        best = (apart @ need + bonus).argmax()
        need = need * (1 - 0.7 * apart[best])
        bonus[best] = -torch.inf
        chosen.append(best)
    return columns[torch.stack(chosen).sort().values]
