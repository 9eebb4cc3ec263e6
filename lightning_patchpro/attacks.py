"""Attacks from torchattacks, made to work on any box, input shape and number of classes."""

import difflib
import inspect
import math
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from .bounds.precision import seeded
from .extras import require

__all__ = ["Attack"]

EPS = 2.0**-6
STEP = 1 / 16
WIDEST_SCORES = 10
DIGITS, BASE = 4, 16
FEWEST_CLASSES = 4  # the DLR loss reads the four highest scores
MOST_TARGETS = 10  # AutoAttack aims at the nine runners-up

_DEFAULTS: dict[str, dict[str, Any]] = {
    "PGD": {"steps": 40},
    "APGD": {"steps": 100},
    "APGDT": {"steps": 100},
    "FAB": {"steps": 100, "multi_targeted": True},
    "AutoAttack": {"steps": 100, "n_queries": 5000},
}


class Attack:
    """An attack whose results always lie inside the given boxes.

    torchattacks knows one radius, and silently clamps to [0, 1]. So it is shown each box as a
    small cube in the middle of that range. It starts from the middle of the box, and its step
    size `alpha` is a share of the box's width.

    Args:
        name: FGSM, BIM, RFGSM, PGD, MIFGSM, NIFGSM, APGD, APGDT, FAB, Square or AutoAttack, or
            the dotted path of a class like them. Other classes of torchattacks may not run.
        options: Arguments for that class. AutoAttack takes `steps` and `n_queries`, and by
            default runs the original's 100 steps, where torchattacks runs 10.

    Raises:
        ImportError: Without torchattacks.
        ValueError: For an unknown name or option.

    >>> lower, upper = torch.tensor([[0.3, 0.3]]), torch.tensor([[0.7, 0.5]])
    >>> Attack("PGD")(torch.nn.Identity(), lower, upper, labels=torch.tensor([0])).argmax(1)
    tensor([1])
    """

    def __init__(self, name: str = "PGD", **options: Any) -> None:
        self.name, self.options = name, {**_DEFAULTS.get(name, {}), **options}
        if name == "AutoAttack":
            accepted = set(_DEFAULTS[name])
            steps, queries = self.options["steps"], self.options["n_queries"]
            self._stages = [
                (_find(n), {**_DEFAULTS[n], "steps": steps}) for n in ("APGD", "APGDT", "FAB")
            ]
            self._stages.append((_find("Square"), {"n_queries": queries}))
        else:
            self._stages = [(_find(name), self.options)]
            accepted = set(inspect.signature(self._stages[0][0]).parameters) - {"model", "eps"}
        if unknown := set(options) - accepted:
            raise ValueError(
                f"{name} has no option {min(unknown)!r}. It has {', '.join(sorted(accepted))}."
            )

    @torch.inference_mode(False)
    def __call__(
        self,
        model: Callable[[Tensor], Tensor],
        lower: Tensor,
        upper: Tensor,
        labels: Tensor,
        seed: int = 0,
    ) -> Tensor:
        """One input per box `[boxes, *input_shape]`, misclassified if the attack can manage."""
        if len(lower) > BASE**DIGITS:
            raise ValueError(f"Attack at most {BASE**DIGITS} boxes at a time, not {len(lower)}.")
        lower, upper, labels = (tensor.detach().clone() for tensor in (lower, upper, labels))
        found = lower / 2 + upper / 2
        remaining = torch.arange(len(lower), device=lower.device)
        with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            for attack, options in self._stages:
                if len(remaining) == 0:
                    break
                cubes = _Cubes(model, lower[remaining], upper[remaining])
                given = {"eps": EPS, "seed": seed, "n_classes": min(cubes.classes, MOST_TARGETS)}
                accepted = inspect.signature(attack).parameters
                arguments = {**{k: v for k, v in given.items() if k in accepted}, **options}
                if "alpha" in accepted:
                    arguments["alpha"] = 2 * EPS * options.get("alpha", STEP)
                with seeded(lower.device, seed):
                    start = cubes.start.data.clone()
                    images = attack(cubes, **arguments)(start, labels[remaining])
                inputs = cubes.to_inputs(images.detach().nan_to_num(0.5), slice(None))
                found[remaining] = inputs.clamp(cubes.lower, cubes.upper)
                with torch.no_grad():
                    remaining = remaining[
                        model(found[remaining]).flatten(1).argmax(1) == labels[remaining]
                    ]
        return found


