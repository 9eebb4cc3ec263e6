"""The repaired function in ONNX operators: `RepairedNetwork.forward` and `dose`, node by node."""

import torch
from torch import Tensor

from ..extras import require
from ..properties.conditions import Conditions, violation
from ..properties.rounding import FLOOR
from ..repair.dose import LANDING, LEAST
from ..repair.patches import PatchBank
from .folder import PathLike
from .onnx_writer import Writer
from .saved import RepairRecord

SCREENED = 16
"""Regions are first compared with the input on this many coordinates."""


def export_onnx(record: RepairRecord) -> bytes:
    repair = record.repair
    write = Writer(repair.base, repair.regions.samples())
    table = _Table(record)
    pairs = _Pairs(write, table)
    plain, read = write.outputs, write.read
    owner = write("Min", pairs.owner, len(table.lower) - 1)
    if table.features is None:
        unpatched = plain
    else:
        lower, upper = (write("Gather", end, owner) for end in table.features)
        read = write(
            "Min", write("Max", write("Where", write("IsNaN", read), 0.0, read), lower), upper
        )
        unpatched = repair.base.graph.to_onnx(write, read)
    patch = write("Gather", table.patch_of, owner)
    result = write("Add", unpatched, _patch(write, table.patches, read, patch))
    if record.dose == "full":
        needs_repair = write("Less", pairs.owner, len(table.lower))
    else:
        needs_repair = pairs.any_fails(plain)
        share = write("Unsqueeze", pairs.highest(pairs.needed(plain, result)), [1])
        mixed = write("Add", plain, write("Mul", share, write("Sub", result, plain)))
        result = write("Where", write("Unsqueeze", pairs.any_fails(mixed), [1]), result, mixed)
    data = write.finish(write("Where", write("Unsqueeze", needs_repair, [1]), result, plain))
    _try_out(data, record)
    return data


class _Table:
    """The repair's own regions, then the allocated ones."""

    def __init__(self, record: RepairRecord) -> None:
        repair, allocated = record.repair, record.allocated
        regions, patching = repair.regions, repair.patching
        self.own, self.lower, self.upper = len(regions), regions.lower, regions.upper
        self.conditions, self.patches, self.patch_of = (
            regions.conditions,
            patching.patches,
            patching.patch_of,
        )
        self.features = None
        if patching.clamps:
            self.features = patching.feature_boxes(torch.arange(self.own, device=repair.device))
        if allocated is None:
            return
        if not self.patches.is_linear:
            raise ValueError(
                "Allocated regions export with linear patches only. Call reset_allocation()."
            )
        labels = Conditions.for_labels(allocated.label, repair.base.outputs)
        summed = allocated.patching
        self.lower, self.upper = (
            torch.cat([self.lower, allocated.lower]),
            torch.cat([self.upper, allocated.upper]),
        )
        self.conditions = Conditions.cat([self.conditions, labels])
        self.patch_of = torch.cat(
            [self.patch_of, len(self.patches) + summed.patch_of[allocated.label]]
        )
        self.patches = PatchBank.cat([self.patches, summed.patches])
        if self.features is not None:
            lower, upper = map(torch.cat, zip(self.features, summed.feature_boxes(allocated.label)))
            self.features = lower, upper


