"""What a repair of the weights prints, reports and stores."""

import json
from typing import Any

import safetensors.torch
from torch import nn

from ...base.digest import fingerprint
from ...base.network import Base
from ...properties.regions import Regions
from ...serving.storage import folder, saved
from ...serving.storage.files import Directory, PathLike, write_file
from ...verification.certificate import Certificate
from ..checking import checks_for
from .objective import Objective
from .training import Result
from .verdict import certificate_of, spend


def summary(result: Result) -> str:
    return f"{result.change}\n{result.certificate!r}"


def report(path: PathLike, objective: Objective, result: Result) -> None:
    model = result.model.to(objective.samples.device)
    checks = objective.checks_of(objective.base.model)[1]
    checks.spend(0, 16)
    places = [k for k, is_slope in enumerate(checks.is_slope) if is_slope]
    before = {k: (one.verdict, one.slope.words) for k, one in zip(places, checks.slopes)}
    regions = objective.regions
    write_report(path, objective.base, Base(model, objective.samples), regions, result, before)


def write_report(
    path: PathLike,
    old: Base,
    new: Base,
    regions: Regions | None,
    result: Result,
    monotone: dict[int, tuple[str, str]],
    data: Any = None,
) -> None:
    from ...report.page import render  # it imports much that a fit does not need
    from ...report.subject import NewWeights, Subject

    subject = Subject(
        base=old,
        after=lambda points: new(points)[0],
        regions=regions,  # type: ignore[arg-type]
        certificate=result.certificate,
        dose="",
        rests_on_bound=False,
        allocated=0,
        digest=fingerprint(new.model),
        weights=NewWeights(str(result.change), monotone),
    )
    write_file(path, render(subject, data).encode())


def save(path: PathLike, objective: Objective, result: Result, more: dict[str, bytes]) -> None:
    """For a network from a file, and properties that are all regions."""
    assert objective.buffer is not None
    old, new = objective.base.onnx_source(), result.model.onnx_source()  # type: ignore[operator]
    assert old is not None
    manifest, tensors = saved.pack_weights(
        objective.buffer.regions, result.certificate, result.change._asdict()
    )
    folder.write(path, manifest, tensors, {saved.NETWORK: old, **more}, new)


def save_any(path: PathLike, objective: Objective, result: Result) -> None:
    """The folder that `verify` reads, where there can be one. Else the weights and the verdict."""
    source = getattr(result.model, "onnx_source", lambda: None)()
    if source is not None and not objective.slopes:
        save(path, objective, result, {})
        return
    verdict = {**result.certificate.to_dict(), "change": result.change._asdict()}
    state = {name: t.cpu().contiguous().clone() for name, t in result.model.state_dict().items()}
    files = {"certificate.json": json.dumps(verdict, indent=1).encode()}
    if source is None:
        files["weights.safetensors"] = safetensors.torch.save(state)
    else:
        files[folder.EXPORT] = source
    Directory(path).write(files)


def judged(model: nn.Module, regions: Regions) -> tuple[Base, Certificate]:
    """A check from nothing, with as much work as any that a fit makes, and more."""
    base = Base(model, regions.samples())
    checks = checks_for(base, [regions])
    spend(checks, 1.5)
    return base, certificate_of(checks)
