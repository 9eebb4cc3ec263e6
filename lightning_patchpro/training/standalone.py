"""The Lightning classes for projects that `import pytorch_lightning`."""

import pytorch_lightning as pl

from .after_fit import AfterFitLogic
from .data import DataLogic
from .module import ModuleLogic
from .namespace import Namespaced
from .refinement import RefinementLogic


class BisectionRefinement(Namespaced, RefinementLogic, pl.Callback):
    __doc__ = RefinementLogic.__doc__
    _package = "pytorch_lightning"


class PatchRepairModule(Namespaced, ModuleLogic, pl.LightningModule):  # type: ignore[misc]
    __doc__ = ModuleLogic.__doc__
    _package = "pytorch_lightning"
    _refinement = BisectionRefinement


class RepairDataModule(Namespaced, DataLogic, pl.LightningDataModule):
    __doc__ = DataLogic.__doc__
    _package = "pytorch_lightning"


class RepairAfterFit(Namespaced, AfterFitLogic, pl.Callback):
    __doc__ = AfterFitLogic.__doc__
    _package = "pytorch_lightning"
