"""Looks for one anchor by linear programming. What it finds is checked elsewhere, not trusted."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from threading import Thread
from typing import Any, NamedTuple

import numpy as np

from ...properties.inequalities import Inequality
from ..groups import connected
from .cover import VAST

MAX_PROGRAMS = 1000
MAX_SLOPES = 200_000
MAX_ENTRIES = 1_500_000
"""In the matrix of one programme, which then takes seconds."""

MAX_PIVOTS, MAX_SECONDS = 200_000, 20
LEAN = 1e-4
"""Towards an unbounded input, an anchor leans this much further, to outgrow the rounding."""

Unknown = tuple[int, int | None]
"""An output's slope along an input, or with None its value."""
Solution = dict[Unknown, float]
Row = dict[int, float]


class GaveUp(Exception):
    """The search ended with no answer either way. The message says why, and what would help."""


class BoxedAtom(NamedTuple):
    """An atom, and the box on which it must hold."""

    atom: Inequality
    lower: np.ndarray
    upper: np.ndarray

    @property
    def outputs(self) -> list[tuple[int, float]]:
        return [(k, weight) for k, weight, _ in self.atom.outputs if weight]

    @property
    def inputs(self) -> dict[int, float]:
        """Those that vary."""
        return {k: w for k, w, _ in self.atom.inputs if w and self.lower[k] < self.upper[k]}


Clauses = Sequence[Sequence[BoxedAtom]]


class Aim(NamedTuple):
    """What a programme asks of the faces.

    Attributes:
        unit: The error of one rounding, or 0 to take the faces as they are stated.
        ties: Let those faces have no room that need none.
        fine: Measure in units for the least limits, and not the largest.
    """

    unit: float
    ties: bool = False
    fine: bool = False


def candidates(clauses: Clauses, unit: float) -> Iterator[Solution]:
    """Affine outputs that seem to pass every clause on its box, the roomiest first."""
    has_ties = any(f.atom.closed or f.atom.by_sign for clause in clauses for f in clause)
    for ties in (False, True)[: 1 + has_ties]:
        for fine in (False, True):
            program = _Program(clauses, Aim(unit, ties, fine))
            yield from program.search()
            if not program.spans_scales:
                break


def refute(clauses: Clauses) -> tuple[bool, Solution | None]:
    """For boxes of one point: whether it is proved that no output meets the clauses as they are
    stated, and else perhaps one that does."""
    for fine in (False, True):
        program = _Program(clauses, Aim(0.0, False, fine))
        if (found := next(program.search(), None)) is not None or not program.is_in_doubt:
            return found is None, found
    return False, None


def _ends(face: BoxedAtom, k: int) -> tuple[set[float], list[float]]:
    """The ends of input k, and the directions in which it is as good as unbounded."""
    ends = float(face.lower[k]), float(face.upper[k])
    near = min(max(0.0, ends[0]), ends[1])
    vast = [end for end in ends if abs(end) > VAST * max(1, abs(near))]
    return {near if end in vast else end for end in ends}, [math.copysign(1, end) for end in vast]


def _length(face: BoxedAtom) -> float:
    return math.hypot(*(weight for _, weight in face.outputs))


