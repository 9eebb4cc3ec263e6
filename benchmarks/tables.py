"""The paper's tables, its ablations, and the public benchmarks. Rates are in per cent."""

import contextlib
import io
import statistics
from collections import Counter
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.data import Subset

from lightning_patchpro import (
    LocalRobustness,
    PatchRepairModule,
    RepairDataModule,
    SafetyProperty,
    zoo,
)
from lightning_patchpro.attacks import Attack
from lightning_patchpro.properties.sampling import random_points

from . import acasxu, checking, instances, paper, photos, subjects, trades
from .record import Record, Row, isolated, run
from .subjects import data, mnist_network, mnist_regions, timed_fit

COLUMNS = {
    "RSR": "rsr",
    "RGR": "rgr",
    "DD": "drawdown",
    "DSR": "dsr",
    "accuracy": "accuracy",
    "DGSR": "dgsr",
    "cold DGSR": "cold_dgsr",
    "base's DGSR": "base_dgsr",
}


def by_patch(module: PatchRepairModule) -> int:
    return module.certificate.by.count("patch")


def tested(
    model: nn.Module, regions: Any, test: Any, **options: Any
) -> tuple[PatchRepairModule, Row]:
    """Rates are at the dose in `options`. Only what a patch proves counts as proved."""
    module, seconds = timed_fit(model, regions, **options)
    with contextlib.redirect_stdout(io.StringIO()):
        (results,) = subjects.trainer().test(module, RepairDataModule(test=test), verbose=False)
    rates = {column: 100 * results[f"test/{name}"] for column, name in COLUMNS.items()}
    return module, {
        "regions": len(regions),
        "seconds": seconds,
        **rates,
        "proved": 100 * by_patch(module) / len(regions),
    }


def on_mnist(
    name: str, radius: float, count: int, evaluation: dict[str, Any], **options: Any
) -> Row:
    model = mnist_network(name)
    test = zoo.mnist(data("mnist"), train=False)
    return tested(
        model, mnist_regions(model, radius, count), test, evaluation=evaluation, **options
    )[1]


def grid(record: Record) -> None:
    def cell(name: str, radius: float, count: int, seconds: float, dgsr: float) -> Row:
        row = on_mnist(name, radius, count, {"attacked_inputs": 500})
        return {**row, "paper's DGSR": dgsr, "paper's seconds": seconds}

    for (name, radius), figures in paper.MNIST.items():
        for count, *theirs in zip(paper.COUNTS, *figures):
            record.row("mnist", f"{name}, {radius}, {count}", cell, name, radius, count, *theirs)


def patches_alone(name: str, radius: float, count: int = 100) -> Row:
    """The paper's rates of base plus patch. No guard stands behind them."""
    model = mnist_network(name)
    regions = mnist_regions(model, radius, count)
    module = timed_fit(model, regions, dose="full", fallback=False)[0]
    repair, box = module.repaired.record().repair, (regions.lower, regions.upper)

    def patched(x: torch.Tensor) -> torch.Tensor:
        flat, (lower, upper) = x.flatten(1), (end.flatten(1) for end in box)
        outside = (lower - flat[:, None]).maximum(flat[:, None] - upper).amax(2)
        return repair.patching(repair.base, model(x), flat, outside.argmin(1))

    def right(network: Any, x: torch.Tensor) -> torch.Tensor:
        return network(x).argmax(1) == regions.labels

    found = [Attack("PGD")(model, *box, regions.labels, seed) for seed in range(11)]
    broken, mended = (torch.stack([right(n, x) for x in found]) for n in (model, patched))
    broken, attacked = ~broken, Attack("PGD")(patched, *box, regions.labels)
    return {
        "proved": 100 * by_patch(module) / len(regions),
        "RSR": 100 * mended[0][broken[0]].float().mean().item(),
        "RGR": 100 * mended[1:][broken[1:]].float().mean().item(),
        "DSR": 100 * right(patched, attacked).float().mean().item(),
        "adversarial examples": int(broken.sum()),
    }


