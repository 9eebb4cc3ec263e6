"""One HTML page on a repair, for a reviewer to file."""

import time
from collections import Counter
from dataclasses import replace
from importlib import metadata, resources
from typing import Any

import jinja2
import torch
from torch import Tensor

from ..base.digest import digest, state_of
from ..extras import require
from ..repair.search import batch_size, worst_points
from ..serving.network import RepairedNetwork
from ..serving.storage.folder import content_hash
from ..synthesis.checking import Checker
from ..terminal import Bar, printable
from . import changes
from .pictures import picture
from .wording import condition_in_words, region_in_words

CHECK_SECONDS = 10.0
PICTURES = 8
PACKAGES = ("lightning_patchpro", "torch", "onnx", "onnxruntime")


@torch.inference_mode(False)
def render(repaired: RepairedNetwork, data: Any) -> str:
    require("matplotlib", "plot")
    record = repaired.record()
    network, repair = RepairedNetwork(replace(record, capacity=0)), record.repair
    certificate, regions = network.certificate, repair.regions
    in_data, overall = (None, None) if data is None else changes.on_data(network, data)
    checker = Checker(repair.base, regions)
    checker.run(time.monotonic() + CHECK_SECONDS, Bar())
    findings = checker.findings()
    worst, violation = _worst_inputs(network, findings.counterexamples)
    sampled, jumps = changes.on_samples(network, worst)
    rows = [
        {
            "number": k,
            "name": regions.title(k),
            "rule": condition_in_words(regions, k),
            "region": region_in_words(regions, k),
            "verdict": findings.verdict[k],
            "counterexample": _listed(worst[k]) if k in worst else "",
            "violation": violation.get(k),
            "status": certificate.status[k],
            "by": certificate.by[k],
            "reason": printable(certificate.reason[k]),
            "sampled": _figures(sampled, k),
            "data": in_data and _figures(in_data, k),
            "jump": float(jumps[k]),
        }
        for k in range(len(regions))
    ]
    urgent = sorted(
        range(len(rows)), key=lambda k: (bool(certificate.by[k]), -violation.get(k, -1.0))
    )[:PICTURES]
    pictures = {k: picture(network, k, worst[k]) for k in urgent if k in worst}
    source = repair.base.onnx_source()
    hashes = {
        "base weights": repair.base.fingerprint,
        "network file": source and content_hash(source),
        "properties": digest(regions.tensors()),
        "whole repair": digest(state_of(repair)),
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        rows=rows,
        detailed=[rows[k] for k in (urgent if len(rows) > PICTURES else range(len(rows)))],
        pictures=pictures,
        verdicts=Counter(findings.verdict),
        proofs=Counter(certificate.by),
        data=overall and _figures(overall, 0),
        samples=changes.samples_per_region(regions),
        seconds=CHECK_SECONDS,
        dose=record.dose,
        rests_on_bound=record.dose == "full"
        or not repair.projects
        or not repair.anchors.claimed[certificate.proved.to(repair.device)].all(),
        allocated=len(network.allocated),
        hashes={name: value for name, value in hashes.items() if value},
        versions=_versions(),
    )


def _worst_inputs(
    network: RepairedNetwork, found: dict[int, Tensor]
) -> tuple[dict[int, Tensor], dict[int, float]]:
    """From each counterexample, climb to the base's worst violation nearby."""
    base, regions = network.record().repair.base, network.record().repair.regions
    worst: dict[int, Tensor] = {}
    violation: dict[int, float] = {}
    for region in (
        regions.label.new_tensor(list(found)).split(batch_size(regions.lower.shape[1]))
        if found
        else ()
    ):
        start = torch.stack([found[k].flatten() for k in region.tolist()]).to(regions.lower)
        points, score = worst_points(
            lambda x: base(x)[0], regions, region, start, 0 if base.takes_integers else 20
        )
        worst |= dict(zip(region.tolist(), points))
        violation |= dict(zip(region.tolist(), score.tolist()))
    return worst, violation


def _figures(measured: changes.Changes, k: int) -> dict[str, float]:
    count, changed, total, largest = (float(part[k]) for part in vars(measured).values())
    return {
        "count": int(count),
        "changed": int(changed),
        "mean": total / max(changed, 1),
        "largest": largest,
    }


def _listed(point: Tensor) -> str:
    shown = ", ".join(f"{value:.9g}" for value in point[:16].tolist())
    return f"[{shown}{f', and {len(point) - 16} more' * (len(point) > 16)}]"


def _versions() -> dict[str, str]:
    versions = {}
    for package in PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
