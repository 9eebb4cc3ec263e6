"""PyTorch's global state: set for plain float32, which the proofs are about, and then put back."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import torch

_backends: Any = torch.backends
_MATMULS = (_backends.mkldnn.matmul, _backends.cuda.matmul)
_REDUCIBLE = {"cpu": (_MATMULS[0], _backends.mkldnn.conv), "cuda": (_MATMULS[1],)}
"""cuDNN is not among them. Its precision cannot be set and put back in a way that both of
PyTorch's interfaces then read as before, so where it matters, cuDNN is switched off instead."""


class _Overrides:
    """PyTorch's switches are global, so the last thread to leave is the one to restore them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.undo: ExitStack | None = None

    def enter(self, kind: str, direct_convolutions: bool) -> None:
        with self.lock:
            self.users += 1
            for backend in _REDUCIBLE.get(kind, ()):
                if backend.fp32_precision not in ("ieee", "none"):
                    self._to_ieee(backend)
            if not direct_convolutions:
                return
            if kind == "cuda" and _backends.cudnn.enabled:
                self._stack().callback(setattr, _backends.cudnn, "enabled", True)
                _backends.cudnn.enabled = False
            if kind == "cpu" and not (_HAS_ONEDNN and _backends.mkldnn.enabled):
                self._stack().enter_context(_backends.nnpack.flags(enabled=False))

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.undo is not None:
                self.undo.close()
                self.undo = None

    def _stack(self) -> ExitStack:
        self.undo = self.undo or ExitStack()
        return self.undo

    def _to_ieee(self, backend: Any) -> None:
        """Through the interface that the user took, as PyTorch refuses a mix of the two."""
        undo = self._stack()
        for one in {backend, *_MATMULS}:
            undo.callback(_put_back, one, one.fp32_precision)
        with suppress(RuntimeError):  # which says that they took the newer one
            if (older := torch.get_float32_matmul_precision()) != "highest":
                undo.callback(torch.set_float32_matmul_precision, older)
                torch.set_float32_matmul_precision("highest")
        backend.fp32_precision = "ieee"


def _put_back(backend: Any, value: str) -> None:
    """A value that the backend only inherited must go on following its parent."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != value:
        backend.fp32_precision = value


_HAS_ONEDNN = _backends.mkldnn.is_available()
_overrides = _Overrides()


class full_precision:
    """Switch off autocast, and TF32 or bfloat16 inside float32 products.

    With `direct_convolutions`, also cuDNN and NNPACK: their Winograd and FFT convolutions are
    not sums of products, so the rounding bound does not hold for them.
    """

    def __init__(self, device: torch.device, *, direct_convolutions: bool = True) -> None:
        self.kind, self.direct = device.type, direct_convolutions
        self.autocast: torch.autocast | None = None

    def __enter__(self) -> None:
        if not torch.compiler.is_compiling():  # a compiled graph cannot hold these switches
            _overrides.enter(self.kind, self.direct)
        if self.kind != "meta" and torch.is_autocast_enabled(self.kind):
            self.autocast = torch.autocast(self.kind, enabled=False)
            self.autocast.__enter__()

    def __exit__(self, *error: Any) -> None:
        if self.autocast is not None:
            self.autocast.__exit__(*error)
        if not torch.compiler.is_compiling():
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


def forked_random_state(device: torch.device) -> AbstractContextManager[None]:
    """Put the generators of the CPU and of that one device back afterwards. No other GPU wakes."""
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng([])
    return torch.random.fork_rng([device], device_type=device.type)


@contextmanager
def seeded(device: torch.device, seed: int = 0) -> Iterator[None]:
    """The same random numbers each time, after which the user's go on as before."""
    with forked_random_state(device):
        torch.default_generator.manual_seed(seed)
        if device.type in ("cuda", "mps", "xpu"):
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield
