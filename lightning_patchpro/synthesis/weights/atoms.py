"""The atoms that the least change must meet, with their gradients in the whitened steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...bounds.backward import MEMORY, Relaxed
from ...bounds.graph import Graph
from ...properties.conditions import take
from ...verification.atoms import bound_excess
from ...verification.examples import needed_lead
from .job import Job

RIVALS = 4
"""Of each example's clauses, at most this many are linearised at a time."""

CACHED = 2**26
"""The values that are kept of the frozen layers' relaxations."""


class Dense(NamedTuple):
    """The gradients of some atoms in one `step`: `[atoms, its size]`."""

    rows: Tensor

    def gram(self) -> Tensor:
        return self.rows @ self.rows.T

    def times(self, step: Tensor) -> Tensor:
        return self.rows @ step.flatten()

    def combined(self, factors: Tensor) -> Tensor:
        return factors @ self.rows


class Outer(NamedTuple):
    """The same, where gradient k is `outer(rows[k], columns[k])`, as in a last linear layer."""

    rows: Tensor
    columns: Tensor

    def gram(self) -> Tensor:
        return (self.rows @ self.rows.T) * (self.columns @ self.columns.T)

    def times(self, step: Tensor) -> Tensor:
        return ((self.rows @ step) * self.columns).sum(1)

    def combined(self, factors: Tensor) -> Tensor:
        return (self.rows.T * factors) @ self.columns


class Values(NamedTuple):
    """`[atoms]` each. An atom is met where its `excess` is at most 0, and aims at `-room`."""

    excess: Tensor
    room: Tensor


class ExampleAtoms:
    """Atom `k * RIVALS + r` is the r-th worst clause of example k.

    Attributes:
        needed: `[examples]`: the lead that a proof needs, as far as it is known.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.kind, self.features = job, job.example_kind, job.examples
        self.needed = job.distance.unit.new_zeros(len(self.kind))

    @torch.no_grad()
    def estimate_needed(self) -> None:
        """From a few rows. A check measures all of them."""
        rows, target = self.kind.rows[:: -(-len(self.kind) // 3)], self.job.target
        needed = needed_lead(target, rows, [rows.map(target.run, 3).cpu()], 3)
        self.needed = torch.full_like(self.needed, 2 * float(needed.nan_to_num(0, 0).max()))

    def outputs(self, weights: Sequence[Tensor], rows: Any = slice(None)) -> Tensor:
        return self.features[rows].map(self.job.on_features(weights), self.job.distance.size)

    def values(self, weights: Sequence[Tensor]) -> Values:
        every = torch.arange(len(self.kind), device="cpu")
        needed = self.needed.repeat_interleave(RIVALS)
        room = 0.5 * needed + 0.01 * self.job.distance.unit.mean()
        return Values(self._worst(self.outputs(weights), every).flatten() + needed, room)

    def gradients(self, weights: Sequence[Tensor], atoms: Tensor) -> list[Tensor]:
        """In each weight, `[atoms, *shape]`."""
        found = []
        for example, rivals in _by_example(atoms):
            worst = self._worst(self.outputs(weights, example), example)[0]
            found += [_gradient(worst[r], weights) for r in rivals]
        return [torch.stack(parts) for parts in zip(*found)]

    def outer_gradients(self, weights: Sequence[Tensor], atoms: Tensor) -> tuple[Tensor, Tensor]:
        """For a head: each atom's gradient in the head's outputs, and the head's inputs."""
        seen: list[tuple[Tensor, Tensor]] = []

        def note(_: nn.Module, given: Any, output: Tensor) -> Tensor:
            seen.append((given[0], output.detach().requires_grad_()))
            return seen[-1][1].clone()

        example = atoms.cpu() // RIVALS
        with self.job.tail.cut.register_forward_hook(note):  # type: ignore[union-attr]
            outputs = self.features[example].map(self.job.on_features(weights), len(atoms))
        chosen = self._worst(outputs, example).gather(1, atoms[:, None] % RIVALS)
        ((features, output),) = seen
        return torch.autograd.grad(chosen.sum(), output)[0], features.detach()

    def _worst(self, outputs: Tensor, example: Tensor) -> Tensor:
        """`[rows, RIVALS]`."""
        worst = outputs.new_full((len(outputs), RIVALS), -torch.inf)
        for run, conditions in self.kind.table.split(example):
            run = run.to(outputs.device)
            clauses = conditions.to(outputs.device).excess(take(outputs, run)).amin(2)
            top = clauses.topk(min(RIVALS, clauses.shape[1])).values
            worst = worst.index_copy(0, run, torch.cat([top, worst[run, top.shape[1] :]], 1))
        return worst


