"""Looks for one anchor by linear programming. What it finds is checked elsewhere, not trusted."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...properties.clauses import Atom, Clause
from .cover import VAST

MAX_PROGRAMS = 1000
MAX_SLOPES = 200_000
LEAN = 1e-4
"""Towards an unbounded input, an anchor leans this much further, to outgrow the rounding."""

Unknown = tuple[int, int | None]
"""An output's slope along an input, or with None its value."""
Solution = dict[Unknown, float]


class GaveUp(Exception):
    """The search ended with no answer either way. The message says why, and what would help."""


class Face(NamedTuple):
    """An atom, and the box on which it must hold."""

    atom: Atom
    lower: np.ndarray
    upper: np.ndarray


def solve(
    demands: Sequence[tuple[tuple[Clause, ...], np.ndarray, np.ndarray]],
    distributions: list[list[int]],
) -> Solution | None:
    """An affine output well inside every condition on its box, or None if none is found.

    If the conditions read no input that varies, None is backed by a proof that there is none.

    Args:
        distributions: Lists of outputs that must be probabilities.
    """
    clauses: list[list[Face]] = []
    _, lower, upper = demands[0]
    positive = tuple((Atom(((k, -1.0),), (), 0.0),) for one in distributions for k in one)
    for condition, low, high in (*demands, (positive, lower, upper)):
        for clause in condition:
            faces = [Face(atom, low, high) for atom in clause]
            if not any(_highest(face, {}, {}) < 0 for face in faces if not face.atom.outputs):
                clauses.append([_without_fixed_inputs(f) for f in faces if f.atom.outputs])
    if not all(clauses):
        return None
    chosen = [clause[0] for clause in clauses if len(clause) == 1]
    for fine in (False, True):
        program = _Program([face for clause in clauses for face in clause], distributions, fine)
        found = program.search(chosen, [clause for clause in clauses if len(clause) > 1])
        if found is not None or not program.is_in_doubt:
            return found
    raise GaveUp("its numbers differ too much in size. Rescale the rule, or drop a vast limit")


def _without_fixed_inputs(face: Face) -> Face:
    atom, lower, upper = face
    limit = atom.limit - sum(w * lower[k] for k, w in atom.inputs if lower[k] == upper[k])
    inputs = tuple((k, w) for k, w in atom.inputs if lower[k] < upper[k])
    return face._replace(atom=Atom(atom.outputs, inputs, limit))


def _highest(face: Face, solution: Solution, reads: dict[int, list[int]]) -> float:
    """The atom's largest excess on its box, with about what rounding may add."""
    atom, noise = face.atom, 1e-6
    terms = [w * solution.get((k, None), 0.0) for k, w in atom.outputs] + [-atom.limit]
    slopes = defaultdict(list, {k: [w] for k, w in atom.inputs})
    for output, weight in atom.outputs:
        for k in reads[output]:
            slopes[k].append(weight * solution[output, k])
    return sum(term + noise * abs(term) for term in terms) + sum(
        max(
            sum(parts) * x + noise * abs(x) * sum(map(abs, parts))
            for x in (face.lower[k], face.upper[k])
        )
        for k, parts in slopes.items()
    )


def _ends(face: Face, k: int) -> tuple[set[float], list[float]]:
    """The ends of input k, and the directions in which it is as good as unbounded."""
    ends = float(face.lower[k]), float(face.upper[k])
    near = min(max(0.0, ends[0]), ends[1])
    vast = [end for end in ends if abs(end) > VAST * max(1, abs(near))]
    return {near if end in vast else end for end in ends}, [math.copysign(1, end) for end in vast]


