"""The paper's metrics, and four more, as torchmetrics classes. All are fractions.

`preds` and `base_preds` are scores `[inputs, classes]`, or labels `[inputs]` in an integer type.
For a network whose decision is its lowest output, pass `scores.argmin(1)`.
A call returns a tensor of one number, and raises `ValueError` if shapes disagree.
"""

from .changes import ChangedShare
from .fidelity import Drawdown, FidelityDrawdown, RegionFidelity
from .success import (
    ColdDefenseGeneralizationSuccessRate,
    DefenseGeneralizationSuccessRate,
    DefenseSuccessRate,
    ProvedShare,
    RepairGeneralizationRate,
    RepairSuccessRate,
)

__all__ = [
    "ChangedShare",
    "ColdDefenseGeneralizationSuccessRate",
    "DefenseGeneralizationSuccessRate",
    "DefenseSuccessRate",
    "Drawdown",
    "FidelityDrawdown",
    "ProvedShare",
    "RegionFidelity",
    "RepairGeneralizationRate",
    "RepairSuccessRate",
]