def unguarded(record: Record) -> None:
    for name, radius in paper.MNIST:
        record.row("unguarded", f"{name}, {radius}", patches_alone, name, radius)


def autoattack(record: Record) -> None:
    evaluation = {"attack": "AutoAttack", "attacked_regions": 50, "attacked_inputs": 50}
    for name, radius in paper.MNIST:
        record.row("autoattack", f"{name}, {radius}", on_mnist, name, radius, 100, evaluation)


def violations(network: nn.Module, regions: LocalRobustness) -> int:
    """Regions in which PGD, or one of 20 random corners, changes the label."""
    lower, upper = regions.lower, regions.upper
    attempts = [Attack("PGD")(network, lower, upper, regions.labels)]
    attempts += [
        torch.where(random_points(lower, upper, k) > (lower + upper) / 2, upper, lower)
        for k in range(20)
    ]
    with torch.no_grad():
        return int(
            torch.stack([network(x).argmax(1) != regions.labels for x in attempts]).any(0).sum()
        )


def thousand(name: str, radius: float) -> Row:
    model, row = mnist_network(name), {}
    regions = mnist_regions(model, radius, 1000)
    for dose in ("minimal", "full"):
        module, seconds = timed_fit(model, regions, dose=dose)
        row[f"proved, {dose}"] = by_patch(module)
        row[f"violated, {dose}"] = violations(module.repaired, regions)
        row[f"seconds, {dose}"] = seconds
    return {"regions": len(regions), **row}


def doses(record: Record) -> None:
    for name, radius in paper.MNIST:
        record.row("doses", f"{name}, {radius}", isolated, thousand, name, radius)


def acas(record: Record) -> None:
    rows = [
        record.row("acasxu: each", name, acasxu.measure, name) for name in subjects.ACAS_NETWORKS
    ]
    record.summary("acasxu", acasxu.summary(rows))


def public(record: Record) -> None:
    groups: dict[str, list[Row]] = {}
    for instance in instances.instances(data()):
        files = instance["network"], instance["property"]
        row = record.row("public: each", ", ".join(files), instances.judge, *map(data, files))
        groups.setdefault(instance["verdict"], []).append(row)
    summary = {
        verdict: {
            "instances": len(rows),
            "proved and verified": sum(row["proved"] for row in rows),
            **{
                key: sum(row[key] > 0 for row in rows)
                for key in ("unsafe before", "unsafe after", "safe points changed")
            },
            "all by patch": sum(row["by patch"] == row["properties"] for row in rows),
            "median s": statistics.median(row["seconds"] for row in rows),
            "longest s": max(row["seconds"] for row in rows),
        }
        for verdict, rows in groups.items()
    }
    record.summary("public", summary)


def families(record: Record) -> None:
    for one in instances.instances(data(), "families.csv"):
        files = data(one["network"]), data(one["property"])
        record.row(
            "families",
            f"{files[0].name[:24]}, {files[1].name[:24]}",
            isolated,
            instances.judge,
            *files,
            100,
            2.0,
        )


def verdicts(record: Record) -> None:
    groups: dict[str, list[Row]] = {}
    for one in instances.instances(data()):
        files, is_acas = (one["network"], one["property"]), "acasxu" in one["network"]
        row = record.row(
            "check: each",
            ", ".join(files),
            checking.decide,
            *map(data, files),
            60 if is_acas else 10,
        )
        wrong = {row["verdict"], one["verdict"]} == {"holds", "violated"} or not row[
            "confirmed in onnxruntime"
        ]
        groups.setdefault("ACAS Xu" if is_acas else "others", []).append({**row, "wrong": wrong})
    summary = {
        name: {
            **Counter(row["verdict"] for row in rows),
            "contradicted": sum(row["wrong"] for row in rows),
            "median s": statistics.median(row["seconds"] for row in rows),
            "longest s": max(row["seconds"] for row in rows),
        }
        for name, rows in groups.items()
    }
    record.summary("check", summary)


