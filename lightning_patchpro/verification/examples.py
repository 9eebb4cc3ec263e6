"""`Examples`: single inputs need no bound, as running the model shows what it gives.

Another batch size, thread count or runtime rounds differently. So the label must lead by `SAFETY`
times the rounding that we see, which is the gap between the float32 and the float64 outputs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..base.adapter import picked
from ..base.copying import private_copy
from ..base.ending import examine
from ..bounds.precision import full_precision, seeded
from ..data.rows import Inputs, Rows, batch_size, call, count_of, each, tensors_of
from ..properties.conditions import violation
from ..properties.definitions import LocalRobustness
from ..properties.examples import Examples
from ..properties.outputs import OutputSpace
from ..properties.rounding import FLOOR, UNIT
from ..properties.table import ConditionTable
from .findings import Outcome, Unknown
from .kind import PropertyKind
from .loss import Loss
from .search import Network
from .target import Target, outputs_of

SAFETY = 1000

MOST_AT_A_TIME = 64


class ByRunning:
    """The `Prover` of examples.

    Attributes:
        lead, needed: `[examples]`: the least lead in any delivery, and the least that proves it.
    """

    def __init__(self, kind: "ExampleKind", target: Target) -> None:
        self.kind, self.target = kind, target
        self.lead = self.needed = self.best_lead = torch.zeros(0, device="cpu")

    def is_done(self) -> bool:
        return len(self.lead) > 0

    def run(self, deadline: float, progress: Callable[[], None]) -> None:
        self.spend(1.0)

    @torch.no_grad()
    def spend(self, effort: float) -> None:
        if self.is_done():
            return
        kind, target = self.kind, self.target
        with seeded(target.device):
            results = [kind.rows.map(one.run, kind.batch).cpu() for one in target.deliveries]
            self.needed = needed_lead(target, kind.rows, results, kind.batch)
        leads = torch.stack([-kind.violation(outputs) for outputs in results]).nan_to_num(-math.inf)
        self.lead, self.best_lead = leads.amin(0), leads.amax(0)

    def outcomes(self) -> list[Outcome]:
        if not self.is_done():
            return [Outcome(unknown=Unknown("open", "the model was not yet run."))] * len(self.kind)
        found = []
        for k, (lead, best, needed) in enumerate(
            zip(self.lead.tolist(), self.best_lead.tolist(), self.needed.tolist())
        ):
            if best <= 0:
                found.append(Outcome(each(lambda t: t[0].cpu(), self.kind.rows[k : k + 1].first())))
            else:
                why = (
                    f"its label leads by {lead:.2g}, and a proof needs {needed:.2g}: {SAFETY:,} "
                    "times the gap between the model's float32 and float64 outputs."
                )
                found.append(Outcome(unknown=None if lead >= needed else Unknown("open", why)))
        return found

    def margins(self) -> list[float]:
        return (self.lead - self.needed).tolist()


class ExampleLoss(Loss):
    """For examples beside properties that need the penalty. Their input is then one tensor."""

    def __init__(self, kind: "ExampleKind", units: Tensor) -> None:
        self.kind, self.unit = kind, float(units.log().mean().exp())
        self.needed = torch.zeros(len(kind), device="cpu")

    def violations(self, network: Network, graph: Any, margin: float, seed: int) -> list[Tensor]:
        outputs = self.kind.rows.map(lambda x: network(x.flatten(1).float()), self.kind.batch)
        return [(self.kind.violation(outputs) + 2 * self.needed.to(outputs)) / self.unit]

    def refresh(self, network: Network, graph: Any, seed: int) -> float:
        return float(self.violations(network, graph, 0.0, seed)[0].max())

    def learn(self, prover: ByRunning, most_boxes: int) -> None:
        self.needed = prover.needed.nan_to_num(0, 0)


class ExampleKind(PropertyKind):
    """
    Attributes:
        rows: The inputs, as the model takes them.
        table: Each example's condition on the flat outputs, on the CPU.
        batch: How many rows to run at a time.
    """

    takes, prover, loss = Examples, ByRunning, ExampleLoss
    note = (
        f"Examples are proved by running the model: each label leads by at least {SAFETY:,} times "
        "the gap between its float32 and float64 outputs."
    )

    def __init__(self, properties: Sequence[Examples | LocalRobustness], target: Target) -> None:
        self.properties = [_as_examples(one, target) for one in properties]
        first = self.properties[0].rows.first()
        for one in self.properties:
            if each(lambda t: t.dtype, one.rows.first()) != each(lambda t: t.dtype, first):
                raise ValueError("All Examples must have inputs of the same form and type.")
        batches = (x for one in self.properties for x, _ in one.arguments()["inputs"])
        rows = Rows.of(batches) if len(properties) > 1 else self.properties[0].rows
        self.rows, self.names = rows.to(target.device), [""] * len(rows)
        self.batch = min(MOST_AT_A_TIME, 2 * batch_size(rows.width))
        self.space = target.base.space if target.has_base else _space_of(target, self.rows)
        parts, start = [], 0
        for one in self.properties:
            _check_labels(one.labels, self.space, start)
            distinct, which = one.labels.unique(dim=0, return_inverse=True)
            members = torch.arange(start, start := start + len(one), device="cpu")
            parts.append((self.space.giving(distinct, one.margin), members, which))
        self.table = ConditionTable.of(parts, self.space.size)

    def violation(self, outputs: Tensor) -> Tensor:
        """`[examples]`, from all their outputs: negative where the label is given."""
        result = outputs.new_zeros(len(self))
        for run, conditions in self.table.split(torch.arange(len(self), device="cpu")):
            run, conditions = run.to(outputs.device), conditions.to(outputs.device)
            result = result.index_copy(0, run, violation(conditions.excess(outputs[run])))
        return result

    def words(self, k: int) -> str:
        for one in self.properties:
            if k < len(one):
                return f"This input gets the label {one.labels[k].tolist()}"
            k -= len(one)
        raise IndexError(k)

    def tensors(self) -> dict[str, Tensor]:
        inputs = (tensor for group in self.rows.groups for tensor in tensors_of(group))
        return {f"examples.{k}": t for k, t in enumerate((*inputs, *self.table.buffers()))}

    def to(self, device: torch.device) -> None:
        self.rows = self.rows.to(device)


def needed_lead(target: Target, rows: Rows, results: list[Tensor], batch: int) -> Tensor:
    """`[rows]`, on the CPU, given the float32 outputs of each delivery.

    The float64 run takes the rows in another order, so a model that mixes its samples or draws at
    random shows a wide gap. One gap may be small by chance, so it counts as at least the median.
    """
    cpu = torch.device("cpu")  # some devices have no float64
    model = target.model if target.device == cpu else private_copy(target.model).to(cpu)
    back = torch.arange(len(rows) - 1, -1, -1, device=cpu)
    with _InFloat64():
        exact = rows.to(cpu)[back].map(lambda x: outputs_of(model, x, target.key), -(-batch // 3))
    gap = torch.stack([(outputs - exact[back]).abs().amax(1) for outputs in results]).amax(0)
    gap = gap.maximum(gap.nanmedian()).maximum(UNIT * exact[back].abs().amax(1)) + FLOOR
    return (SAFETY * gap).float().nan_to_num(math.inf, math.inf)


class _InFloat64(TorchFunctionMode):
    """Widens each operand as it is used, so that no float64 copy of the model is held."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("__get__", "size", "dim", "__len__"):
            return func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") == "numpy" and args[0].dtype == torch.float64:
            return func(args[0].float())  # what leaves PyTorch was written for float32
        result = func(*_widened(args), **{k: _widened(v) for k, v in (kwargs or {}).items()})
        return _widened(result) if isinstance(result, Tensor) else result


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    if isinstance(value, Tensor):
        return value.double() if value.dtype == torch.float32 else value
    return torch.float64 if value is torch.float32 else value


