"""pytorch-forecasting: quantiles of demand that do not cross and are not negative.

Units: the `prediction` that `forward` returns is raw, as the model undoes the target's normalizer
last. Its `output_layer` is not: there, `y >= 0` would floor every forecast at the series' mean.

Saving: a checkpoint holds no guard. Attach again after `load_from_checkpoint`.
"""

import lightning.pytorch as pl
import numpy as np
import pandas as pd
from pytorch_forecasting import QuantileLoss, TemporalFusionTransformer, TimeSeriesDataSet
from pytorch_forecasting.data import GroupNormalizer

from lightning_patchpro import Guard, Rule

QUANTILES = [0.1, 0.5, 0.9]
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False}


def sales():
    """Sixteen shops over 40 days. The small ones often sell nothing."""
    random = np.random.default_rng(0)
    rows = [
        (str(shop), day, float(random.poisson(size * (1 + 0.8 * np.sin(day)))))
        for shop, size in enumerate(np.geomspace(0.3, 50, 16))
        for day in range(40)
    ]
    return TimeSeriesDataSet(
        pd.DataFrame(rows, columns=["shop", "day", "sold"]),
        time_idx="day",
        target="sold",
        group_ids=["shop"],
        max_encoder_length=12,
        max_prediction_length=6,
        time_varying_unknown_reals=["sold"],
        target_normalizer=GroupNormalizer(groups=["shop"]),
    )


def train(data):
    pl.seed_everything(0, verbose=False)
    model = TemporalFusionTransformer.from_dataset(
        data, hidden_size=8, loss=QuantileLoss(QUANTILES), learning_rate=0.03
    )
    trainer = pl.Trainer(
        max_epochs=2, enable_checkpointing=False, enable_model_summary=False, **QUIET
    )
    trainer.fit(model, data.to_dataloader(batch_size=64))
    return model, trainer


def attach(model):
    # One y is the quantiles of one day, so the guard suits any horizon.
    guard = Guard(Rule(lambda x, y: (y >= 0) & (y.diff() >= 0).all()), (len(QUANTILES),))
    return guard.attach(model, output="prediction")


def predict(model, data):
    return model.predict(data, mode="quantiles", trainer_kwargs=dict(QUIET))


if __name__ == "__main__":
    data = sales()
    model, _ = train(data)
    print(f"lowest quantile before: {predict(model, data).min():.2f}")
    handle = attach(model)
    print(f"lowest quantile after: {predict(model, data).min():.2f}")
    print(handle)
