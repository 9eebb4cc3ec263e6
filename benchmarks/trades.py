"""The baseline: fine-tuning on the repair set with TRADES (Zhang et al., 2019)."""

import copy
import time

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lightning_patchpro import LocalRobustness, metrics, zoo
from lightning_patchpro.attacks import Attack

from .record import Row
from .subjects import data, mnist_network, mnist_regions

EPOCHS, BATCH, BETA, STEPS, RATE = 20, 128, 6.0, 10, 1e-3


def fine_tune(model: nn.Module, regions: LocalRobustness, radius: float) -> nn.Module:
    model = copy.deepcopy(model)
    optimizer = torch.optim.Adam(model.parameters(), RATE)

    def divergence(attacked: Tensor, clean: Tensor) -> Tensor:
        return F.kl_div(
            model(attacked).log_softmax(1),
            clean.log_softmax(1),
            reduction="batchmean",
            log_target=True,
        )

    for _ in range(EPOCHS):
        for rows in torch.randperm(len(regions)).split(BATCH):
            clean = model(regions.inputs[rows])
            points = regions.inputs[rows] + 1e-3 * torch.randn_like(regions.inputs[rows])
            for _ in range(STEPS):
                (gradient,) = torch.autograd.grad(
                    divergence(points.requires_grad_(), clean.detach()), points
                )
                points = (points.detach() + radius / 4 * gradient.sign()).clamp(
                    regions.lower[rows], regions.upper[rows]
                )
            optimizer.zero_grad()
            (
                F.cross_entropy(clean, regions.labels[rows]) + BETA * divergence(points, clean)
            ).backward()
            optimizer.step()
    return model


def measure(name: str, radius: float) -> Row:
    torch.manual_seed(0)
    model, attack = mnist_network(name), Attack("PGD")
    regions = mnist_regions(model, radius, 1000)
    start = time.perf_counter()
    tuned = fine_tune(model, regions, radius)
    seconds = time.perf_counter() - start
    images, labels = zoo.mnist(data("mnist"), train=False)[:]

    def right(attacked: nn.Module, where: LocalRobustness) -> float:
        points = attack(attacked, where.lower, where.upper, where.labels)
        return 100 * float(metrics.RepairSuccessRate()(tuned(points), where.labels))

    return {
        "seconds": seconds,
        "RSR": right(model, regions),
        "DD": 100 * float(metrics.Drawdown()(tuned(images), labels, model(images))),
        "DSR": right(tuned, regions),
        "DGSR": right(tuned, LocalRobustness(images[:1000], labels[:1000], radius)),
    }
