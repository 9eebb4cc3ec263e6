"""A repair as plain JSON and tensors, the form in both folders and checkpoints."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...base.digest import fingerprint
from ...base.frozen import device_of, freeze
from ...base.network import Base, with_chosen_output
from ...guard.anchors.anchors import Anchors, Reason
from ...patches.allocation import Allocated
from ...patches.boxes import Boxes
from ...patches.dose import PatchEnforcer, check_dose
from ...patches.format1 import LineEnforcer
from ...patches.patches import PatchBank
from ...patches.repair import RegionPatches, Repair
from ...properties.arguments import as_scale
from ...properties.conditions import Conditions
from ...properties.domain import Domain
from ...properties.outputs import OutputSpace
from ...properties.regions import Regions
from ...properties.table import ConditionTable
from ...verification.certificate import Certificate, from_dict
from ...verification.verifier import KINDS, Specification
from ..record import RepairRecord
from ..shapes import Shapes
from . import validation
from .folder import FORMAT_VERSION, Stored, check_version

NETWORK = "network.onnx"
GUARD_ANCHORS = {torch.float32: "anchors", torch.float64: "anchors64"}

Manifest = dict[str, Any]
Tensors = dict[str, Tensor]


class SavedRegions(Regions):
    """A saved repair's properties, which remember the `output` that they are about."""

    output: int | str | None = None


def pack(record: RepairRecord) -> tuple[Manifest, Tensors]:
    repair, base, certificate = record.repair, record.repair.base, record.certificate
    groups = {
        "regions": repair.regions.tensors(),
        "patching": dict(repair.patching.state_dict()),
        "anchors": dict(repair.anchors.state_dict()),
        "boxes": vars(repair.boxes),
        "allocated": {} if record.allocated is None else record.allocated.tensors(),
        "base": {"probe": base.probe(repair.regions.centre)},
    }
    manifest = {
        "format_version": FORMAT_VERSION,
        "base": {"weights": base.fingerprint, "graph": base.graph_digest},
        "input_shape": list(repair.regions.shape),
        "output": base.output,
        "output_space": asdict(base.space),
        **_names(repair.regions),
        "feature_layer": base.feature_layer,
        "clamp_features": repair.patching.clamps,
        "fallback": repair.fallback,
        "scale": repair.style.scale,
        "projects": repair.served_by is PatchEnforcer,
        "no_anchor": sorted((k, why.text) for k, why in repair.anchors.reasons.items()),
        "dose": record.dose,
        "capacity": record.capacity,
        "certificate": None if certificate is None else certificate.to_dict(),
    }
    return manifest, _flattened(groups)


def pack_guard(
    regions: Regions, anchors: dict[torch.dtype, Anchors], shapes: Shapes, scale: list[float] | None
) -> tuple[Manifest, Tensors]:
    """With the anchors of each type in which it is proved."""
    groups = {"regions": regions.tensors()}
    groups |= {
        GUARD_ANCHORS[dtype]: dict(one.state_dict())
        for dtype, one in anchors.items()
        if not one.reasons
    }
    manifest = {
        "format_version": FORMAT_VERSION,
        "guard": {
            "inputs": list(shapes.parts.items()),
            "named": isinstance(shapes.inputs, dict),
            "scale": scale,
        },
        "input_shape": list(regions.shape),
        "output_shape": list(shapes.outputs),
        **_names(regions),
    }
    return manifest, _flattened(groups)


def pack_weights(
    specification: Specification, certificate: Certificate, output: Any, about: dict[str, Any]
) -> tuple[Manifest, Tensors]:
    """What stands beside new weights, which are the folder's export."""
    others: Tensors = {}
    regions = specification.regions
    listed = [
        [kind.takes.__name__, _without_tensors(one.arguments(), others)]
        for kind in specification.kinds
        for one in kind.properties
    ]
    manifest = {
        "format_version": FORMAT_VERSION,
        "weights": {**about, "others": listed, "places": specification.places},
        "output": output,
        "certificate": certificate.to_dict(),
    }
    if regions is not None:
        shapes = {"input_shape": list(regions.shape), "output_shape": [regions.table.outputs]}
        manifest |= shapes | _names(regions)
    groups = {"regions": {} if regions is None else regions.tensors(), "others": others}
    return manifest, _flattened(groups)


