"""Four rules on real data, each proved at the defaults.

python examples/rules.py [PICTURE]
"""

import sys

import torch
from pytorch_lightning import Trainer
from sklearn import datasets
from torch import inf, nn
from torch.nn import functional as F

from lightning_patchpro import PatchRepairModule, Rule


def repair(model, rules):
    module = PatchRepairModule(model, rules)
    Trainer(max_epochs=-1, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(
        module
    )
    print(module.certificate, end="\n\n")
    return module.repaired


def trained(inputs, targets, outputs, loss):
    """A small network that takes the data in its own units."""
    torch.manual_seed(0)
    scale = nn.BatchNorm1d(inputs.shape[1], momentum=1, affine=False)
    model = nn.Sequential(scale, nn.Linear(inputs.shape[1], 32), nn.ReLU(), nn.Linear(32, outputs))
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(300):
        optimizer.zero_grad()
        loss(model(inputs), targets).backward()
        optimizer.step()
    return model.eval()


def table(load, **options):
    return (torch.tensor(part).float() for part in load(return_X_y=True, **options))


def diabetes():
    """Whatever the inputs, the prediction stays in the range that was ever seen."""
    inputs, progress = table(datasets.load_diabetes, scaled=False)
    model = trained(inputs, progress[:, None], 1, F.mse_loss)
    rule = Rule(lambda x, y: (y[0] > 25) & (y[0] < 346), -inf, [inf] * 10, name="range")
    return model, repair(model, rule), inputs


def breast_cancer():
    """The one logit says benign. A tumour whose worst radius is 17 or more is never called so."""
    inputs, benign = table(datasets.load_breast_cancer)
    model = trained(inputs, benign[:, None], 1, F.binary_cross_entropy_with_logits)
    lower = torch.full((30,), -inf)
    lower[20] = 17
    rule = Rule(lambda x, y: y[0] < 0, lower, inf, margin=0.5, name="large is never benign")
    return model, repair(model, rule), inputs


def cruise_controller(fade=2.0):
    """From the gap in m and the speed in m/s to an acceleration, imitating a lax driver."""
    torch.manual_seed(0)
    states = torch.rand(2000, 2) * torch.tensor([100, 35])
    wanted = 0.02 * (states[:, :1] - 10) + 0.05 * (25 - states[:, 1:])
    model = trained(states, wanted, 1, F.mse_loss)
    rules = [
        Rule(lambda x, y: (y[0] > -5) & (y[0] < 2), -inf, [inf, inf], name="actuator"),
        Rule(lambda x, y: y[0] < -0.1 * x[1], [0, 0], [15, 35], fade=fade, name="brake"),
    ]
    return model, repair(model, rules), states


def forbidden_class():
    """A wine with under 13% alcohol is never given the first cultivar."""
    inputs, cultivar = table(datasets.load_wine)
    model = trained(inputs, cultivar.long(), 3, F.cross_entropy)
    rule = Rule(lambda x, y: y.argmax() != 0, -inf, [13] + [inf] * 12, name="not the first")
    return model, repair(model, rule), inputs


def plot_fade(path):
    from matplotlib.figure import Figure

    gap = torch.linspace(8, 24, 1601)
    states = torch.stack([gap, torch.full_like(gap, 20)], 1)
    (model, jumps, _), (_, fades, _) = cruise_controller(None), cruise_controller(4.0)
    figure = Figure((7, 2.8), dpi=110, layout="constrained")
    axis = figure.subplots()
    axis.fill_between([8, 15], -2, 2, color="#fbdcd7", label="forbidden by the rule")
    axis.plot(gap, model(states).detach(), "--", color="grey", label="the network")
    axis.plot(gap, jumps(states), color="#d6604d", label="repaired")
    axis.plot(gap, fades(states), color="#2166ac", label="repaired, with fade=4")
    axis.set(
        xlabel="gap (m), at 20 m/s", ylabel="acceleration (m/s²)", xlim=(8, 24), ylim=(-2.5, 1)
    )
    axis.legend(frameon=False, loc="lower right")
    figure.savefig(path)


if __name__ == "__main__":
    for job in (diabetes, breast_cancer, cruise_controller, forbidden_class):
        job()
    for picture in sys.argv[1:]:
        plot_fade(picture)
