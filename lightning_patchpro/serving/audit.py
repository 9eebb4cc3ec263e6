"""Whether an ONNX file is the export of a repair."""

import torch

from ..base.digest import content_hash
from ..extras import require
from .export.onnx_file import export_onnx, run_export
from .network import RepairedNetwork
from .trials import trial_points

SAME, ALIKE, OTHER = "same", "alike", "other"


@torch.no_grad()
def compare_export(data: bytes, network: RepairedNetwork, saved_hash: str | None) -> str:
    """`SAME` if the file is, byte for byte, what this release writes.

    Another release, or another version of onnx, writes other bytes. Such a file is `ALIKE` if it
    is the one that the manifest names, if any; holds this repair's boxes and the base's weights;
    and gives the same outputs on trial points.
    """
    record = network.record()
    if data == (fresh := export_onnx(record)):
        return SAME
    if saved_hash not in (None, content_hash(data)):
        return OTHER
    repair, points = (
        record.repair,
        trial_points(record.repair.regions, 20, record.repair.base.takes_integers),
    )
    try:
        held, known = _constants(data), _constants(fresh)
        outputs = run_export(data, record, points)
    except ImportError:
        raise
    except Exception:  # neither protobuf's nor onnxruntime's errors share a narrower base
        return OTHER
    # Rows of allocated regions may follow those of the repair's own.
    needed = [
        repair.regions.lower,
        repair.regions.upper,
        *repair.base.buffers(),
        *repair.patching.parameters(),
    ]
    stored = [
        tensor.detach().cpu().contiguous().numpy().tobytes()
        for tensor in needed
        if tensor.is_floating_point()
    ]
    has_all = all(
        any(constant.startswith(one) for constant in held)
        for one in stored
        if any(constant == one for constant in known)
    )
    expected, plain = network.flat(points), repair.base(points)[0]
    if not has_all or outputs.shape != expected.shape:
        return OTHER
    # An earlier release found outputs that were right too, but not always as near.
    tolerance = 1e-4 * float(expected.nan_to_num(0, 0, 0).abs().max())
    stays = (expected == plain).all(1)
    agrees = outputs[stays].allclose(expected[stays], 0, tolerance, equal_nan=True)
    is_right = network.meets(outputs, x=points) | ~network.meets(expected, x=points)
    return ALIKE if agrees and is_right.all() else OTHER


def _constants(data: bytes) -> list[bytes]:
    onnx = require("onnx", "onnx")
    return [
        onnx.numpy_helper.to_array(t).tobytes()
        for t in onnx.ModelProto.FromString(data).graph.initializer
    ]