def _names(regions: Regions) -> Manifest:
    """Of the properties, and of the columns."""
    domain = {"domain": regions.domain.arguments()} if regions.domain else {}
    return {"names": regions.names, **domain}


def _without_tensors(value: Any, tensors: Tensors) -> Any:
    """Nested values as JSON, with each container tagged, and each tensor moved to `tensors`."""
    if isinstance(value, Tensor):
        tensors[key := str(len(tensors))] = value
        return {"tensor": key}
    if isinstance(value, Domain):
        return {"domain": value.arguments()}
    if isinstance(value, dict):
        return {"dict": {name: _without_tensors(part, tensors) for name, part in value.items()}}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_without_tensors(part, tensors) for part in value]}
    return value


def _with_tensors(value: Any, tensors: Tensors) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "tensor":
        return tensors[f"others.{content}"]
    if tag == "domain":
        return Domain(**content)
    if tag == "dict":
        return {name: _with_tensors(part, tensors) for name, part in content.items()}
    return {"list": list, "tuple": tuple}[tag](_with_tensors(part, tensors) for part in content)


def unpack_properties(manifest: Manifest, tensors: Tensors, what: str) -> list[Any]:
    """All that a result is about: its regions, and then any properties of other kinds."""
    regions = [unpack_regions(manifest, tensors, what)] if "names" in manifest else []
    with _reading(manifest, what):
        classes = {kind.takes.__name__: kind.takes for kind in KINDS}
        others = manifest.get("weights", {}).get("others", ())
        return regions + [classes[name](**_with_tensors(own, tensors)) for name, own in others]


def unpack_guard(
    manifest: Manifest, tensors: Tensors, what: str
) -> tuple[Regions, Shapes, list[float] | None, dict[torch.dtype, Anchors]]:
    if "guard" not in manifest:
        raise ValueError(
            f"{what} is a repaired network. Call RepairedNetwork.load, or pass the folder to "
            "Guard as its properties."
        )
    with _reading(manifest, what):
        own, regions = manifest["guard"], _regions(manifest, tensors, torch.device("cpu"))
        parts = dict(own["inputs"])
        shapes = Shapes.of(manifest["output_shape"], parts if own["named"] else parts.get("x"))
        anchors, outputs = {}, regions.table.outputs
        for dtype, name in GUARD_ANCHORS.items():
            if stored := _group(tensors, f"{name}.", torch.device("cpu")):
                anchors[dtype] = Anchors({}, **stored)
                count, inputs = regions.lower.shape
                validation.check_anchors(anchors[dtype], count, inputs, outputs, dtype)
        scale = own["scale"] and [float(size) for size in own["scale"]]
        if shapes.flat_inputs != regions.shape or (
            scale and (len(scale) != outputs or min(scale) <= 0)
        ):
            raise TypeError("its shapes or its scale make no sense")
        return regions, shapes, scale, anchors


def _flattened(groups: dict[str, Tensors]) -> Tensors:
    return {
        f"{group}.{name}": tensor.detach().cpu().contiguous()
        for group, tensors in groups.items()
        for name, tensor in tensors.items()
    }


def attachments(repair: Repair) -> dict[str, bytes]:
    """A base that was read from a file is saved along, so that the folder can be verified alone."""
    source = repair.base.onnx_source()
    return {} if source is None else {NETWORK: source}


def unpack(manifest: Manifest, tensors: Tensors, model: nn.Module, what: str) -> RepairRecord:
    """Put a repair back onto a frozen model. `what` names it in errors."""
    if "guard" in manifest:
        raise ValueError(f"{what} is a guard, which has no model. Call Guard.load.")
    if "weights" in manifest:
        raise ValueError(
            f"{what} holds new weights. Call WeightRepairModule.load, or read_network on its "
            "repaired.onnx."
        )
    with _reading(manifest, what):
        return _unpack(*_upgraded(manifest, tensors), model, what)


