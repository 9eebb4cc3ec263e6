"""Repairs of the weights: ACAS Xu, MNIST, closed loops and monotonicity."""

import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from examples import closed_loop
from lightning_patchpro import Monotone, Rule, WeightRepairModule, check, read_network, zoo
from lightning_patchpro.properties.sampling import random_points

from . import checking
from .acasxu import DOMAIN
from .record import Record, Row, run
from .subjects import ACAS_NETWORKS, acas_network, data, mnist_network, mnist_regions, trainer

DIRECTIONS = {
    "auto_mpg": {"decreasing": [1, 2, 3]},
    "heart": {"increasing": [3, 4]},
    "compas": {"increasing": [0, 1, 2, 3]},
}


def fitted(*arguments: Any, **options: Any) -> tuple[WeightRepairModule, Row]:
    fitter, start, cpu = trainer(), time.perf_counter(), time.process_time()
    module = WeightRepairModule(*arguments, **options)
    fitter.fit(module)
    proved = f"{int(module.certificate.proved.sum())}/{len(module.certificate)}"
    seconds = {"seconds": time.perf_counter() - start, "CPU seconds": time.process_time() - cpu}
    return module, {"proved": proved, **seconds}


def acas_row(name: str, number: int, marabou: bool) -> Row:
    model, path = acas_network(name), data(f"acasxu/prop_{number}.vnnlib")
    seen, fresh = (random_points(*DOMAIN[:, None].expand(-1, 10**6, -1), k) for k in (0, 1))
    module, row = fitted(model, path, seen, decision="argmin")
    with torch.no_grad():
        differs = model(fresh).argmin(1) != module.repaired(fresh).argmin(1)
    row |= {"advisories changed, %": 100 * differs.double().mean().item()}
    if marabou:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "new.onnx").write_bytes(module.repaired.onnx_source())
            said = checking.beside_marabou(Path(folder, "new.onnx"), path)
        row |= {key: said[key] for key in ("Marabou", "Marabou s")}
    return row


def acasxu(record: Record) -> None:
    # In this order, a run that is cut short has a spread of them.
    names = [ACAS_NETWORKS[k * 11 % len(ACAS_NETWORKS)] for k in range(len(ACAS_NETWORKS))]
    rows = [
        record.row("acasxu", name, acas_row, name, 2, k % 10 == 9) for k, name in enumerate(names)
    ]
    means = {k: statistics.mean(row[k] for row in rows) for k in list(rows[0])[1:]}
    proved = sum(row["proved"] == "1/1" for row in rows)
    record.summary("acasxu: mean", {"property 2": {"proved": f"{proved}/{len(rows)}", **means}})


def others(record: Record) -> None:
    for number in (3, 4):
        for name in ("1_7", "1_8", "1_9"):
            key = f"{name}, property {number}"
            record.row("others", key, acas_row, name, number, name == "1_7")


def hard(record: Record) -> None:
    for name, number in (("2_9", 8), ("1_9", 7)):
        record.row("hard", f"{name}, property {number}", acas_row, name, number, False)


def mnist_row(count: int) -> Row:
    model = mnist_network("fnn_small")
    train, test = (zoo.mnist(data("mnist"), train=train) for train in (True, False))
    module, row = fitted(model, mnist_regions(model, 0.03, count), train, decision="argmax")
    images, labels = next(iter(torch.utils.data.DataLoader(test, len(test))))
    for name, network in (("before", model), ("after", module.repaired)):
        row[f"accuracy {name}, %"] = round(
            100 * (network(images).argmax(1) == labels).double().mean().item(), 2
        )
    return row


def mnist(record: Record) -> None:
    for count in (10, 50, 100):
        record.row("mnist", f"{count} regions", mnist_row, count)


def double_pendulum(state: Tensor, u: Tensor) -> Tensor:
    angle, speed = state[:, :2], state[:, 2:]
    d = angle[:, :1] - angle[:, 1:]
    first = 8 * u[:, :1] + 4 * angle[:, :1].sin() - speed[:, 1:] ** 2 * d.sin()
    second = 8 * u[:, 1:] + 2 * angle[:, 1:].sin() + speed[:, :1] ** 2 * d.sin()
    pushes = torch.cat([first - second * d.cos(), 2 * second - first * d.cos()], 1)
    return state + 0.02 * torch.cat([speed, pushes / (2 - d.cos() ** 2)], 1)


def airplane(state: Tensor, u: Tensor) -> Tensor:
    _, _, _, vx, vy, vz, roll, pitch, yaw, r, p, q = state.unbind(1)
    up, down = vy * roll.cos() - vz * roll.sin(), vy * roll.sin() + vz * roll.cos()
    ahead, turn = vx * pitch.cos() + down * pitch.sin(), q * roll.sin() + r * roll.cos()
    rates = [
        ahead * yaw.cos() - up * yaw.sin(),
        ahead * yaw.sin() + up * yaw.cos(),
        down * pitch.cos() - vx * pitch.sin(),
        u[:, 0] - pitch.sin() + r * vy - q * vz,
        u[:, 1] + pitch.cos() * roll.sin() + p * vz - r * vx,
        u[:, 2] + pitch.cos() * roll.cos() + q * vx - p * vy,
        p + turn * pitch.tan(),
        q * roll.cos() - r * roll.sin(),
        turn / pitch.cos(),
        *(u[:, k] for k in (5, 3, 4)),
    ]
    return state + 0.1 * torch.stack(rates, 1)


