"""One repair of the weights: the user's arguments, read and checked, and the ways to run them."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor, nn

from ...base.copying import private_copy
from ...base.digest import digest, fingerprint, state_of
from ...base.frozen import freeze
from ...base.network import with_chosen_output
from ...bounds.capture import capture
from ...bounds.graph import Graph
from ...bounds.precision import seeded
from ...data.rows import Inputs, Rows, batch_size, each, fingerprints, tensors_of
from ...data.sources import batches_of
from ...properties.domain import domain_of
from ...properties.examples import Examples
from ...serving.capturing import specify
from ...serving.sources import read_properties
from ...verification.certificate import Certificate
from ...verification.conditions import ConditionKind
from ...verification.examples import ExampleKind
from ...verification.findings import Outcome
from ...verification.search import Network
from ...verification.verifier import Verifier
from . import refusals
from .distance import Data, Decision, Distance, OnFeatures, read_data
from .layers import affordable_layers, earlier_layers, record
from .sharing import refuse_shared_memory
from .tail import Miscut, Tail
from .trainable import Trainable, weights_of

PACE, LONG = 2e10, 60
"""A fit says what it will cost if that is over `LONG` seconds, at `PACE` multiply-adds each."""

BATCH_WORK = 2**36
"""The multiply-adds of one batch through the whole model, which its memory follows."""

_say = logging.getLogger("lightning_patchpro").warning


class Checked(NamedTuple):
    """A model with other weights, and its check from nothing."""

    model: nn.Module
    certificate: Certificate
    verifier: Verifier


class Job:
    """All that can be refused is, as it is made.

    Attributes:
        target: The model as it was, which training runs with other weights lent to it.
        is_solvable: Whether each property is a few atoms that can be linearised: an example, or
            the bound on a whole region. Else bisection has a part, or a bound on a derivative.
        is_structural: Whether all relate two inputs, and are proved by the weights' signs and
            sizes.
        examples: Those of the `ExampleKind`, as the tail takes them.
    """

    def __init__(
        self,
        model: nn.Module,
        properties: Any,
        data: Any,
        layers: str | Sequence[str] | None,
        decision: Decision | None,
        generalize: bool,
        output: int | str | None,
    ) -> None:
        self.examples: Any = None
        if decision not in (None, *get_args(Decision)):
            raise ValueError(f'decision must be "argmax", "argmin" or None, but got {decision!r}.')
        refusals.refuse_torchscript(model)
        listed, pristine = read_properties(properties, any_kind=True), freeze(model)
        domain, unmatched = domain_of(listed), data
        data = data if domain is None else domain.matched(data)
        given = [one.rows.first() for one in listed if isinstance(one, Examples)]
        like = given[0] if len(given) == len(listed) else torch.zeros(0, device="cpu")
        with seeded(torch.device("cpu")):
            batches = batches_of(data, "data", like)
            first = next(batches, None)
            refusals.refuse_no_data(first)
            assert first is not None
            working = private_copy(pristine, {id(p): p for p in pristine.parameters()})
            shape = tuple(tensors_of(first[0])[0].shape[1:])
            self.specification, self.target = specify(
                working, listed, output, shape, runs_points=True
            )
            refusals.refuse_the_unprovable(self.specification, self.target, generalize)
            if data is unmatched:
                refusals.warn_of_far_data(self.specification, tensors_of(first[0])[0])
            kinds: dict[type, Any] = {type(kind): kind for kind in self.specification.kinds}
            self.example_kind: Any = kinds.pop(ExampleKind, None)
            self.condition_kind: Any = kinds.pop(ConditionKind, None)
            self.is_solvable = not kinds and (
                generalize or self.condition_kind is None or self.condition_kind.is_wide().all()
            )
            self.is_structural = all(kind.relates_two for kind in self.specification.kinds)
            some = Rows.of([self._as_given(first[0])]).to(self.target.device)
            pristine = with_chosen_output(
                pristine, getattr(self.target.model, "output_choice", None)
            )
            self._choose_layers(model, pristine, layers, some)
            self._announce(data, generalize)
            rows = self._read(data, first, batches)
        self.space = space = (
            self.example_kind.space if self.example_kind else self.target.base.space
        )
        labelled = self.example_kind and all(
            p.labels.ndim == 1 for p in self.example_kind.properties
        )
        if generalize:
            refusals.refuse_bad_labels(rows.labels, space)
        kept = decision or ("argmax" if labelled or generalize else None)
        self.distance = Distance(rows, space, kept, self._are_examples(len(rows.before)))
        self.generalizes = generalize
        self.identity = [
            fingerprint(self.target.model),
            self.specification.digest(),
            self.trainable.names,
            decision,
            generalize,
            output,
        ]

    def network(self, weights: Sequence[Tensor]) -> Network:
        return lambda points: self.trainable.call(weights, lambda _: self.target.flat(points))

    def on_features(self, weights: Sequence[Tensor]) -> OnFeatures:
        return lambda features: self.trainable.call(weights, lambda _: self.tail(features))

    def graph(self, weights: Sequence[Tensor]) -> Graph:
        """For training alone. Its constants are attached to the weights."""
        base = self.target.base
        samples = base.samples.to(self.target.device)
        return self.trainable.call(weights, lambda _: capture(base.plain, samples, tried=False))

    @torch.inference_mode(False)
    def checked(self, weights: Sequence[Tensor], effort: float) -> Checked:
        """The proof is about a fresh copy. The user's own model, loaded, must agree with it."""
        model = self.trainable.copy_with(weights)
        used = self.trainable.sharing_copy(model)
        target = self.target.again(used, self.trainable.loaded(model, used, self.target.key))
        verifier = Verifier(self.specification, target).spend(effort)
        certificate = verifier.certificate(self._why)
        notes = (*certificate.notes, *self.notes)
        return Checked(
            model, replace(certificate, notes=notes, digest=digest(state_of(model))), verifier
        )

    def to(self, device: torch.device) -> None:
        for part in (self.target, self.trainable.pristine, self.specification, self.tail):
            part.to(device)
        self.distance.move(device)
        self.examples = self.examples and self.examples.to(device)

    def features_of(self, rows: Rows) -> Rows:
        return rows.mapped(
            lambda inputs: self.tail.split(inputs)[0],
            min(self.most_rows, 2 * batch_size(rows.width)),
        )

    def _as_given(self, inputs: Inputs) -> Inputs:
        if not self.target.has_base:
            return inputs
        return self.target.base.as_given(self.target.base.flatten(tensors_of(inputs)[0]))

    def _choose_layers(
        self, theirs: nn.Module, pristine: nn.Module, layers: Any, some: Rows
    ) -> None:
        model, weights = self.target.model, weights_of(self.target.model)
        try:
            self.runs = runs = record(model, some.first())
        except Exception as error:
            shapes = each(lambda tensor: list(tensor.shape[1:]), some.first())  # type: ignore[arg-type, return-value]
            raise ValueError(
                f"The model rejects row 0 of data, of shape {shapes}. Give the data in the form of "
                f"the examples. It said: {error}"
            ) from error
        self.most_rows = max(8, BATCH_WORK // max(1, sum(run.work for run in runs)))
        self.notes = refusals.frozen_weights(model)
        for note in self.notes:
            warnings.warn(note, stacklevel=6)
        if layers is None and self.is_solvable and weights:
            count = sum(value.numel() for value in Trainable(model, pristine, None).values())
            if (layers := affordable_layers(runs, weights, count)) is not None:
                self.notes.append(
                    f"The model is large, so only {', '.join(layers)} may change. To choose other "
                    "layers, pass layers=."
                )
                _say(self.notes[-1])
        self.trainable = Trainable(model, pristine, layers)
        names = [name for own in self.trainable.names for name in own]
        refuse_shared_memory(theirs, model, names, some.first())
        self.spare_layers = earlier_layers(runs, weights, self.trainable.names)
        self.tail = Tail.of(self.target, self.trainable, runs, some)

    def _read(self, data: Any, first: tuple[Inputs, Any], rest: Iterator[Any]) -> Data:
        def read(batches: Iterator[Any]) -> Data:
            self.examples = self.example_kind and self.features_of(self.example_kind.rows)
            self._seen: list[Tensor] = []
            return read_data(map(noted, chain([first], batches)), self.tail, self.most_rows)

        def noted(batch: tuple[Inputs, Any]) -> tuple[Inputs, Any]:
            if self.example_kind:
                self._seen.append(fingerprints(batch[0]))
            return self._as_given(batch[0]), batch[1]

        try:
            return read(rest)
        except Miscut:
            self.tail = Tail(self.target, self.runs, self.tail.row)
            again = batches_of(data, "data", first[0])
            return read(again if isinstance(data, Iterator) else islice(again, 1, None))
        finally:
            del self.runs

    def _are_examples(self, count: int) -> Tensor:
        """For each row of the data."""
        if not self.example_kind:
            return torch.zeros(count, dtype=torch.bool, device="cpu")
        known = [fingerprints(run) for _, run in self.example_kind.rows.batches(32)]
        return torch.isin(torch.cat(self._seen), torch.cat(known))

    def _announce(self, data: Any, generalize: bool) -> None:
        """By counted work, which is a rough guide to time."""
        source = getattr(data, "dataset", data)
        source = next(iter(source.values())) if isinstance(source, Mapping) else source
        source = source[0] if isinstance(source, tuple) else source
        rows = len(source) if isinstance(source, Sized) and not isinstance(source, str) else 1000
        whole, graph = (
            sum(run.work for run in self.runs),
            self.target.has_base and self.target.base.graph,
        )
        costs = {
            "running the model on the data; fewer rows make that cheaper": whole * rows,
            "training; fewer and later layers= make that cheaper": self.tail.work * 30_000,
        }
        if graph and (kind := self.condition_kind) is not None:
            bounds = kind.cost(graph) * len(kind) * 60
            costs["bounds on the regions; Examples need none, and fewer layers= less"] = bounds
        if (seconds := sum(costs.values()) / PACE) > LONG:
            _say(
                f"This repair may take about {seconds / 60:.0f} min on two CPU cores. Most of that "
                f"is {max(costs, key=costs.__getitem__)}."
            )

    def _why(self, outcome: Outcome) -> str:
        if outcome.unknown is not None and outcome.unknown.cause != "open":
            return outcome.unknown.text
        if outcome.unknown is not None:
            return f"the budget ran out, and {outcome.unknown.text} Raise max_iterations."
        more = f", or add {' or '.join(self.spare_layers)} to layers" * bool(self.spare_layers)
        return (
            "the layers that may change did not meet it within the budget, and an input still "
            f"violates it. Raise max_iterations{more}."
        )