def unpack_regions(manifest: Manifest, tensors: Tensors, what: str) -> Regions:
    """A repair's properties alone, which need no model."""
    with _reading(manifest, what):
        kind = Regions if "guard" in manifest else SavedRegions
        regions = _regions(*_upgraded(manifest, tensors), torch.device("cpu"), kind)
        if isinstance(regions, SavedRegions):
            regions.output = manifest.get("output")
        if space := manifest.get("output_space"):
            regions.of_probabilities = OutputSpace(**space).are_probabilities
        return regions


def accept_older_keys(network: nn.Module, state: Tensors, prefix: str, *_: Any) -> None:
    """Lets `load_state_dict` take rules of any length, and the keys of formats 1 and 2 for a
    network with the same conditions."""
    regions: Any = network.get_submodule("_repair.regions")
    own, outputs = f"{prefix}_repair.regions.", regions.table.outputs
    if f"{own}stated" in state or f"{own}lower" not in state:
        regions.stated = state.get(f"{own}stated", regions.stated).to(regions.stated, copy=True)
        return
    keys = [f"{own}{name}" for name in ("index", "weight", "limit")]
    if is_first := keys[0] in state:
        theirs = _table_of_format_1([state[key] for key in keys], outputs)
    else:
        keys = [key for key in state if key.startswith(f"{own}table.")]
        theirs = _table(_group(state, own, torch.device("cpu")), outputs, regions.lower.shape[1])
    if regions.table.starts_with(theirs, roughly=True):
        for key in keys:
            del state[key]
        mine = network.state_dict(prefix=prefix)
        state.update(
            {k: t for k, t in mine.items() if k not in state and (is_first or k.startswith(own))}
        )
    else:
        state[f"{own}stated"] = regions.stated = regions.stated[:0]


