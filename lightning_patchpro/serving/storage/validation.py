"""Refuses stored tensors that the proof would misread, whoever wrote them."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ...guard.anchors.anchors import Anchors
from ...patches.boxes import END
from ...patches.repair import Repair
from ...properties.conditions import Conditions
from ...properties.regions import NO_LABEL, Regions
from ...verification.certificate import Certificate


def check_conditions(conditions: Conditions, values: int) -> None:
    count, clauses, atoms, terms = (
        max(1, size) for size in (*conditions.index.shape, 1, 1, 1, 1)[:4]
    )
    _expect(conditions.index, (count, clauses, atoms, terms), range(values))
    _expect(conditions.weight, conditions.index.shape)
    _expect(conditions.limit, conditions.index.shape[:3])


def check_regions(regions: Regions) -> None:
    count, table = len(regions.names), regions.table
    if not all(isinstance(name, str) for name in regions.names) or min(count, *regions.shape) < 1:
        raise TypeError("the names or the input's shape make no sense")
    shape = (count, math.prod(regions.shape))
    _expect_boxes(regions.lower, regions.upper, shape)
    _expect(regions.centre, shape)
    _expect(regions.radius, [count])
    _expect(regions.fade, shape if len(regions.fade) else (0, shape[1]))
    _expect(regions.label, [count], range(NO_LABEL, max(2, table.outputs)))
    _expect(table.kind, [count], range(table.starts[-1]))
    if not (
        (regions.radius >= 0).all()
        and (regions.fade >= 0).all()
        and regions.centre.isfinite().all()
    ):
        raise TypeError("a radius, a fade or a centre makes no sense")


def check_repair(
    repair: Repair, allocated: dict[str, Tensor], certificate: Certificate | None, capacity: Any
) -> None:
    base = repair.base
    patching = repair.patching
    patches = repair.patching.patches
    boxes = repair.boxes
    count, inputs = repair.regions.lower.shape
    read = inputs if patching.feature_lower is None else patching.feature_lower.shape[1]
    tied = base.space.softmax
    if repair.regions.table.outputs != base.outputs or (
        base.graph is not None and read != base.inputs
    ):
        raise TypeError("its sizes are not the model's")
    if tied and not (
        min(tied) >= 0 and 0 < math.prod(tied[1:]) <= base.outputs - tied[0] and len(tied) == 4
    ):
        raise TypeError("its softmax does not fit the outputs")
    _expect(patching.patch_of, [count], range(len(patches)))
    _expect(patches.columns, [len(patches.columns.unique())], range(read))
    _expect(patches.columns.diff(), [len(patches.columns) - 1], range(1, read))
    _expect(patches.centre, (len(patches), len(patches.columns)))
    sizes = pairwise([*patches.sizes[:-1], base.outputs])
    for weight, bias, (before, after) in zip(patches.weights, patches.biases, sizes, strict=True):
        _expect(weight, (len(patches), after, before))
        _expect(bias, (len(patches), after))
    if patching.feature_lower is not None and patching.feature_upper is not None:
        _expect_boxes(patching.feature_lower, patching.feature_upper, (count, read))
    _expect(boxes.region, [len(boxes)], range(count))
    _expect(boxes.target, [len(boxes)], range(count))
    _expect(boxes.path, (len(boxes), boxes.path.shape[1]), range(END, 2 * read))
    check_anchors(repair.anchors, count, inputs, base.outputs)
    if allocated:
        held = len(allocated["label"])
        _expect_boxes(allocated["lower"], allocated["upper"], (held, inputs))
        _expect(allocated["label"], [held], range(base.space.classes))
        _expect(allocated["proved"], [held], torch.bool)
        _expect(allocated["by_patch"], [held], torch.bool)
    if (certificate is not None and len(certificate) != count) or not isinstance(capacity, int):
        raise TypeError("the certificate or the capacity makes no sense")


def check_anchors(
    anchors: Anchors, regions: int, inputs: int, outputs: int, dtype: torch.dtype = torch.float32
) -> None:
    count = len(anchors.owner)
    _expect(anchors.owner, [count], range(regions))
    _expect(anchors.owner.diff(), [max(0, count - 1)], range(regions))
    _expect(anchors.value, (count, outputs), dtype)
    _expect(anchors.slope, (count, outputs, anchors.slope.shape[2]), dtype)
    _expect(anchors.column, anchors.slope.shape, range(inputs))
    _expect(anchors.claimed, [regions], torch.bool)
    shape = len(anchors.reasons), inputs if anchors.reasons else 0
    _expect(anchors.witness, shape, torch.float32 if anchors.reasons else anchors.witness.dtype)
    if not (anchors.value.isfinite().all() and anchors.slope.isfinite().all()):
        raise TypeError("an anchor is not finite")
    if not all(k in range(regions) for k in anchors.reasons):
        raise IndexError("an index is out of range")


def _expect(tensor: Tensor, shape: Any, kind: range | torch.dtype = torch.float32) -> None:
    """`kind` is a type, or the range in which integers must lie."""
    if tensor.shape != tuple(shape) or tensor.dtype != (
        torch.long if isinstance(kind, range) else kind
    ):
        raise TypeError(
            f"expected shape {list(shape)}, but got {tensor.dtype} {list(tensor.shape)}"
        )
    if isinstance(kind, range) and not ((tensor >= kind.start) & (tensor < kind.stop)).all():
        raise IndexError("an index is out of range")


def _expect_boxes(lower: Tensor, upper: Tensor, shape: tuple[int, int]) -> None:
    _expect(lower, shape)
    _expect(upper, shape)
    if not ((lower <= upper) & lower.isfinite() & upper.isfinite()).all():
        raise TypeError("a box is empty")
