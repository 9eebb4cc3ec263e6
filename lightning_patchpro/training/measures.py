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
from ..data.rows import batch_size
from ..patches.allocation import open_regions
from ..properties.arguments import check_count
from ..properties.regions import NO_LABEL
from ..serving.network import RepairedNetwork
from ..synthesis.options import with_defaults
from ..synthesis.ranks import Ranks
from ..verification.search import Network, random_starts, worst_points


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
TITLES = {
    "proved": "properties proved",
    "rsr": "repair success rate (RSR)",
    "rgr": "repair generalisation rate (RGR)",
    "dsr": "defence success rate (DSR)",
    "accuracy": "accuracy",
    "drawdown": "accuracy lost (drawdown)",
    "fidelity_drawdown": "decisions changed (fidelity drawdown)",
    "region_fidelity": "safe decisions kept in the regions",
    "dgsr": "defence generalisation success rate (DGSR)",
    "cold_dgsr": "the same if the attack comes first (cold DGSR)",
}
SIDES = ("base", "repaired")
FURTHER_EXAMPLES = 10
SAFETY_EXAMPLES = 500
PGD_STEPS = 10
BALL_STEPS = 40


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
        self.space = record.repair.base.space
        # Allocation is tried on a twin, which leaves the user's network as it is.
        self.twin = RepairedNetwork(replace(record, allocated=None, capacity=0))
        self.networks: dict[str, Network] = {
            "base": self._base,
            "repaired": RepairedNetwork(replace(record, capacity=0)).flat,
        }
        self.attack = None
        if (
            attacks
            and (self.regions.label != NO_LABEL).any()
            and not self.repair.base.takes_integers
        ):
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
            if sum(size > 1 for size in self.space.shape) > 1:
                raise ValueError(
                    "Accuracy and drawdown need one label per input, and this model gives several. "
                    "Call test or validate without a loader, to measure the regions alone."
                )
            plain, repaired = (self.space.scores(n(inputs)) for n in self.networks.values())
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
        regions, decide = self.regions, getattr(torch, self.settings["decision"])
        for attempt in range(1 + FURTHER_EXAMPLES):
            start = random_starts(regions, region, piece * (1 + FURTHER_EXAMPLES) + attempt)
            points, score = worst_points(self._base, regions, region, start, PGD_STEPS)
            for side, network in self.networks.items():
                holds = regions.violation(region, network(points), points)[score >= 0] < 0
                self.metrics["rgr" if attempt else "rsr", side].update(
                    holds, torch.ones_like(holds)
                )
            plain, repaired = (network(start) for network in self.networks.values())
            safe = regions.violation(region, plain, start) < 0
            scores = self.space.scores if (regions.label != NO_LABEL).any() else torch.clone
            decisions = (decide(scores(outputs), 1) for outputs in (repaired, plain))
            self.metrics["region_fidelity", "repaired"].update(*decisions, safe)

    def _defence(self, region: Tensor, piece: int) -> None:
        regions, repaired = self.regions, self.networks["repaired"]
        centre, labels = regions.centre[region], regions.label[region]
        on_base = self._attack_regions(self._base, region, piece)
        self._score("dsr", "base", self._base, [centre, on_base], labels)
        # The dose flattens the gradient, so what fooled the base is replayed too.
        fresh = self._attack_regions(repaired, region, piece)
        self._score("dsr", "repaired", repaired, [centre, on_base, fresh], labels)

    def _attack_regions(self, network: Network, region: Tensor, seed: int) -> Tensor:
        """A flat input per region: by the chosen attack in boxes, and by Euclidean PGD in balls."""
        regions, found = self.regions, self.regions.centre[region]
        is_ball = regions.radius[region].isfinite()
        if len(boxes := region[~is_ball]):
            lower, upper = (
                end[boxes].view(-1, *regions.shape) for end in (regions.lower, regions.upper)
            )
            found[~is_ball] = self._attack(
                network, lower, upper, regions.label[boxes], seed
            ).flatten(1)
        if len(balls := region[is_ball]):
            start = random_starts(regions, balls, seed)
            found[is_ball] = worst_points(network, regions, balls, start, BALL_STEPS)[0]
        return found

    def _generalisation(self, inputs: Tensor, labels: Tensor, seed: int) -> None:
        inputs = self.repair.base.flatten(inputs).view(-1, *self.regions.shape)
        opened = open_regions(self.repair, inputs, labels, None)
        lower, upper = (opened[end].to(inputs).view_as(inputs) for end in ("lower", "upper"))
        on_base = self._attack(self._base, lower, upper, labels, seed)
        self._score("dgsr", "base", self._base, [inputs, on_base], labels)
        self._score("cold_dgsr", "base", self._base, [on_base], labels)
        twin = self.twin
        twin.allocate_automatically(len(inputs))
        self._score("cold_dgsr", "repaired", twin.flat, [on_base], labels)
        twin.allocate_automatically(0)
        twin.reset_allocation()
        twin.protect(inputs)
        fresh = self._attack(twin.flat, lower, upper, labels, seed)
        self._score("dgsr", "repaired", twin.flat, [inputs, on_base, fresh], labels)
        twin.reset_allocation()

    def _attack(
        self, network: Network, lower: Tensor, upper: Tensor, labels: Tensor, seed: int
    ) -> Tensor:
        assert self.attack is not None
        return self.attack(lambda x: self.space.scores(network(x)), lower, upper, labels, seed)

    def _score(
        self,
        name: str,
        side: str,
        network: Network,
        attempts: list[Tensor],
        labels: Tensor,
    ) -> None:
        scores = torch.stack([self.space.scores(network(points)) for points in attempts], 1)
        self.metrics[name, side].update(scores, labels)


def table(results: dict[str, dict[str, float]]) -> str:
    """
    >>> print(table({"rsr": {"base": 0.0, "repaired": 1.0}, "proved": {"repaired": 0.5}}))
    metric (%)                     base  repaired
    repair success rate (RSR)      0.00    100.00
    properties proved                 -     50.00
    """
    width = max(len(TITLES[name]) for name in ("rsr", *results))
    lines = [f"{'metric (%)':<{width}}{'base':>10}{'repaired':>10}"]
    for name, sides in results.items():
        cells = (f"{100 * sides[side]:.2f}" if side in sides else "-" for side in SIDES)
        lines.append(f"{TITLES[name]:<{width}}" + "".join(f"{cell:>10}" for cell in cells))
    return "\n".join(lines)
