"""How far new outputs are from the old ones, on the user's data."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...base.network import Base
from ...bounds.precision import seeded
from ...formats.arrays import input_batches
from ...verification.search import Network, batch_size

DECISIONS = (None, "argmax", "argmin")

MOST_VALUES = 2**26
"""Of a loader's inputs, the first that many are kept."""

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

    inputs: Tensor
    before: Tensor
    weight: Tensor
    even: int


class Change(NamedTuple):
    """On the data.

    Attributes:
        distance: The root mean square change of the outputs, each in its standard deviations.
        largest: The largest change of an output, in its own units.
        decisions: The share of rows whose decision changed, if there are decisions.
    """

    rows: int
    distance: float
    largest: float
    decisions: float | None

    def __str__(self) -> str:
        decided = (
            "" if self.decisions is None else f" {self.decisions:.2%} of the decisions change."
        )
        return (
            f"On {self.rows:,} rows of data, outputs move by {self.distance:.3g} standard "
            f"deviations (root mean square), and by {self.largest:.3g} at most.{decided}"
        )


def read_data(data: Any) -> Tensor:
    """The user's inputs as one tensor, on the CPU."""
    rows: list[Tensor] = []
    with seeded(torch.device("cpu")):
        for batch in input_batches(data):
            rows.append(batch)
            if len(rows) * rows[0].numel() >= MOST_VALUES:
                break
    if not rows or rows[0].ndim < 2 or not len(rows[0]):
        shape = list(rows[0].shape) if rows else [0]
        raise ValueError(
            f"data must be some inputs of the model, as [rows, *input_shape], but has shape "
            f"{shape}. The repair keeps the outputs close on those."
        )
    return torch.cat(rows)


class Distance(nn.Module):
    """The mean squared change of the outputs or, with a decision, the Kullback-Leibler divergence
    of soft decisions. Both are about 1 for a change of one `unit`.

    Attributes:
        inputs, before: The data and its old outputs, flat, with the closest calls first. Each
            rank holds its own.
        spread: `[outputs]`: their standard deviations.
        unit: `[outputs]`: the size of a change that counts as 1.
        stride: A change is measured on every so many rows.
    """

    inputs: Tensor
    before: Tensor
    spread: Tensor
    unit: Tensor

    def __init__(self, base: Base, inputs: Tensor, decision: str | None) -> None:
        super().__init__()
        self.decision, before = decision, outputs_on(lambda x: base(x)[0], inputs)
        if not before.isfinite().all():
            raise ValueError("The model gives NaN or infinity on data. Remove those rows.")
        spread = before.std(0, correction=0)
        usual = next(float(v) for v in (spread.max(), before.abs().max(), 1) if v > 0)
        unit = spread = spread.where(spread > 1e-6 * usual, usual)
        if decision is not None:
            first, second = self.scores(before).topk(2).values.unbind(1)
            leads, order = (first - second).sort(stable=True)
            inputs, before = inputs[order], before[order]
            lead = float(leads[int(CLOSE_CALLS / 2 * len(leads))])
            unit = torch.full_like(spread, min(max(lead, 1e-3 * usual), usual))
        self.register_buffer("spread", spread)
        self.register_buffer("unit", unit)
        self.inputs, self.before = inputs, before
        self.stride = -(-len(inputs) // MEASURED)

    def scores(self, outputs: Tensor) -> Tensor:
        """The highest decides. One output alone decides by its sign."""
        scores = outputs if outputs.shape[1] > 1 else torch.cat([outputs * 0, outputs], 1)
        return -scores if self.decision == "argmin" else scores

    def forward(self, after: Tensor, before: Tensor) -> Tensor:
        """Row by row."""
        if self.decision is None:
            return ((after - before) / self.unit).square().mean(1)
        new, old = (self.scores(y / self.unit).log_softmax(1) for y in (after, before))
        divergence = 8 * (old.exp() * (old - new)).sum(1)
        if len(self.inputs) < MUCH_DATA:
            return divergence
        flipped = ((new / SHARP).softmax(1) - (old / SHARP).softmax(1)).abs().sum(1)
        return SHARP * flipped + divergence / 50

    def batch(self, size: int, seed: int) -> Batch:
        """Half of the rows are close calls, as those are the decisions that change."""
        count, half = len(self.inputs), size // 2 + 1
        if count <= size:
            return Batch(self.inputs, self.before, torch.ones_like(self.before[:, 0]), count)
        close = count if self.decision is None else max(1, int(CLOSE_CALLS * count))
        generator = torch.Generator().manual_seed(seed)
        drawn = [
            torch.randint(n, (half,), generator=generator, device="cpu") for n in (count, close)
        ]
        rows = torch.cat(drawn).to(self.inputs.device)
        if self.stride >= 4:  # the measured rows can be spared, and then show any overfitting
            rows = (rows + (rows % self.stride == 0)).clamp(max=count - 1)
        weight = 2 / (1 + (rows < close).to(self.inputs) * (count / close))
        return Batch(self.inputs[rows], self.before[rows], weight, half)

    def probe(self, outputs: Tensor, noise: Tensor) -> Tensor:
        """A number whose gradient, squared and averaged over `noise`, is the distance's curvature.
        Outputs that decide nothing count a little too, or a step in them would have no limit."""
        plain = (outputs / self.unit * noise).sum() / outputs.shape[1] ** 0.5
        if self.decision is None:
            return plain
        logs = self.scores(outputs / self.unit).log_softmax(1)
        return (
            2 * (logs * (logs.detach() / 2).exp() * self.scores(noise.flip(0))).sum() + plain / 20
        )

    @torch.no_grad()
    def of(self, network: Network) -> float:
        """The mean, over at most `MEASURED` rows."""
        after = outputs_on(network, self.inputs[:: self.stride])
        return float(self(after, self.before[:: self.stride]).mean().nan_to_num(torch.inf))

    @torch.no_grad()
    def change(self, base: Base) -> tuple[float, Change]:
        """The same mean for a network, and its change in plain terms."""
        after = outputs_on(lambda x: base(x)[0], self.inputs[:: self.stride])
        before = self.before[:: self.stride]
        decisions = None
        if self.decision is not None:
            differs = self.scores(after).argmax(1) != self.scores(before).argmax(1)
            decisions = float(differs.float().mean())
        distance = float(((after - before) / self.spread).square().mean().sqrt())
        change = Change(len(after), distance, float((after - before).abs().max()), decisions)
        return float(self(after, before).mean().nan_to_num(torch.inf)), change

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        self.inputs, self.before = fn(self.inputs), fn(self.before)
        return super()._apply(fn, *args, **kwargs)


@torch.no_grad()
def outputs_on(network: Network, inputs: Tensor) -> Tensor:
    return torch.cat([network(run) for run in inputs.split(4 * batch_size(inputs.shape[1]))])
