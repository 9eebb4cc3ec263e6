"""Regions around the inputs on which a model can be fooled, as in the paper's setup."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ..base.fitting import regions_for
from ..base.frozen import device_of
from ..base.network import Base
from ..bounds.precision import seeded
from ..data.sources import Source
from ..properties.arguments import Numbers, as_radius, check_count, fit_to_inputs
from ..properties.batches import Batch
from ..properties.box_index import BoxIndex
from ..properties.definitions import LocalRobustness
from ..verification.search import random_starts, worst_points
from .batches import deal
from .ranks import Ranks


class NothingToRepair(ValueError):
    """The search found no adversarial example."""


@runtime_checkable
class DataModule(Protocol):
    """A `LightningDataModule` of either package."""

    def train_dataloader(self) -> Any: ...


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

    Raises:
        ValueError: For a radius, count or source that it cannot use.

    >>> import torch, pytorch_lightning as pl
    >>> from lightning_patchpro import PatchRepairModule
    >>> data = torch.tensor([[0.5, 0.45], [0.9, 0.1]]), torch.tensor([0, 0])
    >>> module = PatchRepairModule(torch.nn.ReLU(), AdversarialRegions(data, 0.1, count=1))
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> pl.Trainer(max_epochs=-1, accelerator="cpu", **quiet).fit(module)
    >>> module.certificate.status
    ('proved',)
    """

    def __init__(
        self,
        source: Source | DataModule,
        radius: Numbers,
        count: int = 100,
        domain: Sequence[Any] | Tensor | None = (0.0, 1.0),
        steps: int = 20,
    ) -> None:
        self.source, self.radius, self.domain = source, as_radius(radius), domain
        self.count, self.steps = check_count(count, "count", 1), check_count(steps, "steps", 1)

    def find(
        self, model: nn.Module, ranks: Ranks, output: int | str | None = None
    ) -> LocalRobustness:
        """Search a frozen model. Each round gives every rank one batch."""
        found: list[Batch] = []
        regions = None
        with seeded(device_of(model)):  # for data sets that augment
            batches = enumerate(deal(self.source, ranks))
            while (regions is None or len(regions) < self.count) and (
                run := list(itertools.islice(batches, ranks.size))
            ):
                mine = [
                    self._fooled(model, output, batch, piece)
                    for piece, batch in run
                    if batch is not None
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

    def around(self, inputs: Tensor, labels: Tensor, rows: int | None = None) -> LocalRobustness:
        """Regions around the first `rows` inputs. All must lie in the domain."""
        radius = fit_to_inputs(self.radius, inputs[:1].shape, "radius", per_row=False)
        regions = LocalRobustness(inputs, labels, radius, self.domain)
        return regions if rows is None else self.around(inputs[:rows], labels[:rows])

    def _fooled(self, model: nn.Module, output: int | str | None, batch: Batch, seed: int) -> Batch:
        device = device_of(model)
        inputs, labels = (part.to(device) for part in batch)
        base = Base(model, inputs[[0, -1]], output=output, bounded=False)
        if base.takes_integers:
            raise ValueError(
                "PGD needs gradients, and this model takes whole numbers such as token ids. State "
                "the regions with LocalRobustness or Rule."
            )
        regions = regions_for(base, [self.around(inputs, labels)])

        def network(points: Tensor) -> Tensor:
            return base(points)[0]

        with torch.no_grad():
            is_right = base.space.scores(network(regions.centre)).argmax(1) == labels
        if len(rows := is_right.nonzero()[:, 0]):
            start = random_starts(regions, rows, seed)
            rows = rows[worst_points(network, regions, rows, start, self.steps)[1] >= 0]
        return inputs[rows].cpu(), labels[rows].cpu()

    def _regions(self, found: list[Batch]) -> LocalRobustness:
        inputs, labels = (torch.cat(part) for part in zip(*found))
        balls = self.around(inputs, labels)
        lower, upper = balls.lower.flatten(1), balls.upper.flatten(1)
        later, earlier = BoxIndex(lower, upper).meeting(lower, upper)
        clash = (earlier < later) & (labels[earlier] != labels[later])
        dropped: set[int] = set()
        for one, other in zip(later[clash].tolist(), earlier[clash].tolist()):
            if other not in dropped:
                dropped.add(one)
        rows = [row for row in range(len(labels)) if row not in dropped][: self.count]
        return self.around(inputs[rows], labels[rows])
