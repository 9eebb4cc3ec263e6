"""The repaired function as one ONNX file: the base's graph, and `record.serve` run on symbols."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ...base.network import Base
from ...extras import require
from ...guard.guard import Patched
from ...properties.box_index import in_box
from ...properties.conditions import take
from ...properties.overlaps import RegionIndex
from ...repair.patches import PatchBank
from ...repair.repair import RegionPatches
from ...repair.search import random_starts
from ..record import RepairRecord, guard_of, serve
from .symbols import Symbol
from .writer import Writer

OPSET, IR_VERSION = 18, 8


def export_onnx(record: RepairRecord) -> bytes:
    data = _written(record)  # the graph, a copy of all weights, is freed before the file is run
    _try_out(data, record)
    return data


def _written(record: RepairRecord) -> bytes:
    repair, base = record.repair, record.repair.base
    assert record.certificate is not None
    if base.onnx_source() is not None:
        host = base.model.host(base.feature_layer)  # type: ignore[operator]
        write = Writer(host.model, host.prefix + "repair")
    else:
        host = _TorchHost(base, repair.regions.samples())
        write = host.write
    inputs, outputs = Symbol(write, host.inputs), Symbol(write, host.outputs)
    read = inputs if host.features is None else Symbol(write, host.features)
    sums_patches = record.allocated is not None and (record.dose == "full" or not repair.projects)
    if sums_patches and not repair.patching.patches.is_linear:
        raise ValueError(
            "With ReLU patches, allocated regions export at the default dose only. Call "
            "reset_allocation(), or repair anew."
        )

    def patched_by(patching: RegionPatches) -> Patched:
        return lambda rows, region: _patched(base, patching, outputs, read, rows, region)

    guard = guard_of(repair, record.certificate)
    served: Any = serve(repair, guard, record.allocated, record.dose, inputs, outputs, patched_by)  # type: ignore[arg-type]
    host.finish(served.name)
    try:
        return host.model.SerializeToString(deterministic=True)
    except Exception as error:
        raise ValueError(
            "The repaired network is over the 2 GiB that one ONNX file holds."
        ) from error


def _patched(
    base: Base, patching: RegionPatches, outputs: Any, read: Any, rows: Any, region: Any
) -> Any:
    """`RegionPatches.forward`."""
    outputs, read = take(outputs, rows), take(read, rows)
    if patching.clamps and base.graph is not None:
        read = read.nan_to_num(0.0, 3e38, -3e38).clamp(*patching.feature_boxes(region))
        outputs = Symbol(read.write, base.graph.to_onnx(read.write, read.name))
    return outputs + _patch(patching.patches, read, take(patching.patch_of, region))


def _patch(patches: PatchBank, read: Any, patch: Any) -> Any:
    values = read.index_select(1, patches.columns) - take(patches.centre, patch)
    for layer, (weight, bias) in enumerate(zip(patches.weights, patches.biases)):
        values = values.relu() if layer else values
        if len(patches) == 1:
            values = values @ weight[0].t()
        else:
            values = (take(weight, patch) @ values.unsqueeze(2)).squeeze(2)
        values = values + take(bias, patch)
    return values


class _TorchHost:
    """A PyTorch base as an ONNX model, with the members of `formats.onnx_host.Host`."""

    def __init__(self, base: Base, samples: Tensor) -> None:
        self.onnx, self.base = require("onnx", "onnx"), base
        helper, self.features = self.onnx.helper, None
        if base.graph is not None and base.feature_layer is None and base.output is None:
            shape = ["batch", *base.input_shape]
            given = helper.make_tensor_value_info("input", self.onnx.TensorProto.FLOAT, shape)
            opsets = [helper.make_opsetid("", OPSET)]
            graph = helper.make_graph([], "repaired", [given], [])
            self.model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
            self.write = Writer(self.model, "patchpro")
            self.inputs = self.write("Flatten", "input")
            self.outputs = base.graph.to_onnx(self.write, self.inputs)
            return
        self.model = _traced(base, samples)
        self.write, ends = Writer(self.model, "patchpro"), self.model.graph.output
        self.inputs = self.write(
            "Flatten", self.write("Cast", "input", to=self.onnx.TensorProto.FLOAT)
        )
        self.outputs = ends.pop(0).name
        if base.feature_layer is not None:
            self.features = ends.pop(0).name

    def finish(self, repaired: str) -> None:
        helper, shape = self.onnx.helper, self.base.space.shape
        self.write("Reshape", repaired, [-1, *shape])
        self.model.graph.node[-1].output[0] = "output"
        output = helper.make_tensor_value_info(
            "output", self.onnx.TensorProto.FLOAT, ["batch", *shape]
        )
        self.model.graph.output.insert(0, output)


class _Ends(nn.Module):
    """The flat outputs, the features if any, and the model's other tensors."""

    def __init__(self, base: Base) -> None:
        super().__init__()
        self.base = base

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        whole, outputs, read = self.base.run(x.float())
        features: list[Tensor] = [] if self.base.feature_layer is None else [read]
        return outputs, *features, *self.base.other_outputs(whole).values()