def are_points(one: Any) -> bool:
    """Whether a property is `LocalRobustness` with a radius of 0."""
    return isinstance(one, LocalRobustness) and not one.radius.any()


def _as_examples(one: Examples | LocalRobustness, target: Target) -> Examples:
    if isinstance(one, Examples):
        return one
    inputs = target.base.as_given(target.base.flatten(one.inputs))
    return Examples(inputs, one.labels, margin=one.margin)


@torch.no_grad()
def _space_of(target: Target, rows: Rows) -> OutputSpace:
    some: Inputs = next(rows.batches(2))[1]
    try:
        with full_precision(target.device), seeded(target.device):
            whole = call(target.model, some)
    except Exception as error:
        shapes = each(lambda tensor: f"{tensor.dtype} {list(tensor.shape)}", some)  # type: ignore[arg-type, return-value]
        raise ValueError(
            f"The model rejects the first rows of the examples, {shapes}. Give them as the model "
            f"takes them. It said: {error}"
        ) from error
    outputs = picked(whole, target.key)
    if outputs.dtype != torch.float32 or outputs.shape[:1] != (count_of(some),):
        raise ValueError(
            f"The model must return float32 scores with a row for each input, but gives "
            f"{outputs.dtype} {list(outputs.shape)} for {count_of(some)} inputs."
        )
    shape, is_plain = (
        tuple(outputs.shape[1:]),
        isinstance(some, Tensor) and some.is_floating_point(),
    )
    with seeded(target.device):
        first = tensors_of(some)[0]
        return examine(lambda x: target.run(x if is_plain else some), first, shape, [shape])[0]


def _check_labels(labels: Tensor, space: OutputSpace, first: int) -> None:
    if labels.ndim == 1 and (is_out := labels >= space.classes).any():
        row = int(is_out.nonzero()[0, 0])
        raise ValueError(
            f"Row {first + row} of the examples has the label {int(labels[row])}, which is out of "
            f"range: the model's labels run from 0 to {space.classes - 1}."
        )
