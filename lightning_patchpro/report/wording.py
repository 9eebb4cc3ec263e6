"""A property in words."""

import math
from collections.abc import Callable

from ..properties.clauses import Atom
from ..properties.regions import NO_LABEL, Regions
from ..properties.sampling import UNBOUNDED

LISTED = 6

Names = Callable[[int], str]


def condition_in_words(regions: Regions, region: int) -> str:
    """Inputs and outputs are numbered flat."""
    if (label := int(regions.label[region])) != NO_LABEL:
        margin = -float(regions.table.condition(region).limit.max()) * (regions.table.outputs > 1)
        return f"the label is {label}" + f", by a margin of {margin:.6g}" * (margin > 0)
    clauses = regions.clauses(region)
    each = [
        _some(
            [_inequality(atom, regions.input_name) for atom in clause[:LISTED]], len(clause), " or "
        )
        for clause in clauses[:LISTED]
    ]
    bracketed = [
        f"({text})" if len(clauses) > 1 and len(clause) > 1 else text
        for text, clause in zip(each, clauses)
    ]
    priority = clauses[0][0].priority
    ranked = "" if priority is None else f", with priority {priority:g}"
    return _some(bracketed, len(clauses), " and ") + ranked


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
    ranges = [
        _range(regions.input_name(k), float(lower[k]), float(upper[k])) for k in limited[:LISTED]
    ]
    where = f"where {_some(ranges, len(limited), ', ')}" if limited else "for all inputs"
    return where + " (up to ±1e30 for those that the rule names)" * regions.cut_short(region) + fade


def _range(name: str, low: float, high: float) -> str:
    if low == high:
        return f"{name} = {low:.6g}"
    return f"{f'{low:.6g} ≤ ' * (low > -UNBOUNDED)}{name}{f' ≤ {high:.6g}' * (high < UNBOUNDED)}"


def _some(texts: list[str], count: int, joint: str) -> str:
    return joint.join([*texts, *[f"{count - len(texts)} more"] * (count > len(texts))])


def _inequality(atom: Atom, name: Names = "x[{}]".format) -> str:
    """
    >>> _inequality(Atom(((0, -1.0),), ((1, 0.5),), -2.0))
    'y[0] > 0.5 x[1] + 2'
    """
    own, given = _moving(atom, name), [(name(k), weight) for k, weight in atom.inputs]
    terms = own + given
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
    left = [(text, sign * w) for text, w in own or given if sign * w > 0]
    right = [(text, -sign * w) for text, w in terms if (text, sign * w) not in left]
    constant = [("", sign * atom.limit + 0)] * bool(atom.limit or not right)
    return f"{_sum(left)} {_relation(atom, sign)} {_sum(right + constant)}"


def _relation(atom: Atom, sign: float) -> str:
    return {"<": "><", "<=": "≥≤", "==": "=="}[atom.relation][sign > 0]


def _moving(atom: Atom, name: Names) -> list[tuple[str, float]]:
    """Its terms on outputs."""

    def value(member: Atom) -> str:
        given = [(name(k), weight) for k, weight in member.inputs]
        return _sum(_moving(member, name) + given + [("", -member.limit)] * bool(member.limit))

    terms = []
    for order, weight, _, members in atom.norms:
        listed = _some(list(map(value, members[:LISTED])), len(members), ", ")
        terms.append((f"{'norm' if order == 2 else 'sum of abs'}({listed})", weight))
    terms += [(f"{name(one.input)} y[{one.output}]", one.weight) for one in atom.products]
    return terms + [(f"y[{k}]", weight) for k, weight in atom.outputs]


def _sum(terms: list[tuple[str, float]]) -> str:
    shown = [name if name and w == 1 else f"{w:.6g} {name}".strip() for name, w in terms[:LISTED]]
    return _some(shown, len(terms), " + ").replace("+ -", "- ")
