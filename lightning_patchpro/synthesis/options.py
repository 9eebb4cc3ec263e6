"""The settings of a repair."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

from ..patches.dose import Dose, check_dose
from ..properties.arguments import as_float64, as_radius, check_count


class Sampling(TypedDict):
    """How feature boxes are sampled. The paper takes 10 rounds of 50 steps of 2/255, and 50."""

    pgd_rounds: NotRequired[int]
    pgd_steps: NotRequired[int]
    pgd_step_size: NotRequired[float | str | None]
    fgsm_samples: NotRequired[int]


SAMPLING: Sampling = {"pgd_rounds": 2, "pgd_steps": 10, "pgd_step_size": None, "fgsm_samples": 4}


def with_defaults(given: Mapping[str, Any] | None, defaults: Mapping[str, Any], name: str) -> Any:
    if unknown := set(given or {}) - set(defaults):
        raise ValueError(f"{name} has no setting {min(unknown)!r}. It has {', '.join(defaults)}.")
    return {**defaults, **(given or {})}


@dataclass(frozen=True)
class Schedule:
    """How long to refine: rounds of bisection, steps per round, and boxes split per round."""

    max_iterations: int = 25
    epochs_per_iteration: int = 10
    max_splits: int = 800

    def __post_init__(self) -> None:
        check_count(self.max_iterations, "max_iterations", 1)
        check_count(self.epochs_per_iteration, "epochs_per_iteration", 1)
        check_count(self.max_splits, "max_splits", 0)


@dataclass
class Options:
    """What is trained, and on what loss. `PatchRepairModule` describes each."""

    dose: Dose = "minimal"
    feature_layer: str | None = None
    patch_widths: Sequence[int] = ()
    shared_patch: bool = False
    patch_inputs: int | None = None
    clamp_features: bool = True
    clip_loss: bool = True
    sampling: Any = None
    fallback: bool = True
    output: int | str | None = None
    scale: Any = None

    @property
    def falls_back(self) -> bool:
        """The full dose and unclamped features ask for the paper's patch or nothing, too."""
        return self.fallback and self.dose != "full" and self.clamp_features

    def __post_init__(self) -> None:
        check_dose(self.dose)
        if self.scale is not None:  # a checkpoint holds it as plain numbers
            self.scale = as_float64(self.scale, "scale").tolist()
        if not isinstance(self.patch_widths, Iterable):
            raise ValueError(
                f"patch_widths must be a list such as [50, 50], but got {self.patch_widths!r}."
            )
        self.patch_widths = [check_count(width, "patch_widths", 1) for width in self.patch_widths]
        if self.patch_inputs is not None:
            check_count(self.patch_inputs, "patch_inputs", 1)
        self.sampling = with_defaults(self.sampling, SAMPLING, "sampling")
        for name in ("pgd_rounds", "pgd_steps", "fgsm_samples"):
            check_count(self.sampling[name], name, 0)
        if self.sampling["pgd_step_size"] is not None:
            self.sampling["pgd_step_size"] = float(as_radius(self.sampling["pgd_step_size"]))
