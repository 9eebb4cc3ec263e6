"""The conditions of all regions, with each distinct one stored once."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain

import torch
from torch import Tensor, nn

from .clauses import Atom, Clause
from .conditions import Conditions, take, violation

Part = tuple[Conditions, Tensor, Tensor]
"""Some conditions, the regions that have them, and which of them each of those has."""


class ConditionTable(nn.Module):
    """Distinct conditions, called *kinds*, in blocks of like shape.

    So one dense condition does not make a hundred sparse ones pay for its padding.

    Attributes:
        kind: `[regions]`. Kinds are numbered through the blocks, in order.
        outputs: How many outputs there are. A term with a higher index names an input.
    """

    kind: Tensor

    def __init__(self, blocks: Sequence[Conditions], kind: Tensor, outputs: int) -> None:
        super().__init__()
        self.outputs, self.count = outputs, len(blocks)
        self.starts = [0, *accumulate(map(len, blocks))]
        self.register_buffer("kind", kind)
        for number, block in enumerate(blocks):
            for name, tensor in vars(block).items():
                self.register_buffer(f"{name}_{number}", tensor.contiguous())
        self.refresh()

    def refresh(self) -> None:
        self.reads_inputs = any(bool((block.index >= self.outputs).any()) for block in self.blocks)

    @staticmethod
    def of(parts: Sequence[Part], outputs: int) -> "ConditionTable":
        groups: dict[tuple[int, ...], list[Part]] = defaultdict(list)
        for part in parts:
            shape, star = part[0].index.shape[1:], part[0].star_size(outputs)
            # Padding would break up the stars; elsewhere it may cost a factor of four an axis.
            key = (star, *shape) if star > 1 else (0, *((n.bit_length() + 1) // 2 for n in shape))
            groups[key].append(part)
        kind = parts[0][1].new_zeros(sum(len(regions) for _, regions, _ in parts))
        blocks: list[Conditions] = []
        for _, group in sorted(groups.items()):
            block, inverse = Conditions.cat([conditions for conditions, _, _ in group]).distinct()
            inverse += sum(map(len, blocks))
            for (_, regions, which), kinds in zip(group, inverse.split([len(p[0]) for p in group])):
                kind[regions] = kinds[which]
            blocks.append(block)
        return ConditionTable(blocks, kind, outputs)

    def parts(self, first: int = 0) -> list[Part]:
        """The table taken apart, with regions numbered from `first`."""
        return [
            (block, first + regions, self.kind[regions] - self.starts[number])
            for number, block in enumerate(self.blocks)
            for regions in [self._in_block(self.kind, number)]
        ]

    @property
    def blocks(self) -> list[Conditions]:
        return [
            Conditions(*(getattr(self, f"{name}_{k}") for name in ("index", "weight", "limit")))
            for k in range(self.count)
        ]

    @property
    def rows(self) -> int:
        """The most atoms that one condition has."""
        return max(block.rows for block in self.blocks)

    def split(self, region: Tensor, most: int | None = None) -> Iterator[tuple[Tensor, Conditions]]:
        """Runs of positions in `region`, of at most `most`, and the conditions there."""
        kind = take(self.kind, region)
        for number, block in enumerate(self.blocks):
            positions = self._in_block(kind, number)
            step = min(most or 2**22, max(1, 2**22 // block.index[0].numel()))
            for run in positions.split(step) if len(positions) else ():
                yield run, block[take(kind, run) - self.starts[number]]

    def violation(self, region: Tensor, outputs: Tensor, inputs: Tensor) -> Tensor:
        """Row by row, for flat outputs and inputs: negative where the region's condition holds."""
        values = torch.cat([outputs, inputs], 1) if self.reads_inputs else outputs
        result = values.new_zeros(len(region))
        for run, conditions in self.split(region):
            result = result.index_copy(0, run, violation(conditions.excess(take(values, run))))
        return result

    def condition(self, region: int) -> Conditions:
        """One region's, as a batch of one."""
        return next(self.split(self.kind.new_tensor([region])))[1]

    def named(self, *, beside_outputs: bool = False) -> tuple[Tensor, Tensor]:
        """The pairs (kind, index) of all terms, or of those in atoms that name an output."""
        kinds, indices = [], []
        for start, block in zip(self.starts, self.blocks):
            counts = block.weight != 0
            if beside_outputs:
                counts &= block.on_outputs(self.outputs).weight.any(3, keepdim=True)
            kinds.append(start + counts.nonzero()[:, 0])
            indices.append(block.index[counts])
        return torch.cat(kinds), torch.cat(indices)

    def only_compares_outputs(self) -> bool:
        """Whether every atom on outputs is `y[i] < y[j]`, which a softmax does not change."""
        for block in self.blocks:
            weight = block.on_outputs(self.outputs).weight
            two = (weight.count_nonzero(3) == 2) & (block.weight.count_nonzero(3) == 2)
            if not (~weight.any(3) | (two & (weight.sum(3) == 0) & (block.limit == 0))).all():
                return False
        return True

    def clauses(self, region: int) -> tuple[Clause, ...]:
        """One region's condition as plain values, without padding."""

        def atom(index: list[int], weight: list[float], limit: float) -> Atom:
            terms = sorted((k, w) for k, w in zip(index, weight) if w)
            inputs = tuple((k - self.outputs, w) for k, w in terms if k >= self.outputs)
            return Atom(tuple(terms[: len(terms) - len(inputs)]), inputs, limit)

        rows = zip(*(part[0].tolist() for part in vars(self.condition(region)).values()))
        return tuple(dict.fromkeys(tuple(dict.fromkeys(map(atom, *row))) for row in rows))

    def starts_with(self, other: "ConditionTable", *, roughly: bool = False) -> bool:
        """Whether the first regions here have `other`'s conditions, however each is padded.

        `roughly` lets limits differ by rounding, as those of one rule do between the formats.
        """
        mine, theirs = self.state_dict(), other.state_dict()
        if mine.keys() == theirs.keys() and all(mine[k].cpu().equal(theirs[k].cpu()) for k in mine):
            return True

        def alike(first: tuple[Clause, ...], second: tuple[Clause, ...]) -> bool:
            ours, others = (
                sorted(sorted(a[:3] for a in clause) for clause in one) for one in (first, second)
            )
            if ours == others or not roughly or list(map(len, ours)) != list(map(len, others)):
                return ours == others
            pairs = zip(chain(*ours), chain(*others))
            return all(
                a[:2] == b[:2] and math.isclose(a[2], b[2], rel_tol=1e-3, abs_tol=1e-5)
                for a, b in pairs
            )

        pairs = {pair: k for k, pair in enumerate(zip(self.kind.tolist(), other.kind.tolist()))}
        return all(alike(self.clauses(k), other.clauses(k)) for k in pairs.values())

    def _in_block(self, kind: Tensor, number: int) -> Tensor:
        return ((kind >= self.starts[number]) & (kind < self.starts[number + 1])).nonzero()[:, 0]
