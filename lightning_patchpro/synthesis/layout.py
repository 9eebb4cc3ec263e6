"""Lays out a new repair, or grows an earlier one, and gives its patches their first weights."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..base.frozen import device_of
from ..base.network import Base
from ..bounds.backward import centre_and_radius
from ..properties.definitions import Property
from ..properties.regions import Regions
from ..properties.sampling import sample_boxes
from ..repair.patches import PatchBank
from ..repair.repair import RegionPatches, Repair
from .features import sample_features
from .options import Options
from .ranks import Ranks

LINEAR_PATCH_WEIGHTS = 2**15
"""By default a linear patch reads as many inputs as keep it within this many weights."""


def lay_out(
    model: nn.Module, properties: Sequence[Property], options: Options, earlier: Repair | None
) -> Repair:
    """A repair whose new patches are zero. All that can be refused is refused here.

    Args:
        model: From `freeze`.
        earlier: Its regions come first, and keep their patches and boxes.
    """
    if earlier is None:
        first = max(properties, key=lambda one: one.lower.ndim)  # flat boxes adapt to shaped ones
        _check_inputs(model, properties)
        base = Base(model, sample_boxes(first.lower, first.upper), options.feature_layer)
    else:
        _check_fit(options, earlier)
        base = earlier.base
    regions = Regions.of(properties, base.input_shape, base.outputs).to(device_of(model))
    patch_of = torch.arange(len(regions), device=regions.lower.device) * (not options.shared_patch)
    sizes = _sizes(base, options) if earlier is None else earlier.patching.patches.sizes
    patches = PatchBank.zeros(int(patch_of[-1]) + 1, sizes, regions.lower)
    blank = [
        regions.lower.new_zeros(len(regions), base.inputs)
        for _ in range(2 * bool(base.feature_layer))
    ]
    if earlier is None:
        features = (blank[0], blank[1]) if blank else None
        return Repair(
            base, regions, RegionPatches(patches, patch_of, features, options.clamp_features), None
        )
    old = earlier.patching
    features = None
    if old.feature_lower is not None and old.feature_upper is not None:
        features = (
            torch.cat([old.feature_lower, blank[0]]),
            torch.cat([old.feature_upper, blank[1]]),
        )
    patch_of = torch.cat([old.patch_of, patch_of + len(old.patches)])
    patching = RegionPatches(PatchBank.cat([old.patches, patches]), patch_of, features, old.clamps)
    grown = Repair(base, Regions.cat([earlier.regions, regions]), patching, None)
    grown.boxes = earlier.boxes + grown.boxes[grown.boxes.target >= len(earlier.regions)]
    return grown


@torch.no_grad()
def initialise(repair: Repair, first_new: int, options: Options, ranks: Ranks) -> None:
    """Sample the feature boxes of regions from `first_new` on, and centre their patches.

    The last layer stays zero, so training starts from the base's own behaviour.
    """
    patching, patches = repair.patching, repair.patching.patches
    new = torch.arange(first_new, len(repair.regions), device=repair.device)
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
        return repair.regions.lower, repair.regions.upper
    return patching.feature_lower, patching.feature_upper


def _sizes(base: Base, options: Options) -> list[int]:
    columns = options.patch_inputs
    if columns is None:
        columns = (
            base.inputs if options.patch_widths else max(1, LINEAR_PATCH_WEIGHTS // base.outputs)
        )
    return [min(columns, base.inputs), *options.patch_widths, base.outputs]


def _check_inputs(model: nn.Module, properties: Sequence[Property]) -> None:
    """A network from a file knows its size, which allows a plainer message than a failed run."""
    if hasattr(model, "onnx_source"):
        inputs = torch.Size(model.input_shape).numel()  # type: ignore[arg-type]
        for one in properties:
            if one.lower[0].numel() != inputs:
                raise ValueError(
                    f"{one.name or 'A property'} has {one.lower[0].numel()} inputs, "
                    f"but the network has {inputs}."
                )


def _check_fit(options: Options, earlier: Repair) -> None:
    layer, widths = earlier.base.feature_layer, earlier.patching.patches.sizes[1:-1]
    if options.feature_layer not in (None, layer, layer and "auto") or options.patch_widths not in (
        [],
        widths,
    ):
        raise ValueError(
            f"The earlier repair has feature_layer={layer!r} and patch_widths={widths}, and new "
            "regions get the same. Leave these arguments out."
        )
