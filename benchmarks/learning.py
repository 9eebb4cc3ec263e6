"""Known failures of real classifiers: our repair of the weights, beside fine-tuning with replay.

The part `heads` needs transformers, which `make test-others` installs.
"""

import copy
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lightning_patchpro import Examples, LocalRobustness, check, read_network, zoo

from .record import RESULTS, Record, Row, isolated, peak_gb, run
from .subjects import data, resnet20
from .weights import fitted

SEEDS = (0, 1, 2)
RATES = (3e-5, 1e-4, 3e-4, 1e-3)
HEAD_RATES = (1e-4, 1e-3, 1e-2)
DISTILBERT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"

Labelled = tuple[Tensor, Tensor]


def fine_tuned(model: nn.Module, failures: Labelled, replay: Tensor, rate: float) -> nn.Module:
    """The rival: Adam on the failures and on the old answers for the data, until all are right."""
    new, (inputs, labels) = copy.deepcopy(model).eval(), failures
    weights = list(new.parameters()) or [t for t in new.buffers() if t.is_floating_point()]
    optimizer = torch.optim.Adam([weight.requires_grad_() for weight in weights], rate)
    for _ in range(3000):
        scores = new(inputs)
        if scores.argmax(1).equal(labels):
            break
        batch = replay[torch.randint(len(replay), (64,))]
        with torch.no_grad():
            old = model(batch).softmax(1)
        optimizer.zero_grad()
        (F.cross_entropy(scores, labels) + F.cross_entropy(new(batch), old)).backward()
        optimizer.step()
    return new


@torch.no_grad()
def answers(model: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    return torch.cat([model(batch).argmax(1) for batch in inputs.split(125)])


def accuracy(model: nn.Module, pair: Labelled) -> float:
    return 100 * (answers(model, pair[0]) == pair[1]).double().mean().item()


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


@cache
def images(path: str) -> Labelled:
    stored = np.load(data(path))
    pixels = torch.tensor(stored["images"]) / 255
    pixels = pixels[:, None] if pixels.ndim == 3 else pixels.permute(0, 3, 1, 2).contiguous()
    return pixels, torch.tensor(stored["labels"]).long()


@cache
def clean_digits() -> Labelled:
    test = zoo.mnist(data("mnist"))
    return tuple(next(iter(torch.utils.data.DataLoader(test, len(test)))))


def side_by_side(
    model: nn.Module, failures: Labelled, sets: dict[str, Labelled], train: Labelled, rate: float
) -> Row:
    """Points of accuracy that each gains on each set."""
    before = {name: accuracy(model, pair) for name, pair in sets.items()}
    row: Row = {"one pass s": timed(answers, model, train[0][:1000])[1] * len(train[0]) / 1000}
    module, own = fitted(model, Examples(*failures), train, generalize=True)
    rival, row["rival s"] = timed(fine_tuned, model, failures, train[0], rate)
    for who, network in (("", module.repaired), ("rival ", rival)):
        row |= {who + name: accuracy(network, pair) - before[name] for name, pair in sets.items()}
    return {"proved": own["proved"], "seconds": own["seconds"], **row}


def best_rate(model: nn.Module, failures: Labelled, sets: dict[str, Labelled], data: Tensor) -> Row:
    """The rival's, by the sum of its accuracies on the very sets that it is then judged on."""
    tried = {rate: fine_tuned(model, failures, data, rate) for rate in RATES}
    return {"rate": max(RATES, key=lambda r: sum(accuracy(tried[r], s) for s in sets.values()))}


def fog_job() -> tuple[nn.Module, Labelled, dict[str, Labelled], Labelled]:
    foggy, labels = images("fog/mnist_fog_regenerated.npz")
    sets = {"unseen": (foggy[1100:], labels[1100:]), "clean": clean_digits()}
    model = read_network(data("fog/mnist_relu_9_200.onnx"))
    return model, (foggy[:100], labels[:100]), sets, images("mnist/mnist_train_20000.npz")


def fog(record: Record) -> None:
    model, failures, sets, train = fog_job()
    rate = record.row("fog: rate", "rival", best_rate, model, failures, sets, train[0])["rate"]
    for seed in SEEDS:
        order = torch.randperm(len(train[0]), generator=torch.manual_seed(seed))
        given = model, failures, sets, (train[0][order], train[1][order]), rate
        record.row("fog", f"seed {seed}", side_by_side, *given)


def corrupted(pixels: Tensor, how: str) -> Tensor:
    noise = torch.randn(pixels.shape, generator=torch.Generator().manual_seed(0))
    is_digit = pixels.shape[1] == 1
    if how == "noise":
        return (pixels + noise * (0.5 if is_digit else 0.06)).clamp(0, 1)
    if how == "blur":
        width = 7 if is_digit else 3
        return F.avg_pool2d(pixels, width, 1, width // 2, count_include_pad=False)
    haze = F.interpolate(noise[:, :1, :4, :4], pixels.shape[2:], mode="bicubic").sigmoid()
    return (pixels + 2 * haze) / 3  # fog


def small_cnn() -> nn.Module:
    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 100), nn.ReLU(), nn.Linear(100, 10)),
    )
    if (path := RESULTS / "small_cnn.pt").exists():
        model.load_state_dict(torch.load(path, weights_only=True))
        return model.eval()
    inputs, labels = images("mnist/mnist_train_20000.npz")
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    for rows in torch.cat([torch.randperm(len(inputs)) for _ in range(8)]).split(64):
        optimizer.zero_grad()
        F.cross_entropy(model(inputs[rows]), labels[rows]).backward()
        optimizer.step()
    path.parent.mkdir(exist_ok=True)
    torch.save(model.state_dict(), path)
    return model.eval()


