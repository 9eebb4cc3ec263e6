"""When the guard may skip work by looking at the data, and when it must be straight-line code."""

import sys
from typing import Any

import torch
from torch import Tensor

MOST_STATIC = 2**24
"""Without control flow, a guard may hold this many values for each row: 64 MB."""

NO_TRACING = (
    "A guard cannot be traced or scripted: it branches on its input, and a trace would keep one "
    "branch and drop the rules. Use torch.export, torch.compile or export_onnx(path)."
)


def is_dynamic(like: Tensor, is_cheap: bool, size: int) -> bool:
    """A look at the data makes a GPU wait for the host, and breaks a compiler's graph. So on the
    CPU we skip, and elsewhere only if doing all the work would cost too much."""
    if is_exporting():
        check_static(size)
        return False
    return not is_cheap or (like.is_cpu and not torch.compiler.is_compiling())


def check_static(size: int) -> None:
    if size > MOST_STATIC:
        raise ValueError(
            f"Without control flow, this guard would hold {size:,} values for each row, and the "
            f"limit is {MOST_STATIC:,}. Use export_onnx with static=None, or fewer regions."
        )


def refuse_tracing(given: Any) -> None:
    """`torch.export` and `torch.compile` tell us that they run, so those we serve."""
    if torch.compiler.is_compiling():
        return
    recorder = sys.modules.get("torch.fx.experimental.proxy_tensor")
    if (
        torch.jit.is_tracing()
        or isinstance(given, torch.fx.Proxy)
        or (recorder and recorder.get_proxy_mode())
    ):
        raise RuntimeError(NO_TRACING)


def is_fx_root(module: Any) -> bool:
    """Whether `torch.fx.symbolic_trace`, or a tracer like it, is at work on that module."""
    frame: Any = sys._getframe()
    while frame is not None and module is not None and not torch.compiler.is_compiling():
        is_fx = frame.f_globals.get("__name__") == torch.fx.Tracer.__module__
        if is_fx and frame.f_code.co_name == "trace":
            return frame.f_locals["root"] is module
        frame = frame.f_back
    return False


def is_exporting() -> bool:
    # Under `torch.compile`, PyTorch 2.9 and 2.10 take `is_exporting()` to be true, not its flag.
    return getattr(torch.compiler, "_is_exporting_flag", torch.compiler.is_exporting())
