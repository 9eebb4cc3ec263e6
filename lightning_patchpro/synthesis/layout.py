"""Lays out a new repair, or grows an earlier one, and gives its patches their first weights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..base.fitting import regions_for
from ..base.network import Base
from ..bounds.backward import centre_and_radius
from ..guard.anchors.anchors import Anchors
from ..guard.anchors.finding import find_anchors
from ..guard.plan import Style
from ..guard.planner import Planner
from ..patches.boxes import Boxes
from ..patches.dose import PatchEnforcer
from ..patches.patches import PatchBank
from ..patches.repair import RegionPatches, Repair, goals
from ..properties.arguments import as_scale
from ..properties.overlaps import Overlaps
from ..properties.regions import Regions
from ..properties.sampling import finite_part
from ..serving.capturing import base_for, saved_outputs
from ..serving.record import RepairRecord
from .options import Options
from .patches.effort import MOST_GOALS, too_costly
from .patches.features import sample_features
from .ranks import Ranks

LINEAR_PATCH_WEIGHTS = 2**15
"""By default a linear patch reads as many inputs as keep it within this many weights."""


def lay_out(
    model: nn.Module,
    properties: Sequence[Any],
    options: Options,
    earlier: RepairRecord | None,
    batch_shape: tuple[int, ...] | None = None,
) -> Repair:
    """A repair with its anchors, whose new patches are zero. All that can be refused is, here.

    Args:
        model: From `freeze`.
        earlier: Its regions come first, and keep their patches and boxes.
    """
    old = None if earlier is None else earlier.repair.snapshot()
    if old is None:
        base = base_for(model, properties, options.feature_layer, options.output, batch_shape)
    else:
        _check_fit(options, old)
        base = old.base
        if options.output is None and saved_outputs(properties) not in ([], [base.output]):
            raise ValueError(
                f"The saved properties are about output={saved_outputs(properties)[0]!r}, and the "
                f"earlier repair has output={base.output!r}. Repair one output at a time."
            )
    if base.graph is None and not options.falls_back:
        raise ValueError(_refusal(base))
    parts = ([old.regions] if old else []) + ([regions_for(base, properties)] if properties else [])
    regions = Regions.cat(parts)
    if options.dose == "full" and len(regions.fade):
        raise ValueError('Only the default dose can fade. Leave out fade, or dose="full".')
    overlaps = Overlaps.of(regions)
    if ranked := regions.ranked():
        raise ValueError(
            f"{regions.title(ranked[0])} has a priority, so it cannot be proved, and no patch can "
            "be trained for it. Put all the rules in a Guard, and attach that to the model."
        )
    scale = None if old is None else old.style.scale
    scale = scale if options.scale is None else as_scale(options.scale, base.space.shape)
    anchors = _anchors(base, regions, overlaps, earlier, Style(scale=scale))
    boxes = _worth_bounding(base, regions, overlaps, anchors)
    if old is not None:  # what it already has stays, bisected as it is
        pair, kept = boxes.region * len(regions) + boxes.target, old.boxes
        boxes = boxes[~torch.isin(pair, kept.region * len(regions) + kept.target)]
    sizes = _sizes(base, options) if old is None else old.patching.patches.sizes
    is_tangled = len(boxes) > MOST_GOALS * len(regions) and bool(anchors.claimed.all())
    if base.graph is None or (
        options.falls_back
        and (is_tangled or too_costly(base.graph, regions.table.rows, sizes[0], len(boxes)))
    ):
        boxes, sizes = boxes[:0], [1, base.outputs] if old is None else sizes
    patching = _blank_patches(
        base, regions, sizes, old, options, shared=options.shared_patch or not len(boxes)
    )
    repair = Repair(
        base,
        regions,
        patching,
        anchors,
        old.boxes + boxes if old else boxes,
        fallback=options.falls_back,
        scale=scale,
    )
    repair.overlaps = overlaps
    return repair


def ready_to_train(record: RepairRecord, options: Options) -> None:
    """Give the repair from a checkpoint this fit's fallback, and anchors if it is in format 1."""
    repair = record.repair
    if repair.served_by is not PatchEnforcer:
        repair.anchors = _anchors(
            repair.base, repair.regions, repair.overlaps, record, repair.style
        )
        repair.forget()
    repair.served_by, repair.fallback = PatchEnforcer, options.falls_back


def _anchors(
    base: Base, regions: Regions, overlaps: Overlaps, earlier: RepairRecord | None, style: Style
) -> Anchors:
    settled = torch.zeros(len(regions), dtype=torch.bool, device="cpu")
    device = regions.lower.device
    if earlier is not None and earlier.certificate is not None:
        settled[: len(earlier.certificate)] = earlier.certificate.proved
    on_cpu = Overlaps(*(part.cpu() for part in overlaps))
    anchors = find_anchors(Planner(regions.cpu(), on_cpu, base.space, style), settled)
    regions.to(device)
    return anchors.to(device)


def _worth_bounding(base: Base, regions: Regions, overlaps: Overlaps, anchors: Anchors) -> Boxes:
    """The goals, less those that no patch can prove."""
    boxes = goals(regions, overlaps)
    hopeless = torch.isin(boxes.target, boxes.target.new_tensor(anchors.hopeless))
    hopeless |= regions.beyond_bounds()[boxes.target]
    if base.feature_layer is None:
        unbounded = regions.unbounded()
        hopeless |= unbounded[boxes.region] & unbounded[boxes.target]
    return boxes[~hopeless]


