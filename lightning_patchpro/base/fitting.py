"""Fits properties to a network, and refuses those that would mean something else of it."""

from collections.abc import Sequence
from typing import Any

import torch

from ..properties.definitions import ClauseProperty, SafetyProperty
from ..properties.regions import Regions
from .frozen import device_of
from .network import Base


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