def images(record: Record) -> None:
    """The instances with many inputs. A verdict within t seconds counts for a timeout of t."""
    folder, rows = data("verification"), []
    for one in instances.instances(folder):
        files = one["network"], one["property"]
        paths = (folder / file for file in files)
        row = record.row("images: each", ", ".join(files), checking.decide, *paths)
        is_wrong = {row["verdict"], one["verdict"]} == {"holds", "violated"}
        rows.append({**row, "wrong": is_wrong or not row["confirmed in onnxruntime"]})
    decided = [row for row in rows if row["verdict"] != "unknown"]
    within = {f"in {t} s": sum(row["seconds"] <= t for row in decided) for t in (1, 10, 60)}
    counts = Counter(row["verdict"] for row in rows)
    wrong = sum(row["wrong"] for row in rows)
    record.summary("images", {"all": {**counts, **within, "contradicted": wrong}})


def marabou(record: Record) -> None:
    for name, number in checking.SAMPLE:
        files = (
            data(f"acasxu/ACASXU_run2a_{name}_batch_2000.onnx"),
            data(f"acasxu/prop_{number}.vnnlib"),
        )
        record.row("marabou", f"{name}, property {number}", checking.beside_marabou, *files)


def hot_fixes(record: Record) -> None:
    for name in ("resnet20", "timm/resnet18.a1_in1k"):
        for kind in ("balls", "boxes", "boxes of 8/255"):
            record.row("photos", f"{name}, {kind}", photos.measure, name, kind)


def on_cifar(radius: str, **options: Any) -> Row:
    """Regions come from the first half of the images, and test inputs from the second."""
    model, images = subjects.resnet20(), subjects.cifar10()
    regions = subjects.regions(model, Subset(images, range(500)), radius, 50)
    evaluation = {"attacked_inputs": 50, "attack_options": {"steps": 20}}
    module, row = tested(
        model,
        regions,
        Subset(images, range(500, 1000)),
        feature_layer="auto",
        evaluation=evaluation,
        **options,
    )
    repair = module.repaired.record().repair
    fresh = Attack("PGD", steps=20)(model, regions.lower, regions.upper, regions.labels, seed=1)
    features = repair.base(fresh.flatten(1))[1]
    outside = (features < repair.patching.feature_lower) | (
        features > repair.patching.feature_upper
    )
    return {**row, "fresh attacks outside the box": 100 * float(outside.any(1).float().mean())}


def cifar(record: Record) -> None:
    for radius in ("4/255", "8/255"):
        record.row("cifar", radius, on_cifar, radius)
    sampling = {"pgd_rounds": 10, "pgd_steps": 50, "pgd_step_size": "2/255", "fgsm_samples": 50}
    papers = partial(
        on_cifar, sampling=sampling, clamp_features=False, clip_loss=False, dose="full"
    )
    record.row("cifar", "8/255, the paper's sampling and loss, no clamp", papers, "8/255")


def on_imagenet(name: str, count: int = 4) -> Row:
    if name.startswith("timm/"):
        model = zoo.image_classifier(name)
    else:
        from transformers import AutoModelForImageClassification

        model = zoo.Normalized(
            AutoModelForImageClassification.from_pretrained(name), [0.5] * 3, [0.5] * 3
        )
    images = Subset(zoo.ImageFolder(data("imagenet")), range(2 * count))
    regions = subjects.regions(model, images, "2/255", count)
    module, seconds = timed_fit(model, regions, feature_layer="auto")
    repaired, base = module.repaired, module.repaired.record().repair.base
    row = {
        "regions": len(regions),
        "proved": by_patch(module),
        "seconds": seconds,
    }
    attack = Attack("PGD", steps=10, alpha=0.125)
    boxes = (regions.lower, regions.upper, regions.labels)
    on_base, fresh = attack(lambda x: base(x)[0], *boxes), attack(repaired, *boxes)
    wrong = [base(on_base)[0].argmax(1) != regions.labels]
    wrong.append(
        (repaired(on_base).argmax(1) != regions.labels)
        | (repaired(fresh).argmax(1) != regions.labels)
    )
    return {
        **row,
        "PGD fools the base": int(wrong[0].sum()),
        "PGD fools the repair": int(wrong[1].sum()),
    }


