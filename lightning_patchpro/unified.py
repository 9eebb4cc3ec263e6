"""The Lightning classes for projects that `import lightning`. All else is in the package itself."""

try:
    import lightning.pytorch as pl
except ImportError as error:
    raise ImportError(
        "lightning_patchpro.unified is for projects that use the lightning package: pip install "
        "lightning. With pytorch_lightning, import from lightning_patchpro itself."
    ) from error

from .training.after_fit import AfterFitHooks
from .training.data import RepairDataHooks
from .training.module import PatchRepairHooks
from .training.refinement import RefinementHooks
from .training.weights import WeightRepairHooks

__all__ = [
    "BisectionRefinement",
    "PatchRepairModule",
    "RepairAfterFit",
    "RepairDataModule",
    "WeightRepairModule",
]


class BisectionRefinement(RefinementHooks, pl.Callback):
    __doc__ = RefinementHooks.__doc__


class PatchRepairModule(PatchRepairHooks, pl.LightningModule):  # type: ignore[misc]
    __doc__ = PatchRepairHooks.__doc__
    _refinement = BisectionRefinement


class RepairDataModule(RepairDataHooks, pl.LightningDataModule):
    __doc__ = RepairDataHooks.__doc__


class RepairAfterFit(AfterFitHooks, pl.Callback):
    __doc__ = AfterFitHooks.__doc__


class WeightRepairModule(WeightRepairHooks, pl.LightningModule):  # type: ignore[misc]
    __doc__ = WeightRepairHooks.__doc__
    _refinement = BisectionRefinement
