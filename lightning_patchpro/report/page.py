"""One HTML page on a repair, for a reviewer to file."""

from collections import Counter
from importlib import metadata, resources
from typing import Any

import jinja2
import torch
from torch import Tensor

from ..base.digest import content_hash, fingerprint
from ..data.rows import batch_size
from ..extras import require
from ..terminal import printable
from ..verification.search import worst_points
from . import changes
from .pictures import picture
from .subject import Comparison, Subject
from .wording import condition_in_words, region_in_words

CHECK_SECONDS = 10.0
PICTURES = 8
PACKAGES = ("lightning_patchpro", "torch", "onnx", "onnxruntime")


@torch.inference_mode(False)
def render(subject: Subject, data: Any) -> str:
    certificate, regions, both = subject.certificate, subject.regions, subject.comparison()
    original, overall = subject.original, None
    rows: list[dict[str, Any]] = []
    worst: dict[int, Tensor] = {}
    findings = None if original is None else original.run(CHECK_SECONDS).findings()
    if original is None:
        assert regions is not None
        places = list(range(len(regions)))
        words = [f"{condition_in_words(regions, k)}, {region_in_words(regions, k)}" for k in places]
    else:
        places, kinds = original.specification.places, original.specification.kinds
        words = [kind.words(k) for kind in kinds for k in range(len(kind))]
    if both is not None and findings is not None:
        require("matplotlib", "plot")
        in_data, overall = (None, None) if data is None else changes.on_data(both, data)
        found = enumerate(map(findings.counterexamples.get, places[: len(both.regions)]))
        rows, worst = _rows(both, {k: x for k, x in found if x is not None}, in_data)
    others = [
        {"name": printable(certificate.names[k]) or f"property {k}", "rule": rule}
        for k, rule in list(zip(places, words))[len(rows) :]
    ]
    for row, k in zip(rows + others, places):
        row |= {"status": certificate.status[k], "by": certificate.by[k]}
        row |= {"reason": printable(certificate.reason[k])}
        row |= {"verdict": None if findings is None else findings.verdict[k]}
    urgent = sorted(
        range(len(rows)), key=lambda k: (bool(rows[k]["by"]), -(rows[k]["violation"] or -1.0))
    )[:PICTURES]
    pictures = {k: picture(both, k, worst[k]) for k in urgent if both and k in worst}
    model = None if original is None else original.target.model
    source = getattr(model, "onnx_source", bytes)()
    hashes = {
        "base weights": None if model is None else fingerprint(model),
        "network file": source and content_hash(source),
        "properties": original and original.specification.digest(),
        "whole repair": certificate.digest,
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    return environment.from_string(template).render(
        rows=rows,
        detailed=[rows[k] for k in (urgent if len(rows) > PICTURES else range(len(rows)))],
        pictures=pictures,
        verdicts=Counter(row["verdict"] for row in rows + others),
        others=others,
        weights=subject.change,
        has_model=original is not None,
        notes=[printable(note) for note in certificate.notes],
        proofs=Counter(certificate.by),
        data=overall and _figures(overall, 0),
        samples=both and changes.samples_per_region(both.regions),
        seconds=CHECK_SECONDS,
        dose=subject.dose,
        rests_on_bound=subject.rests_on_bound,
        allocated=subject.allocated,
        hashes={name: value for name, value in hashes.items() if value},
        versions=_versions(),
    )


def _rows(
    subject: Comparison, found: dict[int, Tensor], in_data: changes.Changes | None
) -> tuple[list[dict[str, Any]], dict[int, Tensor]]:
    """What there is to say of each region, and the worst inputs of those that were violated."""
    regions = subject.regions
    worst, violation = _worst_inputs(subject, found)
    sampled, jumps = changes.on_samples(subject, worst)
    rows = [
        {
            "number": k,
            "name": regions.title(k),
            "rule": condition_in_words(regions, k),
            "region": region_in_words(regions, k),
            "counterexample": _listed(worst[k]) if k in worst else "",
            "violation": violation.get(k),
            "sampled": _figures(sampled, k),
            "data": in_data and _figures(in_data, k),
            "jump": float(jumps[k]),
        }
        for k in range(len(regions))
    ]
    return rows, worst


def _worst_inputs(
    subject: Comparison, found: dict[int, Tensor]
) -> tuple[dict[int, Tensor], dict[int, float]]:
    """From each counterexample, climb to the base's worst violation nearby."""
    base, regions = subject.base, subject.regions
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
    count, changed, total, largest, anchored = (float(part[k]) for part in vars(measured).values())
    return {
        "count": int(count),
        "changed": int(changed),
        "mean": total / max(changed, 1),
        "largest": largest,
        "anchored": int(anchored),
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
