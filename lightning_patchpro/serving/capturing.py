"""Captures a model on the inputs and the output that its properties are about."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from ..base.adapter import Key, adapt
from ..base.frozen import device_of
from ..base.network import Base, with_chosen_output
from ..bounds.cost import operations
from ..bounds.precision import seeded
from ..properties.examples import Examples
from ..properties.regions import has_shape
from ..properties.sampling import sample_boxes
from ..terminal import printable
from ..verification.examples import are_points
from ..verification.target import Target
from ..verification.verifier import Specification
from .storage.saved import SavedRegions

CHEAP_BOUND = 10**9
"""Multiply-adds."""


def base_for(
    model: nn.Module,
    properties: Sequence[Any],
    feature_layer: str | None,
    output: int | str | None,
    batch_shape: tuple[int, ...] | None = None,
    *,
    bounded: bool = True,
) -> Base:
    """The frozen model, captured on the first of the properties that have the most axes.

    With no `output`, that of the saved repairs among the properties is taken.
    """
    stored = None if output is not None else next(iter(saved_outputs(properties)), None)
    try:
        if isinstance(stored, int) and hasattr(model, "with_output"):
            raise ValueError("The tensors of a network file go by name.")
        model = with_chosen_output(model, output if stored is None else stored)
    except ValueError as error:
        if stored is None:
            raise
        raise ValueError(
            f"The saved properties are about the output {stored!r}. {error} Name the tensor that "
            "stands for it with output=, or --repair-output."
        ) from error
    if hasattr(model, "onnx_source"):  # a file knows its size, which allows a plainer message
        inputs = torch.Size(model.input_shape).numel()  # type: ignore[arg-type]
        for one in filter(has_shape, properties):
            if (given := torch.Size(one.shape).numel()) != inputs:
                name = printable(getattr(one, "name", "")) or "A property"
                raise ValueError(f"{name} has {given} inputs, but the network has {inputs}.")
    shaped = [one for one in properties if has_shape(one)]
    if not shaped:
        shaped = [properties[0].over(_input_shape(model, properties, batch_shape))]
    first = max(shaped, key=lambda one: len(one.shape))  # flat boxes adapt to shaped ones
    samples = sample_boxes(first.lower, first.upper).view(-1, *first.shape)
    if stored is not None and not _leaves_no_choice(model, samples):
        output = stored
    return Base(model, samples if bounded else samples[:2], feature_layer, output, bounded=bounded)


def specify(
    model: nn.Module,
    properties: Sequence[Any],
    output: Key,
    batch_shape: tuple[int, ...] | None = None,
    *,
    runs_points: bool | None = None,
    places: Sequence[int] | None = None,
) -> tuple[Specification, Target]:
    """The properties fitted to a frozen model, and that model as the verifier takes it.

    Args:
        runs_points: As for `Specification`. None does so where a bound is not to be had cheaply.
    """
    if boxed := [one for one in properties if not isinstance(one, Examples)]:
        bounded = not (runs_points and all(map(are_points, boxed)))
        target = Target.of(base_for(model, boxed, None, output, batch_shape, bounded=bounded))
        if runs_points is None:
            graph = target.base.graph
            runs_points = graph is None or operations(graph, 1) > CHEAP_BOUND
    else:
        key = None if hasattr(model, "with_output") else output
        target = Target(with_chosen_output(model, output), None, key)
    return Specification(properties, target, runs_points=bool(runs_points), places=places), target


def saved_outputs(properties: Sequence[Any]) -> list[Key]:
    """The one output that the saved repairs among the properties are about, if there are any."""
    found = list(dict.fromkeys(one.output for one in properties if isinstance(one, SavedRegions)))
    if len(found) > 1:
        raise ValueError(
            f"The saved properties are about different outputs: {found[0]!r} and {found[1]!r}. If "
            "these are one tensor, name it with output=, or --repair-output."
        )
    return found


def _leaves_no_choice(model: nn.Module, samples: torch.Tensor) -> bool:
    """Whether a PyTorch model returns one plain tensor."""
    if not hasattr(model, "with_output"):
        some = samples[:2].to(device_of(model))
        with suppress(ValueError), torch.no_grad(), seeded(some.device):
            return isinstance(adapt(model, None, some).whole(some.clone()), torch.Tensor)
    return False


class UnknownShape(ValueError):
    """No property, and nothing about the model, says what shape the inputs have."""


def _input_shape(
    model: Any, properties: Sequence[Any], batch_shape: tuple[int, ...] | None
) -> tuple[int, ...]:
    """For rules that have no box, or one of two plain numbers, which by default is of one input."""
    example = getattr(model, "example_input_array", None)
    example = next(iter(example.values()), None) if isinstance(example, Mapping) else example
    example = example[0] if isinstance(example, tuple | list) and example else example
    if hasattr(model, "onnx_source"):
        return tuple(model.input_shape)
    if isinstance(example, torch.Tensor):
        return tuple(example.shape[1:]) or (1,)
    if batch_shape is None and not any(one.has_box for one in properties):
        raise UnknownShape(
            "The rules have no box, so the shape of one input is not known. Set "
            "model.example_input_array to a batch of inputs, or give a rule a box such as "
            "lower=[-math.inf] * 10. A Guard needs no shape."
        )
    return batch_shape or (1,)
