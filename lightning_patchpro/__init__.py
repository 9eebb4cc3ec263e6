"""Provable repair of neural networks, as a PyTorch Lightning extension.

Only the names in `__all__`, and those of `unified`, `metrics`, `attacks` and `zoo`, are public.
They are imported on first use, so that serving a repair never imports Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .bounds.deeppoly import DeepPoly
    from .formats.network import read_network
    from .formats.vnnlib.reader import read_vnnlib
    from .properties.definitions import LocalRobustness, SafetyProperty
    from .properties.domain import Domain
    from .properties.examples import Examples
    from .properties.relations import Monotone, Sensitivity
    from .properties.rule import Rule
    from .serving.attaching import Handle
    from .serving.change import Change, HeldBack
    from .serving.explanation import Explanation
    from .serving.guard import Guard
    from .serving.network import RepairedNetwork
    from .serving.weights import RepairedWeights
    from .synthesis.adversarial import AdversarialRegions
    from .synthesis.checking import check
    from .training.standalone import (
        BisectionRefinement,
        PatchRepairModule,
        RepairAfterFit,
        RepairDataModule,
        WeightRepairModule,
    )
    from .verification.certificate import Certificate
    from .verification.findings import Findings

__all__ = [
    "AdversarialRegions",
    "BisectionRefinement",
    "Certificate",
    "Change",
    "DeepPoly",
    "Domain",
    "Examples",
    "Explanation",
    "Findings",
    "Guard",
    "Handle",
    "HeldBack",
    "LocalRobustness",
    "Monotone",
    "PatchRepairModule",
    "RepairAfterFit",
    "RepairDataModule",
    "RepairedNetwork",
    "RepairedWeights",
    "Rule",
    "SafetyProperty",
    "Sensitivity",
    "WeightRepairModule",
    "check",
    "read_network",
    "read_vnnlib",
]

_HOMES = {
    "AdversarialRegions": "synthesis.adversarial",
    "BisectionRefinement": "training.standalone",
    "Certificate": "verification.certificate",
    "Change": "serving.change",
    "DeepPoly": "bounds.deeppoly",
    "Domain": "properties.domain",
    "Examples": "properties.examples",
    "Explanation": "serving.explanation",
    "Findings": "verification.findings",
    "Guard": "serving.guard",
    "Handle": "serving.attaching",
    "HeldBack": "serving.change",
    "LocalRobustness": "properties.definitions",
    "Monotone": "properties.relations",
    "PatchRepairModule": "training.standalone",
    "RepairAfterFit": "training.standalone",
    "RepairDataModule": "training.standalone",
    "RepairedNetwork": "serving.network",
    "RepairedWeights": "serving.weights",
    "Rule": "properties.rule",
    "SafetyProperty": "properties.definitions",
    "Sensitivity": "properties.relations",
    "WeightRepairModule": "training.standalone",
    "check": "synthesis.checking",
    "read_network": "formats.network",
    "read_vnnlib": "formats.vnnlib.reader",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