class _Program:
    """The unknowns of one anchor, in units for the largest limits or, if `fine`, the least."""

    def __init__(self, faces: list[Face], distributions: list[list[int]], fine: bool) -> None:
        self.distributions, self.left = distributions, MAX_PROGRAMS
        self.is_in_doubt = False
        self.reads = _inputs_of_outputs(faces, distributions)
        if sum(map(len, self.reads.values())) > MAX_SLOPES:
            raise GaveUp("it ties too many outputs to too many inputs. Split it into smaller rules")
        self.span: dict[int, float] = defaultdict(float)
        sizes = [1.0] * bool(distributions)
        for face in faces:
            for k in self.reads[face.atom.outputs[0][0]]:
                self.span[k] = max(self.span[k], *map(abs, _ends(face, k)[0]))
        self.span = {k: span or 1.0 for k, span in self.span.items()}
        for atom, _, _ in faces:
            terms = [atom.limit, *(w * self.span[k] for k, w in atom.inputs)]
            sizes += [abs(term) / _length(atom) for term in terms if term]
        self.largest = (min if fine else max)(sizes, default=1.0)
        self.unit = max(min(sizes, default=1.0), 1e-6 * self.largest)
        unknowns = [(j, k) for j, inputs in self.reads.items() for k in (None, *inputs)]
        # Each unknown is the difference of two variables. Variable 0 is the room.
        self.place = {unknown: 1 + 2 * number for number, unknown in enumerate(unknowns)}

    def search(self, chosen: list[Face], choices: list[list[Face]]) -> Solution | None:
        """Depth first over the ORs that the solution so far does not meet, nearest atom first."""
        pending, greedy = [chosen], True
        while pending:
            faces = pending.pop()
            if (found := self._centre(faces)) is None:
                continue
            solution, room = found

            def distance(face: Face, solution: Solution = solution) -> float:
                return _highest(face, solution, self.reads) / _length(face.atom)

            taken = set(map(id, faces))
            unmet = [
                sorted(clause, key=distance)
                for clause in choices
                if taken.isdisjoint(map(id, clause)) and min(map(distance, clause)) > -room / 4
            ]
            if not unmet:
                return solution
            pending += [[*faces, face] for face in reversed(min(unmet, key=len))]
            if len(unmet) > 1 and (greedy or len(unmet) > 16):  # first try the nearest of each
                pending.append([*faces, *(clause[0] for clause in unmet)])
                greedy = False
        return None

    def _centre(self, faces: list[Face]) -> tuple[Solution, float] | None:
        """The smallest solution with half the most room that the faces leave, and that room."""
        self.left -= 1
        if self.left < 0:
            raise GaveUp("its ORs allow too many cases to search. Split it into simpler rules")
        unknowns, rows, limits = 1 + 2 * len(self.place), [], []
        count = unknowns
        for face in faces:
            atom, length = face.atom, _length(face.atom)
            row, direct = {0: 1.0} | self._times(atom.outputs, None, 1 / length), dict(atom.inputs)
            for k in self.reads[atom.outputs[0][0]]:
                slope = direct.get(k, 0.0) * self.span[k] / (length * self.unit)
                ends, directions = _ends(face, k)
                for x in (end / self.span[k] for end in ends):  # variable `count` tops both
                    rows.append(self._times(atom.outputs, k, x / length) | {count: -1.0})
                    limits.append(-slope * x)
                for sign in directions:
                    leaning = self._times(atom.outputs, k, sign / length)
                    rows.append({at: w + LEAN * abs(w) for at, w in leaning.items()})
                    limits.append(-sign * slope - LEAN * abs(slope))
                row[count], count = 1.0, count + 1
            rows.append(row)
            limits.append(atom.limit / (length * self.unit))
        sums = [(one, k) for one in self.distributions for k in (None, *self.reads[one[0]])]
        equal = [self._times([(j, 1.0) for j in one], k, 1.0) for one, k in sums]
        totals = [(k is None) / self.unit for _, k in sums]
        bounds = np.array([(0, np.inf)] * unknowns + [(-np.inf, np.inf)] * (count - unknowns))
        cost = np.zeros(count)
        cost[0], bounds[0] = -1, (-np.inf, self.largest / self.unit)
        widest, forces = _linprog(cost, rows, limits, equal, totals, bounds)
        if widest is None or widest[0] <= 1e-12:
            if not self.span and not _contradict(rows + equal, limits + totals, forces, len(rows)):
                self.is_in_doubt = True
            return None
        cost[0], cost[1:unknowns], bounds[0] = 0, 1, (widest[0] / 2, widest[0])
        best, _ = _linprog(cost, rows, limits, equal, totals, bounds)
        if best is None or widest[0] < 1e-4 * self.largest / self.unit:  # no room to give away
            best = widest
        solution = {
            (j, k): (best[at] - best[at + 1]) * self.unit / (1 if k is None else self.span[k])
            for (j, k), at in self.place.items()
        }
        return solution, best[0] * self.unit

    def _times(
        self, terms: Sequence[tuple[int, float]], k: int | None, factor: float
    ) -> dict[int, float]:
        return {
            self.place[output, k] + half: sign * factor * weight
            for output, weight in terms
            for half, sign in ((0, 1), (1, -1))
        }


