"""Measures the base and the repaired network side by side."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor
from torchmetrics import Metric

from .. import metrics
from ..attacks import Attack
from ..bounds.precision import full_precision
from ..properties.arguments import check_count
from ..properties.conditions import violation
from ..properties.regions import NO_LABEL
from ..properties.sampling import random_points
from ..repair.allocation import open_regions
from ..repair.search import Network, batch_size, worst_points
from ..serving.network import RepairedNetwork
from ..synthesis.options import with_defaults
from ..synthesis.ranks import Ranks


class EvaluationSettings(TypedDict):
    """How `validate` and `test` measure.

    Attributes:
        attack, attack_options: For `attacks.Attack`.
        attacked_regions, attacked_inputs: Attack only this many regions and test inputs, the first.
        decision: `"argmax"` or `"argmin"`: what the fidelity metrics compare.
    """

    attack: NotRequired[str]
    attack_options: NotRequired[dict[str, Any]]
    attacked_regions: NotRequired[int | None]
    attacked_inputs: NotRequired[int | None]
    decision: NotRequired[str]


DEFAULTS: EvaluationSettings = {
    "attack": "PGD",
    "attack_options": {},
    "attacked_regions": None,
    "attacked_inputs": None,
    "decision": "argmax",
}

METRICS: dict[str, Callable[..., Metric]] = {
    "proved": metrics.ProvedShare,
    "rsr": metrics.RepairSuccessRate,
    "rgr": metrics.RepairGeneralizationRate,
    "dsr": metrics.DefenseSuccessRate,
    "accuracy": metrics.RepairSuccessRate,
    "drawdown": metrics.Drawdown,
    "fidelity_drawdown": metrics.FidelityDrawdown,
    "region_fidelity": metrics.RegionFidelity,
    "dgsr": metrics.DefenseGeneralizationSuccessRate,
    "cold_dgsr": metrics.ColdDefenseGeneralizationSuccessRate,
}
SIDES = ("base", "repaired")
FURTHER_EXAMPLES = 10
SAFETY_EXAMPLES = 500
PGD_STEPS = 10


def check_settings(given: EvaluationSettings | None) -> Any:
    settings = with_defaults(given, DEFAULTS, "evaluation")
    if settings["decision"] not in ("argmax", "argmin"):
        raise ValueError(
            f'decision must be "argmax" or "argmin", but got {settings["decision"]!r}.'
        )
    for name in ("attacked_regions", "attacked_inputs"):
        if settings[name] is not None:
            check_count(settings[name], name, 0)
    return settings


class Evaluation:
    """The metrics of one `validate` (without attacks) or `test`, over this rank's share."""

    def __init__(
        self, repaired: RepairedNetwork, settings: Any, ranks: Ranks, *, attacks: bool
    ) -> None:
        record = repaired.record()
        self.repaired, self.settings, self.ranks = repaired, settings, ranks
        self.repair, self.regions = record.repair, record.repair.regions
        # Allocation is tried on a twin, which leaves the user's network as it is.
        self.twin = RepairedNetwork(replace(record, allocated=None, capacity=0))
        self.networks: dict[str, Network] = {
            "base": self._base,
            "repaired": RepairedNetwork(replace(record, capacity=0)),
        }
        self.attack = None
        if attacks and (self.regions.label != NO_LABEL).any():
            self.attack = Attack(settings["attack"], **settings["attack_options"])
        with self.repair.device:
            self.metrics = {
                (name, side): make(sync_on_compute=ranks.size > 1)
                for name, make in METRICS.items()
                for side in SIDES
            }
        self.size = min(250, batch_size(self.regions.lower.shape[1]))

    @torch.no_grad()
    def measure_regions(self) -> None:
        """RSR, RGR, DSR, fidelity inside the regions, and the share proved."""
        regions, device = self.regions, self.repair.device
        proved = self.repaired.certificate.proved.to(device)
        self.metrics["proved", "repaired"].update(proved[self.ranks.share])
        # The paper takes one example per robustness region, and 500 for a safety property.
        robust, every = regions.label != NO_LABEL, torch.arange(len(regions), device=device)
        copies = torch.where(robust, 1, max(1, SAFETY_EXAMPLES // len(regions)))
        work = [(self._examples, run) for run in every.repeat_interleave(copies).split(self.size)]
        if self.attack is not None:
            attacked = every[robust][: self.settings["attacked_regions"]]
            work += [(self._defence, run) for run in attacked.split(self.size) if len(run)]
        for piece, (measure, run) in enumerate(work):
            if self.ranks.owns(piece):
                with full_precision(device, direct_convolutions=False):
                    measure(run, piece)

    @torch.no_grad()
    def measure_batch(self, inputs: Tensor, labels: Tensor, positions: Tensor) -> None:
        """Accuracy, both drawdowns and both DGSRs, on the test inputs at those `positions`."""
        with full_precision(inputs.device, direct_convolutions=False):
            plain, repaired = (
                self._base(inputs),
                self.networks["repaired"](inputs).reshape(len(inputs), -1),
            )
            if self.settings["decision"] == "argmin":
                plain, repaired = -plain, -repaired
            self.metrics["accuracy", "base"].update(plain, labels)
            self.metrics["accuracy", "repaired"].update(repaired, labels)
            self.metrics["drawdown", "repaired"].update(repaired, labels, plain)
            self.metrics["fidelity_drawdown", "repaired"].update(repaired, plain)
            limit = self.settings["attacked_inputs"]
            rows = positions < (math.inf if limit is None else limit)
            if self.attack is not None and len(self.regions.ball) and rows.any():
                self._generalisation(inputs[rows], labels[rows], int(positions[0]))

    def results(self) -> dict[str, dict[str, float]]:
        """By metric and side, over all ranks. What had nothing to measure is left out."""
        results: dict[str, dict[str, float]] = defaultdict(dict)
        for (name, side), metric in self.metrics.items():
            with warnings.catch_warnings(action="ignore"):  # a rank with no share must join in too
                value = float(metric.compute())
            if not math.isnan(value):
                results[name][side] = value
        return dict(results)

    def _base(self, inputs: Tensor) -> Tensor:
        return self.repair.base(self.repair.base.flatten(inputs))[0]

    def _examples(self, region: Tensor, piece: int) -> None:
        regions = self.regions
        lower, upper, conditions = (
            regions.lower[region],
            regions.upper[region],
            regions.conditions[region],
        )
        for attempt in range(1 + FURTHER_EXAMPLES):
            start = random_points(lower, upper, piece * (1 + FURTHER_EXAMPLES) + attempt)
            points, score = worst_points(self._base, conditions, lower, upper, start, PGD_STEPS)
            for side, network in self.networks.items():
                outputs = network(points).reshape(len(points), -1)
                holds = violation(conditions.excess(outputs))[score >= 0] < 0
                self.metrics["rgr" if attempt else "rsr", side].update(
                    holds, torch.ones_like(holds)
                )
            plain, repaired = (
                network(start).reshape(len(start), -1) for network in self.networks.values()
            )
            decide = getattr(torch, self.settings["decision"])
            safe = violation(conditions.excess(plain)) < 0
            self.metrics["region_fidelity", "repaired"].update(
                decide(repaired, 1), decide(plain, 1), safe
            )

    def _defence(self, region: Tensor, piece: int) -> None:
        assert self.attack is not None
        regions, repaired = self.regions, self.networks["repaired"]
        centre, lower, upper = (
            t[region].view(-1, *regions.shape)
            for t in (regions.centre, regions.lower, regions.upper)
        )
        labels = regions.label[region]
        on_base = self.attack(self._base, lower, upper, labels, piece)
        self._score("dsr", "base", self._base, [centre, on_base], labels)
        # The dose flattens the gradient, so what fooled the base is replayed too.
        fresh = self.attack(repaired, lower, upper, labels, piece)
        self._score("dsr", "repaired", repaired, [centre, on_base, fresh], labels)

    def _generalisation(self, inputs: Tensor, labels: Tensor, seed: int) -> None:
        assert self.attack is not None
        inputs = self.repair.base.flatten(inputs).view(-1, *self.regions.shape)
        opened = open_regions(self.repair, inputs, labels, None)
        lower, upper = (opened[end].to(inputs).view_as(inputs) for end in ("lower", "upper"))
        on_base = self.attack(self._base, lower, upper, labels, seed)
        self._score("dgsr", "base", self._base, [inputs, on_base], labels)
        self._score("cold_dgsr", "base", self._base, [on_base], labels)
        twin = self.twin
        twin.allocate_automatically(len(inputs))
        self._score("cold_dgsr", "repaired", twin, [on_base], labels)
        twin.allocate_automatically(0)
        twin.reset_allocation()
        twin.protect(inputs)
        fresh = self.attack(twin, lower, upper, labels, seed)
        self._score("dgsr", "repaired", twin, [inputs, on_base, fresh], labels)
        twin.reset_allocation()

    def _score(
        self,
        name: str,
        side: str,
        network: Network,
        attempts: list[Tensor],
        labels: Tensor,
    ) -> None:
        scores = torch.stack([network(points).flatten(1) for points in attempts], 1)
        self.metrics[name, side].update(scores, labels)


def table(results: dict[str, dict[str, float]]) -> str:
    """
    >>> print(table({"rsr": {"base": 0.0, "repaired": 1.0}, "proved": {"repaired": 0.5}}))
    metric (%)             base  repaired
    rsr                    0.00    100.00
    proved                    -     50.00
    """
    lines = [f"{'metric (%)':<17}{'base':>10}{'repaired':>10}"]
    for name, sides in results.items():
        cells = (f"{100 * sides[side]:.2f}" if side in sides else "-" for side in SIDES)
        lines.append(f"{name:<17}" + "".join(f"{cell:>10}" for cell in cells))
    return "\n".join(lines)
