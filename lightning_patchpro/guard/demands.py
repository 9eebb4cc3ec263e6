"""What each row of a batch must meet, and the run-time check on which every promise rests."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..portable import filled, where_true
from ..properties.conditions import Conditions, take
from ..properties.outputs import OutputSpace
from ..properties.rounding import FLOOR
from ..properties.table import ConditionTable

LINE_LANDING = 32
"""A line aims this many rounding margins past the limit, so that its check passes."""

LEAST = 2.0**-24
"""Added to a line's share, so that a tie at zero is broken by more than a denormal."""


class Block:
    """Conditions of one shape, laid out for serving. Clauses run last, where sums are fastest.

    Attributes:
        index, weight: `[kinds, atoms, terms, clauses]`.
        movable: `weight`, with zero for the terms that name inputs.
        limit: `[kinds, atoms, clauses]`, like all that follow.
        bound: The limit, less its own part of the rounding margin.
        scale: Gives an atom's movable weights the length of the root of 2; zero if it has none.
        sole_weight, sole_index: Its movable term, if it limits just one output. Else zero.
    """

    def __init__(self, conditions: Conditions, space: OutputSpace) -> None:
        _, self.clauses, self.atoms, self.terms = conditions.index.shape
        self.margin, self.star = conditions.relative_margin, conditions.star_size(space.size)
        self.outputs = space.size
        self.index, self.weight = (
            part.permute(0, 2, 3, 1).contiguous() for part in (conditions.index, conditions.weight)
        )
        self.limit = conditions.limit.transpose(1, 2).contiguous()
        self.bound = self.limit - (self.limit.abs() * self.margin + FLOOR)
        self.reads_inputs = bool((self.index >= space.size).any())
        self.movable = self.weight * (self.index < space.size) if self.reads_inputs else self.weight
        self.moved = self.index * (self.index < space.size) if self.reads_inputs else self.index
        count, largest = self.movable.count_nonzero(2), self.movable.abs().amax(2)
        length = largest * (self.movable / largest[:, :, None]).norm(dim=2)
        self.scale = (2**0.5 / length).where(count > 0, 0)
        sole = (count == 1) & (space.softmax is None)  # a probability never moves alone
        self.sole_weight = self.movable.sum(2) * sole
        self.sole_index = (self.index * (self.movable != 0)).sum(2) * sole
        self.has_sole, self.has_coupled = bool(sole.any()), bool((~sole & (count > 0)).any())

    def over_terms(self, terms: Tensor) -> Tensor:
        return terms.sum(2) if self.terms > 1 else terms.squeeze(2)


class Blocks:
    """A `ConditionTable`, ready for serving.

    Args:
        repeats: Whether an input can lie in several regions with one condition.
        mixes: Whether it can lie in, or near, regions with different ones.
    """

    def __init__(
        self, table: ConditionTable, space: OutputSpace, repeats: bool, mixes: bool
    ) -> None:
        self.each = [Block(conditions, space) for conditions in table.blocks]
        self.kind, self.starts, self.reads_inputs = table.kind, table.starts, table.reads_inputs
        self.outputs, self.repeats = space.size, repeats
        self.distributions = space.distributions(table.kind.device)
        first, *others = self.each
        self.just_labels = (
            not (others or mixes or space.softmax) and first.star == first.clauses > 1
        )


@dataclass
class Pairs:
    """The pairs (row, condition) whose conditions lie in one block."""

    block: Block
    row: Tensor
    kind: Tensor
    index: Tensor
    weight: Tensor
    bound: Tensor
    slack: Tensor | None = None
    """By how much each atom's limit is loosened."""

    def products(self, values: Tensor) -> Tensor:
        """Each term, `[pairs, atoms, terms, clauses]`."""
        block = self.block
        picked = take(values, self.row).gather(1, self.index)
        return picked.reshape(-1, block.atoms, block.terms, block.clauses) * self.weight

    def limit(self) -> Tensor:
        limit = take(self.block.limit, self.kind)
        return limit if self.slack is None else limit + self.slack

    def passes(self, products: Tensor) -> Tensor:
        """Which atoms pass the check of `Conditions.relative_margin`. NaN and overflow fail."""
        block = self.block
        left = block.over_terms(products) + block.over_terms(products.abs()) * block.margin
        return left < (self.bound if self.slack is None else self.bound + self.slack)

    def excess_and_margin(self, products: Tensor) -> tuple[Tensor, Tensor]:
        block, limit = self.block, self.limit()
        size = block.over_terms(products.abs()) + limit.abs()
        return block.over_terms(products) - limit, size * block.margin + FLOOR