class _Cubes(nn.Module):
    """The model as a function of square images, in which `0.5 +- EPS` spans a box.

    Attacks pass on only the rows that they have not yet broken. So each image carries its box's
    number in an extra line of pixels, in digits too far apart for `EPS` to confuse.
    """

    def __init__(self, model: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self.run = lambda inputs: model(inputs).flatten(1)  # not a submodule: its mode must stay
        self.lower, self.upper = lower, upper
        with torch.no_grad():
            scores = self.run(lower / 2 + upper / 2)
        self.classes = max(FEWEST_CLASSES, scores.shape[1])
        # Scores far apart saturate the softmax, and a zero gradient would pass for a defence.
        spread = scores.amax(1, keepdim=True) - scores.amin(1, keepdim=True)
        self.temperature = (spread / WIDEST_SCORES).nan_to_num(1, 1).clamp(min=1)
        if lower.ndim == 4 and lower.shape[2] == lower.shape[3] >= DIGITS:
            channels, side = lower.shape[1:3]
        else:
            channels, side = 1, max(DIGITS, math.isqrt(lower[0].numel() - 1) + 1)
        self.powers = BASE ** torch.arange(DIGITS, device=lower.device)
        start = lower.new_full((len(lower), channels, side + 1, side), 0.5)
        digits = torch.arange(len(lower), device=lower.device)[:, None] // self.powers % BASE
        start[:, 0, -1, :DIGITS] = (digits + 0.5) / BASE
        # torchattacks asks a parameter for the device.
        self.start = nn.Parameter(start, requires_grad=False)
        self.eval()

    def to_inputs(self, images: Tensor, boxes: Tensor | slice) -> Tensor:
        lower, upper = self.lower[boxes], self.upper[boxes]
        pixels = images[:, :, :-1].flatten(1)[:, : self.lower[0].numel()].view_as(lower)
        share = (pixels - 0.5) / (2 * EPS) + 0.5
        inputs = lower + share * (upper - lower)
        # Rounding must not push a point on a face out of its region. The gradient ignores this.
        exact = torch.where(
            (share - 0.5).abs() < 0.501, inputs.clamp(lower, upper), inputs
        ).detach()
        return exact + (inputs - inputs.detach())

    def forward(self, images: Tensor) -> Tensor:
        digits = (images.detach()[:, 0, -1, :DIGITS] * BASE).long().clamp(0, BASE - 1)
        boxes = (digits * self.powers).sum(1).clamp(max=len(self.lower) - 1)
        scores = self.run(self.to_inputs(images, boxes)) / self.temperature[boxes]
        if scores.shape[1] < self.classes:  # pad with classes that never win
            lowest, highest = scores.detach().aminmax(dim=1, keepdim=True)
            padding = (2 * lowest - highest - 1).expand(-1, self.classes - scores.shape[1])
            scores = torch.cat([scores, padding], 1)
        return scores


def _find(name: str) -> Any:
    path, _, attribute = name.rpartition(".")
    module = import_module(path) if path else require("torchattacks", "attacks")
    if not isinstance(getattr(module, attribute, None), type):
        closest = difflib.get_close_matches(attribute.upper(), dir(module), n=3, cutoff=0.3)
        raise ValueError(
            f"There is no attack {name!r}. The closest names are {', '.join(closest)}."
        )
    return getattr(module, attribute)
