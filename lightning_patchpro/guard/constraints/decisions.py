"""Rules on which output is the largest: labels, action masks, and tags that must follow each other.

Making class k the largest has a closed form: it is pooled with all that are above it. So a mask
takes the best allowed class, and a chain of positions takes the cheapest path, by Viterbi.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...properties.rounding import floor, unit
from ..check import Picked, RightSide
from ..groups import Face, GatedClause, Pattern, connected
from ..sums import Picks
from .base import FAR, ConstraintKind, Guarantee, Problem

BARRED = FAR**2 * 2
FEW = 16
"""Among this many classes, comparing all pairs is as fast as sorting."""

LEADING = 64


class Choice(NamedTuple):
    """A group's clauses, as bans on classes at positions and on pairs at neighbouring ones.

    Attributes:
        places: `[positions][classes]`: the outputs, with the positions in the chain's order.
        sign: 1 for an argmax, and -1 for an argmin.
        lead: By how much the winner must be ahead.
        bans: By (position, class), the clauses that ban it unless they are off.
        pair_bans: The same by (position, its class, the next one's class).
    """

    places: list[list[int]]
    sign: float
    lead: float
    bans: dict[tuple[int, ...], list[int]]
    pair_bans: dict[tuple[int, ...], list[int]]


def choice_of(pattern: Pattern) -> Choice | None:
    """If every clause says only that some class, or one of two, does not win."""
    return _choice(pattern, 1.0) or _choice(pattern, -1.0)


def _beaten(face: Face, sign: float) -> tuple[int, tuple[int, ...], float] | None:
    """The output that the face puts behind, those of which one must be ahead, and by how much."""
    terms = sorted(face.terms, key=lambda term: -sign * term[1])
    if face.bound is None or face.bound > 0 or face.is_equality or sign * terms[0][1] <= 0:
        return None
    lead = float(f"{-face.bound / abs(terms[0][1]):.5g}")
    if face.peak is not None:
        return terms[0][0], face.peak.members, lead
    return (
        (terms[0][0], (terms[1][0],), lead)
        if len(terms) == 2 and terms[0][1] == -terms[1][1]
        else None
    )


def _choice(pattern: Pattern, sign: float) -> Choice | None:
    beaten = {k: _beaten(pattern.faces[k], sign) for k in range(pattern.soft, len(pattern.faces))}
    leads = {one and one[2] for one in beaten.values()}
    if None in leads or len(leads) != 1:
        return None
    clauses: dict[int, dict[int, tuple[int, ...]]] = {}  # in each, the rivals of each loser
    for number in range(pattern.soft, len(pattern.clauses)):
        own = clauses[number] = {}
        for loser, rivals, _ in (beaten[k] for k in pattern.clauses[number]):  # type: ignore[misc]
            own[loser] = own[loser] + rivals if loser in own else rivals
    shared = {id(rivals): rivals for own in clauses.values() for rivals in own.values()}
    pairs = [(loser, rivals[0]) for own in clauses.values() for loser, rivals in own.items()]
    root = connected([*shared.values(), *pairs])
    positions = defaultdict(list)
    for place in sorted(root):
        positions[root[place]].append(place)
    order = _path(list(positions), [[root[loser] for loser in own] for own in clauses.values()])
    if order is None or len(root) < pattern.size or len(set(map(len, positions.values()))) > 1:
        return None
    places = [positions[position] for position in order]
    where = {place: (p, c) for p, row in enumerate(places) for c, place in enumerate(row)}
    banned: dict[int, set[int]] = defaultdict(set)
    for number, own in clauses.items():
        banned[pattern.gates[number]].update(own if len(own) == 1 else ())
    sets = {key: set(rivals) for key, rivals in shared.items()}
    bans: dict[tuple[int, ...], list[int]] = defaultdict(list)
    pair_bans: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for number, own in clauses.items():
        for loser, rivals in own.items():  # whichever class wins, it must be one of the rivals
            others = sets[id(rivals)]
            gone = banned[pattern.gates[number]] if len(own) == 1 else {loser}
            is_whole = len(others) + (loser not in others) == len(places[0])
            if not (is_whole or others.union(gone).issuperset(places[where[loser][0]])):
                return None
        first, *second = sorted(map(where.__getitem__, own))
        (pair_bans[*first, second[0][1]] if second else bans[first]).append(number)
    return Choice(places, sign, leads.pop(), bans, pair_bans)  # type: ignore[arg-type]


def _path(nodes: list[int], ties: list[list[int]]) -> list[int] | None:
    """The nodes in an order in which each tie is between neighbours, if they form a path."""
    near = {node: set[int]() for node in nodes}
    for first, *others in ties:
        if others:
            if len(others) > 1 or others[0] == first:
                return None
            near[first].add(others[0])
            near[others[0]].add(first)
    order = [node for node in nodes if len(near[node]) < 2][:1]
    while (
        order
        and len(onward := near[order[-1]].difference(order[-2:])) == 1
        and len(order) <= len(nodes)
    ):
        order += onward
    return order if len(order) == len(set(order)) == len(nodes) else None


class Bans:
    """`[rows or 1, cells]`: 1 where a clause that is on bans the cell."""

    def __init__(self, clauses: Sequence[list[int]], problem: Problem) -> None:
        count = len(problem.pattern.clauses)
        self.always = problem.tensor([[bool(one) for one in clauses]])
        self.picks = None if problem.has_one_gate else Picks([one or [0] for one in clauses], count)

    def __call__(self, rhs: RightSide) -> Tensor:
        if self.picks is None or rhs.off is None:
            return self.always
        return (1.0 - self.picks(rhs.off, least=True)) * self.always


class Pooling:
    """Makes one class lead others, with the least change. Scores are `[rows, classes]`."""

    def __init__(self, classes: int, dtype: torch.dtype, share: float) -> None:
        self.classes, self.share = classes, 2 * share + 8 * unit(dtype)
        self.floor, self.visible, self.dtype = 4 * floor(dtype), 8 * unit(dtype), dtype
        self.numbers = torch.arange(classes, device="cpu")
        self.counts = torch.arange(2, classes + 2, dtype=dtype, device="cpu")

    def marks(self, winner: Tensor) -> Tensor:
        """From classes `[rows, 1]`."""
        return winner == self.numbers

    def __call__(
        self,
        scores: Tensor,
        is_winner: Tensor,
        is_rival: Tensor,
        lead: Tensor | float,
        dynamic: bool,
    ) -> Tensor:
        own = scores.where(is_winner, 0.0).sum(1, keepdim=True)
        rivals = (scores + lead).where(is_rival, -FAR * 4)
        if self.classes <= FEW:
            above = (rivals.unsqueeze(1) >= rivals.unsqueeze(2)).to(self.dtype)
            means = (own + (above * rivals.unsqueeze(1)).sum(2)) / (1.0 + above.sum(2))
        else:
            means = self._means(own, rivals, dynamic and isinstance(rivals, Tensor))
        level = means.amax(1, keepdim=True).maximum(own)
        size = (level.abs() + own.abs() + lead).detach()
        # A later softmax works on differences from 1, and would round a smaller gap away.
        visible = (scores.detach().abs().amax(1, keepdim=True) * 2.0**-10).clamp(0.0, self.visible)
        behind = level - lead - (size * self.share + self.floor + visible)
        return level.where(is_winner, scores.minimum(behind).where(is_rival, scores))

    def _means(self, own: Tensor, rivals: Tensor, dynamic: bool) -> Tensor:
        """Of the winner with its highest one, two, ... rivals. They rise until a rival is below
        them, and only fall from there. That is usually soon, which spares sorting the rest."""
        if dynamic and self.classes > 8 * LEADING:
            top = rivals.topk(LEADING, 1)[0]
            means = (own + top.cumsum(1)) / self.counts[:LEADING]
            if (top[:, -1] < means[:, -1]).all():
                return means
        return (own + rivals.topk(self.classes, 1)[0].cumsum(1)) / self.counts


class Decisions(ConstraintKind):
    def __init__(self, problem: Problem) -> None:
        choice, pattern = choice_of(problem.pattern), problem.pattern
        assert choice is not None
        self.positions, self.classes = len(choice.places), len(choice.places[0])
        self.sign, self.lead = choice.sign, choice.lead * 1.0001
        order = torch.tensor(choice.places, device="cpu").flatten()
        self.order = None if (order.diff() > 0).all() else (order, order.argsort())
        share = max(
            spread / abs(w) for face in pattern.faces[pattern.soft :] for _, w, spread in face.terms
        )
        self.pooling = Pooling(self.classes, problem.dtype, share)
        cells = [(p, c) for p in range(self.positions) for c in range(self.classes)]
        self.bans = Bans([choice.bans.get(cell, []) for cell in cells], problem)
        pairs = [(*cell, c) for cell in cells[: -self.classes] for c in range(self.classes)]
        self.pair_bans = (
            Bans([choice.pair_bans.get(p, []) for p in pairs], problem) if pairs else None
        )
        self.needs_no_anchor = not pairs and not pattern.soft
        self.is_mask = self.needs_no_anchor and all(
            pattern.faces[c[0]].peak or len(c) == pattern.size - 1 > 1 for c in pattern.clauses
        )
        self.size = 4 * pattern.size * (self.classes if pairs or self.classes <= FEW else 1)

    @staticmethod
    def fits(problem: Problem) -> bool:
        choice = None if problem.fades else choice_of(problem.pattern)
        if choice is None or len(set(problem.pattern.scale)) == 1:
            return choice is not None
        if any(face.peak for face in problem.pattern.faces):
            raise ValueError("The outputs that an argmax compares must all have the same scale.")
        return False

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        scores, banned = self._scores(outputs), self.bans(right_sides[0])
        is_winner = self._winners(scores, banned, right_sides[0])
        if self.pair_bans is None:  # with no class allowed, nothing is right, and nothing moves
            is_rival = (banned > 0.0) & (banned.amin(1, keepdim=True) <= 0.0)
        else:
            is_rival = ~is_winner
        return self._outputs(self.pooling(scores, is_winner, is_rival, self.lead, dynamic))

    def anchor(self, outputs: Tensor, right_sides: Sequence[RightSide]) -> Tensor | None:
        """If any output meets a mask, then some class is allowed, and this one meets it too."""
        if self.pair_bans is not None:
            return None
        is_winner = self._winners(self._scores(outputs), self.bans(right_sides[0]), right_sides[0])
        return self._outputs(is_winner.to(outputs.dtype) * (1.0 + 2 * self.lead))

    def guarantee(
        self, clauses: Iterable[GatedClause], lower: Tensor, upper: Tensor
    ) -> Guarantee | None:
        """`anchor` passes wherever some class is allowed. That is so if one is never banned; or if
        each is banned unless its own input is over a threshold, or all inputs are under it."""
        if not self.is_mask:
            return None
        bans = defaultdict(list)
        for clause in clauses:
            loser = max(clause.atoms[0].outputs, key=lambda term: self.sign * term[1])[0]
            bans[loser].append(set(clause.gate.atoms))
        if len(bans) < self.classes:
            return Guarantee()
        lifted_by = [set.intersection(*gates) for gates in bans.values()]
        for escape in {atom for gates in lifted_by for atom in gates if atom.peak}:
            assert escape.peak is not None
            over = {
                a.inputs[0][0]: a
                for gates in lifted_by
                for a in gates
                if escape in gates and a.is_exact and len(a.inputs) == 1
                if a.inputs[0][1] == -escape.peak.sign and -a.bound <= escape.bound
            }
            if over.keys() >= set(escape.peak.members):
                has_gap = not escape.closed and any(
                    -a.bound == escape.bound and not a.closed for a in over.values()
                )
                return Guarantee(escape.peak.sign * escape.limit if has_gap else None)
        return None

    def _scores(self, outputs: Tensor) -> Tensor:
        outputs = outputs if self.order is None else outputs.index_select(1, self.order[0])
        return (outputs if self.sign > 0 else -outputs).clamp(-FAR, FAR).reshape(-1, self.classes)

    def _outputs(self, scores: Tensor) -> Tensor:
        outputs = (scores if self.sign > 0 else -scores).reshape(-1, self.positions * self.classes)
        return outputs if self.order is None else outputs.index_select(1, self.order[1])

    def _winners(self, scores: Tensor, banned: Tensor, rhs: RightSide) -> Tensor:
        scores, classes = scores.detach(), self.classes
        if self.pair_bans is None:
            return self.pooling.marks(scores.where(banned <= 0.0, -BARRED).argmax(1, keepdim=True))
        costs = self._costs(scores).reshape(-1, self.positions * classes) + banned * BARRED
        barred = self.pair_bans(rhs) * BARRED
        total, back = costs.narrow(1, 0, classes), []
        for position in range(1, self.positions):
            step = barred.narrow(1, (position - 1) * classes**2, classes**2).reshape(
                -1, classes, classes
            )
            paths = total.unsqueeze(2) + step
            back.append(paths.argmin(1))
            total = paths.amin(1).clamp(0.0, BARRED) + costs.narrow(1, position * classes, classes)
        path = [total.argmin(1, keepdim=True)]
        for previous in reversed(back):
            path.append(previous.gather(1, path[-1]))
        return self.pooling.marks(torch.cat(path[::-1], 1).reshape(-1, 1))

    def _costs(self, scores: Tensor) -> Tensor:
        """For each class, the squared change that makes it win."""
        scores = scores - scores.amax(1, keepdim=True)
        rivals = scores.unsqueeze(1) + self.lead * (
            1.0 - self.pooling.marks(self.pooling.numbers[:, None]).to(scores.dtype)
        )
        sums = (
            rivals.topk(self.classes, 2)[0].cumsum(2)
            if self.lead
            else scores.topk(self.classes, 1)[0].cumsum(1).unsqueeze(1)
        )
        level = ((scores.unsqueeze(2) + sums) / self.pooling.counts).amax(2).maximum(scores)
        over = (rivals - level.unsqueeze(2)).relu()
        return ((level - scores) * (level - scores) + (over * over).sum(2)).clamp(
            0.0, BARRED / 1024
        )


class Labels(ConstraintKind):
    """For one slot of regions that each ask for a label, of which there may be thousands."""

    def __init__(self, picked: Picked) -> None:
        self.pooling = Pooling(picked.count + 1, picked.bound.dtype, float(picked.own[2].max()))
        self.size = 4 * (picked.count + 1) * (picked.count + 1 if picked.count < FEW else 1)

    def __call__(self, outputs: Tensor, right_sides: Sequence[RightSide], dynamic: bool) -> Tensor:
        assert right_sides[0].terms is not None
        index, count = right_sides[0].terms[0], self.pooling.classes - 1
        is_winner = self.pooling.marks(index.narrow(1, count, 1))  # the first face's second term
        lead = right_sides[0].limit.amin(1, keepdim=True).abs() * 1.0001
        return self.pooling(outputs.clamp(-FAR, FAR), is_winner, ~is_winner, lead, dynamic)
