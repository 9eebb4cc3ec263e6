"""How far new outputs are from the old ones, on the user's data."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from ...data.rows import Inputs, Rows, batch_size, tensors_of
from ...properties.outputs import OutputSpace
from ...serving.change import Change, Decisions
from .tail import Tail

Decision = Literal["argmax", "argmin"]
OnFeatures = Callable[[Inputs], Tensor]

MOST_VALUES = 2**26
"""Of the data's features, about the first that many are kept."""

HELD_BACK = 10_000
"""With a decision, every fifth row is held back, up to about this many."""

MEASURED = 2**15
"""A change is measured on at most this many rows, spread evenly over the data."""

CLOSE_CALLS = 0.1
"""The share of the data whose decisions count as close. Their median lead is the unit."""

MUCH_DATA, SHARP = 2**15, 0.2
"""So many rows show where the borders between decisions run. The distance then mostly counts the
decisions that flip, made soft over this share of a unit. Fewer rows would be overfitted by that."""


class Batch(NamedTuple):
    """Rows of data, their old outputs, and weights that make a mean over them stand for all rows.
    The first `even` of them are drawn evenly."""

    features: Rows
    before: Tensor
    weight: Tensor
    even: int


class Data(NamedTuple):
    """Rows as the tail takes them, their old outputs, and their classes if those are known."""

    features: Rows
    before: Tensor
    labels: Tensor | None

    def rows(self, rows: Tensor | slice) -> "Data":
        rows = rows.to(self.before.device) if isinstance(rows, Tensor) else rows
        labels = None if self.labels is None else self.labels[rows]
        return Data(self.features[rows], self.before[rows], labels)

    def to(self, device: torch.device) -> "Data":
        labels = None if self.labels is None else self.labels.to(device)
        return Data(self.features.to(device), self.before.to(device), labels)


def read_data(batches: Iterable[tuple[Inputs, Any]], tail: Tail, most: int) -> Data:
    """One pass of the model, on `most` rows at a time. Only the features are kept, and labels if
    all are whole numbers."""
    features, outputs, labels, kept = [], [], [], 0
    for inputs, given in batches:
        rows = Rows.of([inputs]).to(tail.target.device)
        for _, run in rows.batches(min(most, 4 * batch_size(rows.width))):
            own, output = tail.split(run)
            features.append(own), outputs.append(output)  # type: ignore[func-returns-value]
            kept += sum(part.numel() for part in tensors_of(own)) + output.numel()
        labels.append(_classes(given, len(rows)))
        if kept >= MOST_VALUES:
            break
    before = torch.cat(outputs)
    if not before.isfinite().all():
        row = int((~before.isfinite()).nonzero()[0, 0])
        raise ValueError(f"The model gives NaN or infinity on row {row} of data. Remove that row.")
    known = [one for one in labels if one is not None]
    classes = torch.cat(known).to(before.device) if len(known) == len(labels) else None
    return Data(Rows.of(features), before, classes)