class RegionAtoms:
    """An atom for each region: the bound on its violation, made smooth across its clauses."""

    def __init__(self, job: Job) -> None:
        self.job, self.kind = job, job.condition_kind
        self.unit = self.kind.unit(job.distance.unit)
        self._frozen: dict[int, Relaxed] = {}
        self._first_changing: int | None = None

    def values(self, weights: Sequence[Tensor]) -> Values:
        graph, regions = self.job.graph(weights), self.kind.regions
        excess = torch.zeros_like(regions.radius)
        if self._first_changing:
            excess = torch.cat([self._bound(graph, k) for k in range(len(regions))])
        else:
            for run, conditions in regions.table.split(
                torch.arange(len(regions)).to(regions.label), 64
            ):
                bound = bound_excess(
                    graph, conditions, regions.lower[run], regions.upper[run]
                ).bound
                excess[run] = self._smooth(bound)
        return Values(excess, torch.full_like(excess, 0.3 * self.unit))

    def gradients(self, weights: Sequence[Tensor], atoms: Tensor) -> list[Tensor]:
        graph = self.job.graph(weights)
        if self._first_changing is None:
            changes = [any(t.requires_grad for t in one.buffers()) for one in graph.operators]
            first = changes.index(True) if any(changes) else 0
            is_worth_it = any(one.fan_in > 1 for one in graph.operators[:first])
            self._first_changing = first * is_worth_it
        found = [_gradient(self._bound(graph, k)[0], weights) for k in atoms.tolist()]
        return [torch.stack(parts) for parts in zip(*found)]

    def forget(self) -> None:
        self._frozen = {}

    def _bound(self, graph: Graph, k: int) -> Tensor:
        """The frozen layers before the first that changes are relaxed once."""
        regions = self.kind.regions
        lower, upper, start = regions.lower[k, None], regions.upper[k, None], self._frozen.get(k)
        has_room = 8 * sum(graph.sizes) * len(self._frozen) < CACHED
        if start is None and self._first_changing and has_room:
            with torch.no_grad(), self.job.target.base.computing(lower.device):
                start = self._frozen[k] = Relaxed(graph, lower, upper, True, MEMORY)
                for _ in range(self._first_changing):
                    start.extend()
        return self._smooth(
            bound_excess(graph, regions.table.condition(k), lower, upper, start).bound
        )

    def _smooth(self, excess: Tensor) -> Tensor:
        """At least the worst clause. The others that come near it share in the gradient."""
        width = 0.2 * self.unit
        return width * (excess.amin(2) / width).logsumexp(1)


def _gradient(value: Tensor, weights: Sequence[Tensor]) -> list[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(weight) for weight in weights]
    found = torch.autograd.grad(value, weights, retain_graph=True, materialize_grads=True)
    return [part.nan_to_num(0, 0, 0) for part in found]


def _by_example(atoms: Tensor) -> list[tuple[Tensor, list[int]]]:
    """The atoms are in rising order."""
    examples, counts = (atoms.cpu() // RIVALS).unique_consecutive(return_counts=True)
    rivals = (atoms.cpu() % RIVALS).split(counts.tolist())
    return [(example[None], own.tolist()) for example, own in zip(examples, rivals)]
