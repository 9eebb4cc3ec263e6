"""A safety filter in closed loop: robots drive to a goal, and must stay out of two discs.

`python examples/safety_filter.py [picture.png]` draws their paths with the filter and without it.
"""

import sys

import torch

from lightning_patchpro import Guard, Rule

CENTRES, RADII = torch.tensor([[2.0, 0.5], [4.0, -0.9]]), torch.tensor([0.8, 0.7])
GOAL, STEP = torch.tensor([6.0, 0.0]), 0.05

FILTER = Guard(
    [
        Rule(lambda x, y: x["G"] @ y <= x["h"], lower={"h": 0}, name="barrier"),
        Rule(lambda x, y: y.norm() <= 1, name="speed"),
        Rule(lambda x, y: abs(y - x["last"]) <= 0.1, priority=1, name="smooth"),
    ],
    output_shape=2,
    input_shape={"G": (2, 2), "h": 2, "last": 2},
)


def barrier(position):
    """A velocity u with `G @ u <= h` shrinks each gap by at most a tenth in a step."""
    away = position[:, None] - CENTRES
    distance = away.norm(dim=2)
    return {"G": -away / distance[..., None], "h": (0.1 / STEP * (distance - RADII - 0.02)).relu()}


def drive(is_filtered, steps=240):
    """The paths, `[steps, robots, 2]`, and the share of steps that kept every rule."""
    position = torch.stack([torch.zeros(9), torch.linspace(-1.6, 1.6, 9)], 1)
    velocity, paths, met = torch.zeros(9, 2), [], []
    for _ in range(steps):
        wanted = 0.5 * (GOAL - position)  # stands for your policy network
        why = FILTER.explain(wanted, x={**barrier(position), "last": velocity})
        velocity = why.output if is_filtered else wanted
        position = position + STEP * velocity
        paths.append(position), met.append(why.met)
    return torch.stack(paths), torch.stack(met).float().mean().item()


def least_gap(paths):
    return ((paths[..., None, :] - CENTRES).norm(dim=-1) - RADII).min().item()


def main(path="safety_filter.png"):
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure = Figure((8, 2.7), dpi=100, layout="constrained")
    for axis, is_filtered in zip(figure.subplots(1, 2, sharey=True), (False, True)):
        paths, met = drive(is_filtered)
        title = "With the filter" if is_filtered else "Without it"
        print(f"{title}: the least gap is {least_gap(paths):.3f}")
        for centre, radius in zip(CENTRES.tolist(), RADII.tolist()):
            axis.add_patch(Circle(centre, radius, color="#f4b6ab"))
        axis.plot(*paths.numpy().transpose(2, 0, 1), color="#2166ac", linewidth=1)
        axis.plot(*GOAL.tolist(), "k*")
        axis.set(title=title, aspect="equal")
    print(FILTER.certificate, f"The rate limit was kept in {met:.1%} of the steps.", sep="\n")
    figure.savefig(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
