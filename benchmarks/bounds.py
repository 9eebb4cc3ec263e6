"""`DeepPoly` beside auto_LiRPA's CROWN: the time of a pass, and the width of the bounds."""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_patchpro import DeepPoly, LocalRobustness, read_network, read_vnnlib, zoo

from . import peer, subjects
from .record import Record, Row, medians
from .subjects import MNIST_NETWORKS, data, mnist_network, mnist_regions

Subject = tuple[nn.Module, Tensor, Tensor, Tensor]
"""A model, the lower and upper ends of its boxes, and the rows to bound."""


def boxes_of(regions: LocalRobustness) -> tuple[Tensor, Tensor, Tensor]:
    return regions.lower, regions.upper, regions.conditions(10).matrix(10)


def trained(name: str) -> Subject:
    model = mnist_network(name)
    return model, *boxes_of(mnist_regions(model, 0.1, 256))


def acasxu() -> Subject:
    (box,) = read_vnnlib(data("acasxu/prop_2.vnnlib"))  # cut into 4 ** 5 cells
    cells = torch.cartesian_prod(*[torch.arange(4.0)] * 5)
    lower, upper = (box.lower + (box.upper - box.lower) * (cells + end) / 4 for end in (0, 1))
    model = peer.Plain(read_network(data("acasxu/ACASXU_run2a_1_1_batch_2000.nnet")))
    return model, lower, upper, box.conditions(5).matrix(5).repeat(len(cells), 1, 1)


def cifar(name: str, mean: list[float], std: list[float]) -> Subject:
    lower, upper, C = boxes_of(LocalRobustness(*subjects.cifar10()[:8], "2/255"))
    shift, scale = torch.tensor([mean, std])[..., None, None]
    model = peer.Plain(read_network(data(f"cifar10/{name}.onnx")))
    return model, (lower - shift) / scale, (upper - shift) / scale, C


def conv_small() -> Subject:
    model = peer.Plain(read_network(data("mnist/convSmallRELU__Point.onnx")))
    return model, *boxes_of(LocalRobustness(*zoo.mnist(data("mnist"), False)[:32], 0.1))


def untrained(side: int, boxes: int, *layers: Callable[[], list[nn.Module]]) -> Subject:
    """The layers and a dense head, with seeded weights, on CIFAR-10 images scaled to `side`."""
    torch.manual_seed(0)
    images, labels = subjects.cifar10()[:boxes]
    images = nn.functional.interpolate(images, side, mode="bilinear")
    body = nn.Sequential(*(layer for make in layers for layer in make()), nn.Flatten()).eval()
    head = [nn.Linear(body(images).shape[1], 100), nn.ReLU(), nn.Linear(100, 10)]
    model = nn.Sequential(*body, *head).eval()
    return model, *boxes_of(LocalRobustness(images, labels, "2/255"))


def conv(inputs: int, outputs: int, kernel: int, stride: int = 1, norm: bool = False) -> Any:
    return lambda: [
        nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2),
        *([nn.BatchNorm2d(outputs)] if norm else []),
        nn.ReLU(),
    ]


def pool() -> list[nn.Module]:
    return [nn.AvgPool2d(2)]


def max_pool() -> list[nn.Module]:
    return [nn.MaxPool2d(2)]


def normed(*widths: int) -> list[Any]:
    return [conv(a, b, 3, norm=True) for a, b in itertools.pairwise(widths)]


_SUBJECTS: dict[str, Callable[[], Subject]] = {
    **{name: partial(trained, name) for name in MNIST_NETWORKS},
    "acasxu": acasxu,
    "convSmall": conv_small,
    "cifar_base_kw": partial(cifar, "cifar_base_kw", [0.485, 0.456, 0.406], [0.225] * 3),
    "resnet_2b": partial(cifar, "resnet_2b", [0.4914, 0.4822, 0.4465], [0.2471, 0.2435, 0.2616]),
    "16-16-32 on 32x32": partial(
        untrained, 32, 8, conv(3, 16, 3), conv(16, 16, 4, 2), conv(16, 32, 4, 2)
    ),
    "32-32-32 on 64x64": partial(
        untrained, 64, 1, conv(3, 32, 3), conv(32, 32, 4, 2), conv(32, 32, 4, 2)
    ),
    "batch norm and pools": partial(
        untrained,
        32,
        2,
        conv(3, 8, 5, norm=True),
        pool,
        conv(8, 24, 3, norm=True),
        pool,
        conv(24, 24, 3, norm=True),
    ),
    "batch norm and pools, deeper": partial(
        untrained, 32, 2, *normed(3, 16, 16), pool, *normed(16, 32, 32), pool
    ),
    "batch norm and max pools": partial(
        untrained,
        32,
        2,
        *normed(3, 16),
        max_pool,
        *normed(16, 32),
        max_pool,
        *normed(32, 32),
        max_pool,
    ),
    # No constant was chosen on this one.
    "batch norm and pools on 48x48": partial(
        untrained,
        48,
        2,
        conv(3, 12, 7, 2, norm=True),
        lambda: [nn.AvgPool2d(3)],
        *normed(12, 40, 20),
        pool,
    ),
}
SUBJECTS = tuple(_SUBJECTS)


