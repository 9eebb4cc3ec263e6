"""Repair a controller so that a cart stops before a wall, and plot its trajectories."""

import sys

import torch
from pytorch_lightning import Trainer
from torch import nn

from lightning_patchpro import Rule, WeightRepairModule, check


class Rollout(nn.Module):
    """From a start `[batch, state]` to the states after each step, `[batch, steps, state]`."""

    def __init__(self, controller, plant, steps):
        super().__init__()
        self.controller, self.plant, self.steps = controller, plant, steps

    def forward(self, state):
        states = []
        for _ in range(self.steps):
            state = self.plant(state, self.controller(state))
            states.append(state)
        return torch.stack(states, 1)


def moved(state, acceleration, seconds):
    """A position and a speed, after that long."""
    speed = state[:, 1:] + seconds / 2 * acceleration
    return state + seconds * torch.cat([speed, acceleration], 1)


def cart(state, force):
    return moved(state, force - 0.1 * state[:, 1:], 0.25)


def pendulum(state, torque):
    return moved(state, 2 * state[:, :1].sin() + 8 * torque, 0.05)


def cart_loop():
    """Its controller imitates a spring with too little damping, so the cart overshoots."""
    torch.manual_seed(0)
    controller = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 1))
    optimizer = torch.optim.Adam(controller.parameters(), 0.02)
    for _ in range(300):
        state = 3 * torch.rand(256, 2) - 1.5
        optimizer.zero_grad()
        (controller(state) - state @ torch.tensor([[-1.5], [-1.3]])).square().mean().backward()
        optimizer.step()
    return Rollout(controller, cart, 14)


WALL = 0.15
BEFORE_THE_WALL = Rule(lambda x, y: y[:, 0] < WALL, [-1.2, 0.0], [-0.8, 0.4], name="wall")


def main(picture):
    import matplotlib.pyplot as plt

    loop, lower, upper = cart_loop(), BEFORE_THE_WALL.lower, BEFORE_THE_WALL.upper
    starts = lower + (upper - lower) * torch.rand(500, 2)
    print(check(loop, BEFORE_THE_WALL))
    module = WeightRepairModule(loop, BEFORE_THE_WALL, starts, layers="controller")
    Trainer(max_epochs=-1, logger=False, enable_checkpointing=False).fit(module)

    figure, panels = plt.subplots(1, 2, figsize=(8, 2.8), sharey=True, layout="constrained")
    for panel, title, model in zip(panels, ("before", "after"), (loop, module.repaired)):
        positions = model(starts[:100])[:, :, 0].detach()
        panel.plot(range(1, 15), positions.T, color="tab:blue", linewidth=0.4)
        panel.axhline(WALL, color="tab:red")
        panel.set(title=title, xlabel="step", ylim=(-0.3, 0.25))
    panels[0].set_ylabel("position; the wall is red")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "closed_loop.png")
