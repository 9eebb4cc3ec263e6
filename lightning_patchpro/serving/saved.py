"""A repair as plain JSON and tensors, the form in both folders and checkpoints."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ..base.digest import fingerprint
from ..base.frozen import device_of
from ..base.network import Base
from ..properties.regions import NO_LABEL, Regions
from ..repair.allocation import Allocated
from ..repair.boxes import END, Boxes
from ..repair.certificate import Certificate, from_dict
from ..repair.patches import PatchBank
from ..repair.repair import RegionPatches, Repair
from .folder import FORMAT_VERSION, check_version

NETWORK = "network.onnx"


@dataclass(frozen=True)
class RepairRecord:
    """All that a `RepairedNetwork` is made of. Without a certificate, it proves itself."""

    repair: Repair
    dose: str
    certificate: Certificate | None
    allocated: Allocated | None = None
    capacity: int = 0


def pack(record: RepairRecord) -> tuple[dict[str, Any], dict[str, Tensor]]:
    repair, certificate = record.repair, record.certificate
    groups = {
        "regions": repair.regions.tensors(),
        "patching": dict(repair.patching.state_dict()),
        "boxes": vars(repair.boxes),
        "allocated": {} if record.allocated is None else record.allocated.tensors(),
        "base": {"probe": repair.base.probe(repair.regions.centre)},
    }
    manifest = {
        "format_version": FORMAT_VERSION,
        "base": {"weights": repair.base.fingerprint, "graph": repair.base.graph_digest},
        "input_shape": list(repair.regions.shape),
        "names": repair.regions.names,
        "feature_layer": repair.base.feature_layer,
        "clamp_features": repair.patching.clamps,
        "dose": record.dose,
        "capacity": record.capacity,
        "certificate": None if certificate is None else certificate.to_dict(),
    }
    return manifest, {
        f"{group}.{name}": tensor.detach().cpu().contiguous()
        for group, tensors in groups.items()
        for name, tensor in tensors.items()
    }


def attachments(repair: Repair) -> dict[str, bytes]:
    """A base that was read from a file is saved along, so that the folder can be verified alone."""
    source = repair.base.onnx_source()
    return {} if source is None else {NETWORK: source}


def unpack(
    manifest: dict[str, Any], tensors: dict[str, Tensor], model: nn.Module, what: str
) -> RepairRecord:
    """Put a repair back onto a frozen model. `what` names it in errors."""
    check_version(manifest.get("format_version"), what)
    try:
        with torch.inference_mode(False):
            return _unpack(manifest, tensors, model, what)
    except (KeyError, TypeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{what} is damaged ({type(error).__name__}: {error}).") from error


def _unpack(
    manifest: dict[str, Any], tensors: dict[str, Tensor], model: nn.Module, what: str
) -> RepairRecord:
    other_base = f"{what} was made for another base: %s. Pass the model that was repaired."
    if manifest["base"]["weights"] != fingerprint(model):
        raise ValueError(other_base % "this model has other weights")
    device = device_of(model)

    def group(prefix: str) -> dict[str, Tensor]:
        named = ((k.removeprefix(prefix), t) for k, t in tensors.items() if k.startswith(prefix))
        return {
            name: tensor.clone() if name == "ball" else tensor.to(device, copy=True)
            for name, tensor in named
        }

    regions = Regions(manifest["input_shape"], manifest["names"], **group("regions."))
    base = Base(model, regions.samples(), manifest["feature_layer"])
    same_graph = manifest["base"]["graph"] == base.graph_digest
    if not same_graph or base.feature_layer is not None:
        probe, stored = base.probe(regions.centre), tensors["base.probe"].cpu()
        tolerance = 1e-3 * float(stored.nan_to_num(0, 0, 0).abs().max())
        if probe.shape != stored.shape or not probe.allclose(stored, 0, tolerance, equal_nan=True):
            raise ValueError(other_base % "this model has the same weights but other outputs")
    parts, layers = group("patching."), range(len(group("patching.patches.weights.")))
    patches = PatchBank(
        [parts[f"patches.weights.{layer}"] for layer in layers],
        [parts[f"patches.biases.{layer}"] for layer in layers],
        parts["patches.centre"],
        parts["patches.columns"],
    )
    features = (
        None if base.feature_layer is None else (parts["feature_lower"], parts["feature_upper"])
    )
    patching = RegionPatches(patches, parts["patch_of"], features, manifest["clamp_features"])
    boxes, allocated = Boxes(**group("boxes.")), group("allocated.")
    _validate(base, regions, patching, boxes, allocated)
    repair = Repair(base, regions, patching, boxes)
    # A graph that differs in a way that the probe cannot see is proved again.
    trusted = same_graph and manifest["certificate"] is not None
    return RepairRecord(
        repair,
        manifest["dose"],
        from_dict(manifest["certificate"]) if trusted else None,
        Allocated(repair, allocated) if allocated else None,
        manifest["capacity"],
    )


def _validate(
    base: Base,
    regions: Regions,
    patching: RegionPatches,
    boxes: Boxes,
    allocated: dict[str, Tensor],
) -> None:
    """Refuse tensors that the proof would misread, whoever wrote them."""

    def expect(tensor: Tensor, shape: Any, low: int | None = None, high: int = 0) -> None:
        if tensor.shape != tuple(shape) or tensor.dtype != (
            torch.float32 if low is None else torch.long
        ):
            raise TypeError(
                f"expected shape {list(shape)}, but got {tensor.dtype} {list(tensor.shape)}"
            )
        if low is not None and not ((tensor >= low) & (tensor < high)).all():
            raise IndexError("an index is out of range")

    def expect_boxes(lower: Tensor, upper: Tensor, shape: tuple[int, int]) -> None:
        expect(lower, shape)
        expect(upper, shape)
        if not (lower <= upper).all():
            raise TypeError("a box is empty")

    count, inputs, patches = len(regions.names), torch.Size(regions.shape).numel(), patching.patches
    expect_boxes(regions.lower, regions.upper, (count, inputs))
    expect(regions.label, [count], NO_LABEL, base.outputs)
    expect(regions.index, (count, *regions.weight.shape[1:4]), 0, base.outputs)
    expect(regions.weight, regions.index.shape)
    expect(regions.limit, regions.index.shape[:3])
    expect(patching.patch_of, [count], 0, len(patches))
    expect(patches.columns, [len(patches.columns.unique())], 0, base.inputs)
    expect(patches.columns.diff(), [len(patches.columns) - 1], 1, base.inputs)
    expect(patches.centre, (len(patches), len(patches.columns)))
    sizes = [*patches.sizes[:-1], base.outputs]
    for weight, bias, (before, after) in zip(
        patches.weights, patches.biases, pairwise(sizes), strict=True
    ):
        expect(weight, (len(patches), after, before))
        expect(bias, (len(patches), after))
    if patching.feature_lower is not None and patching.feature_upper is not None:
        expect_boxes(patching.feature_lower, patching.feature_upper, (count, base.inputs))
    expect(boxes.region, [len(boxes)], 0, count)
    expect(boxes.target, [len(boxes)], 0, count)
    expect(boxes.path, (len(boxes), boxes.path.shape[1]), END, 2 * base.inputs)
    if allocated:
        expect_boxes(allocated["lower"], allocated["upper"], (len(allocated["proved"]), inputs))
        expect(allocated["label"], [len(allocated["proved"])], 0, base.outputs)
