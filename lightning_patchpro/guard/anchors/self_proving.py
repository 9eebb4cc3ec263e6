"""Two kinds of group whose method is its own anchor, wherever any output is right.

An affine anchor cannot follow a mask over hundreds of inputs, or a limit that holds only where a
rule's own premise does. For these, it is enough to show that some output is always right.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

from torch import Tensor

from ...properties.inequalities import Inequality
from ..constraints.decisions import choice_of
from ..constraints.ranges import is_range
from ..groups import GatedClause, Pattern


def is_mask(pattern: Pattern) -> bool:
    """Whether any of these clauses are served by `Decisions`, with no anchor behind it."""
    choice = None if pattern.soft else choice_of(pattern)
    if choice is None or len(choice.places) > 1:
        return False
    return all(pattern.faces[c[0]].peak or len(c) == pattern.size - 1 > 1 for c in pattern.clauses)


def is_exact_range(pattern: Pattern) -> bool:
    is_plain = pattern.size == 1 and pattern.plain == len(pattern.clauses)
    return is_plain and all(is_range(f) and f.least == 0 and f.closed for f in pattern.faces)


def mask_allows_one(clauses: Sequence[GatedClause], pattern: Pattern) -> tuple[bool, float | None]:
    """Whether some class is allowed at every input, given the clauses that may be on. Also the
    threshold, if an input that lies just on it is left out.

    A class may be banned unless its own input is over a threshold, or all inputs are under it.
    """
    sign, bans = choice_of(pattern).sign, defaultdict(list)  # type: ignore[union-attr]
    for clause in clauses:
        loser = max(clause.atoms[0].outputs, key=lambda term: sign * term[1])[0]
        bans[loser].append(set(clause.gate.atoms))
    if len(bans) < pattern.size:
        return True, None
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
            return True, escape.peak.sign * escape.limit if has_gap else None
    return False, None


def range_is_open(clauses: Sequence[GatedClause], lower: Tensor, upper: Tensor) -> bool:
    """Whether each lower limit is at most each upper one: on the whole box, or because a clause
    lets its limit off where it is not."""
    sides = ([c for c in clauses if c.atoms[0].outputs[0][1] == sign] for sign in (-1, 1))
    for first, second in product(*sides):
        weights: dict[int, float] = defaultdict(float)  # of the lower limit less the upper
        for k, weight, _ in first.atoms[0].inputs + second.atoms[0].inputs:
            weights[k] += weight
        bound = first.atoms[0].bound + second.atoms[0].bound
        crossed = {k: -weight for k, weight in weights.items() if weight}
        highest = sum(max(-w * float(end[k]) for end in (lower, upper)) for k, w in crossed.items())
        if highest > bound and not any(
            _covers(a, crossed, -bound) for a in first.gate.atoms + second.gate.atoms
        ):
            return False
    return True


def _covers(gate: Inequality, weights: dict[int, float], bound: float) -> bool:
    """Whether the gate opens wherever `sum(weight * x) < bound`."""
    return gate.is_exact and gate.bound >= bound and {k: w for k, w, _ in gate.inputs} == weights