def _traced(base: Base, samples: Tensor) -> Any:
    """PyTorch's own export of the base."""
    require("onnxscript", "onnx")
    with torch.no_grad():
        others = [f"output_{key}" for key in base.other_outputs(base.run(samples)[0])]
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Ends(base).eval(),
                (samples.round().long() if base.takes_integers else samples,),
                input_names=["input"],
                output_names=[
                    "unrepaired",
                    *["features"] * (base.feature_layer is not None),
                    *others,
                ],
                dynamic_shapes=({0: "batch"},),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise ValueError(
            f"PyTorch cannot export the base model to ONNX ({cause}). Make the model exportable, "
            "or serve the repair in Python with save and load."
        ) from error
    assert program is not None
    model = program.model_proto
    del model.graph.value_info[:]
    return model


def trial_points(record: RepairRecord) -> Tensor:
    """Flat points on which to compare exports: in the regions, on their corners, and outside."""
    regions = record.repair.regions
    region = torch.arange(16, device=regions.lower.device) * len(regions) // 16
    inside = random_starts(regions, region, 0, corners=True)
    if record.repair.base.looks_up:  # outside, an id may be out of range
        return inside.round() if record.repair.base.takes_integers else inside
    width = (inside - regions.centre[region]).abs().amax(1, keepdim=True)
    return torch.cat([inside, (inside + 3 * width)[:4]])


def run_export(data: bytes, record: RepairRecord, points: Tensor) -> Tensor:
    """Flat outputs in onnxruntime's default session."""
    from ...formats.onnx.runner import run_onnx  # it needs NumPy, which a server may lack

    base = record.repair.base
    output = "output" if base.onnx_source() is None else base.output
    try:
        return run_onnx(data, points, output=output).to(points)  # type: ignore[arg-type]
    except ImportError:
        raise
    except Exception as error:
        raise ValueError(f"onnxruntime cannot run the exported network: {error}") from error


def meets_proved(record: RepairRecord, points: Tensor, outputs: Tensor) -> bool:
    """Whether the outputs meet every proved property whose region holds their point."""
    assert record.certificate is not None
    regions = record.repair.regions
    row, region = RegionIndex(regions).holding(points)
    counts = in_box(points[row], regions.lower, regions.upper, region)  # and not just in its fade
    counts &= record.certificate.proved.to(row.device)[region]
    return bool((regions.table.violation(region, outputs[row], points[row]) < 0)[counts].all())


@torch.no_grad()
def _try_out(data: bytes, record: RepairRecord) -> None:
    """Run the file, so that a broken export is never written."""
    points = trial_points(record)
    if not meets_proved(record, points, run_export(data, record, points)):
        raise ValueError(
            "In onnxruntime the network computes something other than what was proved."
        )
