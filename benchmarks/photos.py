"""Fixes a classifier's mistakes on photos, and tries the fix on other copies of them."""

import io
import math

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from lightning_patchpro import LocalRobustness, zoo

from . import subjects
from .record import Row


def _through_pillow(image: Tensor, change: str) -> Tensor:
    picture = Image.fromarray((255 * image).round().byte().permute(1, 2, 0).numpy())
    if change == "JPEG":
        picture.save(file := io.BytesIO(), "JPEG", quality=75)
        picture = Image.open(file)
    else:
        size = picture.size
        picture = picture.resize([3 * side // 4 for side in size]).resize(size)
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1) / 255


def copies(images: Tensor) -> dict[str, Tensor]:
    padded = nn.functional.pad(images, (1, 1, 1, 1), "replicate")
    shifts = [
        padded[..., 1:-1, :-2],
        padded[..., 1:-1, 2:],
        padded[..., :-2, 1:-1],
        padded[..., 2:, 1:-1],
    ]
    return {
        **{
            name: torch.stack([_through_pillow(x, name) for x in images])
            for name in ("JPEG", "resized")
        },
        "brighter": (1.05 * images).clamp(0, 1),
        "shifted": torch.cat(shifts),
    }


@torch.no_grad()
def measure(name: str, kind: str) -> Row:
    """The first half of the images is repaired and is the reference. The other half is unseen."""
    if name == "resnet20":
        model, (images, labels) = subjects.resnet20(), subjects.cifar10()[:]
    else:
        rows = list(zoo.ImageFolder(subjects.data("imagenet")))
        model = zoo.image_classifier(name).eval()
        images, labels = torch.stack([x for x, _ in rows]), torch.tensor([int(y) for _, y in rows])
    half = len(images) // 2
    right = torch.cat([model(part) for part in images.split(50)]).argmax(1) == labels
    wrong = (~right[:half]).nonzero()[:, 0]
    settings = {
        "balls": {"radius": "auto", "norm": 2, "reference": (images[:half], labels[:half])},
        "boxes": {"radius": "auto", "norm": math.inf, "reference": (images[:half], labels[:half])},
        "boxes of 8/255": {"radius": "8/255"},
    }[kind]
    module, seconds = subjects.timed_fit(
        model, LocalRobustness(images[wrong], labels[wrong], **settings)
    )
    repaired = module.repaired
    row = {
        "mistakes": len(wrong),
        "proved": int(module.certificate.proved.sum()),
        "seconds": seconds,
    }
    for change, batch in copies(images[wrong]).items():
        wanted = labels[wrong].repeat(len(batch) // len(wrong))
        row[change] = 100 * float((repaired(batch).argmax(1) == wanted).float().mean())
    lost = right[half:] & (repaired(images[half:]).argmax(1) != labels[half:])
    return {**row, "unseen answers lost": int(lost.sum())}
