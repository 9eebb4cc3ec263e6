"""A private, frozen copy of the user's model."""

from typing import Any

import torch
from torch import nn

from ..bounds.capture import USE_A_GUARD
from .copying import private_copy
from .digest import state_of


def freeze(model: nn.Module) -> nn.Module:
    """A copy in eval mode that needs no gradients.

    With a copy, the user's model is never changed, and nothing that they later do to it can
    change the repaired network.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"The model must be an nn.Module, but got {type(model).__name__}. "
            "For an ONNX or NNet file, pass read_network(path). A scikit-learn model becomes such "
            "a file with skl2onnx."
        )
    model = getattr(model, "_orig_mod", model)  # what torch.compile wraps
    _check_weights(model)
    with torch.inference_mode(False), torch.no_grad():
        frozen = private_copy(model, dict.fromkeys(map(id, _profiler_hooks(model)), _unhooked))
    for module in list(frozen.modules()):
        for name, child in module.named_children():
            if hasattr(child, "_orig_mod"):
                setattr(module, name, child._orig_mod)
    for hooks in _hook_tables(frozen):
        for key in [key for key, hook in hooks.items() if hook is _unhooked]:
            del hooks[key]
    for parameter in frozen.parameters():
        parameter.requires_grad_(False).grad = None
    return frozen.eval() if hasattr(frozen, "training") else frozen  # frozen TorchScript has none


def device_of(model: nn.Module) -> torch.device:
    """That of its weights or, if it has none, the one that it was told."""
    told = getattr(model, "device", None)
    default = told if isinstance(told, torch.device) else torch.device("cpu")
    return next((tensor.device for tensor in state_of(model).values()), default)


def tell_device(model: nn.Module, device: torch.device) -> None:
    """A parent moves its children's tensors, but never calls their `to`. A LightningModule learns
    its `self.device` there."""
    for module in model.modules():
        if getattr(module, "device", device) != device and type(module).to is not nn.Module.to:
            module.to(device)


def _hook_tables(model: nn.Module) -> list[dict[int, Any]]:
    return [t for m in model.modules() for t in (m._forward_pre_hooks, m._forward_hooks)]


def _profiler_hooks(model: nn.Module) -> list[Any]:
    """Lightning's PyTorch profiler hooks every layer for as long as it runs. The copy has no part
    in that, and the profiler cannot be copied."""
    hooks = (hook for table in _hook_tables(model) for hook in table.values())
    return [
        h
        for h in hooks
        if getattr(getattr(h, "func", None), "__qualname__", "").startswith(
            "RegisterRecordFunction."
        )
    ]


def _unhooked(*_: Any) -> None:
    """Stands in for a hook while the model is copied."""


def _check_weights(model: nn.Module) -> None:
    for name, tensor in state_of(model).items():
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            raise ValueError(
                f"The model's {name} has no values yet. Load its weights, or run it once."
            )
        if tensor.is_floating_point() and tensor.dtype != torch.float32:
            raise ValueError(
                f"The model's {name} is {tensor.dtype}, and proofs are about float32. "
                f"Pass model.float().\n{USE_A_GUARD}"
            )
        is_weight = isinstance(tensor, nn.Parameter)  # a buffer may be a mask of infinities
        if (~tensor.isfinite() if is_weight else tensor.isnan()).any():
            raise ValueError(f"The model's {name} holds NaN or infinity. Did its training diverge?")
