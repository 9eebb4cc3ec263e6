"""Refuses properties that would be proved of something other than what their author meant."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from ..base.adapter import Key, adapt
from ..base.frozen import device_of
from ..base.network import Base, with_chosen_output
from ..bounds.precision import seeded
from ..properties.definitions import ClauseProperty, SafetyProperty
from ..properties.regions import Regions, has_shape
from ..properties.sampling import sample_boxes
from ..serving.storage.saved import SavedRegions
from ..terminal import printable


def base_for(
    model: nn.Module,
    properties: Sequence[Any],
    feature_layer: str | None,
    output: int | str | None,
    batch_shape: tuple[int, ...] | None = None,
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
    return Base(model, samples, feature_layer, output)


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


def regions_for(base: Base, properties: Sequence[Any]) -> Regions:
    """The properties in the internal form, on the model's device."""
    if getattr(base.model, "dropped_softmax", False):
        _check_same_on_logits(base, properties)
    regions = Regions.of(properties, base.input_shape, base.space)
    if (domain := getattr(base.model, "domain", None)) is not None:
        _check_domain(regions, *(end.cpu() for end in domain))
    return regions.to(device_of(base.model))


def _check_same_on_logits(base: Base, properties: Sequence[Any]) -> None:
    """A property file speaks of the network file's own outputs, which were probabilities."""
    files = [
        p for p in properties if isinstance(p, ClauseProperty) and not isinstance(p, SafetyProperty)
    ]
    if files and not Regions.of(files, base.input_shape, base.space).table.only_compares_outputs():
        raise ValueError(
            "A property file limits a probability, which says nothing of the logits that remain "
            "when the softmax is dropped. Keep the softmax: leave out --drop-softmax, or "
            "drop_softmax."
        )


def _check_domain(regions: Regions, low: torch.Tensor, high: torch.Tensor) -> None:
    slack = 1e-3 * (high - low)
    outside = (regions.lower > high + slack) | (regions.upper < low - slack)
    for region, axis in outside.nonzero()[:1].tolist():
        raise ValueError(
            f"{regions.title(region)} lies wholly outside the network's domain: its input {axis} "
            f"runs from {regions.lower[region, axis]:g} to {regions.upper[region, axis]:g}, and "
            f"the network's from {low[axis]:g} to {high[axis]:g}. A .nnet network takes normalised "
            "inputs: write the bounds as (x - mean) / range, with the figures in its header."
        )