def bound_subject(name: str) -> Subject:
    return _SUBJECTS[name]()


def bound_pass(name: str) -> Row:
    model, *boxes = bound_subject(name)
    calls = [
        torch.no_grad(lambda r=rounding: DeepPoly(model, rounding=r)(*boxes).upper)
        for rounding in (False, True)
    ]
    if not peer.INSTALLED:
        ours, rounded = medians(*calls, repeats=7)
        return {
            "boxes": len(boxes[0]),
            "ours s": ours,
            "with rounding s": rounded,
            "peer s": "auto_LiRPA is not installed",
        }
    theirs, setting = peer.fastest(model, *boxes)
    ours, rounded, other = medians(*calls, theirs, repeats=7)
    bounds, reference = calls[0](), theirs()
    excess = (bounds - reference) / reference.abs().amax(1, keepdim=True)
    return {
        "boxes": len(reference),
        "peer's batch": setting,
        "peer s": other,
        "ours s": ours,
        "speed-up": other / ours,
        "speed-up with rounding": other / rounded,
        "boxes over 2% looser": int((excess.amax(1) > 0.02).sum()),
        "loosest %": 100 * float(excess.max()),
        "boxes over 2% tighter": int((excess.amin(1) < -0.02).sum()),
    }


class LastOutput(nn.LSTM):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[0][:, -1]


@cache
def curved(name: str) -> nn.Sequential:
    """A small network, briefly trained on MNIST."""
    torch.manual_seed(0)
    if name == "lstm":
        layers = [nn.Unflatten(1, (4, 196)), LastOutput(196, 32, batch_first=True)]
    else:
        curve = {"gelu": nn.GELU, "silu": nn.SiLU}[name]
        layers = [layer for width in (784, 32, 32) for layer in (nn.Linear(width, 32), curve())]
    model = nn.Sequential(nn.Flatten(), *layers, nn.Linear(32, 10))
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    images, labels = zoo.mnist(data("mnist"))[:20_000]
    for inputs, targets in zip(images.split(64), labels.split(64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
    return model.eval()


def widths(name: str, radius: float) -> Row:
    """Upper less lower bound of each logit, on 16 test images."""
    model = curved(name)
    lower, upper, _ = boxes_of(LocalRobustness(*zoo.mnist(data("mnist"), False)[:16], radius))
    C = torch.cat([torch.eye(10), -torch.eye(10)]).repeat(len(lower), 1, 1)
    with torch.no_grad():
        ours = DeepPoly(model)(lower, upper, C).upper.unflatten(1, (2, 10)).sum(1)
    if not peer.INSTALLED:
        return {"our width": float(ours.mean()), "peer's width": "auto_LiRPA is not installed"}
    twin = nn.Sequential(*map(peer.readable, model)).eval()
    theirs = peer.upper_bounds(twin, lower, upper, C).unflatten(1, (2, 10)).sum(1)
    return {
        "our width": float(ours.mean()),
        "peer's width": float(theirs.mean()),
        "ratio": float(ours.mean() / theirs.mean()),
        "worst ratio": float((ours / theirs).max()),
    }


def speed_part(record: Record) -> None:
    for name in SUBJECTS:
        record.row("bounds", name, bound_pass, name)


def widths_part(record: Record) -> None:
    for name, radius in itertools.product(("gelu", "silu", "lstm"), (0.003, 0.01, 0.03)):
        record.row("widths", f"{name}, radius {radius}", widths, name, radius)
