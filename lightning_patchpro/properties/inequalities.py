"""An atom as the last check reads it, in one float type. All allowances for rounding stand here.

An atom *passes* if its slack, `bound - sum(weight * v + spread * abs(v))`, is above `least` when
that is computed in the type, in any order. It then holds exactly, and as its author wrote it:

- An exact atom has no spread, and the sign of one difference is never wrong.
- Any other inequality has a spread that covers the function's own roundings, the check's, and
  that of its weights and limit. `least` covers underflow.
- A side of an equality has a negative spread, which is most of the stated tolerance. The rest
  covers the check's sum, which must therefore be taken as a tree: see `FAN_IN`.
"""

import math
import struct
from typing import NamedTuple

import torch

from .clauses import EXACT, Atom, Peak, Terms
from .rounding import floor, gamma

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-12}
"""Of an equality, relative to the sum of the magnitudes of its terms."""

ACCEPTED = 0.6
"""The share of the tolerance that the check grants."""

FAN_IN = 8
"""A sum of 2**24 terms, this many at a time, rounds 56 times: a third of the tolerance."""

Weighted = tuple[tuple[int, float, float], ...]
"""Triples (position, weight, spread)."""


class Inequality(NamedTuple):
    """
    Attributes:
        closed: Whether a slack of just `least` passes too.
        by_sign: Whether it also passes if no term is positive, which no rounding can turn. That
            is how a sum meets `<= 0` when all is zero.
        limit, is_strict: As the atom states them, with no allowance.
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

    @property
    def is_exact(self) -> bool:
        return self.least == 0


def inequality(atom: Atom, dtype: torch.dtype) -> Inequality:
    """
    >>> inequality(Atom(((0, 1.0),), (), 0.1, "<=", EXACT), torch.float32).bound
    0.09999999403953552
    """
    written, limit, is_equality = atom.written, atom.limit, atom.relation == "=="
    count = len(atom.named_outputs()) + len(atom.named_inputs()) if atom.peak is None else 2
    gross: tuple[Terms, Terms] = (), ()
    if written == EXACT:
        share, least, bound = 0.0, 0.0, _nearest(limit, dtype)
        if atom.relation == "<=" and bound > limit:
            bound = _below(bound)
    elif is_equality:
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
    return Inequality(
        outputs,
        inputs,
        bound,
        least,
        closed,
        by_sign,
        is_equality,
        atom.peak,
        limit,
        atom.relation == "<",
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


def _below(value: float) -> float:
    """The next lower float32."""
    (bits,) = struct.unpack("i", struct.pack("f", abs(value)))
    step = struct.unpack("f", struct.pack("i", bits - 1 if value > 0 else bits + 1))[0]
    return step if value > 0 else -step
