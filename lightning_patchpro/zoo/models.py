"""Image classifiers that take pixels in [0, 1], so that radii are in pixel units."""

import difflib
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..data.files import PathLike
from ..extras import require
from .weights import load_weights

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Normalized(nn.Module):
    """`network((x - mean) / std)`, with one mean and deviation per channel.

    >>> Normalized(nn.Flatten(), mean=[0.5], std=[0.25])(torch.ones(1, 1, 1, 1))
    tensor([[2.]])
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self, network: nn.Module, mean: Sequence[float] = MEAN, std: Sequence[float] = STD
    ) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("mean", torch.tensor(mean, dtype=torch.float32).view(-1, 1, 1))
        self.register_buffer("std", torch.tensor(std, dtype=torch.float32).view(-1, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.network((x - self.mean) / self.std)


def image_classifier(
    name: str,
    classes: int | None = None,
    weights: PathLike | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
) -> nn.Module:
    """A classifier with its normalisation inside.

    Args:
        name: A torchvision model (the paper's are `vgg19`, `resnet18`, `wide_resnet101_2` and
            `resnet152`), `resnet20` for CIFAR, or `timm/` and a timm model.
        weights: A file for `load_weights`. Without one, a timm model downloads its own, and the
            others stay random.
        mean, std: By default the timm model's own, or ImageNet's.

    Returns:
        The model in eval mode, on pixels in [0, 1].

    Raises:
        ValueError: For an unknown name, or weights that do not fit.

    >>> with warnings.catch_warnings(action="ignore"):  # of the random weights
    ...     model = image_classifier("resnet20", classes=10)
    >>> model(torch.rand(1, 3, 32, 32)).shape
    torch.Size([1, 10])
    """
    options = {} if classes is None else {"num_classes": classes}
    defaults = {"mean": MEAN, "std": STD}
    if name.startswith("timm/"):
        network = require("timm", "vision").create_model(
            name[5:], pretrained=weights is None, **options
        )
        defaults = network.pretrained_cfg
    elif name == "resnet20":
        network = ResNet20(classes or 10)
    else:
        models = require("torchvision.models", "vision")
        if name not in models.list_models():
            closest = difflib.get_close_matches(name, [*models.list_models(), "resnet20"], cutoff=0)
            raise ValueError(
                f"There is no model {name!r}. The closest names are {', '.join(closest)}."
            )
        network = models.get_model(name, **options)
    if weights is not None:
        load_weights(network, weights)
    elif not name.startswith("timm/"):
        warnings.warn(
            f"{name} has random weights. Pass weights= to repair a trained one.", stacklevel=2
        )
    return Normalized(network, mean or defaults["mean"], std or defaults["std"]).eval()


class _Block(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.extra = (width - inputs) // 2
        self.conv1 = nn.Conv2d(inputs, width, 3, 2 if self.extra else 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.conv2 = nn.Conv2d(width, width, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(width)

    def forward(self, x: Tensor) -> Tensor:
        residual = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        if self.extra:
            x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.extra, self.extra))
        return (x + residual).relu()


class ResNet20(nn.Module):
    """He et al.'s CIFAR network with padded shortcuts, keyed as Idelbayev's weights are."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(_Block(inputs, width), _Block(width, width), _Block(width, width))
            for inputs, width in ((16, 16), (16, 32), (32, 64))
        )
        self.linear = nn.Linear(64, classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.layer3(self.layer2(self.layer1(self.bn1(self.conv1(x)).relu())))
        return self.linear(x.mean((2, 3)))