def _classes(given: Any, count: int) -> Tensor | None:
    try:
        labels = torch.as_tensor(given.copy() if hasattr(given, "astype") else given, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        return None
    is_whole = labels.numel() == count and labels.long().to(labels.dtype).equal(labels)
    return labels.long().flatten() if is_whole else None


class Distance(nn.Module):
    """The mean squared change of the outputs or, with a decision, the Kullback-Leibler divergence
    of soft decisions. Both are about 1 for a change of one `unit`.

    Attributes:
        data: What training sees, with the closest calls first. Each rank holds its own.
        held: The rows that are held back, or None.
        spread: `[outputs]`: the standard deviations of the old outputs.
        unit: `[outputs]`: the size of a change that counts as 1.
        stride: A change is measured on every so many rows.
        size: How many rows to take gradients of at a time.
    """

    spread: Tensor
    unit: Tensor

    def __init__(
        self, data: Data, space: OutputSpace, decision: Decision | None, are_examples: Tensor
    ) -> None:
        """Rows that are among the examples are never held back, as the repair has seen them."""
        super().__init__()
        if decision is not None and space.size == 1 and space.threshold is None:
            raise ValueError(
                "It is not clear whether the model's output is a logit or a probability, so not "
                "where its decision turns. Leave decision out, or repair the logit."
            )
        self.decision, self.threshold, before = decision, space.threshold or 0.0, data.before
        if (
            data.labels is not None
            and not ((data.labels >= 0) & (data.labels < space.classes)).all()
        ):
            data = data._replace(labels=None)
        spread = before.std(0, correction=0)
        usual = next(float(v) for v in (spread.max(), before.abs().max(), 1) if v > 0)
        unit = spread = spread.where(spread > 1e-6 * usual, usual)
        self.held, self.count = None, len(before)
        if decision is not None:
            step = max(5, self.count // HELD_BACK)
            is_held = torch.arange(self.count, device=before.device) % step == step - 1
            is_held &= ~are_examples.to(before.device)
            if self.count >= 50 and is_held.sum() >= 5:
                self.held, data = (data.rows(one.nonzero()[:, 0]) for one in (is_held, ~is_held))
            first, second = self.scores(data.before).topk(2).values.unbind(1)
            leads, order = (first - second).sort(stable=True)
            data, lead = data.rows(order), float(leads[int(CLOSE_CALLS / 2 * len(leads))])
            unit = torch.full_like(spread, min(max(lead, 1e-3 * usual), usual))
        self.register_buffer("spread", spread)
        self.register_buffer("unit", unit)
        self.data, self.size = data, batch_size(data.features.width)
        self.stride = -(-self.count // MEASURED)

    def scores(self, outputs: Tensor) -> Tensor:
        """The highest decides. One output alone decides by its side of the model's threshold."""
        if outputs.shape[1] == 1:
            outputs = torch.cat([outputs * 0, outputs - self.threshold], 1)
        return -outputs if self.decision == "argmin" else outputs

    def forward(self, after: Tensor, before: Tensor) -> Tensor:
        """Row by row."""
        if self.decision is None:
            return ((after - before) / self.unit).square().mean(1)
        new, old = ((self.scores(y) / self.unit).log_softmax(1) for y in (after, before))
        divergence = 8 * (old.exp() * (old - new)).sum(1)
        if self.count < MUCH_DATA:
            return divergence
        flipped = ((new / SHARP).softmax(1) - (old / SHARP).softmax(1)).abs().sum(1)
        return SHARP * flipped + divergence / 50

    def batch(self, size: int, seed: int) -> Batch:
        """Half of the rows are close calls, as those are the decisions that change."""
        (features, before, _), half = self.data, size // 2 + 1
        if (count := len(before)) <= size:
            return Batch(features, before, torch.ones_like(before[:, 0]), count)
        close = count if self.decision is None else max(1, int(CLOSE_CALLS * count))
        generator = torch.Generator().manual_seed(seed)
        drawn = [
            torch.randint(n, (half,), generator=generator, device="cpu") for n in (count, close)
        ]
        rows = torch.cat(drawn)
        if self.stride >= 4:  # the measured rows can be spared, and then show any overfitting
            rows = (rows + (rows % self.stride == 0)).clamp(max=count - 1)
        weight = 2 / (1 + (rows < close).float() * (count / close))
        return Batch(*self.data.rows(rows)[:2], weight.to(before), half)

    def probe(self, outputs: Tensor, noise: Tensor) -> Tensor:
        """A number whose gradient, squared and averaged over `noise`, is the distance's curvature.
        Outputs that decide nothing count a little too, or a step in them would have no limit."""
        plain = (outputs / self.unit * noise).sum() / outputs.shape[1] ** 0.5
        if self.decision is None:
            return plain
        logs = (self.scores(outputs) / self.unit).log_softmax(1)
        return (
            2
            * (
                logs
                * (logs.detach() / 2).exp()
                * self.scores(noise.flip(0) + self.threshold * (noise.shape[1] == 1))
            ).sum()
            + plain / 20
        )

    @torch.no_grad()
    def of(self, network: OnFeatures) -> float:
        """The mean, over at most `MEASURED` rows."""
        features, before, _ = self.data.rows(slice(None, None, self.stride))
        return float(
            self(features.map(network, 4 * self.size), before).mean().nan_to_num(torch.inf)
        )

    @torch.no_grad()
    def change(self, network: OnFeatures) -> tuple[Change, Decisions | None]:
        """In plain terms: on the data, and on the rows that were held back."""
        every, held, decisions = slice(None, None, self.stride), self.held, None
        features, before, _ = self.data.rows(every)
        after = features.map(network, 4 * self.size)
        if held is not None:
            new = held.features.map(network, 4 * self.size)
            classes = (self.scores(y).argmax(1) for y in (held.before, new))
            decisions = Decisions(*classes, held.labels)  # type: ignore[call-arg]
            before, after = torch.cat([before, held.before[every]]), torch.cat([after, new[every]])
        differs = None
        if self.decision is not None:
            flips = self.scores(after).argmax(1) != self.scores(before).argmax(1)
            differs = float(flips.float().mean())
        distance = float(((after - before) / self.spread).square().mean().sqrt())
        change = Change(len(after), distance, float((after - before).abs().max()), differs)
        change.typical = float((after - before).square().mean().sqrt())
        return change, decisions

    def move(self, device: torch.device) -> None:
        self.data = self.data.to(device)
        if self.held is not None:  # which shares the features
            self.held.features.groups = self.data.features.groups
            self.held = self.held.to(device)