class _Pairs:
    """The pairs (sample, region) that pass screening, and which of them count.

    Attributes:
        owner: The first region that holds each sample, or the number of regions if none does.
    """

    def __init__(self, write: Writer, table: _Table) -> None:
        self.write, self.margin = write, table.conditions.relative_margin
        count = len(table.lower)
        # The coordinates in which the boxes differ most. Ties go by position, on every machine.
        spread = (table.lower.amax(0) - table.upper.amin(0)).cpu()
        keys = spread.argsort(descending=True, stable=True)[:SCREENED]
        point = write("Unsqueeze", write("Gather", write.inputs, keys, axis=1), [1])
        near = self._within(point, table.lower[:, keys], table.upper[:, keys], axis=2)
        # Region 0 is always a candidate, so that no tensor below is empty.
        found = write("NonZero", write("Or", near, torch.arange(count, device="cpu") == 0))
        self.sample, region = write("Gather", found, 0), write("Gather", found, 1)
        lower, upper = (write("Gather", end, region) for end in (table.lower, table.upper))
        holds = self._within(write("Gather", write.inputs, self.sample), lower, upper, axis=1)
        self.batch = write("Shape", write.inputs, end=1)
        candidate = write("Where", holds, region, count)
        self.owner = write(
            "ScatterElements",
            write("Expand", count, self.batch),
            self.sample,
            candidate,
            reduction="min",
        )
        is_owner = write("Equal", region, write("Gather", self.owner, self.sample))
        self.counts = write("And", holds, write("Or", write("Less", region, table.own), is_owner))
        self.index, self.weight, self.limit = (
            write("Gather", part, region) for part in vars(table.conditions).values()
        )

    def any_fails(self, outputs: str) -> str:
        write = self.write
        excess, margin = self._excess_and_margin(outputs)
        fails = write("Where", write("Less", write("Add", excess, margin), 0.0), 0.0, 1.0)
        return write("Greater", self.highest(self._worst_clause(fails)), 0.0)

    def needed(self, plain: str, full: str) -> str:
        write = self.write
        excess, margin = self._excess_and_margin(plain)
        drop = write("Sub", excess, self._excess_and_margin(full)[0])
        distance = write("Add", excess, write("Mul", margin, float(LANDING)))
        share = write(
            "Where",
            write("Greater", drop, distance),
            write("Add", write("Div", distance, drop), LEAST),
            1.0,
        )
        return self._worst_clause(
            write("Where", write("Less", write("Add", excess, margin), 0.0), 0.0, share)
        )

    def highest(self, values: str) -> str:
        """Per sample, the highest of the non-negative `values` of its pairs that count."""
        write = self.write
        counted = write("Where", self.counts, values, 0.0)
        return write(
            "ScatterElements",
            write("Expand", 0.0, self.batch),
            self.sample,
            counted,
            reduction="max",
        )

    def _within(self, point: str, lower: Tensor | str, upper: Tensor | str, axis: int) -> str:
        write = self.write
        inside = write(
            "And", write("GreaterOrEqual", point, lower), write("LessOrEqual", point, upper)
        )
        return write(
            "Greater", write("ReduceMin", write("Cast", inside, to=1), [axis], keepdims=0), 0.0
        )

    def _worst_clause(self, values: str) -> str:
        return self.write(
            "ReduceMax", self.write("ReduceMin", values, [2], keepdims=0), [1], keepdims=0
        )

    def _excess_and_margin(self, outputs: str) -> tuple[str, str]:
        write = self.write
        picked = write(
            "GatherElements",
            write("Gather", outputs, self.sample),
            write("Flatten", self.index),
            axis=1,
        )
        products = write("Mul", write("Reshape", picked, write("Shape", self.index)), self.weight)
        size = write("Add", write("ReduceL1", products, [3], keepdims=0), write("Abs", self.limit))
        excess = write("Sub", write("ReduceSum", products, [3], keepdims=0), self.limit)
        return excess, write("Add", write("Mul", size, self.margin), FLOOR)


def _patch(write: Writer, patches: PatchBank, read: str, patch: str) -> str:
    values = write(
        "Sub",
        write("Gather", read, patches.columns, axis=1),
        write("Gather", patches.centre, patch),
    )
    for layer, (weight, bias) in enumerate(zip(patches.weights, patches.biases)):
        values = write("Relu", values) if layer else values
        if len(patches) == 1:
            values = write("MatMul", values, weight[0].t())
        else:
            product = write(
                "MatMul", write("Gather", weight, patch), write("Unsqueeze", values, [2])
            )
            values = write("Squeeze", product, [2])
        values = write("Add", values, write("Gather", bias, patch))
    return values


def run_onnx(model: bytes | PathLike, points: Tensor) -> Tensor:
    """Flat outputs from onnxruntime, one sample at a time, in the shape that the file declares."""
    runtime = require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    session = runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    (declared,) = session.get_inputs()
    shape = [size if isinstance(size, int) else 1 for size in declared.shape]
    rows = [session.run(None, {declared.name: x.reshape(shape)})[0] for x in points.cpu().numpy()]
    return torch.stack([torch.from_numpy(row).flatten() for row in rows])


def _try_out(data: bytes, record: RepairRecord) -> None:
    """Run the file on points of the regions, so that a broken export is never written."""
    regions = record.repair.regions
    points = regions.samples().flatten(1)
    try:
        outputs = run_onnx(data, points).to(points)
    except ImportError:
        raise
    except Exception as error:
        raise ValueError(f"onnxruntime cannot run the exported network: {error}") from error
    assert record.certificate is not None
    sample, region = record.repair.index.holding(points)
    holds = violation(regions.conditions[region].excess(outputs[sample])) < 0
    if (record.certificate.proved.to(holds.device)[region] & ~holds).any():
        raise ValueError(
            "In onnxruntime the network computes something other than what was proved."
        )
