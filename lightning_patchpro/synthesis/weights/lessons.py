"""`generalize=True`: plain training on the failures, before the least change proves the rest.

The least change mends the given inputs and little else. Training on them, against a replay of the
data, also mends inputs that fail for the same reason.
"""

import os

import torch
from torch import Tensor
from torch.nn import functional as F

from ...bounds.precision import full_precision
from ...data.rows import Rows
from .job import Job
from .solver import Progress, Step

MOST_STEPS = 300
BATCH = 64

RATE = float(os.environ.get("RATE", 1))
TAIL = float(os.environ.get("TAIL", 1))
REPLAY = float(os.environ.get("REPLAY", 1))
KL = float(os.environ.get("KL", 0))
RB = int(os.environ.get("RB", 64))
LEAST = int(os.environ.get("LEAST", 10))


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

    def step(self, weights: list[Tensor], progress: Progress, seed: int) -> tuple[Step, float, int]:
        """Also the step's length, and how many are left after it."""
        job, generator = self.job, torch.Generator().manual_seed(seed)
        own = torch.randperm(len(self.labels), generator=generator, device="cpu")[: 2 * BATCH]
        drawn = torch.randint(
            len(job.distance.data.before), (RB,), generator=generator, device="cpu"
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
                old = (1 - KL) * F.one_hot(replay.labels, old.shape[1]) + KL * old
            loss = F.cross_entropy(logits, labels) + REPLAY * F.cross_entropy(
                self._logits(after), old
            )
        left = progress.lessons - 1
        if not progress.learnt_at and (logits.argmax(1) == labels).float().mean() >= 0.9:
            progress.learnt_at = progress.steps
            left = min(left, max(LEAST, int(TAIL * progress.steps)))
            progress.at_first = left
        share = min(1, (left + 1) / max(1, progress.at_first)) if progress.learnt_at else 1
        return (
            Step(loss, after.detach(), replay.before),
            RATE * share * min(1, progress.steps / 3),
            left,
        )

    def _logits(self, outputs: Tensor) -> Tensor:
        space = self.job.space
        if not space.are_probabilities:
            return self.job.distance.scores(outputs)
        whole = outputs if space.size > 1 else torch.cat([1 - outputs, outputs], 1)
        return whole.clamp(min=1e-30).log()
