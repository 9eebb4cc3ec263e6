"""The Lightning classes for projects that `import pytorch_lightning`."""

import pytorch_lightning as pl

from .after_fit import AfterFitHooks
from .data import RepairDataHooks
from .module import PatchRepairHooks
from .refinement import RefinementHooks
from .weights import WeightRepairHooks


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