class Demands:
    """The conditions of the regions that hold each row.

    Args:
        inputs: `[rows, inputs]`.
        row, region: `[pairs]`.
        loosen: A share for each pair, and outputs. Each atom then only asks for that share of
            the correction that those outputs would need.
    """

    def __init__(
        self,
        blocks: Blocks,
        inputs: Tensor,
        row: Tensor,
        region: Tensor,
        loosen: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.blocks, self.inputs = blocks, inputs
        kind, kinds = take(blocks.kind, region), blocks.starts[-1]
        if blocks.repeats and loosen is None:
            pair = (row * kinds + kind).unique()
            row, kind = pair // kinds, pair % kinds
        self.parts: list[Pairs] = []
        for block, start, end in zip(blocks.each, blocks.starts, blocks.starts[1:]):
            mine, rows, local = None, row, kind
            if len(blocks.each) > 1:
                mine = where_true((kind >= start) & (kind < end))
                rows, local = take(row, mine), take(kind, mine) - start
            tables = (block.index.flatten(1), block.weight, block.bound)
            pairs = Pairs(block, rows, local, *(take(table, local) for table in tables))
            if loosen is not None:
                share = loosen[0] if mine is None else take(loosen[0], mine)
                excess, _ = pairs.excess_and_margin(pairs.products(self.values(loosen[1])))
                pairs.slack = excess.relu() * (1.0 - share).reshape(-1, 1, 1)
            self.parts.append(pairs)

    def values(self, outputs: Tensor) -> Tensor:
        """What the conditions index."""
        return torch.cat([outputs, self.inputs], 1) if self.blocks.reads_inputs else outputs

    def failing(self, outputs: Tensor) -> Tensor:
        """The rows that fail the check of one of their conditions, or are not finite: `[rows]`."""
        outputs = outputs.detach()
        values, faults = self.values(outputs), filled(outputs, 0.0)
        finite = (outputs - outputs).sum(1) == 0.0
        for pairs in self.parts:
            passes = pairs.passes(pairs.products(values))
            clauses = passes.any(1) if pairs.block.atoms > 1 else passes.flatten(1)
            holds = clauses.all(1) & take(finite, pairs.row)
            faults = faults.index_add(0, pairs.row, (~holds).float())
        return faults > 0.0

    def named(self, outputs: Tensor) -> Tensor:
        """Which outputs may have to move, `[rows, outputs]`."""
        width = self.blocks.outputs
        marks = filled(outputs, 0.0, width).flatten()
        for pairs in self.parts:
            place = take(pairs.block.moved, pairs.kind) + pairs.row.reshape(-1, 1, 1, 1) * width
            weight = take(pairs.block.movable, pairs.kind).abs()
            marks = marks.index_add(0, place.flatten(), weight.flatten())
        named = marks.reshape(-1, width) > 0.0
        if (tied := self.blocks.distributions) is not None:
            named = named | tied.new_zeros(width, dtype=torch.bool).index_fill(
                0, tied.flatten(), True
            )
        return named

    def along_line(self, start: Tensor, end: Tensor) -> Tensor:
        """The point of each row's line at which the last of its clauses comes true.

        Atoms are linear along it, so there is a closed form. An OR can be true at both ends and
        false between them, so the result still needs the check.
        """
        share = filled(start, 0.0)
        for pairs in self.parts:
            excess, margin = pairs.excess_and_margin(pairs.products(self.values(start)))
            drop = excess - pairs.excess_and_margin(pairs.products(self.values(end)))[0]
            distance = excess + margin * float(LINE_LANDING)
            reaches = (drop > distance) & (distance > 0.0) & (drop > 2.0**-60)
            needed = (distance / drop.where(reaches, 1.0) + LEAST).where(reaches, 1.0)
            needed = needed.where(excess + margin >= 0.0, 0.0).amin(1).amax(1)
            share = share.scatter_reduce(0, pairs.row, needed, "amax")
        return start + share.unsqueeze(1) * (end - start)
