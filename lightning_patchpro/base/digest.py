"""Content hashes of tensors."""

import ctypes
import hashlib
from collections.abc import Mapping

from torch import Tensor, nn


def digest(tensors: Mapping[str, Tensor]) -> str:
    """A hash of the names, types, shapes and values. It needs no NumPy, which servers may lack."""
    state = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        state.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel() and not tensor.is_meta:
            dense = tensor.detach().cpu().contiguous()
            state.update((ctypes.c_char * dense.nbytes).from_address(dense.data_ptr()))
    return state.hexdigest()


def content_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def state_of(module: nn.Module) -> dict[str, Tensor]:
    """Every parameter and buffer, the non-persistent ones too."""
    return dict((*module.named_parameters(), *module.named_buffers()))


def fingerprint(model: nn.Module) -> str:
    """A hash of the floating-point weights that does not depend on their names or order."""
    parts = {digest({"": t}) for t in state_of(model).values() if t.is_floating_point()}
    return hashlib.sha256("".join(sorted(parts)).encode()).hexdigest()
