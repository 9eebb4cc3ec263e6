"""The one door to a verdict: `check`, the repair of weights and the report all come through it."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..base.digest import digest, state_of
from ..properties.domain import domain_of
from ..properties.regions import Regions
from ..terminal import Bar
from .branching import BranchAndBound
from .certificate import Certificate
from .conditions import ConditionKind
from .examples import ExampleKind, are_points
from .findings import Findings, Outcome
from .kind import PropertyKind, Prover
from .loss import CounterexampleBuffer, Loss
from .monotone import MonotoneKind
from .sensitivity import SensitivityKind
from .target import Target

T = TypeVar("T")

KINDS: list[type[PropertyKind]] = [ConditionKind, MonotoneKind, SensitivityKind, ExampleKind]
"""A property goes to the last of these that `takes` it."""

TURN = 1.0
"""Seconds that each kind gets at a time."""

SURE_EFFORT = 1.5
"""More than any check in a fit spends, so that it repeats what a fit proved."""


def kind_of(one: Any, *, runs_points: bool = False) -> type[PropertyKind]:
    """With `runs_points`, regions that are single inputs count as `Examples`."""
    if runs_points and are_points(one):
        return ExampleKind
    return next((kind for kind in reversed(KINDS) if isinstance(one, kind.takes)), ConditionKind)


class Specification:
    """Properties of any kinds, fitted to a network. It serves for any weights of that network.

    Args:
        places: For the properties kind by kind, where each stands for the user. By default, as in
            `properties`.
    """

    def __init__(
        self,
        properties: Sequence[Any],
        target: Target,
        *,
        runs_points: bool = False,
        places: Sequence[int] | None = None,
    ) -> None:
        self.domain = domain_of(properties)
        classes = [kind_of(one, runs_points=runs_points) for one in properties]
        self.kinds = [
            kind([one for one, own in zip(properties, classes) if own is kind], target)
            for kind in KINDS
            if kind in classes
        ]
        each = [
            KINDS.index(kind) for one, kind in zip(properties, classes) for _ in range(len(one))
        ]
        self.places = list(places or sorted(range(len(each)), key=each.__getitem__))
        if sorted(self.places) != list(range(len(each))):
            raise ValueError("The order of the saved properties is damaged.")

    def __len__(self) -> int:
        return len(self.places)

    @property
    def regions(self) -> Regions | None:
        """Of the properties that are conditions on regions. Those are the first of `places`."""
        return self.kinds[0].regions if isinstance(self.kinds[0], ConditionKind) else None

    def in_order(self, by_kind: Sequence[Sequence[T]]) -> list[T]:
        """From a value for each property of each kind, to the user's order."""
        values = dict(zip(self.places, (value for own in by_kind for value in own), strict=True))
        return [values[k] for k in range(len(self))]

    @property
    def names(self) -> list[str]:
        return self.in_order([kind.names for kind in self.kinds])

    def losses(self, units: Tensor) -> list[Loss]:
        return [(kind.loss or CounterexampleBuffer)(kind, units) for kind in self.kinds]  # type: ignore[arg-type]

    def digest(self) -> str:
        return digest({name: t for kind in self.kinds for name, t in kind.tensors().items()})

    def to(self, device: torch.device) -> None:
        for kind in self.kinds:
            kind.to(device)


class Verifier:
    """Checks one network from nothing."""

    def __init__(self, specification: Specification, target: Target) -> None:
        self.specification, self.target = specification, target
        self.provers: list[Prover] = [
            (kind.prover or BranchAndBound)(kind, target)  # type: ignore[arg-type]
            for kind in specification.kinds
        ]

    @torch.inference_mode(False)
    def run(self, seconds: float, bar: Bar | None = None) -> "Verifier":
        """Until all is decided, or that many seconds are over. The kinds take turns."""
        deadline, bar = time.monotonic() + seconds, bar or Bar()

        def progress() -> None:
            bar.show("seconds", int(seconds - deadline + time.monotonic()), math.ceil(seconds))

        try:
            while (busy := [p for p in self.provers if not p.is_done()]) and (
                time.monotonic() < deadline
            ):
                for prover in busy:
                    end = min(deadline, time.monotonic() + TURN) if len(busy) > 1 else deadline
                    prover.run(end, progress if bar.shown and seconds < math.inf else bool)  # type: ignore[arg-type]
        finally:
            bar.close()
        return self

    @torch.inference_mode(False)
    def spend(self, effort: float) -> "Verifier":
        """That share of the longest check. Work is counted and not timed, so every run agrees."""
        for prover in self.provers:
            prover.spend(effort)
        return self

    @torch.inference_mode(False)
    def outcomes(self) -> list[Outcome]:
        """Nothing holds before the delivered network has been tried."""
        return self.specification.in_order([prover.outcomes() for prover in self.provers])

    def findings(self) -> Findings:
        outcomes, specification = self.outcomes(), self.specification
        is_pair = specification.in_order([[k.relates_two] * len(k) for k in specification.kinds])
        return Findings(
            tuple(one.verdict for one in outcomes),
            _counterexamples(outcomes),
            tuple(specification.names),
            tuple(k for k, one in enumerate(is_pair) if one),
            tuple(one.unknown.text if one.unknown else "" for one in outcomes),
            specification.domain.columns if specification.domain else (),
        )

    @torch.inference_mode(False)
    def certificate(self, reason: Callable[[Outcome], str]) -> Certificate:
        """Of the network's weights. `reason` words why a property is not proved."""
        outcomes, specification = self.outcomes(), self.specification
        holds = torch.tensor([one.verdict == "holds" for one in outcomes], device="cpu")
        margins = specification.in_order([prover.margins() for prover in self.provers])
        margin = torch.tensor(margins, dtype=torch.float32, device="cpu")
        return Certificate.of(
            specification.names,
            by=["weights" if one else "" for one in holds.tolist()],
            reason=lambda k: reason(outcomes[k]),
            margin=margin.clamp(min=0).where(holds, margin.clamp(max=0)),
            boxes=torch.tensor([one.boxes for one in outcomes], device="cpu"),
            counterexamples=_counterexamples(outcomes),
            notes=tuple(kind.note for kind in specification.kinds if kind.note),
            digest=digest(state_of(self.target.model)),
        )


def _counterexamples(outcomes: Sequence[Outcome]) -> dict[int, Any]:
    return {k: one.counterexample for k, one in enumerate(outcomes) if one.verdict == "violated"}
