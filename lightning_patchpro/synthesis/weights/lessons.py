"""`generalize=True`: plain training on the failures, before the least change proves the rest.

The least change mends the given inputs and little else. Training on them, against a replay of the
data, also mends inputs that fail for the same reason.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...bounds.precision import full_precision
from ...data.rows import Rows
from .job import Job
from .solver import Progress, Step

MOST_STEPS, BATCH = 300, 64

RATE, WARM_UP = 0.004, 3
"""Adam's, as a share of each tensor's usual weight; and the steps over which it is reached."""

REPLAY = 2.0
"""The weight of the data's loss, against the failures'."""

CONSOLIDATION = 40
"""Once nine in ten failures are right, the rate falls to zero over at least this many steps, or
twice as many as that took. The data's answers come back in these."""


class Lessons:
    """
    Attributes:
        features, labels: Of the examples, and of the regions' centres.
    """

    def __init__(self, job: Job) -> None:
        self.job, inputs, labels = job, [], []
        if job.example_kind:
            inputs += [batch for _, batch in job.examples.batches(len(job.examples))]
            order = torch.cat([run for run, _ in job.examples.batches(len(job.examples))])
            labels.append(torch.cat([one.labels for one in job.example_kind.properties])[order])
        if job.condition_kind:
            regions = job.condition_kind.regions
            centres = job.features_of(Rows.of([job.target.base.as_given(regions.centre)]))
            inputs += [batch for _, batch in centres.batches(len(centres))]
            labels.append(regions.label.cpu())
        self.features, self.labels = Rows.of(inputs), torch.cat(labels)

    def step(self, weights: list[Tensor], progress: Progress, seed: int) -> Step:
        """It sets the step's rate, and how many lessons are left after it."""
        job, generator = self.job, torch.Generator().manual_seed(seed)
        own = torch.randperm(len(self.labels), generator=generator, device="cpu")[
            : BATCH // (1 + bool(progress.learnt_at))
        ]
        drawn = torch.randint(
            len(job.distance.data.before), (BATCH,), generator=generator, device="cpu"
        )
        replay, device, network = (
            job.distance.data.rows(drawn),
            job.target.device,
            job.on_features(weights),
        )
        self.features, labels = self.features.to(device), self.labels[own].to(device)
        with full_precision(device, direct_convolutions=False):
            logits = self._logits(self.features[own].map(network, job.distance.size))
            after = replay.features.map(network, job.distance.size)
            old = self._logits(replay.before).softmax(1)
            if replay.labels is not None:
                old = F.one_hot(replay.labels, old.shape[1]).to(old)
            loss = F.cross_entropy(logits, labels) + REPLAY * F.cross_entropy(
                self._logits(after), old
            )
        progress.lessons -= 1
        if not progress.learnt_at and (logits.argmax(1) == labels).float().mean() >= 0.9:
            progress.lessons = min(progress.lessons, max(CONSOLIDATION, 2 * progress.steps))
            progress.learnt_at, progress.consolidation = progress.steps, progress.lessons + 1
        share = (progress.lessons + 1) / progress.consolidation if progress.learnt_at else 1
        progress.rate = RATE * share * min(1, progress.steps / WARM_UP)
        return Step(loss, after.detach(), replay.before)

    def _logits(self, outputs: Tensor) -> Tensor:
        space = self.job.space
        if not space.are_probabilities:
            return self.job.distance.scores(outputs)
        whole = outputs if space.size > 1 else torch.cat([1 - outputs, outputs], 1)
        return whole.clamp(min=1e-30).log()
