"""Weighted sums for the check. They use no matrix product, which TF32 or int8 could round."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..properties.clauses import Peak
from ..properties.inequalities import FAN_IN, Weighted


def padded(lists: Sequence[Sequence[int]], filler: int | None = None) -> Tensor:
    """`[longest, lists]`. A short list goes on with `filler`, or else with its last entry."""
    longest = max(1, *map(len, lists))
    rows = [
        [*one, *[one[-1] if filler is None else filler] * (longest - len(one))] for one in lists
    ]
    return torch.tensor(rows, dtype=torch.long, device="cpu").t().contiguous()


class Picks:
    """Takes lists of columns, and gives the largest of each list, or the least."""

    def __init__(
        self, lists: Sequence[Sequence[int]], width: int, filler: int | None = None
    ) -> None:
        index = padded(lists, filler)
        self.longest, self.count = index.shape
        self.index = None if index.flatten().tolist() == list(range(width)) else index.flatten()

    def __call__(self, values: Tensor, *, least: bool = False) -> Tensor:
        picked = values if self.index is None else values.index_select(1, self.index)
        if self.longest == 1:
            return picked
        picked = picked.reshape(-1, self.longest, self.count)
        return picked.amin(1) if least else picked.amax(1)


def tree_sum(terms: Tensor, count: int, width: int) -> Tensor:
    """Of `[rows, count, width]` over its middle axis, `FAN_IN` at a time while that divides it."""
    while count > FAN_IN and count % FAN_IN == 0:
        count //= FAN_IN
        terms = terms.reshape(-1, FAN_IN, count * width).sum(1)
    return terms.reshape(-1, width) if count == 1 else terms.reshape(-1, count, width).sum(1)


def tree_size(terms: int) -> int:
    """The least count from `terms` on that `tree_sum` never adds more than `FAN_IN` of at once."""
    return terms if terms <= FAN_IN else FAN_IN * tree_size(-(-terms // FAN_IN))


class Bucket(NamedTuple):
    """Sums of like length. `index` is `[terms * sums]`, or None if each reads all values in turn.
    The others are `[terms, sums]`."""

    index: Tensor | None  # type: ignore[assignment]
    weight: Tensor
    spread: Tensor | None
    is_tree: bool

    def picked(self, values: Tensor) -> Tensor:
        if self.index is None:
            return values.unsqueeze(2)
        return values.index_select(1, self.index).reshape(-1, *self.weight.shape)

    def summed(self, terms: Tensor) -> Tensor:
        count, width = self.weight.shape
        return tree_sum(terms, count, width) if self.is_tree or count == 1 else terms.sum(1)


class Sums:
    """`sum(weight * v + spread * abs(v))` for several lists of terms, on `[rows, width]` values.

    Args:
        width: None if a value may be infinite. No sum then reads one that it does not name.
    """

    def __init__(
        self,
        sums: Sequence[Weighted],
        width: int | None,
        dtype: torch.dtype,
        *,
        trees: bool = False,
    ) -> None:
        by_length = defaultdict(list)
        for number, terms in enumerate(sums):
            by_length[
                len(terms) if len(terms) <= 2 else 2 + (len(terms).bit_length() + 1) // 2
            ].append(number)
        self.buckets = [
            _bucket([sums[k] for k in numbers], width, dtype, trees)
            for numbers in by_length.values()
        ]
        order = torch.tensor([k for numbers in by_length.values() for k in numbers], device="cpu")
        self.order = None if (order.diff() > 0).all() else order.argsort()
        self.size = sum(bucket.weight.numel() for bucket in self.buckets)

    def __call__(self, values: Tensor) -> Tensor:
        parts = []
        for bucket in self.buckets:
            picked = bucket.picked(values)
            terms = picked * bucket.weight
            if bucket.spread is not None:
                terms = terms + picked.abs() * bucket.spread
            parts.append(bucket.summed(terms))
        return self._joined(parts)

    def rising(self, values: Tensor) -> Tensor:
        """Positive where a term is. Signs alone are multiplied, so that none is lost."""
        signs = values.sign()
        return self._joined(
            [(b.picked(signs) * b.weight.sign()).relu().sum(1) for b in self.buckets]
        )

    def allowance(self, values: Tensor) -> Tensor:
        """The spread's part of each sum."""
        sizes = values.abs()
        spreads = (b.weight * 0 if b.spread is None else b.spread for b in self.buckets)
        return self._joined([(b.picked(sizes) * s).sum(1) for b, s in zip(self.buckets, spreads)])

    def _joined(self, parts: list[Tensor]) -> Tensor:
        whole = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return whole if self.order is None else whole.index_select(1, self.order)


def _bucket(sums: list[Weighted], width: int | None, dtype: torch.dtype, is_tree: bool) -> Bucket:
    count = max(1, *map(len, sums))
    count = tree_size(count) if is_tree else count
    rows = [
        [*terms, *[(terms[0][0] if terms else 0, 0.0, 0.0)] * (count - len(terms))]
        for terms in sums
    ]
    index, weight, spread = torch.tensor(rows, dtype=torch.float64, device="cpu").permute(2, 1, 0)
    place: Tensor | None = index.long()
    if width and count > 2 and 2 * count > width and (not is_tree or tree_size(width) == width):
        blank = weight.new_zeros(width, len(sums))
        weight, spread = (blank.scatter_add(0, index.long(), part) for part in (weight, spread))
        place = None
    return Bucket(
        None if place is None else place.flatten(),
        weight.to(dtype).contiguous(),
        spread.to(dtype).contiguous() if spread.any() else None,
        is_tree,
    )


class Peaks:
    """Appends peaks to the values, so that a sum can take one as a term."""

    def __init__(self, peaks: Sequence[Peak | None], width: int, dtype: torch.dtype) -> None:
        distinct = [peak for peak in dict.fromkeys(peaks) if peak is not None]
        self.column = {peak: width + k for k, peak in enumerate(distinct)}
        self.width = width + len(distinct)
        self.index = padded([peak.members for peak in distinct]) if distinct else None
        self.sign = torch.tensor([peak.sign for peak in distinct], dtype=dtype, device="cpu")

    def with_peak(self, terms: Weighted, peak: Peak | None, weight: float) -> Weighted:
        return terms if peak is None else (*terms, (self.column[peak], weight, 0.0))

    def __call__(self, values: Tensor) -> Tensor:
        if self.index is None:
            return values
        members = values.index_select(1, self.index.flatten()).reshape(-1, *self.index.shape)
        return torch.cat([values, (members * self.sign).amax(1)], 1)
