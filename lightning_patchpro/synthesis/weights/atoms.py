"""The atoms that the least change must meet, of examples and of regions."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...bounds.backward import MEMORY, Relaxed
from ...bounds.graph import Graph
from ...properties.conditions import Conditions, take
from ...verification.atoms import bound_excess
from ...verification.examples import needed_lead
from ...verification.search import worst_points
from .job import Job

RIVALS = 4
"""Of each example's clauses, at most this many are linearised at a time."""

TRUST = 0.3
"""See `RegionAtoms.trust`."""

CHUNK = 16
"""The regions that one step bounds."""

CACHED = 2**26
"""The values that are kept of the frozen layers' relaxations."""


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
        room = 0.5 * needed + 0.02 * self.job.distance.unit.mean()
        return Values(self._worst(self.outputs(weights), every).flatten() + needed, room)

    def worst(self, weights: Sequence[Tensor], priority: Tensor) -> tuple[Tensor, Tensor]:
        """Some atoms with a positive `priority`, and their excess with its gradient."""
        top = priority.view(-1, RIVALS).amax(1).topk(min(4 * CHUNK, len(self.kind)))
        example = top.indices[top.values > 0]
        excess = (
            self._worst(self.outputs(weights, example), example.cpu()) + self.needed[example, None]
        )
        atoms = example[:, None] * RIVALS + torch.arange(RIVALS, device=example.device)
        return atoms.flatten(), excess.flatten()

    def gradients(self, weights: Sequence[Tensor], atoms: Tensor) -> list[Tensor]:
        """In each weight, `[atoms, *shape]`, by a backward pass each. The atoms are in order."""
        found = [weight.new_zeros(len(atoms), *weight.shape) for weight in weights]
        latest, worst = -1, atoms
        for row, atom in enumerate(atoms.tolist()):
            if latest != (latest := atom // RIVALS):
                example = torch.tensor([latest], device="cpu")
                worst = self._worst(self.outputs(weights, example), example)[0]
            if worst.requires_grad:
                options: Any = {"retain_graph": True, "materialize_grads": True}
                for own, part in zip(
                    found, torch.autograd.grad(worst[atom % RIVALS], weights, **options)
                ):
                    own[row] = part.nan_to_num(0, 0, 0)
        return found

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
    """An atom for each region: the bound on its violation, made smooth across its clauses.

    The frozen layers before the first that changes are relaxed once, for runs of `CHUNK` regions.

    Attributes:
        trust: `[regions]`: the share of each bound's looseness that branch and bound is expected to
            take off, so that the weights need not. The looseness is measured against an attack.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.kind = job, job.condition_kind
        self.unit, regions = self.kind.unit(job.distance.unit), self.kind.regions
        self.spared = torch.zeros_like(regions.radius)
        has_tree = self.kind.tree(job.target.base.graph, 0) is not None
        self.trust = self.kind.is_wide() * (TRUST * has_tree)
        with torch.enable_grad():
            graph = job.graph([w.clone().requires_grad_() for w in job.trainable.values()])
        changes = [any(t.requires_grad for t in one.buffers()) for one in graph.operators]
        first = changes.index(True) if any(changes) else 0
        self.frozen = first * any(one.fan_in > 1 for one in graph.operators[:first])
        self.relaxed: dict[int, Relaxed] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "relaxed": {}}

    def values(self, weights: Sequence[Tensor]) -> Values:
        graph, excess = self.job.graph(weights), torch.zeros_like(self.spared)
        self.spared, regions = torch.zeros_like(excess), self.kind.regions
        for number, (run, conditions) in enumerate(self._chunks()):
            excess[run] = self._bound(graph, run, conditions, number)
        for run in self.trust.nonzero()[:, 0].split(self.kind.starts_at_a_time()):
            if len(run):
                attacked = worst_points(graph, regions, run, regions.centre[run], 5)[1]
                self.spared[run] = (self.trust[run] * (excess[run] - attacked)).nan_to_num(0, 0, 0)
        excess = excess - self.spared
        return Values(excess, torch.full_like(excess, 0.3 * self.unit))

    def worst(self, weights: Sequence[Tensor], priority: Tensor) -> tuple[Tensor, Tensor]:
        graph = self.job.graph(weights)
        if self.frozen:
            chunks = list(self._chunks())
            number = max(range(len(chunks)), key=lambda k: priority[chunks[k][0]].relu().norm())
            return chunks[number][0], self._bound(graph, *chunks[number], number)
        top = priority.topk(min(CHUNK, len(priority)))
        region = top.indices[top.values > 0]
        parts = [
            (region[run], self._bound(graph, region[run], conditions, None))
            for run, conditions in self.kind.regions.table.split(region)
        ]
        atoms, excess = map(torch.cat, zip(*parts))
        return atoms, excess

    def _chunks(self) -> Iterator[tuple[Tensor, Conditions]]:
        every = torch.arange(len(self.spared), device=self.spared.device)
        return self.kind.regions.table.split(every, CHUNK)

    def _bound(self, graph: Graph, region: Tensor, conditions: Conditions, chunk: Any) -> Tensor:
        """At least the worst clause. The others that come near it share in the gradient."""
        regions, width = self.kind.regions, 0.2 * self.unit
        lower, upper, start = regions.lower[region], regions.upper[region], self.relaxed.get(chunk)
        has_room = 8 * CHUNK * sum(graph.sizes) * len(self.relaxed) < CACHED
        if start is None and self.frozen and has_room:
            with torch.no_grad(), self.job.target.base.computing(lower.device):
                start = self.relaxed[chunk] = Relaxed(graph, lower, upper, True, MEMORY)
                for _ in range(self.frozen):
                    start.extend()
        excess = bound_excess(graph, conditions, lower, upper, start).bound
        return width * (excess.amin(2) / width).logsumexp(1) - self.spared[region]
