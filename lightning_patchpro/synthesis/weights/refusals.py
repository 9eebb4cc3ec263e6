"""What a repair of the weights refuses before it trains, each with the way out."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ...guard.anchors.finding import find_anchors
from ...guard.plan import Style
from ...guard.planner import Planner
from ...properties.outputs import OutputSpace
from ...properties.overlaps import Overlaps
from ...properties.regions import NO_LABEL, Regions
from ...verification.conditions import ConditionKind
from ...verification.examples import ExampleKind
from ...verification.kind import BoxKind
from ...verification.search import random_starts
from ...verification.target import Target
from ...verification.verifier import Specification

WIDEST_TABLE = 256
USE_A_GUARD = "A Guard needs no bound: it checks and mends each output as it is served."
LEARN_THEN_PATCH = (
    "New weights need a bound for regions with a width, and none for Examples. So learn the "
    'examples first, and then prove the regions with PatchRepairModule: see "Learn, then prove" '
    "in the recipes."
)


def refuse_torchscript(model: Any) -> None:
    if isinstance(model, nn.Module) and any(
        isinstance(module, torch.jit.ScriptModule) for module in model.modules()
    ):
        raise ValueError(
            "TorchScript cannot run with other weights lent to it. Repair the eager model and "
            "script that, or export to ONNX and pass read_network(path)."
        )


def refuse_no_data(first_batch: Any) -> None:
    if first_batch is None:
        raise ValueError(
            "data must be some inputs of the model, as [rows, *input_shape], but is empty. The "
            "repair keeps the outputs close on those."
        )


def refuse_bad_labels(labels: Tensor | None, space: OutputSpace) -> None:
    if labels is not None and (is_out := (labels < 0) | (labels >= space.classes)).any():
        row = int(is_out.nonzero()[0, 0])
        raise ValueError(
            f"Row {row} of data has the label {int(labels[row])}, which is out of range: the "
            f"model's labels run from 0 to {space.classes - 1}. Mend it, or pass the inputs alone."
        )


def refuse_the_unprovable(specification: Specification, target: Target, generalize: bool) -> None:
    for kind in specification.kinds:
        if generalize and not _has_classes(kind):
            raise ValueError(
                "generalize=True learns from inputs that each have a class: Examples and "
                "LocalRobustness. Leave it out for other properties."
            )
        if not isinstance(kind, BoxKind):
            continue
        base, regions = target.base, kind.regions
        if base.graph is None:
            raise ValueError(f"{base.refusal}\n{LEARN_THEN_PATCH} {USE_A_GUARD}")
        for k, why in kind.obstacles(base.graph).items():
            other_way = f" {USE_A_GUARD}" * isinstance(kind, ConditionKind)
            raise ValueError(f"Cannot repair {regions.title(k)}: {why}{other_way}")
        regions.holds_ids = base.looks_up
        some = torch.arange(4, device=target.device) * len(kind) // 4
        if fault := target.mismatch(kind.inputs_of(random_starts(regions, some, 0))):
            raise ValueError(f"No weights can be proved: {fault}")
        if caution := kind.caution(base.graph):
            warnings.warn(caution, stacklevel=4)
    if specification.regions is not None:
        _refuse_the_impossible(specification.regions, target.base.space)


def warn_of_far_data(specification: Specification, rows: Tensor) -> None:
    """Columns in another order put a table's rows far from every box, in many of its columns."""
    kinds = [kind for kind in specification.kinds if isinstance(kind, BoxKind)]
    if not kinds or rows.ndim != 2 or not 1 < rows.shape[1] <= WIDEST_TABLE or len(rows) < 20:
        return
    lowest, highest = rows.float().aminmax(dim=0)
    lower, upper = (
        torch.cat([k.inputs_of(getattr(k.regions, end)) for k in kinds]).cpu()
        for end in ("lower", "upper")
    )
    is_far = (lower - highest).maximum(lowest - upper) > (highest - lowest).where(
        highest > lowest, torch.inf
    )
    if (4 * is_far.sum(1) >= rows.shape[1]).all():
        k = int(is_far[0].nonzero()[0])
        warnings.warn(
            f"The data lies far from every region: its column {k} runs from {lowest[k]:g} to "
            f"{highest[k]:g}, and the first region's from {lower[0, k]:g} to {upper[0, k]:g}. Are "
            "the columns in the model's order and units? With a Domain, a frame is matched by "
            "name.",
            stacklevel=4,
        )


def frozen_weights(model: nn.Module) -> list[str]:
    """A sentence on each network from a file that has weights which cannot change."""
    files: list[Any] = [one for one in model.modules() if hasattr(one, "adopt_weights")]
    return [
        f"The file's weights {', '.join(names[:5])}{' and more' * (len(names) > 5)} stay as they "
        "are, as they are computed or also read by other operators."
        for names in (one.frozen() for one in files)
        if names
    ]


def _has_classes(kind: Any) -> bool:
    if isinstance(kind, ExampleKind):
        return all(one.labels.ndim == 1 for one in kind.properties)
    return isinstance(kind, ConditionKind) and bool((kind.regions.label != NO_LABEL).all())


def _refuse_the_impossible(regions: Regions, space: OutputSpace) -> None:
    device, nothing = (
        regions.lower.device,
        torch.zeros(len(regions), dtype=torch.bool, device="cpu"),
    )
    planner = Planner(regions.cpu(), Overlaps.of(regions), space, Style())
    reasons = find_anchors(planner, nothing).reasons
    regions.to(device)
    for k, reason in reasons.items():
        if reason.cause == "impossible":
            raise ValueError(f"No weights can meet {regions.title(k)}. It is {reason.text}")
