"""Anchors for products and norms, from linear atoms that stand in for them. None is trusted.

At one input and output, a curved atom has a tangent, which every anchor must meet too. So the
search solves for the tangents so far, and adds the one at which its result fails worst.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

from ...properties.clauses import EXACT, Atom, Written
from ...properties.inequalities import inequality
from .cover import VAST
from .solver import BoxedAtom, Clauses, Solution

MOST_ROUNDS = 40


def with_tangents(
    clauses: Clauses,
    outputs: int,
    dtype: torch.dtype,
    solve: Callable[[Clauses], Iterator[Solution]],
) -> Iterator[Solution]:
    """First with every member of a norm at zero, and then round by round."""
    linear = [own for clause in clauses if (own := [f for f in clause if not f.atom.source])]
    curved = [clause[0] for clause in clauses if all(face.atom.source for face in clause)]
    linear += [[one] for face in curved for one in _pinned(face, dtype)]
    zeros = np.zeros(outputs)
    at_rest = [[one] for face in curved for one in _at_rest(face, zeros, dtype)]
    if any(face.atom.norms for face in curved):
        yield from _solved([*linear, *at_rest], solve)
    cuts = [[one] for face in curved for one in necessary(face, zeros, dtype)]
    for _ in range(MOST_ROUNDS):
        if (solution := next(_solved([*linear, *cuts], solve), None)) is None:
            return
        yield solution
        fresh = [[cut] for face in curved if (cut := _worst(face, solution, outputs, dtype))]
        if not fresh:
            return
        cuts += fresh


def necessary(face: BoxedAtom, zeros: np.ndarray, dtype: torch.dtype) -> list[BoxedAtom]:
    """Linear atoms that follow from it at its box's middle: no member is longer than a norm."""
    atom = face.atom.source
    assert atom is not None
    found, middle = [atom._replace(norms=())], _middle(face)
    for norm in atom.norms:
        for member in norm.members[: 2**12 // len(zeros) + 8]:
            sides = (member, member.opposite())
            found += [_sum(found[0], side, norm.weight, zeros, middle) for side in sides]
    return [_boxed(one.tangent(zeros, middle), face, dtype) for one in found]  # type: ignore[arg-type]


def _solved(clauses: Clauses, solve: Callable[[Clauses], Iterator[Solution]]) -> Iterator[Solution]:
    moving = [clause for clause in clauses if all(face.outputs for face in clause)]
    return solve(moving) if moving else iter([{}])


def _pinned(face: BoxedAtom, dtype: torch.dtype) -> list[BoxedAtom]:
    """An output must be 0 if its factor is unbounded, or varies at all in an equality."""
    width = face.upper.astype(float) - face.lower
    most = 0 if face.atom.is_equality else VAST
    members = [side for norm in face.atom.norms for side in norm.sides]
    held = {j for one in (face.atom, *members) for j, i, _, _ in one.products if width[i] > most}
    atoms = (Atom(((j, sign),), (), 0.0, "==", EXACT) for j in held for sign in (1.0, -1.0))
    return [face._replace(atom=inequality(atom, dtype)) for atom in atoms]


def _at_rest(face: BoxedAtom, zeros: np.ndarray, dtype: torch.dtype) -> list[BoxedAtom]:
    atom = face.atom.source
    assert atom is not None
    members = [one._replace(relation="==") for norm in atom.norms for one in norm.members]
    atoms = [atom._replace(norms=()), *members, *(one.opposite() for one in members)]
    return [_boxed(one.tangent(zeros, _middle(face)), face, dtype) for one in atoms]  # type: ignore[arg-type]


def _worst(
    face: BoxedAtom, solution: Solution, outputs: int, dtype: torch.dtype
) -> BoxedAtom | None:
    """The tangent at a corner where the solution is worst, unless it holds there with room."""
    atom, inputs = face.atom.source, _middle(face)
    assert atom is not None
    lower, upper = (end.astype(float).clip(-VAST, VAST) for end in (face.lower, face.upper))
    for _ in range(3):
        values, slopes = _outputs(solution, inputs, outputs), np.zeros(len(inputs))
        tangent = atom.tangent(values, inputs)  # type: ignore[arg-type]
        weights = dict(tangent.outputs)
        for k, weight in tangent.inputs:
            slopes[k] += weight
        for (j, column), weight in solution.items():
            if column is not None:
                slopes[column] += weights.get(j, 0.0) * weight
        for one in atom.products:
            slopes[one.input] += one.weight * values[one.output]
        inputs = np.where(slopes > 0, upper, lower)
    values = _outputs(solution, inputs, outputs)
    tangent = atom.tangent(values, inputs)  # type: ignore[arg-type]
    terms = tangent.summands(values, inputs)  # type: ignore[arg-type]
    fails = sum(terms) > -1e-3 * sum(map(abs, terms)) and not face.atom.is_equality
    return _boxed(tangent, face, dtype) if fails and tangent.outputs else None


def _outputs(solution: Solution, inputs: np.ndarray, outputs: int) -> np.ndarray:
    values = np.zeros(outputs)
    for (j, k), weight in solution.items():
        values[j] += weight * (1.0 if k is None else inputs[k])
    return values


def _middle(face: BoxedAtom) -> np.ndarray:
    lower, upper = face.lower.astype(float), face.upper.astype(float)
    return np.where(
        upper - lower > VAST, np.zeros(len(lower)).clip(lower, upper), (lower + upper) / 2
    )


def _sum(atom: Atom, member: Atom, weight: float, zeros: np.ndarray, inputs: np.ndarray) -> Atom:
    first, second = (one.tangent(zeros, inputs) for one in (atom, member))  # type: ignore[arg-type]

    def both(ours: Sequence, theirs: Sequence) -> tuple:
        sums = dict(ours)
        sums |= {k: sums.get(k, 0.0) + weight * w for k, w in theirs}
        return tuple(sorted((k, w) for k, w in sums.items() if w))

    sides = both(first.outputs, second.outputs), both(first.inputs, second.inputs)
    return Atom(*sides, first.limit + weight * second.limit, atom.relation)


def _boxed(atom: Atom, face: BoxedAtom, dtype: torch.dtype) -> BoxedAtom:
    written = atom.written if atom.written == EXACT else Written(4, (), (), abs(atom.limit))
    return face._replace(atom=inequality(atom._replace(written=written), dtype))
