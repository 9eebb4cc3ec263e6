"""A private, frozen copy of the user's model."""

import copy
import functools
from collections.abc import Iterator
from types import CellType, FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from .digest import state_of


def freeze(model: nn.Module) -> nn.Module:
    """A copy in eval mode that needs no gradients.

    With a copy, the user's model is never changed, and nothing that they later do to it can
    change the repaired network.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"The model must be an nn.Module, but got {type(model).__name__}. "
            "For an ONNX or NNet file, pass read_network(path)."
        )
    model = getattr(model, "_orig_mod", model)  # what torch.compile wraps
    _check_weights(model)
    with torch.inference_mode(False), torch.no_grad():
        try:
            frozen = _copy(model)
        except Exception as error:
            raise ValueError(
                f"The model cannot be copied ({error}). Pass the bare network, without open "
                "files, locks or loggers as attributes."
            ) from error
    for parameter in frozen.parameters():
        parameter.requires_grad_(False).grad = None
    return frozen.eval() if hasattr(frozen, "training") else frozen  # frozen TorchScript has none


def device_of(model: nn.Module) -> torch.device:
    return next((tensor.device for tensor in state_of(model).values()), torch.device("cpu"))


def _check_weights(model: nn.Module) -> None:
    for name, tensor in state_of(model).items():
        if nn.parameter.is_lazy(tensor) or tensor.is_meta:
            raise ValueError(f"The model's {name} has no values yet. Load its weights first.")
        if tensor.is_floating_point() and tensor.dtype != torch.float32:
            raise ValueError(
                f"The model's {name} is {tensor.dtype}, and proofs are about float32. "
                "Pass model.float()."
            )
        is_weight = isinstance(tensor, nn.Parameter)  # a buffer may be a mask of infinities
        if (~tensor.isfinite() if is_weight else tensor.isnan()).any():
            raise ValueError(f"The model's {name} holds NaN or infinity. Did its training diverge?")


def _copy(model: nn.Module) -> nn.Module:
    """`deepcopy`, and two things that it does not do.

    It refuses the derived tensors that pruning and weight norm keep. And it shares functions, so
    a lambda or hook that closes over a layer would go on calling the user's own.
    """
    memo: dict[int, Any] = {}
    cells: list[tuple[CellType, CellType]] = []
    for value in _reachable([vars(module) for module in model.modules()], set()):
        if isinstance(value, Tensor) and not value.is_leaf:
            memo[id(value)] = value.detach().clone()
        elif isinstance(value, FunctionType) and (old := _filled_cells(value)):
            closure = tuple(
                CellType() if any(c is o for o in old) else c for c in value.__closure__ or ()
            )
            twin = FunctionType(
                value.__code__, value.__globals__, None, value.__defaults__, closure
            )
            twin.__kwdefaults__ = value.__kwdefaults__
            memo[id(value)] = functools.update_wrapper(twin, value)
            cells += [
                pair for pair in zip(value.__closure__ or (), closure) if pair[0] is not pair[1]
            ]
    copied = copy.deepcopy(model, memo)
    for source, cell in cells:
        held = source.cell_contents
        if isinstance(held, nn.Module):  # it need not be one of the model's submodules
            cell.cell_contents = copy.deepcopy(held, memo)
        elif isinstance(held, Tensor) and id(held) not in memo:
            cell.cell_contents = memo[id(held)] = held.detach().clone()
        else:
            cell.cell_contents = memo.get(id(held), held)
    return copied


def _reachable(value: Any, seen: set[int]) -> Iterator[Any]:
    """What attributes hold, through containers, partial functions and closures."""
    if id(value) in seen:
        return
    seen.add(id(value))
    yield value
    parts: Any = ()
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
    elif isinstance(value, functools.partial):
        parts = (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, FunctionType):
        parts = [c.cell_contents for c in _filled_cells(value) if callable(c.cell_contents)]
    for part in parts:
        yield from _reachable(part, seen)


def _filled_cells(function: FunctionType) -> list[CellType]:
    filled = []
    for cell in function.__closure__ or ():
        try:
            _ = cell.cell_contents
        except ValueError:
            continue
        filled.append(cell)
    return filled
