"""The proof that one affine anchor passes the check at every input of a box."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...properties.inequalities import depth, growth, lost_in_squares
from ...properties.rounding import floor, gamma
from ...properties.statement import Flat, flat
from ..groups import NO_GATE, GatedClause
from .anchors import OVERFLOW

TIE = 2.0**-126
"""The room of an atom that passes with none to spare."""


class AffineAnchor(NamedTuple):
    """One anchor: `value [outputs]`, and `slope` and `column [outputs, terms]`."""

    value: Tensor
    slope: Tensor
    column: Tensor


class ConstraintSet:
    """Clauses, as the check reads them in one type. All is computed in float64, on the CPU."""

    def __init__(self, clauses: Sequence[GatedClause], dtype: torch.dtype) -> None:
        self.clauses, self.dtype = list(clauses), dtype
        each = [(*clause.atoms, *clause.gate.atoms) for clause in clauses]
        self.atoms = atoms = list({id(atom): atom for own in each for atom in own}.values())
        number = {id(atom): k for k, atom in enumerate(atoms)}
        pairs = [(c, number[id(atom)]) for c, own in enumerate(each) for atom in own]
        self.clause, self.member = _tensor(pairs).long().view(-1, 2).unbind(1)
        sides = [atom.outputs for atom in atoms], [atom.inputs for atom in atoms]
        self.own, self.direct = (flat(side) for side in sides)
        self.own_spread, self.direct_spread = (flat(side, 2).weight for side in sides)
        rows = [
            (
                a.bound,
                a.least,
                a.closed,
                a.by_sign,
                bool(a.outputs),
                _noise(
                    a.least,
                    len(a.outputs) + len(a.products + a.norms) + 3 * bool(a.source),
                    len(a.inputs),
                    dtype,
                ),
                a.rest,
            )
            for a in atoms
        ]
        self.bound, self.least, closed, by_sign, moves, self.noise, self.rest = (
            _tensor(rows).view(-1, 7).unbind(1)
        )
        self.closed, self.moves, self.is_exact = closed > 0, moves > 0, self.least == 0
        self.by_sign = (by_sign > 0) | (self.is_exact & self.closed & (self.bound >= 0))
        self.peaks: dict[tuple, list[int]] = {}
        for k, atom in enumerate(atoms):
            if atom.peak is not None:
                self.peaks.setdefault((atom.peak, bool(atom.outputs)), []).append(k)
                self.by_sign[k] = False
        self.is_curved = any(atom.source for atom in atoms)
        products = [atom.products for atom in atoms] if self.is_curved else []
        self.products, self.factor = flat(products, 2), flat(products).weight.long()
        self.product_spread = flat(products, 3).weight
        self.norms = [(k, norm) for k, atom in enumerate(atoms) for norm in atom.norms]
        members = [GatedClause((side,), NO_GATE) for _, norm in self.norms for side in norm.sides]
        self.members = ConstraintSet(members, dtype) if members else None

    def margin(self, anchor: AffineAnchor, lower: Tensor, upper: Tensor) -> float:
        """If positive, the anchor passes on the whole box."""
        margins = self._per_clause(self.margins(anchor, lower, upper))
        return float(margins.min()) if len(margins) else torch.inf

    def margins(self, anchor: AffineAnchor | None, lower: Tensor, upper: Tensor) -> Tensor:
        """For each atom, a lower bound on its slack. With no anchor, only for those on inputs."""
        slack, passes = self._slack(anchor, lower.double(), upper.double(), signs_only=True)
        margins = slack.clamp(min=TIE).where(passes, slack.clamp(max=-TIE))
        return margins.where(~self.moves, -torch.inf) if anchor is None else margins

    def _slack(
        self, anchor: AffineAnchor | None, lower: Tensor, upper: Tensor, *, signs_only: bool
    ) -> tuple[Tensor, Tensor]:
        """At most each atom's slack, less its `least`; and whether it passes. With `signs_only`,
        the slack of an exact atom may be off by a rounding that cannot change its sign."""
        count, (atom, index, weight) = len(self.atoms), self.direct
        noise, rest = self.direct_spread + self.noise[atom] * weight.abs(), self.rest[atom]
        left, size = self.noise * self.bound.abs(), self.bound.abs()
        rises = torch.zeros_like(left)
        if anchor is not None:
            own, spread = self.own, self.own_spread
            if self.is_curved:
                own, spread, (more, larger, rises) = self._curves(anchor, lower, upper)
                left, size = left + more, size + larger
            through, constant, allowance = self._through(
                own, spread, anchor, lower, upper, signs_only
            )
            left = left.index_add(0, own.atom, constant + allowance)
            size = size.index_add(0, own.atom, constant.abs())
            rises = rises.index_add(0, own.atom, constant.relu())
            atom, index, weight, noise = map(torch.cat, zip((atom, index, weight, noise), through))
            rest = torch.cat([rest, torch.zeros_like(through[2])])
        low, high = weight * lower[index], weight * upper[index]
        size = size.index_add(0, atom, low.abs().maximum(high.abs()))
        rises = rises.index_add(
            0,
            atom,
            ((weight.sign() * lower[index]).maximum(weight.sign() * upper[index]) - rest).relu(),
        )
        left = left + _highest(count, atom, index, weight, noise, lower, upper)
        for (peak, of_outputs), atoms in self.peaks.items():
            members = list(peak.members)
            if not of_outputs:
                left[atoms] += (peak.sign * (upper if peak.sign > 0 else lower)[members]).max()
            elif anchor is not None:
                top = (peak.sign * anchor.value[members].double()).max()
                left[atoms] += torch.inf if anchor.slope[members].any() else -top
        slack = (self.bound - left - self.least).nan_to_num(-torch.inf, neginf=-torch.inf)
        is_lone = ~self.moves & self.is_exact
        slack = slack.where((size < OVERFLOW) | is_lone, -torch.inf)
        passes = (
            (slack > 0)
            | (self.closed & (slack == 0))
            | (self.by_sign & (rises == 0) & (size < OVERFLOW))
        )
        return slack, passes

    def _curves(
        self, anchor: AffineAnchor, lower: Tensor, upper: Tensor
    ) -> tuple[Flat, Tensor, Tensor]:
        """The terms on outputs and their spreads, with the products among them; and `[3, atoms]`,
        what else the curves add to the left side, to its size, and to the terms that can rise.

        A factor x in `middle +- radius` makes `w * x * v` the term `w * middle * v`, plus at most
        `|w| * radius * |v|`. A norm is at most that of bounds on its members, with the check's
        `growth`, and the same again for the check's own rounding.
        """
        atom, index, weight = self.products
        low, high, spread = lower[self.factor], upper[self.factor], self.product_spread
        middle, radius, largest = low / 2 + high / 2, high / 2 - low / 2, high.maximum(-low)
        least = torch.zeros_like(low).clamp(low, high).abs()
        widths = lower.abs().maximum(upper.abs())[anchor.column]
        reach = (anchor.value.double().abs() + (anchor.slope.double().abs() * widths).sum(1))[index]
        reach = reach * (1 + 2 * gamma(depth(anchor.slope.shape[1]) + 2, self.dtype))
        varying = weight.abs() * radius * reach
        lost = (reach + 1) * (reach > 0) * floor(self.dtype) * 2.0**-24
        # The factor itself must not overflow, or it would make a NaN of v = 0.
        size = weight.abs() * largest * (reach + 1)
        each = torch.stack([varying * (1 + 2 * self.noise[atom]) + lost, size, varying])
        added = each.new_zeros(3, len(self.atoms)).index_add(1, atom, each)
        if self.members is not None:
            slack, passes = self.members._slack(anchor, lower, upper, signs_only=False)
            counts = [len(norm.sides) for _, norm in self.norms]
            order = self.members.member
            sides = zip((-slack[order]).split(counts), passes[order].split(counts))
            for (k, norm), (excess, is_zero) in zip(self.norms, sides):
                sizes = excess.view(-1, 2).amax(1).relu()
                length = sizes.norm(norm.order) * growth(norm.order, len(sizes), self.dtype) ** 2
                length = length + 3 * lost_in_squares(self.dtype) * (norm.order == 2)
                term = (norm.weight * (1 + self.noise[k]) + norm.spread) * length * (1 + 2.0**-40)
                added[:, k] += torch.stack(
                    [term, term + length**norm.order, (~is_zero).any().double()]
                )
        own = Flat(*map(torch.cat, zip(self.own, (atom, index, weight * middle))))
        return own, torch.cat([self.own_spread, spread * largest.where(spread > 0, least)]), added

    def still_on(self, lower: Tensor, upper: Tensor) -> list[GatedClause]:
        """The clauses that no input atom lets off on the whole box."""
        is_off = (self._per_clause(self.margins(None, lower, upper)) > 0).tolist()
        return [clause for clause, off in zip(self.clauses, is_off) if not off]

    def _per_clause(self, margins: Tensor) -> Tensor:
        blank = margins.new_full((len(self.clauses),), -torch.inf)
        return blank.scatter_reduce(0, self.clause, margins[self.member], "amax")

    def _through(
        self,
        terms: Flat,
        spread: Tensor,
        anchor: AffineAnchor,
        lower: Tensor,
        upper: Tensor,
        signs_only: bool,
    ) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        """What the terms on outputs become: terms on inputs with their noise, and for each a
        constant and its allowance.

        An output of the anchor is exactly `v = c + sum(s * x)`, and is computed as `v + e` with
        `|e| <= error * m`, where `m = |c| + sum(|s * x|)`. The check takes `w * v + spread * |v|`
        of it, and rounds by at most `noise * |w * v|`. So the term is at most

            w * c + sum(w * s * x) + |w| * (noise + error) * m + spread * |v + e|.

        A positive spread is covered by `|v + e| <= (1 + error) * m`. A negative one, which is an
        equality's tolerance, needs `|v|` from below: by `m` if all terms have one sign, by
        `|c| - sum(|s * x|)` if the constant leads, and else by 0. Each part of `m` thus gets a
        factor: `own` for the constant, and `share` for the slopes.
        """
        atom, index, weight = terms
        value, slope, column = anchor.value.double(), anchor.slope.double(), anchor.column
        ends = torch.cat([value[:, None], slope * lower[column], slope * upper[column]], 1)
        slopes = slope.count_nonzero(1)
        is_single = slopes + (value != 0) <= 1
        is_copy = (slopes == 0) | (is_single & (slope.abs().sum(1) == 1))
        has_one_sign = is_single | (ends >= 0).all(1) | (ends <= 0).all(1)
        # Rounding is monotone, so one product that meets a `<=` exactly still does when rounded.
        several = torch.zeros_like(self.bound).index_add(0, atom, (~is_single)[index].double())
        is_monotone = (self.is_exact & self.closed & (several == 0))[atom] & signs_only
        rounds = ~(is_copy[index] | is_monotone)
        error = (
            rounds
            * gamma(depth(slope.shape[1]) + 2, self.dtype)
            * (1 + (self.dtype == torch.float64))
        )
        # A tolerance grows with an output's magnitude. That is the sum of its terms' if they agree
        # in sign, and else at least its constant's less the others'.
        is_led = ~has_one_sign & (value.abs() > ends[:, 1:].abs().sum(1))
        noise = weight.abs() * (self.noise[atom] + error) * 1.01
        grown, shrunk = spread.abs() * (1 + error), spread * (1 - 2 * error)
        own = noise + grown.where(spread > 0, shrunk * (has_one_sign | is_led)[index])
        share = (noise + grown).where(is_led[index], own)
        underflow = (
            (rounds | ~self.is_exact[atom])
            * (weight.abs() + 1)
            * (slope.shape[1] + 1)
            * floor(self.dtype)
            * 2.0**-26
        )
        overflow = torch.where(ends.abs().sum(1)[index] < OVERFLOW, 0, torch.inf)
        term, place = slope[index].nonzero(as_tuple=True)
        slopes_used = slope[index[term], place]
        through = (
            atom[term],
            column[index[term], place],
            weight[term] * slopes_used,
            share[term] * slopes_used.abs(),
        )
        return through, weight * value[index], own * value[index].abs() + underflow + overflow


def _noise(least: float, outputs: int, inputs: int, dtype: torch.dtype) -> float:
    """The check's own rounding, and in float64 this proof's, relative to the terms' size."""
    if least == 0:
        return 0.0
    steps = depth(max(outputs, inputs)) + 1 if least < 0 else outputs + inputs
    return gamma(steps + 3, dtype) + gamma(min(outputs + inputs, 2000) + 4, torch.float64)


def _highest(
    count: int,
    atom: Tensor,
    index: Tensor,
    weight: Tensor,
    noise: Tensor,
    lower: Tensor,
    upper: Tensor,
) -> Tensor:
    """For each atom, the maximum over the box of `sum(weight * x[index] + noise * abs(x[index]))`.

    It is a sum over the inputs, and straight on either side of zero in each.
    """
    keys, term = (atom * len(lower) + index).unique(return_inverse=True)
    net, gross = (weight.new_zeros(len(keys)).index_add_(0, term, part) for part in (weight, noise))
    low, high = lower[keys % len(lower)], upper[keys % len(lower)]
    points = torch.stack([low, high, torch.zeros_like(low).clamp(low, high)])
    highest = (net * points + gross * points.abs()).amax(0)
    return weight.new_zeros(count).index_add_(0, keys // len(lower), highest)


def _tensor(rows: Sequence) -> Tensor:
    return torch.tensor(rows, dtype=torch.float64, device="cpu")
