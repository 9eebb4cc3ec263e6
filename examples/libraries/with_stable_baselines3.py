"""Stable-Baselines3: limits on a pendulum's torque that follow its speed.

Units: `predict` calls `policy._predict`, and never `forward`. For PPO and A2C its actions are raw,
and are then clipped to the action space, so the rule must leave room inside that space. For SAC,
TD3 and any policy with `squash_output` they are in [-1, 1], and are unscaled later. Observations
are raw unless the environment is in a `VecNormalize`.

PPO's `learn` collects its rollouts through `forward`, so this guard does not limit exploration.

Saving: `save` holds no guard, and `load` makes a new policy. Attach again.
"""

import numpy as np
from stable_baselines3 import PPO

from lightning_patchpro import Guard, Rule


def train():
    return PPO("MlpPolicy", "Pendulum-v1", n_steps=256, n_epochs=2, seed=0, device="cpu").learn(512)


def attach(model):
    # x is (cos, sin, speed). Above a speed of 4 the motor must brake, and at 8 with its full 2.
    space = model.observation_space
    rule = Rule(lambda x, y: abs(y[0] + 0.5 * x[2]) <= 2, space.low, space.high)
    return Guard(rule, (1,)).attach(model.policy, "_predict")


def states(count=256):
    angle, speed = np.random.default_rng(0).uniform([-np.pi, -6], [np.pi, 6], (count, 2)).T
    return np.stack([np.cos(angle), np.sin(angle), speed], 1).astype("float32")


def predict(model, observations):
    return model.predict(observations, deterministic=True)[0]


if __name__ == "__main__":
    model, fast = train(), np.array([1, 0, 7], "float32")
    print("torque at a speed of 7, before:", predict(model, fast))
    handle = attach(model)
    print("torque at a speed of 7, after:", predict(model, fast))
    predict(model, states())
    print(handle)