def corruption_job(name: str, how: str, seed: int) -> tuple[Any, ...]:
    """The failures come from the first part of the test set, and the unseen ones from the rest."""
    is_digit = name == "cnn"
    model = small_cnn() if is_digit else resnet20()
    test = clean_digits() if is_digit else images("cifar10/cifar10_test_1000.npz")
    train = "mnist/mnist_train_20000.npz" if is_digit else "cifar10_train/cifar10_train_5000.npz"
    inputs, labels, first = corrupted(test[0], how), test[1], 3 * len(test[1]) // 10
    wrong = (answers(model, inputs[:first]) != labels[:first]).nonzero()[:, 0]
    chosen = wrong[torch.randperm(len(wrong), generator=torch.manual_seed(seed))[:50]]
    sets = {"unseen": (inputs[first:], labels[first:]), "clean": test}
    return model, (inputs[chosen], labels[chosen]), sets, images(train)


def corruptions(record: Record, name: str) -> None:
    for how in ("fog", "noise", "blur"):
        model, failures, sets, train = corruption_job(name, how, 0)
        rate = record.row(f"{name}: rate", how, best_rate, model, failures, sets, train[0])["rate"]
        for seed in SEEDS:
            job = corruption_job(name, how, seed)
            record.row(name, f"{how}, seed {seed}", side_by_side, *job, rate)


def learnt_job() -> tuple[nn.Module, Labelled, Labelled]:
    """The small network, once it has learnt 50 failures in fog."""
    model, failures, _, train = corruption_job("cnn", "fog", 0)
    return fitted(model, Examples(*failures), train, generalize=True)[0].repaired, failures, train


def radius(record: Record) -> None:
    """Boxes around the 50: how many `check` decides in 30 s, and what a repair then costs."""
    model, failures, train = learnt_job()

    def checked(size: float) -> Row:
        found, seconds = timed(check, model, LocalRobustness(*failures, size), 30)
        return {**Counter(found.verdict), "seconds": seconds}

    def repaired(size: float) -> Row:
        module, row = fitted(model, LocalRobustness(*failures, size), train, decision="argmax")
        clean = accuracy(module.repaired, clean_digits()) - accuracy(model, clean_digits())
        return {**row, "clean": clean}

    for size in (0.004, 0.005, 0.006, 0.007, 0.008, 0.016):
        record.row("radius: check", str(size), checked, size)
    for size in (0.008, 0.016):
        record.row("radius: repair", str(size), repaired, size)


@cache
def photos(count: int = 1000) -> Labelled:
    from PIL import Image

    files = sorted(data("imagenet_1000").glob("*.jpg"))[:: 1000 // count]
    pixels = torch.tensor(np.stack([np.array(Image.open(file).convert("RGB")) for file in files]))
    return pixels.permute(0, 3, 1, 2).contiguous() / 255, torch.tensor(
        [int(f.name[:3]) for f in files]
    )


@cache
def head_job(name: str) -> tuple[nn.Module, nn.Linear, Any, Tensor, Tensor, float]:
    """The model, its head, the inputs, their labels and features, and the seconds for a row."""
    if name == "resnet18":
        model, (inputs, labels) = zoo.image_classifier("timm/resnet18.a1_in1k"), photos()
        head = [module for module in model.modules() if isinstance(module, nn.Linear)][-1]
    else:
        from transformers import AutoModelForSequenceClassification, AutoTokenizer

        model = AutoModelForSequenceClassification.from_pretrained(DISTILBERT).eval()
        text = data("sst2/test.tsv").read_text("utf-8")
        sentences, classes = zip(*(line.split("\t") for line in text.splitlines()))
        tokenizer, head = AutoTokenizer.from_pretrained(DISTILBERT), model.classifier
        options = {"padding": True, "return_tensors": "pt", "return_token_type_ids": False}
        inputs = dict(tokenizer(list(sentences), **options))
        labels = torch.tensor(list(map(int, classes)))
    seen: list[Tensor] = []
    start = time.perf_counter()
    with head.register_forward_pre_hook(lambda _, given: seen.append(given[0])), torch.no_grad():
        for rows in torch.arange(len(labels)).split(32):
            model(**rows_of(inputs, rows)) if isinstance(inputs, dict) else model(inputs[rows])
    return model, head, inputs, labels, torch.cat(seen), (time.perf_counter() - start) / len(labels)


def rows_of(inputs: Any, rows: Tensor) -> Any:
    return {k: v[rows] for k, v in inputs.items()} if isinstance(inputs, dict) else inputs[rows]


def head_row(name: str, count: int, seed: int) -> Row:
    """Lost are the held-out rows that were right, and are then wrong. The rival gets its features
    for free, and the rate at which it loses fewest of those very rows."""
    model, head, inputs, labels, features, row_seconds = head_job(name)
    order = torch.randperm(len(labels), generator=torch.manual_seed(seed))
    is_right = answers(head, features) == labels
    wrong = order[~is_right[order]][:count]
    others = order[~torch.isin(order, wrong)]
    held, train = others[: 2 * len(labels) // 5], others[2 * len(labels) // 5 :]

    def lost(new: nn.Module) -> int:
        return int((is_right[held] & (answers(new, features[held]) != labels[held])).sum())

    given = rows_of(inputs, train), labels[train]
    module, row = fitted(model, Examples(rows_of(inputs, wrong), labels[wrong]), given)
    new = [one for one in module.repaired.modules() if isinstance(one, nn.Linear)][-1]
    failures = features[wrong], labels[wrong]
    rivals = [lost(fine_tuned(head, failures, features[train], rate)) for rate in HEAD_RATES]
    passes = row["seconds"] / (row_seconds * len(train))
    sizes = {"data": len(train), "held out": len(held)}
    return {**row, "passes": passes, **sizes, "lost": lost(new), "rival lost": min(rivals)}


def vit_row() -> Row:
    """In a process of its own, for its memory."""
    from transformers import AutoModelForImageClassification

    model = AutoModelForImageClassification.from_pretrained("google/vit-base-patch16-224").eval()
    pixels, labels = photos(100)
    pixels = 2 * pixels - 1
    with torch.no_grad():
        said, seconds = timed(lambda: torch.cat([model(x).logits for x in pixels.split(8)]))
    wrong, alone = (said.argmax(1) != labels).nonzero()[:10, 0], peak_gb()
    module, row = fitted(model, Examples(pixels[wrong], labels[wrong]), pixels)
    with tempfile.TemporaryDirectory() as folder:
        module.repaired.save_pretrained(folder)
    return {**row, "passes": row["seconds"] / seconds, "the model alone, GB": alone}


def memory_row(name: str) -> Row:
    head_job(name)
    return {"the model alone, GB": peak_gb(), **head_row(name, 100, 0)}


def head_jobs() -> Iterator[tuple[str, int, int]]:
    for seed in SEEDS:
        for name in ("resnet18", "distilbert"):
            yield from ((name, count, seed) for count in (10, 100))


def heads(record: Record) -> None:
    for name, count, seed in head_jobs():
        record.row("heads", f"{name}, {count} mistakes, seed {seed}", head_row, name, count, seed)


def memory(record: Record) -> None:
    record.row("memory", "vit-base, 10 mistakes", isolated, vit_row)
    for name in ("resnet18", "distilbert"):
        record.row("memory", f"{name}, 100 mistakes", isolated, memory_row, name)


if __name__ == "__main__":
    parts = {
        name: lambda record, name=name: corruptions(record, name) for name in ("cnn", "resnet20")
    }
    run(
        "learning",
        __doc__,
        {"fog": fog, **parts, "radius": radius, "heads": heads, "memory": memory},
    )
