"""The Lightning classes for projects that `import lightning`. All else is in the package itself."""

try:
    import lightning.pytorch as pl
except ImportError as error:
    raise ImportError(
        "lightning_patchpro.unified is for projects that use the lightning package: pip install "
        "lightning. With pytorch_lightning, import from lightning_patchpro itself."
    ) from error

from .training.after_fit import AfterFitLogic
from .training.data import DataLogic
from .training.module import ModuleLogic
from .training.namespace import Namespaced
from .training.refinement import RefinementLogic

__all__ = ["BisectionRefinement", "PatchRepairModule", "RepairAfterFit", "RepairDataModule"]


class BisectionRefinement(Namespaced, RefinementLogic, pl.Callback):
    __doc__ = RefinementLogic.__doc__
    _package = "lightning"


class PatchRepairModule(Namespaced, ModuleLogic, pl.LightningModule):  # type: ignore[misc]
    __doc__ = ModuleLogic.__doc__
    _package = "lightning"
    _refinement = BisectionRefinement


class RepairDataModule(Namespaced, DataLogic, pl.LightningDataModule):
    __doc__ = DataLogic.__doc__
    _package = "lightning"


class RepairAfterFit(Namespaced, AfterFitLogic, pl.Callback):
    __doc__ = AfterFitLogic.__doc__
    _package = "lightning"
