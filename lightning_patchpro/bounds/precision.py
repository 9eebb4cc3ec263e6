"""Keeps PyTorch to plain float32 arithmetic, which is what the proofs are about."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_backends: Any = torch.backends
_REDUCIBLE = {
    "cpu": (_backends.mkldnn.matmul, _backends.mkldnn.conv),
    "cuda": (_backends.cuda.matmul, _backends.cudnn.conv),
}


class _Overrides:
    """PyTorch's switches are global, so the last thread to leave is the one to restore them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.undo = ExitStack()

    def set(self, owner: Any, name: str, value: Any) -> None:
        self.undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    def enter(self, kind: str, direct_convolutions: bool) -> None:
        with self.lock:
            self.users += 1
            for backend in _REDUCIBLE.get(kind, ()):
                if backend.fp32_precision not in ("ieee", "none"):
                    self.set(backend, "fp32_precision", "ieee")
            if not direct_convolutions:
                return
            if kind == "cuda" and _backends.cudnn.enabled:
                self.set(_backends.cudnn, "enabled", False)
            if kind == "cpu" and not (_HAS_ONEDNN and _backends.mkldnn.enabled):
                self.undo.enter_context(_backends.nnpack.flags(enabled=False))

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.undo.close()


_HAS_ONEDNN = _backends.mkldnn.is_available()
_overrides = _Overrides()


@contextmanager
def full_precision(device: torch.device, *, direct_convolutions: bool = True) -> Iterator[None]:
    """Switch off autocast, and TF32 or bfloat16 inside float32 products.

    With `direct_convolutions`, also cuDNN and NNPACK: their Winograd and FFT convolutions are
    not sums of products, so the rounding bound does not hold for them.
    """
    kind = device.type
    _overrides.enter(kind, direct_convolutions)
    try:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            with torch.autocast(kind, enabled=False):
                yield
        else:
            yield
    finally:
        _overrides.leave()


@contextmanager
def float32_by_default() -> Iterator[None]:
    """Undo the default type that Lightning's `precision="64-true"` sets during a step."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
