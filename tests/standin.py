"""A stand-in GPU named "sim": it computes on the CPU, and refuses what CUDA or MPS would refuse.

Import it before any backward pass; then use `.to("sim")` or `Trainer(**trainer_options())`.
Its tensors are plain ones of PyTorch's PrivateUse1 backend, so `.numpy()` fails as on a GPU.
It refuses mixed devices, a CPU generator, integer matrix products and, unless `FLOAT64`, float64.
It knows nothing of a GPU's rounding, streams or memory. It uses private API, of torch 2.14.
"""

import ctypes
import random
from collections import Counter

import torch
from pytorch_lightning.accelerators import Accelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

FLOAT64 = False  # as on MPS
ATOMICS = False  # add in a random order in index_add, as CUDA does
calls: Counter = Counter()  # (operator, dtype of its first tensor)
waits: Counter = Counter()  # what makes the host wait for a GPU


class _Module(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=0):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=0):
        pass

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("sim", _Module())
torch.autograd.set_multithreading_enabled(False)
torch._tensor_str.tensor_totype = torch.Tensor.float  # printing would ask for float64
DEVICE, _CPU = torch.device("sim", 0), torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold"}
_COPIES = {"copy_", "_copy_from", "_to_copy"}
_INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "bincount", "_unique2",
          "unique_dim", "unique_consecutive", "repeat_interleave"}  # fmt: skip


def _relabel(tensor, kind):
    """The same memory, under another DLPack device type: 1 is the CPU, and 12 ours."""
    capsule = torch._C._to_dlpack(tensor)
    (ctypes.c_int32 * 2).from_address(_pointer(capsule, b"dltensor") + 8)[:] = kind, 0
    return torch._C._from_dlpack(capsule)


def _is_ours(x):
    return isinstance(x, torch.Tensor) and x.device.type == "sim"


def _down(x):
    if isinstance(x, torch.device):
        return torch.device("cpu")
    if not _is_ours(x):
        return x
    return _relabel(x, 1) if x.numel() else torch.empty(x.shape, dtype=x.dtype, device="cpu")


def _up(x):
    if isinstance(x, torch.Tensor) and x.dtype == torch.float64 and not FLOAT64:
        raise TypeError("Cannot convert a sim Tensor to float64: like MPS, it has none.")
    return _relabel(x, 12) if isinstance(x, torch.Tensor) else x


def _check(name, args, leaves):
    tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
    calls[name, str(tensors[0].dtype) if tensors else ""] += 1
    masks = name in _INDEXED and any(i is not None and i.dtype == torch.bool for i in args[1])
    if name in _WAITS or masks or (name in _COPIES and not all(map(_is_ours, tensors))):
        waits[name] += 1
    if any(isinstance(x, torch.Generator) for x in leaves):
        raise RuntimeError(f"{name}: expected a 'sim' device type for generator but found 'cpu'")
    if name in ("mm", "bmm", "addmm", "mv", "dot") and not tensors[0].is_floating_point():
        raise RuntimeError(f"{name} is not implemented for {tensors[0].dtype} on CUDA")
    if name in _INDEXED and _is_ours(args[0]):  # its indices may be on the CPU
        tensors = [x for x in args[2:] if isinstance(x, torch.Tensor)]
    if name not in _COPIES and any(t.ndim and not _is_ours(t) for t in tensors):
        raise RuntimeError(f"{name}: expected all tensors on one device, but found sim and cpu")


def _kernel(op):
    name = op._schema.name.removeprefix("aten::")
    takes = [str(argument.type) == "Tensor" for argument in op._schema.arguments]

    def run(*args, **kwargs):
        if name in _VIEWS or (name == "set_" and len(args) > 1):
            return op.redispatch(_CPU, *args, **kwargs)
        if name == "resize_":
            if tuple(args[0].shape) != tuple(args[1]):
                args[0].set_(args[0].new_empty(args[1]))
            return args[0]
        leaves = tree_leaves((args, kwargs))
        _check(name, args, leaves)
        if name == "_copy_from":
            _down(args[1]).copy_(_down(args[0]))
            return args[1]
        lowered = {id(x): _down(x) for x in leaves}
        low, named = tree_map(lambda x: lowered[id(x)], (list(args), kwargs))
        if ATOMICS and name in ("index_add", "index_add_") and low[2].ndim:
            order = torch.tensor(random.sample(range(len(low[2])), len(low[2])), dtype=torch.long)
            low[2:4] = low[2][order], low[3].index_select(low[1], order)
        given = {id(lowered[id(x)]): x for x in leaves if isinstance(x, torch.Tensor)}
        unwrapped = any(isinstance(x, int | float) for x, tensor in zip(low, takes) if tensor)
        result = (op.overloadpacket if unwrapped else op)(*low, **named)
        for x in filter(_is_ours, leaves):
            if x.shape != lowered[id(x)].shape:  # an `out` that was resized
                x.set_(_up(lowered[id(x)]))
        return tree_map(lambda x: given[id(x)] if id(x) in given else _up(x), result)

    return run


_library = torch.library.Library("aten", "IMPL")
_has = torch._C._dispatch_has_kernel_for_dispatch_key
for _full in torch._C._dispatch_get_all_op_names():
    _space, _, _rest = _full.partition("::")
    _name, _, _overload = _rest.partition(".")
    _native = _has(_full, "CPU") and not _has(_full, "CompositeImplicitAutograd")
    if _space == "aten" and (
        _native or _rest in ("_copy_from", "convolution", "convolution_backward")
    ):
        _op = getattr(getattr(torch.ops.aten, _name), _overload or "default")
        _library.impl(_op, _kernel(_op), "PrivateUse1")


def _lstm_cell(given, hidden, memory, *biases):
    gates = given + hidden + sum(b for b in biases if b is not None)
    admit, keep, candidate, show = gates.chunk(4, 1)
    memory = keep.sigmoid() * memory + admit.sigmoid() * candidate.tanh()
    return show.sigmoid() * memory.tanh(), memory, gates


def _gru_cell(given, hidden, state, first=None, second=None):
    a, b = ((x if c is None else x + c).chunk(3, 1) for x, c in ((given, first), (hidden, second)))
    candidate = (a[2] + (a[0] + b[0]).sigmoid() * b[2]).tanh()
    return candidate + (a[1] + b[1]).sigmoid() * (state - candidate), given


for _key in ("PrivateUse1", "AutogradPrivateUse1"):
    _library.impl("_thnn_fused_lstm_cell", _lstm_cell, _key)
    _library.impl("_thnn_fused_gru_cell", _gru_cell, _key)


def _bytes(storage):
    return torch.empty(0, dtype=torch.uint8, device=DEVICE).set_(storage)


def _through_tensors(method):
    """The backend has no allocator, so its storages are copied as tensors."""
    own = getattr(torch.UntypedStorage, method)

    def copied(storage):
        if storage.device.type != "sim":
            return own(storage)
        return getattr(_bytes(storage), method)().untyped_storage()

    setattr(torch.UntypedStorage, method, copied)


_through_tensors("clone")
_through_tensors("cpu")
torch.serialization.register_package(
    0, lambda s: "cpu" if s.device.type == "sim" else None, lambda *_: None
)  # a checkpoint loads on the CPU


class SimulatedAccelerator(Accelerator):
    setup_device = teardown = lambda self, *_: None
    parse_devices = staticmethod(lambda devices: devices)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE] * devices)
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "sim")


def trainer_options():
    return {"strategy": SingleDeviceStrategy(DEVICE, SimulatedAccelerator()), "devices": 1}
