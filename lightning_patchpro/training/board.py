"""What TensorBoard gets beyond scalars."""

from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from ..properties.regions import NO_LABEL
from ..report.pictures import image_shape
from ..serving.network import RepairedNetwork
from ..verification.search import worst_points

SHOWN = 8
SIDE, CAPTION = 112, 28


@torch.no_grad()
def report(writer: Any, repaired: RepairedNetwork, step: int) -> None:
    """A histogram of margins and, for images, clean and attacked inputs with their labels."""
    margins = repaired.certificate.margin
    if margins.isfinite().any():
        writer.add_histogram("margins", margins[margins.isfinite()], step)
    repair = repaired.record().repair
    regions = repair.regions
    rows = (regions.label != NO_LABEL).nonzero()[:SHOWN, 0]
    if (shape := image_shape(regions.shape)) is None or len(rows) == 0:
        return

    def base(points: Tensor) -> Tensor:
        return repair.base(points)[0]

    clean, lower, upper = regions.centre[rows], regions.lower[rows], regions.upper[rows]
    attacked, _ = worst_points(base, regions, rows, clean, steps=10)
    for name, points in (("clean", clean), ("attacked", attacked)):
        labels = [
            regions.label[rows],
            *(repair.base.space.scores(n(points)).argmax(1) for n in (base, repaired.flat)),
        ]
        captions = [
            f"label {label}\nbefore {before}, after {after}"
            for label, before, after in zip(*(column.tolist() for column in labels))
        ]
        pixels = (
            ((points - lower.min()) / (upper.max() - lower.min())).nan_to_num(0).view(-1, *shape)
        )
        writer.add_image(f"inputs/{name}", _strip(pixels, captions), step, dataformats="HWC")


def _strip(pixels: Tensor, captions: list[str]) -> np.ndarray:
    strip = Image.new("RGB", (len(pixels) * (SIDE + 4), SIDE + CAPTION), "white")
    arrays = (255 * pixels.expand(-1, 3, -1, -1)).byte().permute(0, 2, 3, 1).cpu().numpy()
    for column, (array, caption) in enumerate(zip(arrays, captions)):
        left = column * (SIDE + 4)
        strip.paste(
            Image.fromarray(array).resize((SIDE, SIDE), Image.Resampling.NEAREST), (left, 0)
        )
        ImageDraw.Draw(strip).multiline_text((left, SIDE), caption, fill="black", spacing=2)
    return np.array(strip)
