"""One HTML page on a repair or a check, for a reviewer to file."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any

import jinja2
import torch
from torch import Tensor

from ..base.digest import content_hash, fingerprint
from ..data.rows import batch_size
from ..extras import require
from ..properties.regions import Regions
from ..properties.relations import Monotone
from ..terminal import printable
from ..verification.kind import BoxKind, PropertyKind
from ..verification.pairs import PairKind
from ..verification.search import worst_points
from . import changes
from .pictures import picture
from .subject import Comparison, Subject
from .tables import Networks, accuracies, region_table, sweeps
from .wording import condition_in_words, region_in_words

CHECK_SECONDS = 10.0
PICTURES, CARDS = 8, 32
PACKAGES = ("lightning_patchpro", "torch", "onnx", "onnxruntime")


@torch.inference_mode(False)
def render(subject: Subject, data: Any) -> str:
    certificate, both, original = subject.certificate, subject.comparison(), subject.original
    findings, overall, accuracy = subject.findings, None, ""
    rows: list[dict[str, Any]] = []
    worst: dict[int, Tensor] = {}
    networks: dict[str, Any] = {}
    if original is None:
        assert subject.regions is not None
        places = list(range(len(subject.regions)))
        others = [_condition(subject.regions, k) for k in places]
    else:
        findings = original.run(CHECK_SECONDS).findings() if findings is None else findings
        specification, places = original.specification, original.specification.places
        networks = (
            {"Before": original.target.flat, "After": subject.after}
            if subject.after
            else {"": original.target.flat}
        )
        if data is not None:
            data = specification.domain.matched(data) if specification.domain else data
            data = list(data) if isinstance(data, Iterator) else data
            accuracy = accuracies(original.target, networks, data)
        found = list(map(findings.counterexamples.get, places))
        if both is not None:
            require("matplotlib", "plot")
            in_data, overall = (None, None) if data is None else changes.on_data(both, data)
            own = {k: x for k, x in enumerate(found[: len(both.regions)]) if x is not None}
            rows, worst = _rows(both, own, in_data)
        listed = [(kind, k) for kind in specification.kinds for k in range(len(kind))]
        shown = sorted(range(len(rows), len(listed)), key=lambda at: found[at] is None)[:CARDS]
        others = [
            _other(*listed[at], found[at], networks if at in shown else None)
            for at in range(len(rows), len(listed))
        ]
    names = findings.names if certificate is None and findings is not None else certificate.names  # type: ignore[union-attr]
    for row, k in zip(rows + others, places):
        row |= {"name": printable(names[k]) or f"property {k}"}
        row |= {
            "verdict": None if findings is None else findings.verdict[k],
            "status": "",
            "by": "",
        }
        row |= {"reason": printable((findings if certificate is None else certificate).reason[k])}  # type: ignore[union-attr]
        row |= (
            {}
            if certificate is None
            else {"status": certificate.status[k], "by": certificate.by[k]}
        )
    others = [row for _, row in sorted(zip(places[len(rows) :], others))]
    urgent = sorted(
        range(len(rows)), key=lambda k: (bool(rows[k]["by"]), -(rows[k]["violation"] or -1.0))
    )[:PICTURES]
    pictures = {k: picture(both, k, worst[k]) for k in urgent if both and k in worst}
    for k in urgent:
        has_names = both is not None and both.regions.domain is not None
        rows[k]["table"] = has_names and region_table(both.regions, k, worst.get(k), networks, None)  # type: ignore[union-attr]
    model = None if original is None else original.target.model
    source = getattr(model, "onnx_source", bytes)()
    hashes = {
        "weights" if certificate is None else "base weights": None
        if model is None
        else fingerprint(model),
        "network file": source and content_hash(source),
        "properties": original and original.specification.digest(),
        "whole repair": None if certificate is None else certificate.digest,
    }
    kinds = original.specification.kinds if original else []
    notes = [kind.note for kind in kinds if kind.note] if certificate is None else certificate.notes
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
        is_repair=certificate is not None,
        model=None
        if model is None
        else printable(getattr(model, "file_name", "") or type(model).__name__),
        date=datetime.now(UTC).strftime("%Y-%m-%d"),
        accuracy=accuracy,
        notes=[printable(note) for note in notes],
        proofs=Counter(row["by"] for row in rows + others),
        data=overall and _figures(overall, 0),
        samples=both and changes.samples_per_region(both.regions),
        seconds=CHECK_SECONDS,
        dose=subject.dose,
        rests_on_bound=subject.rests_on_bound,
        allocated=subject.allocated,
        hashes={name: value for name, value in hashes.items() if value},
        versions=_versions(),
    )


def _condition(regions: Regions, k: int) -> dict[str, Any]:
    return {"rule": condition_in_words(regions, k), "region": region_in_words(regions, k)}


def _other(kind: PropertyKind, k: int, found: Any, networks: Networks | None) -> dict[str, Any]:
    """A property that is not sampled. With `networks`, it gets a card of its own."""
    if not isinstance(kind, BoxKind):
        return {"rule": kind.words(k), "region": ""}
    regions = kind.boxes if isinstance(kind, PairKind) else kind.regions
    one = kind.properties[k] if kind.properties else None
    row = _condition(regions, k) | ({} if one is None else {"rule": kind.words(k)})
    if networks is not None:
        row["table"] = region_table(regions, k, found, networks, getattr(one, "output", None))
        row["is_card"] = True
        if isinstance(one, Monotone):
            row["picture"] = sweeps(regions, k, one, found, networks)
    return row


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
            **_condition(regions, k),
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
