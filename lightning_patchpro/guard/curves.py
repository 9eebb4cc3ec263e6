"""The check's terms for products and norms. `properties/inequalities.py` derives them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..portable import filled
from ..properties.inequalities import growth, lost_in_squares
from .groups import Group, Pattern
from .sums import Bucket, Sums, tree_size

MOST_ENTRIES = 2**23
"""In the table of a group's products, and in the matrix of its faces."""


class Coefficients(NamedTuple):
    """Of the products at a batch's inputs: `[rows, terms, faces that have any]` each."""

    weight: Tensor
    spread: Tensor
    sign: Tensor


def check_entries(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise ValueError(
            f"Rules with products, norms or priorities tie these outputs by {entries:,} "
            f"coefficients, and the limit is {MOST_ENTRIES:,}. Guard fewer outputs at a time: the "
            "axes before output_shape are guarded one by one."
        )


class Products:
    """Once the row is known, a product is a term like any other.

    Attributes:
        faces: Those that have products.
        places: `[terms, faces]`: the output of each.
    """

    def __init__(self, pattern: Pattern, groups: Sequence[Group], dtype: torch.dtype) -> None:
        self.faces = [k for k, face in enumerate(pattern.faces) if face.products]
        own = [pattern.faces[k] for k in self.faces]
        is_tree, count = any(face.least < 0 for face in own), max(len(f.products) for f in own)
        count = tree_size(count) if is_tree else count
        check_entries(count * len(own))

        def table(lists: Sequence[Sequence[tuple]]) -> Tensor:
            rows = [[*one, *[(0,) * len(one[0])] * (count - len(one))] for one in lists]
            return torch.tensor(rows, dtype=torch.float64, device="cpu").permute(2, 1, 0)

        places, weight, spread = table([face.products for face in own])
        self.places = places.long()
        in_turn = torch.arange(count, device="cpu")[:, None]
        is_dense = count == pattern.size and bool((self.places == in_turn).all())
        index = None if is_dense else self.places.flatten()
        self.bucket, self.spread = Bucket(index, weight.to(dtype), None, is_tree), spread.to(dtype)
        each = (table([group.atoms[k].products for k in self.faces])[1] for group in groups)
        self.columns = torch.cat([one.flatten() for one in each]).long()
        where = {face: k for k, face in enumerate(self.faces)}
        order = [where.get(k, len(own)) for k in range(len(pattern.faces))]
        self.order = None if len(own) == len(order) else torch.tensor(order, device="cpu")
        self.size = 4 * weight.numel()

    def at(self, inputs: Tensor) -> Coefficients:
        weight, spread = self.bucket.weight, self.spread
        factors = inputs.index_select(1, self.columns).reshape(-1, *weight.shape)
        return Coefficients(
            factors * weight, factors.abs() * spread, factors.sign() * weight.sign()
        )

    def __call__(self, outputs: Tensor, given: Coefficients) -> Tensor:
        """`[rows, faces]`."""
        picked = self.bucket.picked(outputs)
        terms = picked * given.weight + picked.abs() * given.spread
        return self._by_face(self.bucket.summed(terms))

    def rising(self, outputs: Tensor, given: Coefficients) -> Tensor:
        return self._by_face((self.bucket.picked(outputs.sign()) * given.sign).amax(1).relu())

    def allowance(self, outputs: Tensor, given: Coefficients) -> Tensor:
        return self._by_face((self.bucket.picked(outputs.abs()) * given.spread).sum(1))

    def _by_face(self, sums: Tensor) -> Tensor:
        if self.order is None:
            return sums
        return torch.cat([sums, filled(sums, 0.0, 1)], 1).index_select(1, self.order)


class Norms:
    """From the sides of the members, `[rows, 2 * members]`, to terms `[rows, faces]`."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        members: list[list[tuple[int, float, float]]] = []
        terms, factors, orders = [], list[float](), []
        for face in pattern.faces:
            terms.append([(len(members) + k, *norm[1:3]) for k, norm in enumerate(face.norms)])
            for order, _, _, count in face.norms:
                members.append([(len(factors) + k, 1.0, 0.0) for k in range(count)])
                factors += [growth(order, count, dtype)] * count
                orders.append(order)
        self.count, self.largest = len(factors), torch.finfo(dtype).max
        self.growth = torch.tensor(factors, dtype=dtype, device="cpu")
        self.is_root = torch.tensor([order == 2 for order in orders], device="cpu")
        self.is_squared = self.is_root.repeat_interleave(
            self.is_root.new_tensor([len(one) for one in members], dtype=torch.long)
        )
        self.lost = lost_in_squares(dtype)
        self.of_members = Sums(list(map(tuple, members)), None, dtype)
        # The faces with no norm read a column of zeros.
        self.of_norms = Sums(
            [tuple(one or [(len(members), 0.0, 0.0)]) for one in terms], None, dtype
        )
        self.size = 4 * self.count

    def lengths(self, excess: Tensor) -> Tensor:
        """`[rows, norms + 1]`, which none falls short of. A member that overflowed is vast."""
        excess = excess.where(excess.abs() <= self.largest, self.largest)
        sizes = excess.reshape(-1, self.count, 2).amax(2).relu() * self.growth
        sums = self.of_members((sizes * sizes).where(self.is_squared, sizes))
        lengths = (sums.maximum(self.growth[:1] * self.lost**2).sqrt() + self.lost).where(
            self.is_root, sums
        )
        return torch.cat([lengths, filled(lengths, 0.0, 1)], 1)

    def rising(self, passing: Tensor) -> Tensor:
        """Positive unless all members pass on both sides, and so are exactly 0."""
        counts = self.of_members(1.0 - passing.reshape(-1, self.count, 2).amin(2))
        return self.of_norms.rising(torch.cat([counts, filled(counts, 0.0, 1)], 1))
