"""The default optimiser, and what the user's own must meet."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...bounds.backward import weigh
from ...properties.conditions import take
from ..layout import patch_extents
from .training import PatchTraining

OVERSHOOT = 1.9
LONGEST = 4.0


class PolyakSteps:
    """Subgradient descent in which each patch steps as far as its own loss says it must.

    The loss is known to end at zero, which gives Polyak's step: `loss / |gradient|^2`. It has
    the units of the outputs, so no learning rate needs tuning, and a proved patch stays put.
    Overshooting ends the descent in a few steps. While zero is out of reach, as before enough
    bisection, the step shrinks whenever the loss rises.
    """

    def __init__(self, run: PatchTraining) -> None:
        self.run = run
        self.memory: dict[str, Any] = {}
        self._units: Tensor | None = None

    @torch.no_grad()
    def take(self, scale: float) -> None:
        loss, worst = self.run.patch_loss, self.run.patch_worst
        if not self.run.options.clip_loss:  # no zero to aim at: keep to the first step's length
            worst = self.memory.setdefault("first", worst)
        if not worst.any():
            return
        aim = self._pace(loss) * loss if self.run.options.clip_loss else None
        for rows in worst.nonzero()[:, 0].split(self.run.patches.boxes_at_a_time(1)):
            self._descend(rows, worst[rows], None if aim is None else aim[rows], scale)

    def _descend(self, rows: Tensor, worst: Tensor, aim: Tensor | None, scale: float) -> None:
        """Move patches `rows` so that their loss would fall by `aim`, if it were linear."""
        moves, norm = [], torch.zeros_like(worst)
        for parameter, metric in self._metrics(rows, worst):
            if parameter.grad is not None:
                gradient = take(parameter.grad, rows)
                direction = gradient * metric
                norm += weigh(direction.flatten(1)[:, None], gradient.flatten(1))[:, 0]
                moves.append((parameter, direction))
        length = worst / norm.sqrt()
        if aim is not None:
            # Opposed clauses can cancel in the gradient, so the worst of them caps the step.
            length = (aim / norm).minimum(LONGEST * length)
        length = length.nan_to_num(0, 0) * -scale
        for parameter, direction in moves:
            parameter.index_add_(
                0, rows, direction.mul_(length.view(-1, *[1] * (direction.ndim - 1)))
            )

    def _pace(self, loss: Tensor) -> Tensor:
        memory = self.memory
        if memory.get("iteration") != self.run.iteration:
            memory.update(iteration=self.run.iteration, pace=torch.full_like(loss, OVERSHOOT))
        else:
            factor = torch.where(loss < memory["loss"], 1.2, 0.5)
            memory["pace"] = (memory["pace"] * factor).clamp(max=OVERSHOOT)
        memory["loss"] = loss
        return memory["pace"]

    def _metrics(self, rows: Tensor, worst: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Weights that make a step mean the same in any units of input and output."""
        patches = self.run.patches
        if self._units is None:
            self._units = patch_extents(self.run.repair)[1].square().reciprocal()[:, None]
        hidden = worst.new_ones(len(worst), 1)
        if not patches.is_linear:  # hidden layers have no units, and act through the last
            last = take(patches.weights[-1], rows).square().sum((1, 2)) + (8 * worst).square()
            hidden = (1 / last).nan_to_num(0, 0)[:, None]
        metrics = []
        for layer, (weight, bias) in enumerate(zip(patches.weights, patches.biases)):
            own = hidden if layer < len(patches.weights) - 1 else torch.ones_like(hidden)
            per_input = own[..., None] / weight.shape[2]
            metrics += [
                (weight, per_input if layer else per_input * take(self._units, rows)),
                (bias, own),
            ]
        return metrics


class PolyakDescent(torch.optim.Optimizer):
    """`PolyakSteps` for a Trainer. `lr` scales all steps.

    They are apart because making any `Optimizer` imports PyTorch's compiler, which takes seconds.
    """

    def __init__(self, run: PatchTraining) -> None:
        super().__init__(run.patches.parameters(), {"lr": 1.0})
        self.steps = PolyakSteps(run)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            result = None if closure is None else closure()
        # Checkpoints keep an optimiser's state only under one of its parameters.
        self.steps.memory = self.state[self.steps.run.patches.biases[-1]]
        self.steps.take(self.param_groups[0]["lr"])
        return result


def check_optimizer(
    optimizer: torch.optim.Optimizer, run: PatchTraining, resumed: str | None
) -> None:
    """`resumed` names the class whose state a checkpoint is about to load into `optimizer`."""
    held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    if not any(id(parameter) in held for parameter in run.patches.parameters()):
        raise ValueError(
            "The optimiser holds none of the patches. Make it from the parameters that the "
            "`optimizer` function is given, not from the model's."
        )
    if resumed not in (None, type(optimizer).__name__):
        raise ValueError(
            f"The checkpoint was made with the optimiser {resumed}, and this fit has "
            f"{type(optimizer).__name__}. Pass the same `optimizer` ({PolyakDescent.__name__} is "
            "the default). To switch, use load_from_checkpoint and fit without ckpt_path."
        )
