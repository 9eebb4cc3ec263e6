"""The report's pictures, as PNG files in base64."""

import base64
import io
from typing import Any

import torch
from torch import Tensor

from ..data.rows import batch_size
from ..extras import require
from ..properties.regions import NO_LABEL
from ..properties.sampling import finite_part
from .subject import Comparison


@torch.no_grad()
def picture(subject: Comparison, region: int, point: Tensor) -> tuple[str, str]:
    """What happens at and around a flat input of the region, and a caption."""
    regions = subject.regions
    figure = new_figure(2.9)
    shape = image_shape(regions.shape)
    if shape is not None and regions.label[region] != NO_LABEL:
        caption = _image(figure, subject, region, point, shape)
    else:
        caption = _slice(figure, subject, region, point)
    return encoded(figure), caption


def new_figure(height: float) -> Any:
    return require("matplotlib.figure", "plot").Figure((7.2, height), dpi=110, layout="constrained")


def encoded(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def image_shape(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Channels, height and width, if inputs of that shape look like images."""
    shape = (1, *shape) if len(shape) == 2 else shape
    return shape if len(shape) == 3 and shape[0] in (1, 3) else None


def _image(
    figure: Any, subject: Comparison, region: int, point: Tensor, shape: tuple[int, ...]
) -> str:
    base, regions = subject.base, subject.regions
    points = torch.stack([regions.centre[region], point])
    before, after = (
        base.space.scores(y).argmax(1).tolist() for y in (base(points)[0], subject.after(points))
    )
    pixels = ((points - points.min()) / (points.max() - points.min())).nan_to_num(0).view(2, *shape)
    for axis, image, name, old, new in zip(
        figure.subplots(1, 2), pixels, ("Centre", "Worst input"), before, after
    ):
        axis.imshow(image.expand(3, -1, -1).permute(1, 2, 0).cpu().numpy(), interpolation="nearest")
        axis.set_title(f"{name}: label {old} before, {new} after", fontsize=10)
        axis.set_axis_off()
    return "The region's centre and the worst input found, with the labels before and after."


def _slice(figure: Any, subject: Comparison, region: int, point: Tensor) -> str:
    base, regions = subject.base, subject.regions
    lower, upper = (
        end[0] for end in finite_part(*regions.searched(regions.label.new_tensor([region])), 3.0)
    )
    lower, upper = lower.minimum(point), upper.maximum(point)

    def violations(points: Tensor) -> list[Tensor]:
        parts = points.split(batch_size(len(point)))
        one = regions.label.new_full((len(points),), region)
        outputs = (
            torch.cat([run(part) for part in parts])
            for run in (lambda x: base(x)[0], subject.after)
        )
        return [regions.violation(one, y, points).cpu() for y in outputs]

    # The inputs along which the violation changes most, among the widest.
    axes = (upper - lower).topk(min(32, len(point))).indices
    ends = point.repeat(2, len(axes), 1).scatter(
        2, axes.expand(2, -1)[..., None], torch.stack([lower, upper])[:, axes, None]
    )
    effect = (
        (violations(ends.flatten(0, 1))[0].view(2, -1) - violations(point[None])[0]).abs().sum(0)
    )
    effect = effect.nan_to_num(0).where((upper > lower)[axes].cpu(), -1)
    chosen = (
        axes.cpu()[effect.topk(max(1, min(2, int((effect >= 0).sum())))).indices]
        .sort()
        .values.tolist()
    )
    side = 400 if len(chosen) == 1 else 100 if len(point) < 1000 else 24
    ticks = [torch.linspace(float(lower[k]), float(upper[k]), side, device="cpu") for k in chosen]
    points = point.repeat(side ** len(chosen), 1)
    points[:, chosen] = torch.cartesian_prod(*ticks).view(len(points), -1).to(points)
    values = violations(
        regions.nearest_inside(points, regions.label.new_full((len(points),), region))
    )
    marks = [tick.numpy() for tick in ticks]
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    most = float(values[0].nan_to_num(0, 0, 0).abs().max()) or 1.0
    for axis, value, title in zip(panels, values, ("Before", "After")):
        axis.set_title(title)
        axis.set_xlabel(regions.input_name(chosen[0]), parse_math=False)
        if len(chosen) == 1:
            axis.plot(marks[0], value.numpy(), color="#2166ac")
            axis.fill_between(
                marks[0], 0, value.numpy(), where=~(value < 0).numpy(), color="#d6604d"
            )
            axis.axhline(0, color="grey", linewidth=0.8)
            continue
        grid = value.view(side, side).t()
        shown = (0.35 * most + 0.65 * grid).where(grid >= 0, grid * 0.6 - 0.1 * most)
        axis.pcolormesh(*marks, shown.numpy(), cmap="RdBu_r", vmin=-most, vmax=most)
        axis.plot(*point[chosen].tolist(), "kx", clip_on=False)
    label = "violation" if len(chosen) == 1 else regions.input_name(chosen[1])
    panels[0].set_ylabel(label, parse_math=False)
    return (
        "A slice through the worst input found. Red breaks the rule and blue meets it; darker "
        "is further from the limit."
    )