class _Program:
    """The unknowns of one anchor. Variable 0 is the room, and each unknown the difference of
    two."""

    def __init__(self, clauses: Clauses, aim: Aim) -> None:
        self.clauses, self.aim, self.left = clauses, aim, MAX_PROGRAMS
        self.is_in_doubt = False
        faces = [face for clause in clauses for face in clause]
        root = connected([k for k, _ in face.outputs] for face in faces)
        ties: dict[int, set[int]] = defaultdict(set)
        for face in faces:  # an output may need a slope along each input that atoms tie it to
            ties[root[face.outputs[0][0]]].update(face.inputs)
        listed = {group: sorted(inputs) for group, inputs in ties.items()}
        self.reads = {output: listed[group] for output, group in root.items()}
        if sum(map(len, self.reads.values())) > MAX_SLOPES:
            raise GaveUp("it ties too many outputs to too many inputs. Split it into smaller rules")
        plain = (clause[0] for clause in clauses if len(clause) == 1)
        if sum(4 * len(f.outputs) * len(self.reads[f.outputs[0][0]]) for f in plain) > MAX_ENTRIES:
            raise GaveUp(
                f"the search for one is past its limit of {MAX_ENTRIES:,} coefficients. Narrow its "
                "box, or split it into smaller rules"
            )
        spans: dict[int, float] = defaultdict(float)
        for face in faces:
            for k in self.reads[face.outputs[0][0]]:
                spans[k] = max(spans[k], *map(abs, _ends(face, k)[0]))
        self.span = {k: span or 1.0 for k, span in spans.items()}
        sizes = [
            abs(term) / _length(face)
            for face in faces
            for term in (
                self._limit(face, 0.0),
                *(w * self.span[k] for k, w in face.inputs.items()),
            )
            if abs(term) > 1e-29
        ] or [1.0]
        self.spans_scales = max(sizes) > 100 * min(sizes)
        self.largest = (min if aim.fine else max)(sizes)
        self.unit = max(min(sizes), 1e-6 * self.largest)
        self.special = {0.0, 1.0, *(abs(self._limit(f, 0.0)) for f in faces if f.atom.is_exact)}
        unknowns = [(j, k) for j, inputs in self.reads.items() for k in (None, *inputs)]
        self.place = {unknown: 1 + 2 * number for number, unknown in enumerate(unknowns)}

    def search(self) -> Iterator[Solution]:
        """Depth first over the ORs that the solution so far does not meet, nearest atom first."""
        choices = [clause for clause in self.clauses if len(clause) != 1]
        pending, greedy = [[clause[0] for clause in self.clauses if len(clause) == 1]], True
        while pending and all(choices):
            faces = pending.pop()
            if (found := self._centre(faces)) is None:
                continue
            solutions, margin = found

            def distance(face: BoxedAtom, solution: Solution = solutions[0]) -> float:
                return self._highest(face, solution) / _length(face)

            taken = set(map(id, faces))
            unmet = [
                sorted(clause, key=distance)
                for clause in choices
                if taken.isdisjoint(map(id, clause)) and min(map(distance, clause)) > -margin / 4
            ]
            if not unmet:
                yield from solutions
                return
            pending += [[*faces, face] for face in reversed(min(unmet, key=len))]
            if len(unmet) > 1 and (greedy or len(unmet) > 16):  # first try the nearest of each
                pending.append([*faces, *(clause[0] for clause in unmet)])
                greedy = False

    def _share(self, face: BoxedAtom) -> float:
        """About what rounding may add to the face, relative to its terms."""
        atom = face.atom
        if (
            not self.aim.unit
            or atom.is_equality
            or (self.aim.ties and atom.is_exact and atom.closed)
        ):
            return 0.0
        spreads = (s / abs(w) for _, w, s in atom.outputs + atom.inputs if w)
        return 1.5 * max(spreads) + (8 + len(face.inputs)) * self.aim.unit

    def _limit(self, face: BoxedAtom, share: float) -> float:
        """Less the inputs that do not vary."""
        atom = face.atom
        is_stated = not self.aim.unit or (atom.is_equality and not atom.is_exact)
        terms = [-w * face.lower[k] for k, w, _ in atom.inputs if face.lower[k] == face.upper[k]]
        return math.fsum(
            t - share * abs(t) for t in (atom.limit if is_stated else atom.bound, *terms)
        )

    def _highest(self, face: BoxedAtom, solution: Solution) -> float:
        """The atom's largest excess on its box."""
        share = self._share(face)
        terms = [w * solution.get((k, None), 0.0) for k, w in face.outputs]
        slopes = defaultdict(list, {k: [w] for k, w in face.inputs.items()})
        for output, weight in face.outputs:
            for k in self.reads[output]:
                slopes[k].append(weight * solution[output, k])
        return (
            sum(term + share * abs(term) for term in terms)
            - self._limit(face, share)
            + sum(
                max(
                    sum(parts) * x + share * abs(x) * sum(map(abs, parts))
                    for x in (face.lower[k], face.upper[k])
                )
                for k, parts in slopes.items()
            )
        )

    def _centre(self, faces: list[BoxedAtom]) -> tuple[list[Solution], float] | None:
        """The smallest solution with half the most room that the faces leave, then the roomiest;
        and the former's room."""
        self.left -= 1
        if self.left < 0:
            raise GaveUp("its ORs allow too many cases to search. Split it into simpler rules")
        unknowns, rows, limits, ties, strict = 1 + 2 * len(self.place), [], [], [], []
        count = unknowns
        for face in faces:
            atom, length, share, outputs = face.atom, _length(face), self._share(face), face.outputs
            row, direct = self._times(outputs, None, 1 / length, share), face.inputs
            if self.aim.ties and not atom.is_equality and (atom.closed or atom.by_sign):
                row[count], count = 1.0, count + 1  # its own room, if it can have any
                ties.append(count - 1)
            elif not (atom.is_equality and self.aim.unit):
                row[0] = 1.0
            for k in self.reads[outputs[0][0]]:
                slope = direct.get(k, 0.0) * self.span[k] / (length * self.unit)
                ends, directions = _ends(face, k)
                for x in (end / self.span[k] for end in ends):  # variable `count` tops both
                    rows.append(self._times(outputs, k, x / length, share) | {count: -1.0})
                    limits.append(-slope * x - share * abs(slope * x))
                for sign in directions:
                    lean = max(LEAN, 2 * share) * bool(share)
                    rows.append(self._times(outputs, k, sign / length, lean))
                    limits.append(-sign * slope - lean * abs(slope))
                row[count], count = 1.0, count + 1
            strict += [len(rows)] * atom.is_strict
            rows.append(row)
            limits.append(self._limit(face, share) / (length * self.unit))
        bounds = np.array([(0, np.inf)] * unknowns + [(-np.inf, np.inf)] * (count - unknowns))
        most = self.largest / self.unit * (1e-3 if self.aim.ties else 1)
        cost = np.zeros(count)
        cost[0], bounds[0] = -1 - 10 * len(ties), (-np.inf, most)
        cost[ties], bounds[ties] = -1, (0, most)
        widest, forces = _linprog(cost, rows, limits, bounds)
        if widest is None or widest[0] <= 1e-12:
            if not self.aim.unit and not _contradict(rows, limits, forces, strict):
                self.is_in_doubt = True
            return None
        cost[:], cost[1:unknowns] = 0, 1
        for at in (0, *ties):
            bounds[at] = widest[at] / 2, max(widest[at], 0)
        best, _ = _linprog(cost, rows, limits, bounds)
        found = [widest] if best is None else [best, widest]
        return list(map(self._solution, found)), found[0][0] * self.unit

    def _solution(self, variables: np.ndarray) -> Solution:
        def snapped(value: float, noise: float) -> float:
            """A tie holds only if the solver's rounding is taken out."""
            nearest = (
                min(self.special, key=lambda one: abs(one - abs(value)))
                if self.aim.ties or len(self.special) < 64
                else 0.0
            )
            return (
                math.copysign(nearest, value)
                if abs(nearest - abs(value)) <= 1e-13 * max(nearest, noise)
                else value
            )

        units = {
            unknown: self.unit / (1 if unknown[1] is None else self.span[unknown[1]])
            for unknown in self.place
        }
        return {
            unknown: snapped(
                float(variables[at] - variables[at + 1]) * units[unknown], units[unknown]
            )
            for unknown, at in self.place.items()
        }

    def _times(
        self, terms: Sequence[tuple[int, float]], k: int | None, factor: float, share: float
    ) -> Row:
        """The terms' sum, with that share of their magnitudes."""
        return {
            self.place[output, k] + half: sign * factor * weight + share * abs(factor * weight)
            for output, weight in terms
            for half, sign in ((0, 1), (1, -1))
        }


