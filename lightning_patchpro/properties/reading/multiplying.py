"""From a formula to an AND of ORs of atoms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from ..clauses import EXACT, Atom, Clause, Norm, Peak, Product, Terms, Written
from .curves import as_root
from .expressions import FIRST_CURVE, Cases, Expression, LinearForm, curve_of, spend

MOST_COPIES = 4096
"""An AND of inputs inside an OR is copied out to this many clauses at most. Then it is a peak."""

WRONG_SIDE = (
    "it keeps a norm or a square above a limit, or equal to one, which is not convex: the nearest "
    "output would be ambiguous. Only an upper limit can be kept, as in y.norm() <= 1"
)


class Multiplier:
    """Multiplies formulas out. Atoms that name an output must hold by `margin`."""

    def __init__(self, margin: float) -> None:
        self.margin = margin
        self._known: dict[int, tuple[Expression, list[Clause]]] = {}

    def __call__(self, formula: Expression) -> list[Clause]:
        """As an AND of ORs."""
        if id(formula) not in self._known:  # which is kept, so that its id stays its own
            self._known[id(formula)] = formula, self._clauses(formula)
        return self._known[id(formula)][1]

    def _clauses(self, formula: Expression) -> list[Clause]:
        if isinstance(formula, LinearForm):
            if not any(formula.weights.values()) or math.isinf(formula.constant):
                is_tie = formula.relation in ("<=", "==") and not formula.constant
                return [] if formula.constant < 0 or is_tie else [()]
            return [(_atom(formula, self.margin).checked(),)]
        if isinstance(formula, Cases):
            pairs = [
                (self(unless), self(part)) for unless, part in zip(formula.unless, formula.parts)
            ]
            return [clause for pair in pairs for clause in _either(pair)]
        parts = [self(part) for part in formula.parts]
        if formula.is_maximum:
            return list({id(clause): clause for part in parts for clause in part}.values())
        return _either(parts)


def _atom(one: LinearForm, margin: float) -> Atom:
    is_curved = max(one.weights, default=0) >= FIRST_CURVE
    if is_curved and (root := _without_squares(one, margin)) is not None:
        one, margin = root, 0.0
    outputs, inputs = _by_side(one.weights)
    relation = "<" if one.relation == "lead" else one.relation
    moves = bool(outputs) or is_curved
    if relation == "==" and not moves:  # no tolerance lets an input off
        relation = "<="
    margin *= moves and relation != "=="
    limit, count = 0 - one.constant - margin, len(one.sizes) + bool(one.peak)
    is_unit = all(abs(w) == 1 for w in one.weights.values()) and not is_curved
    is_exact = one.steps <= 1 and is_unit and count + bool(limit) <= 2
    if is_exact and (relation != "==" or len(outputs) == 1):
        relation = "==" if one.relation == "==" else relation
        return Atom(outputs, inputs, limit, relation, EXACT, one.peak)
    products, norms, sizes = _curves(one) if is_curved else ((), (), one.sizes)
    written = Written(one.steps + bool(margin), *_by_side(sizes, is_curved), one.offset + margin)
    return Atom(outputs, inputs, limit, relation, written, one.peak, products, norms)


def _without_squares(one: LinearForm, margin: float) -> LinearForm | None:
    """A sum of squares below a number, as its root below that number's. None if it has none."""
    kinds = {getattr(curve_of(k), "kind", None) for k in one.weights}
    if "square" not in kinds:
        return None
    if any(w < 0 for k, w in one.weights.items() if k >= FIRST_CURVE) or one.relation == "==":
        raise ValueError(WRONG_SIDE)
    if len(kinds) > 1 or one.offset != abs(one.constant):
        raise ValueError(
            "a sum of squares can only be compared with one number. Take the root, as in "
            'y.norm() <= x["radius"]'
        )
    limit, root = -one.constant - margin, as_root(replace(one, constant=0.0, offset=0.0))
    radius = math.copysign(math.sqrt(abs(limit)), limit)
    steps = root.steps + 2 + math.ceil(one.offset / max(abs(limit), 1e-30) if margin else 0)
    return replace(root, constant=-radius, offset=abs(radius), steps=steps, relation=one.relation)


def _curves(one: LinearForm) -> tuple[tuple[Product, ...], tuple[Norm, ...], dict[int, float]]:
    """Its products and norms, and its sizes with an entry for all that those name."""
    products, norms, sizes = [], [], dict(one.sizes)
    terms: dict[float, list[Atom]] = {}  # the members of norms of order 1, by their weight
    for k, weight in one.weights.items():
        if (own := curve_of(k)) is None:
            continue
        if weight == 0:
            raise ValueError("a product or a norm in it cancels. Leave that out")
        if own.kind == "product":
            products.append(Product(own.members[0], ~own.members[1], weight, one.sizes[k]))
            named = own.members
        elif weight < 0 or one.relation == "==":
            raise ValueError(WRONG_SIDE)
        else:
            members = [_atom(replace(m, relation="<="), 0.0).checked() for m in own.members]
            if own.kind == 1 and weight == one.sizes[k]:
                terms.setdefault(weight, []).extend(members)
            else:
                norms.append(Norm(int(own.kind), weight, one.sizes[k], tuple(members)))
            named = tuple(
                j for m in members for j in (*m.named_outputs(), *(~i for i in m.named_inputs()))
            )
        sizes |= {j: sizes.get(j, 0.0) for j in named}
    norms += [Norm(1, weight, weight, tuple(members)) for weight, members in terms.items()]
    return tuple(sorted(products)), tuple(norms), sizes


def _by_side(weights: dict[int, float], with_zeros: bool = False) -> tuple[Terms, Terms]:
    terms = [(k, w) for k, w in weights.items() if (w or with_zeros) and k < FIRST_CURVE]
    if len(terms) == 1 and terms[0][0] >= 0:
        return tuple(terms), ()
    outputs = tuple(sorted(term for term in terms if term[0] >= 0))
    return outputs, tuple(sorted((~k, w) for k, w in terms if k < 0))


def _either(parts: Sequence[list[Clause]]) -> list[Clause]:
    has_peak = any(atom.peak for part in parts for clause in part[:1] for atom in clause)
    if has_peak or math.prod(map(len, parts)) > MOST_COPIES:
        parts = [_as_peak(part) for part in parts]
    spend(math.prod(map(len, parts)) * sum(max(map(len, part), default=0) for part in parts))
    return [tuple(dict.fromkeys(a for clause in one for a in clause)) for one in product(*parts)]


def _as_peak(clauses: list[Clause]) -> list[Clause]:
    """Inputs that are all below one limit, as one atom on the largest of them."""
    atoms = [clause[0] for clause in clauses if len(clause) == 1]
    lone = [a for a in atoms if a.written == EXACT and not a.outputs and len(a.inputs) == 1]
    kinds = {(atom.inputs[0][1], atom.limit, atom.relation) for atom in lone}
    if len(lone) < max(2, len(clauses)) or len(kinds) > 1:
        return clauses
    ((sign, limit, relation),) = kinds
    peak = Peak(tuple(atom.inputs[0][0] for atom in lone), sign)
    return [(Atom((), (), limit, relation, EXACT, peak),)]
