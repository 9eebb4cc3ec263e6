"""Whether an ONNX file is the export of a repair."""

import torch

from ..base.digest import content_hash
from ..extras import require
from .export.onnx_file import export_onnx, meets_proved, run_export, trial_points
from .network import RepairedNetwork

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
    repair, points = record.repair, trial_points(record)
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
    expected = network.flat(points)
    tolerance = 1e-4 * float(expected.nan_to_num(0, 0, 0).abs().max())
    agrees = outputs.shape == expected.shape and outputs.allclose(
        expected, 0, tolerance, equal_nan=True
    )
    return ALIKE if has_all and agrees and meets_proved(record, points, outputs) else OTHER


def _constants(data: bytes) -> list[bytes]:
    onnx = require("onnx", "onnx")
    return [
        onnx.numpy_helper.to_array(t).tobytes()
        for t in onnx.ModelProto.FromString(data).graph.initializer
    ]
