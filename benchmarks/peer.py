"""Plain CROWN in auto_LiRPA, where that is installed."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec

import torch
from torch import Tensor, nn

INSTALLED = find_spec("auto_LiRPA") is not None
MATRIX_NEURONS = 10_000
"""The peer's matrix mode is only tried up to this many neurons in a convolution. Beyond, it needs
minutes and many gigabytes."""


def _bounded(model: nn.Module, example: Tensor, mode: str) -> nn.Module:
    from auto_LiRPA import BoundedModule

    with warnings.catch_warnings(action="ignore"):
        return BoundedModule(model, example, bound_opts={"conv_mode": mode})


@torch.no_grad()
def _upper(network: nn.Module, lower: Tensor, upper: Tensor, C: Tensor) -> Tensor:
    from auto_LiRPA import BoundedTensor, PerturbationLpNorm

    box = BoundedTensor((lower + upper) / 2, PerturbationLpNorm(x_L=lower, x_U=upper))
    with warnings.catch_warnings(action="ignore"):
        return network.compute_bounds((box,), C=C, method="CROWN", bound_lower=False)[1]


def upper_bounds(model: nn.Module, lower: Tensor, upper: Tensor, C: Tensor) -> Tensor:
    return _upper(_bounded(model, lower, "matrix"), lower, upper, C)


def fastest(
    model: nn.Module, lower: Tensor, upper: Tensor, C: Tensor
) -> tuple[Callable[[], Tensor], str]:
    """Its upper bounds, at the batch size and convolution mode that suit it best."""

    def bound(network: nn.Module, size: int, count: int) -> Tensor:
        batches = zip(*(t[:count].split(size) for t in (lower, upper, C)))
        return torch.cat([_upper(network, *batch) for batch in batches])

    def per_box(network: nn.Module, size: int) -> float:
        """The better of two runs, or one that is long enough to be steady."""
        times: list[float] = []
        while len(times) < 2 and sum(times) < 1:
            start = time.perf_counter()
            bound(network, size, size)
            times.append(time.perf_counter() - start)
        return min(times) / size

    widest = _widest_convolution(model, lower[:1])
    trials: list[tuple[float, int, str, nn.Module]] = []
    for mode in ["patches"] * (widest > 0) + ["matrix"] * (widest <= MATRIX_NEURONS):
        network, times = _bounded(model, lower[:1], mode), []
        for size in (2**power for power in range(12) if 2**power <= len(lower)):
            times.append(per_box(network, size))
            trials.append((times[-1], size, mode, network))
            if times[-1] > 1.3 * min(times):
                break
    _, size, mode, network = min(trials, key=lambda trial: trial[0])
    return lambda: bound(network, size, len(lower)), f"{size}, {mode}" if widest else str(size)


def _widest_convolution(model: nn.Module, example: Tensor) -> int:
    sizes = [0]
    with ExitStack() as hooks:
        for layer in model.modules():
            if isinstance(layer, nn.Conv2d):
                hooks.enter_context(
                    layer.register_forward_hook(lambda *a: sizes.append(a[2].numel()))
                )
        model(example)
    return max(sizes)


class Plain(nn.Module):
    """An ONNX network of plain layers as ordinary PyTorch, which the peer can trace."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.steps, self.layers = [], nn.ModuleList()
        for node in network.children():
            self.layers.append(_layer(node))
            self.steps.append((node.sources, node.outputs[0]))
        self.input_name = self.steps[0][0][0]

    def forward(self, x: Tensor) -> Tensor:
        values = {self.input_name: x}
        for layer, (sources, output) in zip(self.layers, self.steps):
            x = values[output] = (
                values[sources[0]] + values[sources[1]]
                if sources[1:]
                else layer(values[sources[0]])
            )
        return x


class _Unrolled(nn.Module):
    """An LSTM's last output, step by step, since the peer has no bound for `nn.LSTM`."""

    def __init__(self, lstm: nn.LSTM) -> None:
        super().__init__()
        self.read = nn.Linear(lstm.input_size, 4 * lstm.hidden_size)
        self.recall = nn.Linear(lstm.hidden_size, 4 * lstm.hidden_size, bias=False)
        self.read.weight.data, self.recall.weight.data = lstm.weight_ih_l0, lstm.weight_hh_l0
        self.read.bias.data = lstm.bias_ih_l0 + lstm.bias_hh_l0

    def forward(self, x: Tensor) -> Tensor:
        width, hidden, memory = self.recall.in_features, None, None
        for step in range(int(x.shape[1])):
            sums = self.read(x[:, step])
            sums = sums if hidden is None else sums + self.recall(hidden)
            admit, keep, new, show = (sums[:, k * width : (k + 1) * width] for k in range(4))
            added = admit.sigmoid() * new.tanh()
            memory = added if memory is None else keep.sigmoid() * memory + added
            hidden = show.sigmoid() * memory.tanh()
        return hidden


def readable(layer: nn.Module) -> nn.Module:
    """The layer in a form that the peer can bound."""
    from auto_LiRPA.operators.gelu import GELU

    if isinstance(layer, nn.LSTM):
        return _Unrolled(layer)
    return {nn.GELU: GELU, nn.SiLU: _WrittenSilu}.get(type(layer), lambda: layer)()


class _WrittenSilu(nn.Module):
    """The peer has no rule for SiLU itself."""

    def forward(self, x: Tensor) -> Tensor:
        return x * x.sigmoid()


class _Permute(nn.Module):
    def __init__(self, order: list[int]) -> None:
        super().__init__()
        self.order = order

    def forward(self, x: Tensor) -> Tensor:
        return x.permute(self.order)


def _layer(node: nn.Module) -> nn.Module:
    constants = list(node.buffers())
    if node.op_type == "Conv":
        shape, options = constants[0].shape, node.attributes
        layer = nn.Conv2d(shape[1], shape[0], shape[2], options["strides"][0], options["pads"][0])
    elif node.op_type == "Gemm":
        layer = nn.Linear(*constants[0].shape[::-1])
    elif node.op_type == "Transpose":
        return _Permute(node.attributes["perm"])
    else:
        plain = {"Relu": nn.ReLU, "Flatten": nn.Flatten, "Reshape": nn.Flatten, "Add": nn.Identity}
        return plain[node.op_type]()
    layer.load_state_dict(dict(zip(["weight", "bias"], constants)))
    return layer
