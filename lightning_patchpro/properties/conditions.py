"""Conditions as tensors: an AND of ORs of strict linear inequalities."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor
from torch.nn import functional as F

from .clauses import Clause, shape_of
from .rounding import gamma

MAX_TERMS = 2**25


@dataclass(frozen=True)
class Conditions:
    """One condition per box: every clause has an atom with `sum(weight * y[index]) < limit`.

    Atoms are sparse, so that 1,000 classes cost two terms an atom and not 1,000. Ragged
    conditions are padded by repeating a clause or an atom, which changes no truth value.
    An atom is also called a row; `rows = clauses * atoms`. Where a condition names inputs, `y`
    stands for the outputs followed by the inputs.
    """

    index: Tensor  # [boxes, clauses, atoms, terms]
    weight: Tensor  # [boxes, clauses, atoms, terms]
    limit: Tensor  # [boxes, clauses, atoms]

    @staticmethod
    def from_clauses(
        conditions: Sequence[tuple[Clause, ...]], outputs: int, least: int = 1
    ) -> "Conditions":
        """From conditions with equally many clauses, with at least that many terms an atom."""
        clauses, atoms, terms = map(max, zip(*map(shape_of, conditions)))
        terms = max(terms, least)
        if len(conditions) * clauses * atoms * terms > MAX_TERMS:
            raise ValueError(
                f"The conditions pass the limit of {MAX_TERMS:,} terms, with every clause padded "
                "to the longest. State the long clauses as properties of their own."
            )
        index, weight, limit = [], [], []
        for clause in chain.from_iterable(conditions):
            for atom in clause + clause[-1:] * (atoms - len(clause)):
                own = atom.terms(outputs)
                index += [k for k, _ in own] + [0] * (terms - len(own))
                weight += [w for _, w in own] + [0.0] * (terms - len(own))
                limit.append(atom.limit)
        shape = (len(conditions), clauses, atoms, terms)
        return Conditions(
            torch.tensor(index, device="cpu").view(shape),
            torch.tensor(weight, dtype=torch.float32, device="cpu").view(shape),
            torch.tensor(limit, dtype=torch.float32, device="cpu").view(shape[:3]),
        )

    @staticmethod
    def cat(parts: Sequence["Conditions"]) -> "Conditions":
        if len(parts) == 1:
            return parts[0]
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

    def distinct(self) -> tuple["Conditions", Tensor]:
        """The distinct conditions, and which of them each of these is."""
        bits = [
            self.index.int(),
            self.weight.contiguous().view(torch.int32),
            (self.limit + 0).view(torch.int32),
        ]
        rows = torch.cat([part.flatten(1) for part in bits], 1).tolist()
        known: dict[tuple[int, ...], int] = {}
        firsts = [known.setdefault(tuple(row), k) for k, row in enumerate(rows)]
        kept, inverse = self.index.new_tensor(firsts).unique(return_inverse=True)
        return self[kept], inverse

    def star_size(self, outputs: int) -> int:
        """The length of the runs of clauses that compare one output with others, as labels do.

        It is 1 unless every condition consists of such runs.
        """
        if self.index.shape[2:] != (1, 2) or (self.index >= outputs).any():
            return 1
        weight, index = self.weight[:, :, 0], self.index[:, :, 0]
        if not ((weight.sum(2) == 0) & (weight[..., 0] != 0)).all():
            return 1
        for hub in index.gather(2, weight.argsort(2)).unbind(2):
            size = int((hub[0] == hub[0, 0]).long().cumprod(0).sum())
            runs = hub.reshape(-1, size) if hub.shape[1] % size == 0 else None
            if size > 1 and runs is not None and (runs == runs[:, :1]).all():
                return size
        return 1

    def on_outputs(self, outputs: int) -> "Conditions":
        """Without the terms that name inputs."""
        kept = self.index < outputs
        return Conditions(self.index * kept, self.weight * kept, self.limit)

    def on_inputs(self, outputs: int) -> "Conditions":
        """Those terms alone, indexing the inputs."""
        kept = self.index >= outputs
        return Conditions((self.index - outputs) * kept, self.weight * kept, self.limit)

    def matrix(self, outputs: int) -> Tensor:
        """The dense form, `[boxes, rows, outputs]`."""
        dense = self.weight.new_zeros(len(self), self.rows, outputs)
        return dense.scatter_add_(2, self.index.flatten(1, 2), self.weight.flatten(1, 2))

    def products(self, outputs: Tensor) -> Tensor:
        """Each atom's terms at `outputs [boxes, outputs]`, as `[boxes, clauses, atoms, terms]`."""
        return outputs.gather(1, self.index.flatten(1)).view(self.index.shape) * self.weight

    def excess(self, outputs: Tensor) -> Tensor:
        """Left side minus limit, `[boxes, clauses, atoms]`: an atom holds where it is negative."""
        return self.products(outputs).where(self.weight != 0, 0).sum(-1) - self.limit

    @property
    def relative_margin(self) -> float:
        """An atom *passes the check* if `excess + relative_margin * size + FLOOR < 0` in float32,
        where size adds up the magnitudes of its terms and its limit.

        It then holds exactly, and again when the user evaluates it in float32: the margin covers
        both evaluations, and the rounding of weights and limits that were given in float64.
        """
        return gamma(2 * self.terms + 4)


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