def wide_head(count: int) -> Row:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 2048), nn.GELU(), nn.Linear(2048, 1000))
    regions = LocalRobustness(torch.rand(count, 64), torch.arange(count) % 1000, 0.05)
    module, seconds = timed_fit(model, regions, feature_layer="auto")
    return {"regions": count, "proved": by_patch(module), "seconds": seconds}


def imagenet(record: Record) -> None:
    for name in ("timm/resnet18.a1_in1k", "google/vit-base-patch16-224"):
        record.row("imagenet", name, isolated, on_imagenet, name)
    record.row("imagenet", "a random head of 2,048 by 1,000", isolated, wide_head, 1000)


def two_sided(max_splits: int) -> Row:
    """Random networks must stay in a band 1.5 times as wide as the best plane's residual."""
    proved, boxes, seconds = 0, [], []
    for seed in range(20):
        torch.manual_seed(seed)
        model = nn.Sequential(
            nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)
        )
        points = 4 * torch.rand(20_000, 3) - 2
        outputs, plane = model(points).detach(), nn.functional.pad(points, (0, 1), value=1)
        residual = outputs - plane @ torch.linalg.lstsq(plane, outputs).solution
        half = 0.75 * float(residual.max() - residual.min())
        module, taken = timed_fit(
            model,
            SafetyProperty([-2] * 3, [2] * 3, [[1], [-1]], [3 + half, half - 3]),
            max_splits=max_splits,
        )
        proved += by_patch(module)
        boxes.append(int(module.certificate.boxes))
        seconds.append(taken)
    return {
        "proved of 20": proved,
        "median boxes": statistics.median(boxes),
        "median s": statistics.median(seconds),
    }


def ablations(record: Record) -> None:
    """At the full dose, so that neither an anchor nor the projection lends a patch credit."""
    variants: dict[str, dict[str, Any]] = {
        "linear patches": {},
        "no bisection": {"max_splits": 0},
        "large patches": {"patch_widths": [200] * 3},
        "one shared patch": {"shared_patch": True, "max_iterations": 6},
        "the paper's recipe": {"optimizer": partial(torch.optim.SGD, lr=10)},
    }
    for name, options in variants.items():
        record.row(
            "ablations",
            name,
            partial(on_mnist, dose="full", **options),
            "fnn_small",
            0.1,
            50,
            {"attacked_inputs": 500},
        )
    for name, splits in (("with bisection", 800), ("without", 0)):
        record.row("ablations: two-sided limits", name, two_sided, splits)


def baseline(record: Record) -> None:
    def cell(name: str, radius: float) -> Row:
        return {
            **trades.measure(name, radius),
            "paper's": " / ".join(map(str, paper.TRADES[name, radius])),
        }

    for name, radius in paper.TRADES:
        record.row("trades", f"{name}, {radius}", cell, name, radius)


if __name__ == "__main__":
    parts = {
        "doses": doses,
        "mnist": grid,
        "unguarded": unguarded,
        "autoattack": autoattack,
        "acasxu": acas,
        "public": public,
        "families": families,
        "check": verdicts,
        "images": images,
        "marabou": marabou,
        "photos": hot_fixes,
    }
    run(
        "tables",
        __doc__,
        {**parts, "cifar": cifar, "imagenet": imagenet, "ablations": ablations, "trades": baseline},
    )
