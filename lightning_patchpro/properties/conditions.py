"""Output conditions: an AND of ORs of strict linear inequalities."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from .rounding import FLOOR, gamma


@dataclass(frozen=True)
class Conditions:
    """One condition per box: every clause has an atom with `sum(weight * y[index]) < limit`.

    Atoms are sparse, so that 1,000 classes cost two terms an atom and not 1,000. Ragged
    conditions are padded by repeating a clause or an atom, which changes no truth value.
    An atom is also called a row; `rows = clauses * atoms`.
    """

    index: Tensor  # [boxes, clauses, atoms, terms]
    weight: Tensor  # [boxes, clauses, atoms, terms]
    limit: Tensor  # [boxes, clauses, atoms]

    @staticmethod
    def for_labels(labels: Tensor, classes: int) -> "Conditions":
        """`y[k] < y[label]` for each other class k, in order."""
        others = torch.arange(classes - 1, device=labels.device).expand(len(labels), -1)
        label = labels[:, None].expand_as(others)
        index = torch.stack([others + (others >= label), label], -1)[:, :, None]
        weight = torch.tensor([1.0, -1.0], dtype=torch.float32, device=labels.device)
        return Conditions(index, weight.expand(index.shape), weight.new_zeros(index.shape[:-1]))

    @staticmethod
    def from_clauses(clauses: Sequence[tuple[Tensor, Tensor]]) -> "Conditions":
        """One condition from dense clauses, each `(A [atoms, outputs], b [atoms])`."""
        atoms = max(len(b) for _, b in clauses)
        matrix = torch.stack([_repeat_last(a, 0, atoms) for a, _ in clauses]).float()[None]
        limit = torch.stack([_repeat_last(b, 0, atoms) for _, b in clauses]).float()[None]
        terms = max(1, int(matrix.count_nonzero(-1).max()))
        index = (matrix == 0).byte().argsort(dim=-1, stable=True)[..., :terms]
        return Conditions(index, matrix.gather(-1, index), limit)

    @staticmethod
    def cat(parts: Sequence["Conditions"]) -> "Conditions":
        clauses, atoms, terms = (max(p.index.shape[axis] for p in parts) for axis in (1, 2, 3))

        def pad(tensor: Tensor) -> Tensor:
            tensor = _repeat_last(_repeat_last(tensor, 1, clauses), 2, atoms)
            return F.pad(tensor, (0, terms - tensor.shape[3])) if tensor.ndim == 4 else tensor

        return Conditions(
            torch.cat([pad(p.index) for p in parts]),
            torch.cat([pad(p.weight) for p in parts]),
            torch.cat([pad(p.limit) for p in parts]),
        )

    def __len__(self) -> int:
        return len(self.limit)

    def __getitem__(self, boxes: Tensor | slice) -> "Conditions":
        return Conditions(*(take(part, boxes) for part in (self.index, self.weight, self.limit)))

    def to(self, device: torch.device) -> "Conditions":
        return Conditions(self.index.to(device), self.weight.to(device), self.limit.to(device))

    @property
    def rows(self) -> int:
        return self.limit.shape[1] * self.limit.shape[2]

    @property
    def terms(self) -> int:
        return self.index.shape[3]

    def equals(self, other: "Conditions") -> Tensor:
        """Which conditions are the same as `other`'s, `[boxes]`."""
        same = ((self.index == other.index) & (self.weight == other.weight)).all(-1)
        return (same & (self.limit == other.limit)).flatten(1).all(1)

    def matrix(self, outputs: int) -> Tensor:
        """The dense form, `[boxes, rows, outputs]`."""
        dense = self.weight.new_zeros(len(self), self.rows, outputs)
        return dense.scatter_add_(2, self.index.flatten(1, 2), self.weight.flatten(1, 2))

    def products(self, outputs: Tensor) -> Tensor:
        """Each atom's terms at `outputs [boxes, outputs]`, as `[boxes, clauses, atoms, terms]`."""
        return outputs.gather(1, self.index.flatten(1)).view(self.index.shape) * self.weight

    def excess(self, outputs: Tensor) -> Tensor:
        """Left side minus limit, `[boxes, clauses, atoms]`: an atom holds where it is negative."""
        return self.products(outputs).sum(-1) - self.limit

    @property
    def relative_margin(self) -> float:
        return gamma(2 * self.terms + 4)

    def excess_and_margin(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """`excess`, and the rounding margin at `outputs`.

        If `excess + margin < 0` in float32, the atom holds exactly, and again when the user
        evaluates it in float32: the margin covers both evaluations, and the rounding of weights
        and limits that were given in float64.
        """
        products = self.products(outputs)
        size = products.abs().sum(-1) + self.limit.abs()
        return products.sum(-1) - self.limit, size * self.relative_margin + FLOOR


def violation(excess: Tensor) -> Tensor:
    """Reduce `[boxes, clauses, atoms]` to the best atom of the worst clause, `[boxes]`.

    The condition holds where the result is negative. NaN spreads, and is not negative.
    """
    return excess.amin(2).amax(1)


def take(tensor: Tensor, rows: Tensor | slice) -> Tensor:
    """`tensor[rows]`, by `index_select`, which copies whole rows several times as fast."""
    return tensor[rows] if isinstance(rows, slice) else tensor.index_select(0, rows)


def _repeat_last(tensor: Tensor, axis: int, size: int) -> Tensor:
    if tensor.shape[axis] == size:
        return tensor
    positions = torch.arange(size, device=tensor.device).clamp(max=tensor.shape[axis] - 1)
    return tensor.index_select(axis, positions)