def _contradict(
    rows: list[dict[int, float]], limits: list[float], forces: list[float], strict: int
) -> bool:
    """Whether the rows, weighted by the solver's forces, add up to `0 < something negative`.

    The first `strict` are inequalities, and the rest equations. Each sum is judged beside its own
    terms, so no choice of units can hide what the solver's tolerances did.
    """
    forces = [max(force, 0) if k < strict else force for k, force in enumerate(forces)]
    columns = defaultdict(list)
    for force, row in zip(forces, rows):
        for at, weight in row.items():
            columns[at].append(force * weight)
    room, total = columns.pop(0, []), [force * limit for force, limit in zip(forces, limits)]
    cancel = all(abs(math.fsum(c)) <= 1e-9 * sum(map(abs, c)) for c in columns.values())
    return any(room) and cancel and math.fsum(total) <= 1e-15 * sum(map(abs, total))


def _length(atom: Atom) -> float:
    return math.hypot(*(weight for _, weight in atom.outputs))


def _inputs_of_outputs(faces: list[Face], distributions: list[list[int]]) -> dict[int, list[int]]:
    """An output may need a slope along each input that a chain of atoms ties it to."""
    groups: dict[int, tuple[set[int], set[int]]] = {}
    ties = [([k for k, _ in atom.outputs], [k for k, _ in atom.inputs]) for atom, _, _ in faces]
    for outputs, inputs in (*ties, *((one, []) for one in distributions)):
        found = {id(g): g for g in (groups.setdefault(k, ({k}, set())) for k in outputs)}
        largest, *others = sorted(found.values(), key=lambda group: -len(group[0]))
        largest[1].update(inputs)
        for other in others:
            largest[0].update(other[0])
            largest[1].update(other[1])
            groups.update(dict.fromkeys(other[0], largest))
    return {output: sorted(group[1]) for output, group in groups.items()}


def _linprog(
    cost: np.ndarray,
    rows: list[dict[int, float]],
    limits: list[float],
    equal: list[dict[int, float]],
    totals: list[float],
    bounds: np.ndarray,
) -> tuple[np.ndarray | None, list[float]]:
    """The minimiser, or None if nothing is feasible; and the force on each row."""
    from scipy import optimize, sparse  # slow to import, and most repairs never get here

    def matrix(rows: list[dict[int, float]]) -> "sparse.csr_array":
        starts = np.cumsum([0, *map(len, rows)])
        values = [w for row in rows for w in row.values()]
        columns = [k for row in rows for k in row]
        return sparse.csr_array((values, columns, starts), (len(rows), len(cost)))

    try:
        result = optimize.linprog(cost, matrix(rows), limits, matrix(equal), totals, bounds)
        if result.status == 2:
            return None, []
        if result.status != 0 or not np.isfinite(result.x).all():
            raise ValueError(result.message)
        return result.x, [-force for force in (*result.ineqlin.marginals, *result.eqlin.marginals)]
    except Exception as error:  # whatever goes wrong in there is no verdict on the property
        raise GaveUp(
            f"the solver failed ({error}). Rescale the rule so that its numbers are of like size"
        ) from error