def loop_row(loop: closed_loop.Rollout, rule: Rule, rounds: int | None = None) -> Row:
    starts = random_points(rule.lower.expand(1000, -1), rule.upper.expand(1000, -1), 0)
    row = {"before": check(loop, rule, 60).verdict[0]}
    budget = {"max_iterations": rounds} if rounds else {}
    module, own = fitted(loop, rule, starts, layers="controller", **budget)
    with torch.no_grad():
        states = loop(starts).flatten(0, 1)
        old, new = loop.controller(states), module.repaired.controller(states)
    moved = ((new - old) / old.std(0)).square().mean().sqrt().item()
    after = "a violation" if module.certificate.counterexamples else "none"
    return row | own | {"actions moved, std": moved, "found after": after}


def loops(record: Record) -> None:
    def loop(name: str, plant: Any) -> closed_loop.Rollout:
        return closed_loop.Rollout(read_network(data(f"control/{name}.onnx")), plant, 20)

    upright = Rule(lambda x, y: (y[9:, 0] >= 0) & (y[9:, 0] <= 1), [1, 0], [1.2, 0.2])
    record.row(
        "loops", "single pendulum", loop_row, loop("single_pendulum", closed_loop.pendulum), upright
    )
    record.row("loops", "cart", loop_row, closed_loop.cart_loop(), closed_loop.BEFORE_THE_WALL)
    free = torch.tensor([0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 0, 0.0])
    for limit in (1, 1.05):  # a start lies on the limit 1, and the first step cannot move it
        level = Rule(lambda x, y, top=limit: abs(y[:, [1, 6, 7, 8]]) <= top, 0 * free, free)
        record.row("loops", f"airplane, {limit}", loop_row, loop("airplane", airplane), level, 3)
    inside = Rule(lambda x, y: abs(y) <= 1.5, [1] * 4, [1.3] * 4)
    robust = loop("double_pendulum_more_robust", double_pendulum)
    record.row("loops", "double pendulum", loop_row, robust, inside)


def table(name: str) -> list[Tensor]:
    parts = (
        np.loadtxt(data(f"monotone/{name}_{p}.csv"), delimiter=",", skiprows=1)
        for p in ("train", "test")
    )
    return [torch.tensor(part).float() for part in parts]


def trained(rows: Tensor, widths: tuple[int, ...], seed: int, classifies: bool) -> nn.Module:
    """On standardised columns, which are then folded into the weights."""
    torch.manual_seed(seed)
    x, y, sizes = rows[:, :-1], rows[:, -1:], (rows.shape[1] - 1, *widths)
    layers = [m for a, b in zip(sizes, widths) for m in (nn.Linear(a, b), nn.ReLU())]
    model = nn.Sequential(*layers, nn.Linear(widths[-1], 1))
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3, weight_decay=0.1)
    loss = nn.BCEWithLogitsLoss() if classifies else nn.MSELoss()
    middle, spread = (0, 1) if classifies else (y.mean(), y.std())
    for _ in range(100 if classifies else 300):
        optimizer.zero_grad()
        loss(model((x - x.mean(0)) / x.std(0)), (y - middle) / spread).backward()
        optimizer.step()
    with torch.no_grad():
        model[0].weight /= x.std(0)
        model[0].bias -= model[0].weight @ x.mean(0)
        model[-1].weight *= spread
        model[-1].bias.mul_(spread).add_(middle)
    return model


def monotone_row(name: str, widths: tuple[int, ...] | None, seed: int) -> Row:
    (train, test), classifies = table(name), name != "auto_mpg"
    model = (
        trained(train, widths, seed, classifies)
        if widths
        else read_network(data(f"monotone/{name}.onnx"))
    )
    columns = torch.cat([train, test])[:, :-1]
    rule = Monotone(columns.amin(0), columns.amax(0), **DIRECTIONS[name])
    module, row = fitted(model, rule, train[:, :-1], decision="argmax" if classifies else None)
    for key, network in (("before", model), ("after", module.repaired)):
        y, target = network(test[:, :-1])[:, 0].detach(), test[:, -1]
        score = 100 * ((y > 0) == target).double() if classifies else (y - target) ** 2
        row[key] = round(score.mean().item(), 2)
    return {"was": check(model, rule, 5).verdict[0], **row}


def monotone(record: Record) -> None:
    for name in DIRECTIONS:
        if name != "compas":
            record.row("monotone", f"{name}, given", monotone_row, name, None, 0)
        record.row("monotone", f"{name}, 4 x 32", monotone_row, name, (32,) * 4, 0)
    for seed in range(5):
        for name in DIRECTIONS:
            record.row(
                "monotone", f"{name}, 2 x 16, seed {seed}", monotone_row, name, (16, 16), seed
            )


if __name__ == "__main__":
    parts = (acasxu, others, hard, mnist, loops, monotone)
    run("weights", __doc__, {part.__name__: part for part in parts})
