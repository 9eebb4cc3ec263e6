"""The paper's three MNIST networks."""

from itertools import pairwise
from pathlib import Path

import safetensors.torch
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import Dataset

from ..data.files import PathLike
from ..serving.storage.files import write_file
from .datasets import mnist
from .weights import load_weights

WIDTHS = {"fnn_small": (50, 50, 50, 50, 32), "fnn_big": (200, 200, 200, 200, 32), "cnn": (100,)}
BATCH = 128


def mnist_network(
    name: str, weights: PathLike | None = None, root: PathLike | None = None, epochs: int = 10
) -> nn.Module:
    """`"fnn_small"`, `"fnn_big"` or `"cnn"`, on `[1, 28, 28]` pixels in [0, 1].

    Args:
        weights: A file to load. If it is a `.safetensors` file that does not exist yet, the network
            is trained and saved there. With None, it is trained and not saved.
        root: Where the training data is, as for `mnist`.
        epochs: How long to train.

    Returns:
        The network, in eval mode.

    Raises:
        ValueError: For an unknown name, or weights that do not fit.

    >>> mnist_network("fnn_small", epochs=1)(torch.zeros(1, 1, 28, 28)).shape
    torch.Size([1, 10])
    """
    if name not in WIDTHS:
        raise ValueError(f"There is no MNIST network {name!r}. There are {', '.join(WIDTHS)}.")
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        stem = [nn.Conv2d(1, 16, 4, stride=2, padding=1), nn.ReLU()] if name == "cnn" else []
        sizes = (16 * 14 * 14 if stem else 784, *WIDTHS[name], 10)
        layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
        model = nn.Sequential(*stem, nn.Flatten(), *layers[:-1]).eval()
        path = None if weights is None else Path(weights).expanduser()
        if path is not None and (path.exists() or path.suffix != ".safetensors"):
            return load_weights(model, path)
        if epochs:
            _train(model, mnist(root), epochs)
    if path is not None:
        write_file(path, safetensors.torch.save(model.state_dict()))
    return model


@torch.enable_grad()
def _train(model: nn.Module, data: Dataset, epochs: int) -> None:
    images, labels = data[:]
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 5e-3, epochs * -(-len(labels) // BATCH)
    )
    for _ in range(epochs):
        for rows in torch.randperm(len(labels)).split(BATCH):
            F.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
