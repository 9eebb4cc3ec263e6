"""Which of a model's tensors a repair may change, and the model with other values in them."""

import difflib
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ...base.copying import private_copy

T = TypeVar("T")


class Trainable:
    """A frozen model's chosen weights. One that is shared or tied counts once.

    Args:
        layers: Names of submodules or parameters. None is all.

    Attributes:
        names: For each weight, every name that it has in the model.
    """

    def __init__(self, model: nn.Module, layers: str | Sequence[str] | None) -> None:
        self.model, self._lending = model, _Lending(model)
        weights = _weights_of(model)
        if not weights:
            raise ValueError("The model has no weights to change. A Guard edits its outputs.")
        if layers is not None:
            listed = [layers] if isinstance(layers, str) else list(layers)
            if not listed:
                raise ValueError("layers is empty. Name a layer, or pass None for all.")
            chosen = {k for layer in listed for k in _named(weights, layer)}
            weights = [weights[k] for k in sorted(chosen)]
        self.names = weights

    def values(self) -> list[Tensor]:
        """As the user gave them."""
        return [_tensor(self.model, names[0]) for names in self.names]

    def call(self, values: Sequence[Tensor], function: Callable[[nn.Module], T]) -> T:
        """`function(model)`, while the model has those values. Gradients reach them."""
        lent = {
            f"model.{name}": value for names, value in zip(self.names, values) for name in names
        }
        return torch.func.functional_call(self._lending, lent, (function,), tie_weights=False)

    @torch.no_grad()
    def copy_with(self, values: Sequence[Tensor]) -> nn.Module:
        model = private_copy(self.model)
        files: list[Any] = [one for one in model.modules() if _is_file(one)]
        for names, value in zip(self.names, values):
            for name in names:
                _tensor(model, name).copy_(value)
        for network in files:
            if network.onnx_source() is None:
                network.adopt_weights()
        return model


def refuse_shared_memory(model: Any) -> None:
    """A copy would untie such parameters, and loading its weights into the model would tie them."""
    spans = []
    for name, weight in model.named_parameters():
        if weight.numel():
            last = sum((size - 1) * step for size, step in zip(weight.shape, weight.stride()))
            start = weight.data_ptr()
            spans.append((str(weight.device), start, start + last * weight.element_size(), name))
    for (device, _, end, first), (same, start, _, second) in pairwise(sorted(spans)):
        if device == same and start <= end:
            raise ValueError(
                f"{first} and {second} are two parameters in the same memory. Tie them as one, as "
                "in b.weight = a.weight, or untie them with clone()."
            )


class _Lending(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[nn.Module], Any]) -> Any:
        return function(self.model)


def _is_file(module: Any) -> bool:
    return hasattr(module, "adopt_weights") and module.onnx_source() is not None


def _tensor(model: nn.Module, name: str) -> Tensor:
    path, _, own = name.rpartition(".")
    return getattr(model.get_submodule(path), own)


def _weights_of(model: nn.Module) -> list[list[str]]:
    """Parameters, and the buffers in which a network from a file holds its weights."""
    groups: dict[Any, list[str]] = {}
    for name, parameter in model.named_parameters(remove_duplicate=False):
        if parameter.is_floating_point() and parameter.numel():
            groups.setdefault(id(parameter), []).append(name)
    modules: Any = model.named_modules(remove_duplicate=False)
    for path, module in modules:
        for tensor, buffers in (
            module.trainable().items() if hasattr(module, "adopt_weights") else ()
        ):
            names = [f"{path}.{buffer}".lstrip(".") for buffer in buffers]
            groups.setdefault((id(module), tensor), []).extend(names)
    return list(groups.values())


def _named(weights: list[list[str]], layer: Any) -> list[int]:
    found = [
        k for k, names in enumerate(weights) if any(f"{n}.".startswith(f"{layer}.") for n in names)
    ]
    if not found:
        known = list(dict.fromkeys(n.rpartition(".")[0] or n for names in weights for n in names))
        closest = difflib.get_close_matches(str(layer), known, n=5, cutoff=0.5) or known[-5:]
        raise ValueError(
            f"layers names {layer!r}, which is no submodule or parameter with weights. The closest "
            f"names are {', '.join(closest)}."
        )
    return found
