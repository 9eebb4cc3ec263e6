"""An atom as the last check reads it, in one float type. All allowances for rounding stand here.

An atom *passes* if its slack, `bound - sum(weight * v + spread * abs(v))`, is above `least` when
that is computed in the type, in any order. It then holds exactly, and as its author wrote it:

- An exact atom has no spread, and the sign of one difference is never wrong.
- Any other inequality has a spread that covers the function's own roundings, the check's, and
  that of its weights and limit. `least` covers underflow.
- A side of an equality has a negative spread, which is most of the stated tolerance. The rest
  covers the check's sum, which must therefore be taken as a tree: see `FAN_IN`.
- A product of an input and an output is one more value v, with one more rounding. Its author may
  scale one factor first, and lose it to underflow, so each factor has a tiny spread of its own.
- A norm is one more value too, which must not be underestimated. Each member is checked as two
  atoms, `v <= 0` and `-v <= 0`. The larger of their `least - slack` is at least `abs(v)`, however v
  is computed. `growth` then covers the norm's own sum, here and in the author's function.

Rounding is monotone. So an atom also passes *by sign*: if each term is at most 0, or if that is so
but for one input, which is at most the limit.
"""

import math
import struct
from functools import lru_cache
from typing import NamedTuple

import torch

from .clauses import EXACT, Atom, Norm, Peak, Terms
from .rounding import floor, gamma

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-12}
"""Of an equality, relative to the sum of the magnitudes of its terms."""

ACCEPTED = 0.6
"""The share of the tolerance that the check grants."""

FAN_IN = 8
"""A sum of 2**24 terms, this many at a time, rounds 56 times: a third of the tolerance."""

Weighted = tuple[tuple[int, float, float], ...]
"""Triples (position, weight, spread)."""


class CheckedNorm(NamedTuple):
    """`sides` has two entries for each member in turn: its own, and its opposite."""

    order: int
    weight: float
    spread: float
    sides: tuple["Inequality", ...]


class Inequality(NamedTuple):
    """
    Attributes:
        closed: Whether a slack of just `least` passes too.
        by_sign: Whether it also passes if no term is positive, which no rounding can turn. That
            is how a sum meets `<= 0` when all is zero.
        limit, is_strict: As the atom states them, with no allowance.
        rest: To pass by sign, its term on inputs may be as large as this.
        products: Each as (output, input, weight, spread).
        source: The atom itself, if it has products or norms.
    """

    outputs: Weighted
    inputs: Weighted
    bound: float
    least: float
    closed: bool
    by_sign: bool
    is_equality: bool
    peak: Peak | None
    limit: float
    is_strict: bool
    rest: float = 0.0
    products: tuple[tuple[int, int, float, float], ...] = ()
    norms: tuple[CheckedNorm, ...] = ()
    priority: float | None = None
    source: Atom | None = None

    @property
    def is_exact(self) -> bool:
        return self.least == 0


def inequality(atom: Atom, dtype: torch.dtype, *, rests: bool = False) -> Inequality:
    """
    Args:
        rests: Whether to give it a `rest` if it `can_rest`, which makes the check slower.

    >>> inequality(Atom(((0, 1.0),), (), 0.1, "<=", EXACT), torch.float32).bound
    0.09999999403953552
    """
    written, limit, is_equality = atom.written, atom.limit, atom.relation == "=="
    if written == EXACT:
        return _exact(atom, dtype)
    count = len(atom.named_outputs()) + len(atom.named_inputs()) if atom.peak is None else 2
    if atom.is_curved:
        count = len(atom.outputs + atom.inputs) + len(atom.products + atom.norms) + 1
    gross: tuple[Terms, Terms] = (), ()
    if is_equality:
        share, least = -ACCEPTED * TOLERANCE[dtype], -floor(dtype)
        bound = limit - share * abs(limit)
    elif written is None:  # its numbers may have been rounded to float32
        share, least = gamma(2 * max(1, count) + 4), floor(dtype)
        bound = limit - share * abs(limit)
    else:
        share, least = gamma(written.steps + count + 4, dtype), floor(dtype)
        bound, gross = limit - share * written.constant, (written.outputs, written.inputs)
        if atom.peak is not None:  # where it matters, the peak is as large as the other terms
            share, bound = 2 * share, bound - share * written.constant
    by_sign = least > 0 and atom.relation == "<=" and bound == 0 and not _cancels(atom)
    outputs, inputs = map(_weighted, (atom.outputs, atom.inputs), gross, (share, share))
    closed = least <= 0 and atom.relation != "<"
    rest = _at_most(limit, dtype) if rests and can_rest(atom) else 0.0
    plain = Inequality(
        outputs,
        inputs,
        bound,
        least,
        closed,
        by_sign or rest != 0,
        is_equality,
        atom.peak,
        limit,
        atom.relation == "<",
        rest,
        priority=atom.priority,
    )
    return _curved(plain, atom, share, dtype) if atom.is_curved else plain


def can_rest(atom: Atom) -> bool:
    """Whether it is `y + x <= limit`, but for signs, and takes just those two additions. With no
    change, `y = 0`, it is then a comparison of x with the limit, which no rounding can turn."""
    return (
        (written := atom.written) is not None
        and (written.steps, atom.relation, atom.peak) == (2, "<=", None)
        and written.constant == abs(atom.limit) > 0
        and len(atom.outputs) == len(atom.inputs) == len(written.outputs + written.inputs) - 1 == 1
        and all(
            abs(w) == 1 for _, w in atom.outputs + atom.inputs + written.outputs + written.inputs
        )
    )


def growth(order: int, members: int, dtype: torch.dtype) -> float:
    """The factor on a norm's members. A root halves the error of the sum beneath it."""
    return 1 + gamma(2 * members // order + 8, dtype)


def lost_in_squares(dtype: torch.dtype) -> float:
    """The most that underflow takes from a Euclidean norm."""
    return math.sqrt(floor(dtype))


def _exact(atom: Atom, dtype: torch.dtype) -> Inequality:
    outputs, inputs, limit, relation, _, peak = atom[:6]
    own, given = (tuple([(k, weight, 0.0) for k, weight in side]) for side in (outputs, inputs))
    bound = _at_most(limit, dtype) if relation == "<=" else _nearest(limit, dtype)
    is_strict, is_equality = relation == "<", relation == "=="
    return Inequality(
        own,
        given,
        bound,
        0.0,
        not is_strict,
        False,
        is_equality,
        peak,
        limit,
        is_strict,
        priority=atom.priority,
    )


def _curved(plain: Inequality, atom: Atom, share: float, dtype: torch.dtype) -> Inequality:
    assert atom.written is not None
    tiny = floor(dtype) * (not plain.is_equality)

    def side(net: Terms, gross: Terms, factors: set[int]) -> Weighted:
        weights = dict(net)
        sizes = ((k, size if share > 0 else abs(weights.get(k, 0.0))) for k, size in gross)
        return tuple((k, weights.get(k, 0.0), share * s + tiny * (k in factors)) for k, s in sizes)

    def checked(norm: Norm) -> CheckedNorm:
        sides = (inequality(one, dtype) for m in norm.members for one in (m, m.opposite()))
        return CheckedNorm(norm.order, norm.weight, share * norm.size, tuple(sides))

    has_room = atom.limit == atom.written.constant and (atom.limit > 0 or not plain.is_strict)
    is_whole = all(abs(one.weight) == one.size for one in atom.products + atom.norms)
    return plain._replace(
        outputs=side(atom.outputs, atom.written.outputs, {one.output for one in atom.products}),
        inputs=side(atom.inputs, atom.written.inputs, {one.input for one in atom.products}),
        least=plain.least + tiny * sum(one.size for one in atom.products),
        by_sign=has_room and is_whole and not _cancels(atom),
        products=tuple(
            (*one[:3], share * (one.size if share > 0 else abs(one.weight)))
            for one in atom.products
        ),
        norms=tuple(map(checked, atom.norms)),
        source=atom,
    )


def depth(terms: int) -> int:
    """How often a sum of that many terms rounds, as a tree."""
    return terms if terms <= FAN_IN else (FAN_IN - 1) * math.ceil(math.log(terms, FAN_IN))


def _weighted(net: Terms, gross: Terms, share: float) -> Weighted:
    if not gross:
        return tuple((k, weight, share * abs(weight)) for k, weight in net)
    weights = dict(net)
    return tuple((k, weights.get(k, 0.0), share * size) for k, size in gross)


def _cancels(atom: Atom) -> bool:
    assert atom.written is not None
    net = math.fsum(abs(weight) for _, weight in atom.outputs + atom.inputs)
    return net < math.fsum(size for _, size in atom.written.outputs + atom.written.inputs)


def _nearest(value: float, dtype: torch.dtype) -> float:
    return struct.unpack("f", struct.pack("f", value))[0] if dtype == torch.float32 else value


@lru_cache(256)
def _at_most(value: float, dtype: torch.dtype) -> float:
    nearest = _nearest(value, dtype)
    return _below(nearest) if nearest > value else nearest


def _below(value: float) -> float:
    """The next lower float32."""
    (bits,) = struct.unpack("i", struct.pack("f", abs(value)))
    step = struct.unpack("f", struct.pack("i", bits - 1 if value > 0 else bits + 1))[0]
    return step if value > 0 else -step
