"""A physics-informed network in float64, trained through a conservation law.

Two species diffuse in a closed tube while one turns into the other:
a_t = D a_xx - K a, and b_t = D b_xx + K a. The reaction conserves a + b, which only diffuses, and
is therefore known at every x and t.

Units: `forward` returns concentrations. If yours returns scaled ones, attach to the method that
unscales them. The total is not linear in x and t, so `x=` computes it, and gradients flow through.

Saving: a `state_dict` holds no guard, so attach again to a new model. `torch.save(model)` keeps it.
"""

import torch
from torch import nn

from lightning_patchpro import Guard, Rule

D, K = 0.05, 1.0


def total(x, t):
    return 1 + 0.5 * torch.cos(torch.pi * x) * torch.exp(-D * torch.pi**2 * t)


class Tube(nn.Module):
    def __init__(self):
        super().__init__()
        layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2)
        self.net = nn.Sequential(*layers).double()

    def forward(self, x, t):
        """It starts with a alone. The cosine makes the flux zero at both ends."""
        start = torch.stack([total(x, torch.zeros_like(t)), torch.zeros_like(t)], -1)
        return start + t[..., None] * self.net(torch.stack([torch.cos(torch.pi * x), t], -1))


def attach(model):
    return Guard(Rule(lambda x, y: y.sum() == x), (2,), input_shape=()).attach(model, x=total)


def derivative(values, by):
    return torch.autograd.grad(values.sum(), by, create_graph=True)[0]


def residual(model, x, t):
    a, b = model(x.requires_grad_(), t.requires_grad_()).unbind(-1)
    left = [derivative(u, t) - D * derivative(derivative(u, x), x) for u in (a, b)]
    return ((left[0] + K * a) ** 2 + (left[1] - K * a) ** 2).mean()


def points(count):
    return torch.rand(2, count, dtype=torch.float64).unbind()


def train(model, steps=300):
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        residual(model, *points(128)).backward()
        optimizer.step()
    return model


if __name__ == "__main__":
    torch.manual_seed(0)
    model = Tube()
    handle = attach(model)
    train(model)
    x, t = points(1000)
    a, b = model(x, t).unbind(-1)
    print(f"largest error in a + b: {(a + b - total(x, t)).abs().max():.1e}")
    print(f"largest error in a: {(a - total(x, t) * torch.exp(-K * t)).abs().max():.1e}")
    print(handle)  # every row changes, as no network meets an equality by chance
