"""A pytorch-tabular model is checked, gets new weights, and predicts through its own library."""

import numpy as np
import pandas
import torch
from pytorch_lightning import Trainer
from pytorch_tabular import TabularModel
from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
from pytorch_tabular.models import CategoryEmbeddingModelConfig

from lightning_patchpro import Domain, Monotone, Sensitivity, WeightRepairModule, check

NUMBERS, CATEGORIES = ["income", "age"], ["job", "sex"]


def applicants(count=2000):
    draw = np.random.default_rng(0)
    frame = pandas.DataFrame(
        {
            "income": draw.uniform(10, 200, count),
            "age": draw.uniform(18, 80, count),
            "job": draw.choice(["clerk", "nurse", "smith"], count),
            "sex": draw.choice(["f", "m"], count),
        }
    )
    odds = frame.income / 40 - 2.5 + np.sin(frame.income / 9) + (frame.sex == "m") / 2
    return frame.assign(repaid=(odds + draw.logistic(size=count) > 0).astype(int))


def train(frame):
    tabular = TabularModel(
        data_config=DataConfig(
            target=["repaid"], continuous_cols=NUMBERS, categorical_cols=CATEGORIES
        ),
        model_config=CategoryEmbeddingModelConfig(
            "classification", layers="32-16", use_batch_norm=True
        ),
        optimizer_config=OptimizerConfig(),
        trainer_config=TrainerConfig(
            max_epochs=5, checkpoints=None, load_best=False, progress_bar="none"
        ),
        verbose=False,
    )
    tabular.fit(frame)
    return tabular


class Probability(torch.nn.Module):
    """The library's network, as a function of one flat tensor."""

    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x):
        parts = {"continuous": x[:, : len(NUMBERS)], "categorical": x[:, len(NUMBERS) :].long()}
        logits = self.network(parts)["logits"]
        return (logits[:, 1:] - logits[:, :1]).sigmoid()  # the softmax of two classes


def repair(tabular, frame):
    """Returns what `check` found before, and the certificate."""
    loader = tabular.datamodule.prepare_inference_dataloader(frame, batch_size=len(frame))
    batch = next(iter(loader))  # scaled and encoded, as the network sees them
    rows = torch.cat([batch["continuous"], batch["categorical"]], 1)
    encoded = pandas.DataFrame(rows.numpy(), columns=NUMBERS + CATEGORIES)
    domain = Domain(encoded, integers=CATEGORIES)
    properties = [
        Monotone(domain, increasing=["income"]),
        Sensitivity(domain, columns=["sex"], at_most=0.02),
    ]
    model = Probability(tabular.model)
    before = check(model, properties, timeout=10)
    module = WeightRepairModule(model, properties, encoded)
    Trainer(max_epochs=-1, logger=False, enable_checkpointing=False).fit(module)
    tabular.model.load_state_dict(module.repaired.network.state_dict())
    return before, module.certificate


if __name__ == "__main__":
    people = applicants()
    trained = train(people)
    print(*repair(trained, people), trained.predict(people[:5]), sep="\n")
