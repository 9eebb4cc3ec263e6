"""Regions around the inputs on which a model can be fooled, as in the paper's setup."""

import itertools
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..base.frozen import device_of
from ..bounds.capture import run_checked
from ..bounds.precision import full_precision
from ..properties.arguments import check_count, fit_to_inputs
from ..properties.box_index import BoxIndex
from ..properties.definitions import LocalRobustness, as_radius
from ..properties.sampling import random_points
from ..repair.search import worst_points
from .batches import Batch, deal
from .ranks import Ranks


class NothingToRepair(ValueError):
    """The search found no adversarial example."""


class AdversarialRegions:
    """Properties that are found when the fit starts: pass this in their place.

    It takes the first `count` inputs that the model classifies correctly and that PGD can turn,
    and makes a `LocalRobustness` region of each. An input whose region would overlap an earlier
    one with another label is passed over.

    Args:
        source: A `Dataset`, `DataLoader` or `LightningDataModule` (its training data), or a pair
            of arrays. Rows are read in their own order, whatever a loader's shuffling.
        radius, domain: As for `LocalRobustness`, the same for all rows.
        count: How many regions to find (the paper's n).
        steps: How many steps PGD takes.
    """

    def __init__(
        self, source: Any, radius: Any, count: int = 100, domain: Any = (0.0, 1.0), steps: int = 20
    ) -> None:
        self.source, self.radius, self.domain = source, as_radius(radius), domain
        self.count, self.steps = check_count(count, "count", 1), check_count(steps, "steps", 1)

    def _find(self, model: nn.Module, ranks: Ranks) -> LocalRobustness:
        """Search a frozen model. Each round gives every rank one batch."""
        found: list[Batch] = []
        regions = None
        with torch.random.fork_rng([]):
            torch.manual_seed(0)  # for data sets that augment
            batches = enumerate(deal(self.source, ranks))
            while (regions is None or len(regions) < self.count) and (
                run := list(itertools.islice(batches, ranks.size))
            ):
                mine = [
                    self._fooled(model, batch, piece) for piece, batch in run if batch is not None
                ]
                found += [batch for part in ranks.gather(mine) for batch in part if len(batch[1])]
                if sum(len(labels) for _, labels in found) >= self.count:
                    regions = self._regions(found)
        if not found:
            raise NothingToRepair(
                "PGD found no adversarial example within the radius, among the inputs that the "
                "model gets right, so there are no properties to repair. Try a larger radius."
            )
        regions = (
            regions if regions is not None and len(regions) == self.count else self._regions(found)
        )
        if len(regions) < self.count and ranks.rank == 0:
            warnings.warn(
                f"The data holds only {len(regions)} of {self.count} adversarial examples.",
                stacklevel=2,
            )
        return regions

    def _fooled(self, model: nn.Module, batch: Batch, seed: int) -> Batch:
        device = device_of(model)
        inputs, labels = (part.to(device) for part in batch)
        balls = self._balls(inputs, labels)

        def network(points: Tensor) -> Tensor:
            return run_checked(model, points.view(-1, *inputs.shape[1:]).clone()).reshape(
                len(points), -1
            )

        with full_precision(device, direct_convolutions=False):
            with torch.no_grad():
                outputs = network(inputs.flatten(1).contiguous())
            conditions = balls.conditions(outputs.shape[1]).to(device)
            rows = (outputs.argmax(1) == labels).nonzero()[:, 0]
            if len(rows):
                lower, upper = (
                    end.flatten(1).to(device)[rows] for end in (balls.lower, balls.upper)
                )
                start = random_points(lower, upper, seed)
                rows = rows[
                    worst_points(network, conditions[rows], lower, upper, start, self.steps)[1] >= 0
                ]
        return inputs[rows].cpu(), labels[rows].cpu()

    def _balls(self, inputs: Tensor, labels: Tensor) -> LocalRobustness:
        radius = fit_to_inputs(self.radius, inputs[:1].shape, "radius", per_row=False)
        return LocalRobustness(inputs, labels, radius, self.domain)

    def _regions(self, found: list[Batch]) -> LocalRobustness:
        inputs, labels = (torch.cat(part) for part in zip(*found))
        balls = self._balls(inputs, labels)
        lower, upper = balls.lower.flatten(1), balls.upper.flatten(1)
        later, earlier = BoxIndex(lower, upper).meeting(lower, upper)
        clash = (earlier < later) & (labels[earlier] != labels[later])
        dropped: set[int] = set()
        for one, other in zip(later[clash].tolist(), earlier[clash].tolist()):
            if other not in dropped:
                dropped.add(one)
        rows = [row for row in range(len(labels)) if row not in dropped][: self.count]
        return self._balls(inputs[rows], labels[rows])