def _contradict(
    rows: list[Row], limits: list[float], forces: list[float], strict: list[int]
) -> bool:
    """Whether the rows, weighted by the solver's multipliers, add up to `0 <= something negative`,
    or to `0 < 0`. Each sum is judged beside its own terms, so no choice of units can hide what
    the solver's tolerances did."""
    forces = [max(force, 0) for force in forces]
    columns = defaultdict(list)
    for force, row in zip(forces, rows):
        for at, weight in row.items():
            columns[at].append(force * weight)
    margin, total = columns.pop(0, []), [force * limit for force, limit in zip(forces, limits)]
    cancel = all(abs(math.fsum(c)) <= 1e-9 * sum(map(abs, c)) for c in columns.values())
    noise = sum(map(abs, total)) * (1e-15 if forces and any(forces[k] for k in strict) else -1e-9)
    is_absurd = math.fsum(total) <= noise and (
        math.fsum(total) < 0 or any(forces[k] for k in strict if forces)
    )
    return any(margin) and cancel and is_absurd


def _linprog(
    cost: np.ndarray, rows: list[Row], limits: list[float], bounds: np.ndarray
) -> tuple[np.ndarray | None, list[float]]:
    """The minimiser, or None if nothing is feasible; and the multiplier of each row."""
    from scipy import optimize, sparse  # slow to import, and most repairs never get here

    starts = np.cumsum([0, *map(len, rows)])
    values, columns = [w for row in rows for w in row.values()], [k for row in rows for k in row]
    matrix = sparse.csr_array((values, columns, starts), (len(rows), len(cost)))
    method = "highs-ipm" if len(cost) > 4000 else "highs"  # simplex takes a step for each unknown
    budget = {"maxiter": MAX_PIVOTS, "time_limit": MAX_SECONDS}
    solve = partial(
        optimize.linprog, cost, matrix, limits, None, None, bounds, method, options=budget
    )
    try:
        result = _interruptible(solve) if len(values) > 20_000 else solve()
        if result.status == 4:  # the presolver stumbles on numbers of unlike size
            result = _interruptible(partial(solve, options={**budget, "presolve": False}))
        if result.status == 2:
            return None, []
        if result.status != 0 or not np.isfinite(result.x).all():
            raise ValueError(result.message)
        return result.x, list(-result.ineqlin.marginals)
    except Exception as error:  # whatever goes wrong in there is no verdict on the property
        raise GaveUp(
            f"the solver failed ({error}). Rescale the rule so that its numbers are of like size"
        ) from error


def _interruptible(solve: Callable[[], Any]) -> Any:
    """The solver does not hear Ctrl-C, so it works in a thread that nothing waits for."""
    outcome: Future = Future()

    def work() -> None:
        try:
            outcome.set_result(solve())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=work, daemon=True).start()
    return outcome.result()
