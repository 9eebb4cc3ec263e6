"""Trains a small network on real digits, repairs 100 regions, and writes a report."""

import logging
import warnings

import torch
from pytorch_lightning import Trainer
from torch.nn import functional as F

from lightning_patchpro import LocalRobustness, PatchRepairModule, zoo

RADIUS, REGIONS = 0.1, 100


def fooled(network, regions):
    """Which regions PGD breaks."""
    points, broken = regions.inputs, torch.zeros(len(regions), dtype=torch.bool)
    for _ in range(40):
        scores = network(points := points.detach().requires_grad_())
        broken |= scores.argmax(1) != regions.labels
        (gradient,) = torch.autograd.grad(F.cross_entropy(scores, regions.labels), points)
        points = (points + RADIUS / 8 * gradient.sign()).clamp(regions.lower, regions.upper)
    return broken


def main():
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*LeafSpec")
    print("Training FNN_small on 4,000 MNIST digits ...")
    model = zoo.mnist_network("fnn_small", epochs=20)
    images, labels = zoo.mnist(train=False)[:]

    right = model(images).argmax(1) == labels
    weak = right & fooled(model, LocalRobustness(images, labels, RADIUS))
    regions = LocalRobustness(images[weak][:REGIONS], labels[weak][:REGIONS], RADIUS)

    print(f"Repairing {len(regions)} regions of radius {RADIUS} in which PGD fools it ...")
    module = PatchRepairModule(model, regions)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=-1, **quiet).fit(module)
    print(f"\n{module.certificate}\n")

    networks = (model, module.repaired)
    rows = {
        "": ["before", "after"],
        "attacks that succeed": [int(fooled(network, regions).sum()) for network in networks],
        "clean accuracy": [
            f"{(n(images).argmax(1) == labels).float().mean():.1%}" for n in networks
        ],
    }
    for name, (before, after) in rows.items():
        print(f"{name:<22}{before:>8}{after:>8}")
    module.repaired.report("report.html", data=images)
    print("\nWrote report.html")


if __name__ == "__main__":
    main()
