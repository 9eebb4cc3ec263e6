"""darts: forecasts of tourism that add up, from regions to the whole country.

Units: `model.model`, the network, works in the units of the series that `fit` was given. After a
`Scaler` those differ from series to series, and sums of them mean nothing. So fit on raw series
with `use_reversible_instance_norm=True`, which scales and unscales inside `forward`.

Saving: `save` holds no guard, and `load` makes a new network. Attach again.

It reads Australian visitor nights from $PATCHPRO_DATA/hierarchy, or else generates a hierarchy.
Every row changes, as no network meets an equality by chance, so the handle's question about units
is no alarm here.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from darts import TimeSeries
from darts.models import TiDEModel

from lightning_patchpro import Guard, Rule


def tourism():
    """The series, totals first, and the 0/1 matrix that makes those totals from the others."""
    if "PATCHPRO_DATA" in os.environ:
        folder = Path(os.environ["PATCHPRO_DATA"]) / "hierarchy"
        values = pd.read_csv(folder / "tourism_small.csv", index_col=0).to_numpy()
        sums = pd.read_csv(folder / "tourism_small_sums.csv", index_col=0).to_numpy()
    else:  # a country of three states, with four regions each
        random = np.random.default_rng(0)
        sums = np.vstack([np.ones(12), np.eye(3).repeat(4, 1), np.eye(12)])
        season = 1 + 0.3 * np.sin(np.arange(36)[:, None] * np.pi / 2 + random.uniform(0, 6, 12))
        values = random.poisson(random.uniform(500, 5000, 12) * season) @ sums.T
    totals = torch.tensor(sums[: -sums.shape[1]], dtype=torch.float32)
    return TimeSeries.from_values(values.astype("float32")), totals


def train(series):
    model = TiDEModel(
        input_chunk_length=8,
        output_chunk_length=4,
        hidden_size=32,
        use_reversible_instance_norm=True,
        n_epochs=20,
        random_state=0,
        pl_trainer_kwargs={
            "accelerator": "cpu",
            "enable_progress_bar": False,
            "enable_model_summary": False,
        },
    )
    return model.fit(series)


def attach(model, totals):
    # One y is one quarter: a row for each series, and a column for its one predicted value.
    count = len(totals)
    rule = Rule(lambda x, y: y[:count] == totals @ y[count:])
    return Guard(rule, (sum(totals.shape), 1)).attach(model.model, output="prediction")


def predict(model, series):
    return model.predict(8, series).values()


if __name__ == "__main__":
    series, totals = tourism()
    model = train(series[:-8])

    def gap():
        forecast = predict(model, series[:-8])
        return abs(forecast[:, : len(totals)] - forecast[:, len(totals) :] @ totals.numpy().T).max()

    print(f"largest gap before: {gap():.3f} nights")
    handle = attach(model, totals)
    print(f"largest gap after: {gap():.3f} nights")
    print(handle)
