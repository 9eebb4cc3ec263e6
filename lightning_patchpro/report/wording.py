"""A property in words."""

import math

from ..properties.clauses import Atom, Terms
from ..properties.regions import NO_LABEL, Regions
from ..properties.sampling import UNBOUNDED

LISTED = 6


def condition_in_words(regions: Regions, region: int) -> str:
    """Inputs and outputs are numbered flat."""
    if (label := int(regions.label[region])) != NO_LABEL:
        margin = -float(regions.table.condition(region).limit.max()) * (regions.table.outputs > 1)
        return f"the label is {label}" + f", by a margin of {margin:.6g}" * (margin > 0)
    clauses = regions.clauses(region)
    each = [
        _some([_inequality(atom) for atom in clause[:LISTED]], len(clause), " or ")
        for clause in clauses[:LISTED]
    ]
    bracketed = [
        f"({text})" if len(clauses) > 1 and len(clause) > 1 else text
        for text, clause in zip(each, clauses)
    ]
    return _some(bracketed, len(clauses), " and ")


def region_in_words(regions: Regions, region: int) -> str:
    lower, upper = regions.lower[region], regions.upper[region]
    fades = len(regions.fade) and regions.fade[region].any()
    fade = f", fading over up to {regions.fade[region].max():.6g}" if fades else ""
    if math.isfinite(radius := float(regions.radius[region])):
        return f"within a Euclidean distance of {radius:.4g} of one input"
    if regions.label[region] != NO_LABEL:
        centre = regions.centre[region]
        return f"within {(upper - centre).maximum(centre - lower).max():.4g} of one input"
    limited = ((lower > -UNBOUNDED) | (upper < UNBOUNDED)).nonzero()[:, 0].tolist()
    ranges = [_range(k, float(lower[k]), float(upper[k])) for k in limited[:LISTED]]
    where = f"where {_some(ranges, len(limited), ', ')}" if limited else "for all inputs"
    return where + " (up to ±1e30 for those that the rule names)" * regions.cut_short(region) + fade


def _range(k: int, low: float, high: float) -> str:
    if low == high:
        return f"x[{k}] = {low:.6g}"
    return f"{f'{low:.6g} ≤ ' * (low > -UNBOUNDED)}x[{k}]{f' ≤ {high:.6g}' * (high < UNBOUNDED)}"


def _some(texts: list[str], count: int, joint: str) -> str:
    return joint.join([*texts, *[f"{count - len(texts)} more"] * (count > len(texts))])


def _inequality(atom: Atom) -> str:
    """
    >>> _inequality(Atom(((0, -1.0),), ((1, 0.5),), -2.0))
    'y[0] > 0.5 x[1] + 2'
    """
    terms = [*_named("y", atom.outputs), *_named("x", atom.inputs)]
    if atom.peak is not None:
        word, among = "largest" if atom.peak.sign > 0 else "least", f"{len(atom.peak.members)}"
        if atom.outputs:
            return f"{terms[0][0]} is not the {word} of its {among}"
        return (
            f"the {word} of {among} inputs {_relation(atom, atom.peak.sign)} "
            f"{atom.peak.sign * atom.limit:.6g}"
        )
    if not terms:
        return str(atom.limit > 0).lower()
    sign = math.copysign(1, terms[0][1])
    left = [(name, sign * w) for name, w in terms if sign * w > 0 and name[0] == terms[0][0][0]]
    right = [(name, -sign * w) for name, w in terms if (name, sign * w) not in left]
    constant = [("", sign * atom.limit + 0)] * bool(atom.limit or not right)
    return f"{_sum(left)} {_relation(atom, sign)} {_sum(right + constant)}"


def _relation(atom: Atom, sign: float) -> str:
    return {"<": "><", "<=": "≥≤", "==": "=="}[atom.relation][sign > 0]


def _named(letter: str, terms: Terms) -> list[tuple[str, float]]:
    return [(f"{letter}[{k}]", weight) for k, weight in terms]


def _sum(terms: list[tuple[str, float]]) -> str:
    shown = [name if name and w == 1 else f"{w:.6g} {name}".strip() for name, w in terms[:LISTED]]
    return _some(shown, len(terms), " + ").replace("+ -", "- ")
