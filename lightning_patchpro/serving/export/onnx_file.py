"""One ONNX file: the base's graph if there is one, and the guard's own code run on symbols."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...base.copying import private_copy
from ...base.network import Base
from ...extras import require
from ...guard.enforcer import Enforcer
from ...patches.dose import PatchEnforcer, Patches
from ...patches.patches import PatchBank
from ...patches.repair import RegionPatches
from ...properties.conditions import take
from ...properties.regions import Regions
from ..record import RepairRecord, enforcer_of, is_cheap, serve
from ..shapes import Shapes
from ..tracing import check_static
from ..trials import trial_outputs, trial_points
from .symbols import ELEMENT, OnnxTensor
from .torch_host import TorchHost, empty_model
from .writer import Writer


def export_onnx(record: RepairRecord, static: bool | None = None) -> bytes:
    if record.repair.device.type != "cpu":  # the file is the same from every device
        record = private_copy(record)
        record.repair.cpu(), record.allocated and record.allocated.cpu()
    assert record.certificate is not None
    enforcer, repair = enforcer_of(record.repair, record.certificate), record.repair
    data = _written(record, enforcer, static)  # the graph, a copy of all weights, is freed here
    with torch.no_grad():
        points = trial_points(repair.regions, 16, repair.base.takes_integers)
        _insist(enforcer.keeps_proofs(run_export(data, record, points), points))
    return data


def export_guard(
    enforcer: Enforcer, regions: Regions, shapes: Shapes, static: bool | None
) -> bytes:
    if {"y", "guarded"} & shapes.parts.keys():
        raise ValueError('The file has "y" and "guarded" already. Give the parts of x other names.')
    dtype, is_static = enforcer.dtype, _is_static(static, enforcer.is_cheap, enforcer.size)
    parts = {"y": shapes.outputs} | ({} if enforcer.indicator.is_constant else shapes.parts)
    model = empty_model(parts, ELEMENT[dtype])
    write = Writer(model, "patchpro")
    flat: list[Any] = [
        OnnxTensor(write, name, dtype)
        if len(shape) == 1
        else OnnxTensor(write, name, dtype).flatten(1)
        for name, shape in parts.items()
    ]
    outputs, given = flat[0], flat[1:] or [flat[0].narrow(1, 0, 1)]
    inputs = torch.cat(given, 1) if len(given) > 1 else given[0]
    served: Any = enforcer.serve(outputs, inputs, not is_static).outputs
    write("Reshape", served.name, [-1, *shapes.outputs])
    model.graph.node[-1].output[0] = "guarded"
    model.graph.output.append(
        write.onnx.helper.make_tensor_value_info(
            "guarded", ELEMENT[dtype], ["batch", *shapes.outputs]
        )
    )
    write.prune()
    data = _finished(write, static and not enforcer.is_cheap, enforcer.size)
    points = trial_points(regions, 16).to(dtype)
    feed = {"y": trial_outputs(len(points), shapes.outputs).to(dtype), **shapes.split(points)}

    def run(runner: Any) -> Any:
        return runner.open_session(data, optimise=True).run(
            None, {k: feed[k].numpy() for k in parts}
        )[0]

    _insist(
        enforcer.keeps_proofs(torch.from_numpy(_in_onnxruntime(run)).view(len(points), -1), points)
    )
    return data


def run_export(data: bytes, record: RepairRecord, points: Tensor) -> Tensor:
    """Flat outputs in onnxruntime's default session."""
    base = record.repair.base
    output = "output" if base.onnx_source() is None else base.output
    return _in_onnxruntime(lambda runner: runner.run_onnx(data, points, output=output).to(points))


def _in_onnxruntime(run: Callable[[Any], Any]) -> Any:
    from ...formats.onnx import runner  # it needs NumPy, which a server may lack

    require("onnxruntime", "onnx")
    try:
        return run(runner)
    except Exception as error:
        raise ValueError(f"onnxruntime cannot run the exported network: {error}") from error


def _insist(met: Tensor) -> None:
    """Every file is run first, so that a broken one is never written."""
    if not met.all():
        raise ValueError(
            "In onnxruntime the network computes something other than what was proved."
        )


def _is_static(static: bool | None, is_cheap: bool, size: int) -> bool:
    if static not in (None, True, False):
        raise ValueError(f"static must be True, False or None, but got {static!r}.")
    if static:
        check_static(size)
    return is_cheap if static is None else static


def _finished(write: Writer, is_forced: bool | None, size: int) -> bytes:
    if is_forced:
        warnings.warn(
            f"Without control flow, the guard has {write.count:,} nodes and holds about {size:,} "
            "values for each row. Every row pays for that, right or wrong.",
            stacklevel=5,
        )
    try:
        return write.model.SerializeToString(deterministic=True)
    except Exception as error:
        raise ValueError(
            "The repaired network is over the 2 GiB that one ONNX file holds."
        ) from error


def _written(record: RepairRecord, enforcer: PatchEnforcer, static: bool | None) -> bytes:
    repair, base, cheap = record.repair, record.repair.base, is_cheap(record, enforcer)
    size = enforcer.size + (0 if record.allocated is None else record.allocated.enforcer.size)
    dynamic = not _is_static(static, cheap, size)
    sums_patches = record.allocated is not None and enforcer.starts_from_patches(record.dose)
    if sums_patches and not repair.patching.patches.is_linear:
        raise ValueError(
            "With ReLU patches, allocated regions export at the default dose only. Call "
            "reset_allocation(), or repair anew."
        )
    if base.onnx_source() is not None:
        host = base.model.host(base.feature_layer)  # type: ignore[operator]
        write = Writer(host.model, host.prefix)
    else:
        host = TorchHost(base, repair.regions.samples())
        write = host.write

    def taken_over(name: str) -> OnnxTensor:
        """Branches read the base through a node of ours. A converter to float16 puts no cast
        into them, and onnxruntime aborts if they read a Reshape of a dequantised tensor."""
        return OnnxTensor(write, write("Max", name) if dynamic else name)

    inputs, outputs = OnnxTensor(write, host.inputs), taken_over(host.outputs)
    read = inputs if host.features is None else taken_over(host.features)

    def patches_of(patching: RegionPatches) -> Patches:
        def apply(outputs: Any, read: Any, region: Any) -> Any:
            return _patched(base, patching, outputs, read, region)

        return Patches(apply, apply, (outputs, read))  # type: ignore[arg-type]

    served: Any = serve(record, enforcer, inputs, outputs, patches_of, dynamic).outputs  # type: ignore[arg-type]
    host.finish(served.name)
    write.prune()
    write.fork_inputs()
    return _finished(write, static and not cheap, size)


def _patched(base: Base, patching: RegionPatches, outputs: Any, read: Any, region: Any) -> Any:
    """`RegionPatches.forward`."""
    if patching.clamps and base.graph is not None:
        read = read.nan_to_num(0.0).clamp(*patching.feature_boxes(region))
        outputs = OnnxTensor(read.write, base.graph.to_onnx(read.write, read.name))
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
