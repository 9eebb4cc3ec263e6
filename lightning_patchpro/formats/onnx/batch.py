"""Finds out whether a file treats the samples of a batch one by one.

Each node is tried by itself on fresh random numbers, so no earlier ReLU or threshold can hide what
it does. A tensor's *run* says where the samples lie in it: flattened, it holds `run` values of the
first sample, then as many of the second, and so on in turn.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from .agreement import close
from .reading import Reading


class SamplesMix(Exception):
    """At the node with this position, a sample's result depends on the rest of its batch."""


def batch_first(alone: Reading, together: Reading, batch: int, live: Collection[int]) -> set[str]:
    """The tensors that hold one sample after another. It is empty if that cannot be told.

    Args:
        alone, together: The graph, read for one sample and for `batch` of them.
        live: The positions of the nodes that matter.
    """
    random = torch.Generator().manual_seed(0)
    runs = {name: x.numel() for name, x in alone.inputs.items()}
    first = set(runs)
    dtypes = {name: x.dtype for name, x in alone.inputs.items()}
    for position, layer in alone.layers.items():
        if position not in live:
            continue
        if layer.varies:
            return set()
        inputs = [
            _fresh((batch, *alone.shapes[name]), dtypes[name], random) for name in layer.sources
        ]
        merged = [
            _merge(x, runs[name]).view(together.shapes[name])
            for name, x in zip(layer.sources, inputs)
        ]
        try:
            results = zip(layer.outputs, layer(*inputs), together.layers[position].one(*merged))
        except (RuntimeError, ValueError, IndexError):  # a computed index is out of range, say
            return set()
        for name, apart, whole in results:
            likely = [runs[source] for source in layer.sources]
            if (run := _find_run(apart, whole, likely)) is None:
                raise SamplesMix(position)
            dtypes[name], runs[name] = whole.dtype, run
            first |= {name} if run == apart[0].numel() else set()
    for name, result in alone.results.items():
        if name in alone.constants and torch.equal(
            result.flatten().repeat(batch), together.results[name].flatten()
        ):
            first.add(name)
    return first


def _fresh(shape: tuple[int, ...], dtype: torch.dtype, random: torch.Generator) -> Tensor:
    """Integers may be indices, so they are 0 or 1. The first two samples differ everywhere."""
    drawn = 3 * torch.randn(shape, generator=random, device="cpu")
    if dtype.is_floating_point:
        return drawn.to(dtype)
    drawn[1], drawn[2:3] = -drawn[0], 1
    return (drawn > 0).to(dtype)


def _merge(samples: Tensor, run: int) -> Tensor:
    if not samples.numel():
        return samples.flatten()
    return samples.reshape(len(samples), -1, run).transpose(0, 1).flatten().contiguous()


def _find_run(apart: Tensor, whole: Tensor, likely: list[int]) -> int | None:
    one, size = apart.shape[1:], apart[0].numel()
    if whole.numel() != apart.numel():
        return None
    if not size:
        return 0
    grown = [axis for axis, (a, b) in enumerate(zip(one, whole.shape)) if a != b]
    unit = 1
    if len(one) == whole.ndim and len(grown) == 1:  # the samples lie along that axis
        size, unit = one[grown[0]], one[grown[0] + 1 :].numel()
    small = [k for k in range(1, math.isqrt(size) + 1) if size % k == 0]
    runs = {unit * k for k in small} | {unit * (size // k) for k in small}
    for run in sorted(runs, key=lambda run: (run not in likely, -run)):
        if close(_merge(apart, run).numpy(), whole.flatten().numpy()):
            return run
    return None
