"""Trains a small network on real digits, teaches it its failures in fog, and proves 100 regions."""

import logging
import warnings

import torch
from pytorch_lightning import Trainer
from torch.nn import functional as F

from lightning_patchpro import Examples, LocalRobustness, PatchRepairModule, WeightRepairModule, zoo

RADIUS, REGIONS, KNOWN = 0.1, 100, 50
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def fooled(network, regions):
    """Which regions PGD breaks."""
    points, broken = regions.inputs, torch.zeros(len(regions), dtype=torch.bool)
    for _ in range(40):
        scores = network(points := points.detach().requires_grad_())
        broken |= scores.argmax(1) != regions.labels
        (gradient,) = torch.autograd.grad(F.cross_entropy(scores, regions.labels), points)
        points = (points + RADIUS / 8 * gradient.sign()).clamp(regions.lower, regions.upper)
    return broken


def share_right(network, images, labels):
    return f"{(network(images).argmax(1) == labels).float().mean():.1%}"


def show(rows):
    for name, (before, after) in {"": ("before", "after"), **rows}.items():
        print(f"{name:<22}{before:>8}{after:>8}")


def learn(model, images, labels):
    """New weights mend the known failures, and others like them."""
    foggy = 0.6 * images + 0.4 * F.interpolate(torch.rand(len(images), 1, 4, 4), 28, mode="bicubic")
    wrong = (model(foggy).argmax(1) != labels).nonzero()[:, 0]
    known, unseen = wrong[torch.randperm(len(wrong))].split([KNOWN, len(wrong) - KNOWN])

    print(f"\n1. Learning from {KNOWN} digits that it misreads in fog ...")
    failures = Examples(foggy[known], labels[known])
    module = WeightRepairModule(model, failures, data=zoo.mnist(), generalize=True)
    Trainer(max_epochs=-1, **QUIET).fit(module)
    print(f"\n{module.certificate}\n")
    sets = {
        "known failures right": (foggy[known], labels[known]),
        "unseen failures right": (foggy[unseen], labels[unseen]),
        "clean accuracy": (images, labels),
    }
    show({k: [share_right(n, *rows) for n in (model, module.repaired)] for k, rows in sets.items()})
    return module.repaired


def prove(model, images, labels):
    """Patches and their guard hold in whole regions, and change nothing outside them."""
    right = model(images).argmax(1) == labels
    weak = right & fooled(model, LocalRobustness(images, labels, RADIUS))
    regions = LocalRobustness(images[weak][:REGIONS], labels[weak][:REGIONS], RADIUS)

    print(f"\n2. Repairing {len(regions)} regions of radius {RADIUS} in which PGD fools it ...")
    module = PatchRepairModule(model, regions)
    Trainer(max_epochs=-1, **QUIET).fit(module)
    print(f"\n{module.certificate}\n")
    networks = (model, module.repaired)
    attacks = [int(fooled(network, regions).sum()) for network in networks]
    accuracy = [share_right(network, images, labels) for network in networks]
    show({"attacks that succeed": attacks, "clean accuracy": accuracy})
    module.repaired.report("report.html", data=images)
    print("\nWrote report.html")


def main():
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*LeafSpec")
    torch.manual_seed(0)
    print("Training FNN_small on 4,000 MNIST digits ...")
    model = zoo.mnist_network("fnn_small", epochs=20)
    images, labels = zoo.mnist(train=False)[:]
    prove(learn(model, images, labels), images, labels)


if __name__ == "__main__":
    main()