def _blank_patches(
    base: Base,
    regions: Regions,
    sizes: list[int],
    old: Repair | None,
    options: Options,
    *,
    shared: bool,
) -> RegionPatches:
    """The old patches, and zero ones for the other regions."""
    count = len(regions) - (len(old.regions) if old else 0)
    patch_of = torch.arange(count, device=regions.lower.device) * (not shared)
    patches = PatchBank.zeros(min(count, 1) if shared else count, sizes, regions.lower)
    ends = [
        regions.lower.new_zeros(count, base.inputs) for _ in range(2 * bool(base.feature_layer))
    ]
    clamps = options.clamp_features
    if old is not None:
        known = old.patching
        ends = [torch.cat(pair) for pair in zip((known.feature_lower, known.feature_upper), ends)]  # type: ignore[arg-type]
        patch_of = torch.cat([known.patch_of, patch_of + len(known.patches)])
        patches, clamps = PatchBank.cat([known.patches, patches]), known.clamps
    return RegionPatches(patches, patch_of, (ends[0], ends[1]) if ends else None, clamps)


def _refusal(base: Base) -> str:
    """Why there can be no patch, for those who asked for the paper's patch or nothing."""
    refusal = base.refusal
    remedies = [
        "An anchor proves any model: use the default dose, with fallback and clamp_features on."
    ]
    if refusal is not None and any("softmax" in fault for fault in refusal.faults):
        remedies.append(
            "If the softmax is last, a patch can repair the logits, which give the same label. For "
            "a file, use read_network(path, drop_softmax=True) or --drop-softmax."
        )
    elif refusal is not None and refusal.is_head:
        remedies.append(
            "For a patch, the output must depend on the input of feature_layer alone, with no skip "
            "connection around it, and every layer from there on needs a rule."
        )
    else:
        remedies.append(
            "If the last layers have rules, a patch can sit behind the others: "
            'feature_layer="auto" '
            "or a layer's name (--feature-layer on the command line)."
        )
    return "\n".join([str(refusal or "The earlier repair's model has no bound."), *remedies])


@torch.no_grad()
def initialise(repair: Repair, first_new: int, options: Options, ranks: Ranks) -> None:
    """Sample the feature boxes of regions from `first_new` on, and centre their patches.

    The last layer stays zero, so training starts from the base's own behaviour.
    """
    patching, patches = repair.patching, repair.patching.patches
    new = torch.arange(first_new, len(repair.regions), device=repair.device)
    if not (repair.boxes.region >= first_new).any():
        return
    if patching.feature_lower is not None and patching.feature_upper is not None:
        lower, upper = sample_features(repair.base, repair.regions, new, options.sampling, ranks)
        patching.feature_lower[new], patching.feature_upper[new] = lower, upper
    if first_new == 0 and len(patches.columns) < repair.base.inputs:
        lower, upper = _region_boxes(repair)
        widest = (upper - lower).mean(0).argsort(descending=True, stable=True)
        patches.columns.copy_(widest[: len(patches.columns)].sort().values)
    rows = slice(int(patching.patch_of[first_new]), None)
    centre, reach = patch_extents(repair)
    patches.centre[rows] = centre[rows]
    generator = torch.Generator().manual_seed(first_new)
    for layer, (weight, bias) in enumerate(list(zip(patches.weights, patches.biases))[:-1]):
        # Smaller than He's rule, under which the bound of a deep patch starts out enormous.
        for tensor, deviation in ((weight, 1.5 / weight.shape[2] ** 0.9), (bias, 0.25)):
            drawn = torch.randn(tensor[rows].shape, generator=generator, device="cpu")
            tensor[rows] = deviation * drawn.to(tensor)
        if layer == 0:
            weight[rows] /= reach[rows, None]


def patch_extents(repair: Repair) -> tuple[Tensor, Tensor]:
    """The centre of what each patch reads, and the unit to measure it in: `[patches, columns]`.

    Inputs may be in any units, so each has its own. Features share one, because allocation
    applies a patch far outside its box, where a narrow feature would get a huge weight.
    """
    patches, patch_of = repair.patching.patches, repair.patching.patch_of
    lower, upper = (patches.read(end) for end in _region_boxes(repair))
    if len(patches) < len(patch_of):
        index, blank = patch_of[:, None].expand_as(lower), torch.zeros_like(patches.centre)
        lower = blank.scatter_reduce(0, index, lower, "amin", include_self=False)
        upper = blank.scatter_reduce(0, index, upper, "amax", include_self=False)
    centre, radius = centre_and_radius(lower, upper)
    widest = radius.amax(1, keepdim=True)
    if repair.base.feature_layer is not None:
        radius = widest.expand_as(radius)
    return centre, radius.where(radius > 2**-40, widest.clamp(min=1))


def _region_boxes(repair: Repair) -> tuple[Tensor, Tensor]:
    patching = repair.patching
    if patching.feature_lower is None or patching.feature_upper is None:
        return finite_part(repair.regions.lower, repair.regions.upper)
    return patching.feature_lower, patching.feature_upper


def _sizes(base: Base, options: Options) -> list[int]:
    columns = options.patch_inputs
    if columns is None:
        columns = (
            base.inputs if options.patch_widths else max(1, LINEAR_PATCH_WEIGHTS // base.outputs)
        )
    return [min(columns, base.inputs), *options.patch_widths, base.outputs]


def _check_fit(options: Options, earlier: Repair) -> None:
    layer, widths = earlier.base.feature_layer, earlier.patching.patches.sizes[1:-1]
    if options.output not in (None, earlier.base.output):
        raise ValueError(f"The earlier repair has output={earlier.base.output!r}. Leave it out.")
    if len(earlier.boxes) == 0:
        return
    if options.feature_layer not in (None, layer, layer and "auto") or options.patch_widths not in (
        [],
        widths,
    ):
        raise ValueError(
            f"The earlier repair has feature_layer={layer!r} and patch_widths={widths}, and new "
            "regions get the same. Leave these arguments out."
        )
