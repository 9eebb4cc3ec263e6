"""Serves a repair that was saved in format 1, so that its outputs stay as they were.

Those repairs have no anchors and no projection. Their minimal dose is the first point that passes
on the line from the base's output to the patched one.
"""

from torch import Tensor

from .dose import Dose, PatchEnforcer


class LineEnforcer(PatchEnforcer):
    @staticmethod
    def starts_from_patches(dose: Dose) -> bool:
        return True

    def _dosed(
        self, outputs: Tensor, full: Tensor, inputs: Tensor, inside: Tensor, dose: Dose
    ) -> Tensor:
        if dose == "full":
            return super()._dosed(outputs, full, inputs, inside, dose)
        plan = self.best_effort or self.plan
        assert plan is not None
        context = self.context(plan, inputs, inside)
        mixed = outputs + plan.share(outputs, full, context) * (full - outputs)
        mixed = mixed.where(plan.met(mixed, context).unsqueeze(1), full)
        return outputs.where(plan.met(outputs, context).unsqueeze(1), mixed)
