"""Which of a model's tensors a repair may change, and the model with other values in them."""

import difflib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ...base.adapter import Key
from ...base.copying import arrays_of, private_copy
from ...verification.target import Delivery, outputs_of

T = TypeVar("T")


class Trainable:
    """A frozen model's chosen weights. One that is shared or tied counts once.

    Args:
        model: The one that training runs.
        pristine: A copy of it that has never run, so that it has cached nothing.
        layers: Names of submodules or parameters. None is all.

    Attributes:
        names: For each weight, every name that it has in the model.
    """

    def __init__(
        self, model: nn.Module, pristine: nn.Module, layers: str | Sequence[str] | None
    ) -> None:
        self.model, self.pristine, self._lending = model, pristine, _Lending(model)
        weights = weights_of(model)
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
        lent = {  # a layer that has two names has one slot, which must be swapped just once
            (id(_owner(self.model, name)), name.rpartition(".")[2]): (f"model.{name}", value)
            for names, value in zip(self.names, values)
            for name in names
        }
        given = dict(lent.values())
        return torch.func.functional_call(self._lending, given, (function,), tie_weights=False)

    def sharing_copy(self, model: nn.Module) -> nn.Module:
        """A copy that shares the parameters which never change, as they may be most of it."""
        chosen = {name for names in self.names for name in names}
        return private_copy(
            model, {id(p): p for k, p in model.named_parameters() if k not in chosen}
        )

    @torch.no_grad()
    def copy_with(self, values: Sequence[Tensor]) -> nn.Module:
        """The model that the user gets."""
        model = self.sharing_copy(self.pristine)
        files: list[Any] = [one for one in model.modules() if _is_file(one)]
        for names, value in zip(self.names, values):
            for name in names:
                if isinstance(_tensor(model, name), nn.Parameter):
                    _tensor(model, name).copy_(value)
                else:  # a file's constants may be views of each other
                    setattr(_owner(model, name), name.rpartition(".")[2], value.clone())
        for network in files:
            if network.onnx_source() is None:
                network.adopt_weights()
        return model

    def loaded(self, new: nn.Module, used: nn.Module, key: Key) -> Delivery | None:
        """A model that has run before, as the user's own may have, with `new`'s `state_dict`.

        Args:
            used: A copy of `new` that is run, to compare with.
        """
        if any(map(_is_file, new.modules())):  # it is delivered as a file
            return None
        own = self.sharing_copy(self.model)
        try:
            own.load_state_dict(new.state_dict())
        except RuntimeError as error:
            raise ValueError(f"The model cannot load its own state_dict: {error}") from error

        def blame(_: Any) -> str:
            theirs = dict(arrays_of(used).values())
            for name, part in arrays_of(own).values():
                other = theirs.get(name)
                if isinstance(other, Tensor) and isinstance(part, Tensor) and not part.equal(other):
                    return f"Its {name} keeps an old value. Derive it inside forward."
            return "Does it keep something that it derives from a weight?"

        name = "your model, with the new state_dict loaded,"
        return Delivery(name, lambda inputs: outputs_of(own, inputs, key), blame)


class _Lending(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[nn.Module], Any]) -> Any:
        return function(self.model)


def _is_file(module: Any) -> bool:
    return hasattr(module, "adopt_weights") and module.onnx_source() is not None


def _tensor(model: nn.Module, name: str) -> Tensor:
    return getattr(_owner(model, name), name.rpartition(".")[2])


def _owner(model: nn.Module, name: str) -> nn.Module:
    return model.get_submodule(name.rpartition(".")[0])


def weights_of(model: nn.Module) -> list[list[str]]:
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
