"""`Monotone` and `Sensitivity` on Adult and German Credit, and on Fairify's networks."""

import statistics
import time
from typing import Any

import numpy as np
import pandas
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lightning_patchpro import Domain, Monotone, Sensitivity, check, read_network

from .record import Record, Row, run
from .subjects import data
from .weights import fitted

SETS: dict[str, dict[str, list[str]]] = {
    "adult": {
        "categories": ["workclass", "education", "marital-status", "occupation", "relationship",
                       "race", "sex", "native-country"],
        "increasing": ["education-num", "capital-gain", "hours-per-week"],
        "decreasing": [],
        "protected": ["sex", "race"],
    },
    "german": {
        "categories": ["status", "credit_history", "purpose", "savings", "employment",
                       "property", "housing", "sex"],
        "increasing": [],
        "decreasing": ["month", "credit_amount"],
        "protected": ["sex"],  # it has no column for race
    },
}  # fmt: skip
PUBLIC = ("AC-1", "AC-2", "AC-3", "AC-5", "AC-7", "GC-1", "GC-2")


class Tabular(nn.Module):
    """Embeddings beside normalised numbers, two hidden layers, and a probability."""

    def __init__(self, domain: Domain, categories: list[str], without: list[str]) -> None:
        super().__init__()
        self.ids = domain.places([name for name in categories if name not in without])
        self.numbers = domain.places([name for name in domain.columns if name not in categories])
        self.tables = nn.ModuleList(nn.Embedding(int(domain.upper[k]) + 1, 4) for k in self.ids)
        self.normalise = nn.BatchNorm1d(len(self.numbers))
        self.layers = nn.Sequential(
            *(nn.Linear(len(self.numbers) + 4 * len(self.ids), 64), nn.BatchNorm1d(64), nn.ReLU()),
            *(nn.Dropout(0.1), nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU()),
            *(nn.Linear(32, 1), nn.Sigmoid()),
        )

    def forward(self, x: Tensor) -> Tensor:
        looked_up = [table(x[:, k].long()) for table, k in zip(self.tables, self.ids)]
        return self.layers(torch.cat([self.normalise(x[:, self.numbers]), *looked_up], 1))

    @torch.no_grad()
    def keep_signs(self, signs: dict[int, int]) -> None:
        """The rival's projection: the named columns enter with their sign, and all else rises."""
        for k, sign in signs.items():
            column = self.layers[0].weight[:, self.numbers.index(k)]
            column.copy_(sign * (sign * column).relu())
        for layer in (self.normalise, *self.layers[1:]):
            getattr(layer, "weight", torch.zeros(0)).clamp_(min=0)


def table(name: str, *, covering: bool = False) -> tuple[Domain, Any, Tensor, Tensor, Tensor]:
    """Its domain, the training frame and labels, and the test rows and labels.

    Fairify's box leaves out one of German Credit's codes. With `covering`, it holds all the data.
    """
    stored = dict(np.load(data(f"tabular/{name}.npz")))
    if covering:
        stored["upper"] = np.maximum(stored["upper"], stored["x"].max(0))
    columns, train, test = stored["columns"].tolist(), stored["train"], stored["test"]
    frame, labels = (
        pandas.DataFrame(stored["x"], columns=columns),
        torch.tensor(stored["y"]).float(),
    )
    ranges = dict(zip(columns, zip(stored["lower"].tolist(), stored["upper"].tolist())))
    rows = torch.tensor(stored["x"][test]).float()
    return Domain(ranges, integers=columns), frame.iloc[train], labels[train], rows, labels[test]


def trained(model: Tabular, frame: Any, labels: Tensor, signs: dict[int, int]) -> Tabular:
    rows, steps = torch.tensor(frame.to_numpy()).float(), min(1500, len(frame) // 10)
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for batch in torch.randint(len(rows), (steps, 256)):
        optimizer.zero_grad()
        F.binary_cross_entropy(model(rows[batch])[:, 0], labels[batch]).backward()
        optimizer.step(), schedule.step(), signs and model.keep_signs(signs)
    return model.eval()


def repair_row(name: str, seed: int) -> Row:
    (domain, frame, labels, rows, truth), about = table(name, covering=True), SETS[name]
    monotone = Monotone(domain, increasing=about["increasing"], decreasing=about["decreasing"])
    properties = [monotone, Sensitivity(domain, columns=about["protected"], at_most=0.02)]
    torch.manual_seed(seed)
    model = trained(Tabular(domain, about["categories"], []), frame, labels, {})
    rival = trained(
        Tabular(domain, about["categories"], about["protected"]), frame, labels, monotone.directions
    )
    module, row = fitted(model, properties, frame)
    for key, network in (("before", model), ("after", module.repaired), ("rival", rival)):
        row[key] = round(100 * ((network(rows)[:, 0] > 0.5) == truth).double().mean().item(), 2)
    return {"was": ", ".join(check(model, properties, 5).verdict), **row}


def repairs(record: Record) -> None:
    for name in SETS:
        rows = [record.row("repairs", f"{name}, seed {k}", repair_row, name, k) for k in range(5)]
        keys = ("seconds", "before", "after", "rival")
        means = {key: f"{statistics.mean(row[key] for row in rows):.2f}" for key in keys}
        record.summary(f"repairs: {name}", {"mean": means})


@torch.no_grad()
def largest_effect(model: nn.Module, domain: Domain, column: int) -> float:
    """By hill climbing over whole numbers, from 2,000 starts. The column is 0 or 1."""
    generator = torch.Generator().manual_seed(0)

    def drawn() -> Tensor:
        share = torch.rand(2000, len(domain.columns), generator=generator)
        return (
            domain.lower.lerp(domain.upper, (1.4 * share - 0.2).clamp(0, 1).double())
            .round()
            .float()
        )

    def effect(x: Tensor) -> Tensor:
        first, second = (model(x.index_fill(1, torch.tensor(column), v)) for v in (0, 1))
        return (first - second).abs()

    x = drawn()
    for _ in range(200):
        tried = drawn().where(torch.rand(x.shape, generator=generator) < 0.15, x)
        x = tried.where(effect(tried) >= effect(x), x)
    return float(effect(x).max())


def public_row(network: str, timeout: float = 60) -> Row:
    domain = table("adult" if network.startswith("AC") else "german")[0]
    model = read_network(data(f"tabular/{network}.onnx"))
    row: Row = {"effect": largest_effect(model, domain, *domain.places("sex"))}
    for name, factor in (("half", 0.5), ("twice", 2)):
        start = time.perf_counter()
        found = check(
            model, Sensitivity(domain, columns=["sex"], at_most=factor * row["effect"]), timeout
        )
        row |= {name: found.verdict[0], f"{name}, s": time.perf_counter() - start}
    return row


def public(record: Record) -> None:
    for network in PUBLIC:
        record.row("public", network, public_row, network)


if __name__ == "__main__":
    run("tabular", __doc__, {"repairs": repairs, "public": public})
