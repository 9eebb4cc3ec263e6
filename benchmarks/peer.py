"""Plain CROWN in auto_LiRPA, where that is installed."""

import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec

import torch
from torch import Tensor, nn

INSTALLED = find_spec("auto_LiRPA") is not None


def fastest(
    model: nn.Module, lower: Tensor, upper: Tensor, C: Tensor
) -> tuple[Callable[[], Tensor], str]:
    """Its upper bounds, at the batch size and convolution mode that suit it best."""
    from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

    @torch.no_grad()
    def bound(network: nn.Module, size: int, count: int) -> Tensor:
        parts = []
        for low, high, rows in zip(*(t[:count].split(size) for t in (lower, upper, C))):
            box = BoundedTensor((low + high) / 2, PerturbationLpNorm(x_L=low, x_U=high))
            parts.append(
                network.compute_bounds((box,), C=rows, method="CROWN", bound_lower=False)[1]
            )
        return torch.cat(parts)

    convolves = any(isinstance(layer, nn.Conv2d) for layer in model.modules())
    trials = []
    for mode in ("patches", "matrix") if convolves else ("matrix",):
        with warnings.catch_warnings(action="ignore"):
            network = BoundedModule(model, lower[:1], bound_opts={"conv_mode": mode})
        bound(network, 1, 1)
        least = float("inf")
        for size in (2**power for power in range(12) if 2**power < 2 * len(lower)):
            count, times = min(len(lower), max(size, 4)), []
            for _ in range(2):
                start = time.perf_counter()
                bound(network, size, count)
                times.append((time.perf_counter() - start) / count)
            trials.append((min(times), size, mode, network))
            least = min(least, *times)
            if min(times) > 1.5 * least:
                break
    _, size, mode, network = min(trials, key=lambda trial: trial[0])
    return lambda: bound(network, size, len(lower)), f"{size}, {mode}" if convolves else str(size)


class Plain(nn.Module):
    """An ONNX network of plain layers as ordinary PyTorch, which the peer can trace."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.steps, self.layers = [], nn.ModuleList()
        for node in network.children():
            self.layers.append(_layer(node))
            self.steps.append((node.sources, node.outputs[0]))
        self.input_name = network.input_name

    def forward(self, x: Tensor) -> Tensor:
        values = {self.input_name: x}
        for layer, (sources, output) in zip(self.layers, self.steps):
            x = values[output] = (
                values[sources[0]] + values[sources[1]]
                if sources[1:]
                else layer(values[sources[0]])
            )
        return x


def _layer(node: nn.Module) -> nn.Module:
    constants = list(node.buffers())
    if node.op_type == "Conv":
        shape, options = constants[0].shape, node.attributes
        layer = nn.Conv2d(shape[1], shape[0], shape[2], options["strides"][0], options["pads"][0])
    elif node.op_type == "Gemm":
        layer = nn.Linear(*constants[0].shape[::-1])
    else:
        return {"Relu": nn.ReLU, "Flatten": nn.Flatten, "Add": nn.Identity}[node.op_type]()
    layer.load_state_dict(dict(zip(["weight", "bias"], constants)))
    return layer