@contextmanager
def _reading(manifest: Manifest, what: str) -> Iterator[None]:
    check_version(manifest.get("format_version"), what)
    try:
        with torch.inference_mode(False):
            yield
    except (LookupError, TypeError, AttributeError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{what} is damaged ({type(error).__name__}: {error}).") from error


def _upgraded(manifest: Manifest, tensors: Tensors) -> tuple[Manifest, Tensors]:
    """Format 1 has no anchors, and is served by the line alone, so that its outputs stay."""
    if manifest["format_version"] > 1:
        return manifest, tensors
    tensors, outputs = dict(tensors), tensors["base.probe"].shape[1]
    parts = [tensors.pop(f"regions.{name}") for name in ("index", "weight", "limit")]
    table = _table_of_format_1(parts, outputs)
    tensors |= {f"regions.table.{name}": tensor for name, tensor in table.state_dict().items()}
    if "allocated.proved" in tensors:
        tensors["allocated.by_patch"] = tensors["allocated.proved"]
    added = {"output": None, "output_space": None, "fallback": False, "projects": False}
    return {**manifest, **added, "no_anchor": []}, tensors


def _table_of_format_1(parts: list[Tensor], outputs: int) -> ConditionTable:
    validation.check_conditions(Conditions(*parts), outputs)
    regions = torch.arange(len(parts[0]), device=parts[0].device)
    return ConditionTable.of([(Conditions(*parts), regions, regions)], outputs)


def _group(tensors: Tensors, prefix: str, device: torch.device) -> Tensors:
    named = ((k.removeprefix(prefix), t) for k, t in tensors.items() if k.startswith(prefix))
    return {k: t.clone() if k == "ball" else t.to(device, copy=True) for k, t in named}


def _table(parts: Tensors, outputs: int, inputs: int) -> ConditionTable:
    """It takes its tensors out of `parts`."""
    blocks: list[Conditions] = []
    while f"table.index_{len(blocks)}" in parts:
        names = (f"table.{name}_{len(blocks)}" for name in ("index", "weight", "limit"))
        blocks.append(Conditions(*map(parts.pop, names)))
        validation.check_conditions(blocks[-1], outputs + inputs)
    return ConditionTable(blocks, parts.pop("table.kind"), outputs)


def _regions(
    manifest: Manifest, tensors: Tensors, device: torch.device, kind: type[Regions] = Regions
) -> Regions:
    parts = _group(tensors, "regions.", device)
    outputs = (
        math.prod(manifest["output_shape"])
        if "output_shape" in manifest
        else tensors["base.probe"].shape[1]
    )
    table = _table(parts, outputs, parts["lower"].shape[1])
    regions = kind(manifest["input_shape"], manifest["names"], table, None, **parts)
    regions.domain = Domain(**manifest["domain"]) if "domain" in manifest else None
    validation.check_regions(regions)
    return regions


def _base(
    manifest: Manifest, stored: Tensor, regions: Regions, model: nn.Module, what: str
) -> Base:
    other_base = (
        f"{what} was made for another base: %s. Pass the model that was repaired; or, to repair "
        "this one for the same properties, pass the folder to PatchRepairModule."
    )
    model, graph = with_chosen_output(model, manifest["output"]), manifest["base"]["graph"]
    if manifest["base"]["weights"] != fingerprint(model):
        raise ValueError(
            other_base % "this model has other weights"
            + ' RepairAfterFit repairs the last epoch\'s model, unless it has checkpoint="best".'
        )
    base = Base(
        model, regions.samples(), manifest["feature_layer"], manifest["output"], bounded=bool(graph)
    )
    space = manifest["output_space"] or {"threshold": 0.0, "softmax": None}
    softmax = space["softmax"] and tuple(space["softmax"])
    base.space = OutputSpace(
        base.space.shape, space["threshold"] and float(space["threshold"]), softmax
    )
    if not graph or graph != base.graph_digest or base.feature_layer is not None:
        probe = base.probe(regions.centre)
        tolerance = 1e-3 * float(stored.nan_to_num(0, 0, 0).abs().max())
        if probe.shape != stored.shape or not probe.allclose(stored, 0, tolerance, equal_nan=True):
            raise ValueError(other_base % "this model has the same weights but other outputs")
    return base


def _unpack(manifest: Manifest, tensors: Tensors, model: nn.Module, what: str) -> RepairRecord:
    device = device_of(model)
    regions = _regions(manifest, tensors, device)
    base = _base(manifest, tensors["base.probe"].cpu(), regions, model, what)
    parts = _group(tensors, "patching.", device)
    layers = range(sum(name.startswith("patches.weights.") for name in parts))
    patches = PatchBank(
        [parts[f"patches.weights.{layer}"] for layer in layers],
        [parts[f"patches.biases.{layer}"] for layer in layers],
        parts["patches.centre"],
        parts["patches.columns"],
    )
    features = None
    if manifest["feature_layer"] is not None:
        features = parts["feature_lower"], parts["feature_upper"]
    patching = RegionPatches(patches, parts["patch_of"], features, bool(manifest["clamp_features"]))
    stored, reasons = _group(tensors, "anchors.", device), manifest["no_anchor"]
    anchors = (
        Anchors({k: Reason.read(str(why)) for k, why in reasons}, **stored)
        if stored
        else Anchors.none(regions)
    )
    repair = Repair(
        base,
        regions,
        patching,
        anchors,
        Boxes(**_group(tensors, "boxes.", device)),
        fallback=bool(manifest["fallback"]),
        served_by=PatchEnforcer if manifest["projects"] else LineEnforcer,
        scale=manifest.get("scale") and as_scale(manifest["scale"], (base.outputs,)),
    )
    allocated, certificate = _group(tensors, "allocated.", device), manifest["certificate"]
    # A graph that differs in a way that the probe cannot see is proved again.
    trusted = certificate is not None and manifest["base"]["graph"] == base.graph_digest
    certificate = from_dict(certificate) if trusted else None
    validation.check_repair(repair, allocated, certificate, manifest["capacity"])
    return RepairRecord(
        repair,
        check_dose(manifest["dose"]),
        certificate,
        Allocated(repair, allocated) if allocated else None,
        manifest["capacity"],
    )


def network_in(stored: Stored, role: str) -> nn.Module:
    """A frozen network, from one of the folder's ONNX files."""
    from ...formats.network import read_network  # it needs NumPy, which a server may lack

    if role not in stored.files:
        raise FileNotFoundError(f"The folder has no {role}. Copy the whole folder again.")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, role).write_bytes(stored.files[role])
        return freeze(read_network(Path(scratch, role)))
