"""skorch: an insurer's predicted payout lies between nothing and the claim.

Units: `net.module_` sees what `net` is given. Behind a scikit-learn scaler its inputs are scaled,
and inside a `TransformedTargetRegressor` its outputs are. So this module scales for itself.

Saving: a pickle of `net` keeps the guard. `save_params` does not, so attach again to a new net.
Do so after another `fit` too, which makes a new `module_`. `partial_fit` keeps the guard.
"""

import numpy as np
import torch
from skorch import NeuralNetRegressor
from torch import nn

from lightning_patchpro import Guard, Rule


class Payout(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, x):
        return 1000 * self.net(x / 1000 - 1)


def claims(count=1024):
    """The claim and the deductible, and what was paid."""
    x = np.random.default_rng(0).uniform(0, [3000, 1000], (count, 2)).astype("float32")
    return x, (x[:, :1] - x[:, 1:]).clip(0)


def untrained():
    return NeuralNetRegressor(
        Payout, optimizer=torch.optim.Adam, max_epochs=5, train_split=None, verbose=0
    )


def train(x, y):
    torch.manual_seed(0)
    return untrained().fit(x, y)


def attach(net):
    # The box says that a claim is not negative. No payout could meet the rule for one that is.
    rule = Rule(lambda x, y: (y >= 0) & (y <= x[0]), lower=[0, -np.inf])
    return Guard(rule, (1,)).attach(net.module_)


if __name__ == "__main__":
    x, y = claims()
    net = train(x, y)
    print(f"lowest payout before: {net.predict(x).min():.2f}")
    handle = attach(net)
    print(f"lowest payout after: {net.predict(x).min():.2f}")
    print(handle)
