"""The network under repair."""

import difflib
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..bounds.capture import capture, output_tensor, run_checked, training_modules
from ..bounds.precision import full_precision
from ..properties.regions import same_layout
from .digest import digest, fingerprint
from .frozen import device_of

PROBES = 2

_features: ContextVar[list[Tensor] | None] = ContextVar("features", default=None)


class Base(nn.Module):
    """A frozen model, and the graph of the part that is bounded: all of it, or its head.

    Args:
        model: From `freeze`.
        samples: Inputs on which to capture it, from `sample_boxes`.
    """

    def __init__(self, model: nn.Module, samples: Tensor, feature_layer: str | None) -> None:
        super().__init__()
        self.model = model
        for module in training_modules(model):
            module.training = False
        samples = samples.to(device_of(model))
        with torch.no_grad(), full_precision(samples.device):
            self.output_shape = tuple(run_checked(model, samples[:2].clone()).shape[1:])
            if feature_layer == "auto":
                feature_layer = _last_linear_layer(model, samples[:2].clone())
            self.feature_layer = feature_layer
            start = None if feature_layer is None else _find_layer(model, feature_layer)
            self.graph = capture(model, samples, start)
        self.input_shape = tuple(samples.shape[1:])
        self.inputs, self.outputs = self.graph.sizes[0], self.graph.sizes[-1]
        if start is not None and _note_features not in start._forward_pre_hooks.values():
            start.register_forward_pre_hook(_note_features, prepend=True)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and what the graph reads: the inputs or the features. All are flat."""
        seen: list[Tensor] = []
        token = _features.set(seen)
        try:
            # The model may write into its input, which the indicator and the patches still need.
            outputs = output_tensor(self.model(inputs.reshape(-1, *self.input_shape).clone()))
        finally:
            _features.reset(token)
        read = inputs if self.feature_layer is None else seen[0]
        return outputs.reshape(-1, self.outputs), read.reshape(-1, self.inputs)

    def flatten(self, x: Tensor) -> Tensor:
        """A batch of inputs as float32 rows."""
        shape = self.input_shape
        if not x.is_floating_point() or x.ndim == 0 or not same_layout(x.shape[1:], shape):
            raise ValueError(
                f"Expected floats of shape [batch, {', '.join(map(str, shape))}], as in the "
                f"properties, but got {x.dtype} of shape {list(x.shape)}."
            )
        return x.float().reshape(len(x), torch.Size(shape).numel())

    def onnx_source(self) -> bytes | None:
        """The ONNX file that the model was read from, if it still computes just that."""
        hooks = {
            hook
            for module in self.model.modules()
            for hook in (*module._forward_pre_hooks.values(), *module._forward_hooks.values())
        }
        source = getattr(self.model, "onnx_source", None)
        return source() if source and hooks <= {_note_features} else None

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.model)

    @cached_property
    def graph_digest(self) -> str:
        return self.graph.digest(digest)

    @torch.no_grad()
    def probe(self, centres: Tensor) -> Tensor:
        """The outputs at the first centres, which tell models with equal weights apart."""
        with full_precision(centres.device):
            return self(centres[:PROBES])[0].cpu()


def _note_features(_: nn.Module, arguments: tuple[Any, ...]) -> None:
    seen = _features.get()
    if seen is not None:
        seen.append(arguments[0].clone())  # the layer may work in place


def _find_layer(model: nn.Module, name: str) -> nn.Module:
    layers = dict(model.named_modules(remove_duplicate=False))
    if isinstance(layers.get(name), torch.jit.ScriptModule):
        raise ValueError(
            "feature_layer needs hooks, which TorchScript lacks. Pass the eager model."
        )
    if not name or name not in layers:
        names = [known for known in layers if known]
        closest = difflib.get_close_matches(str(name), names, n=5, cutoff=0.3) or names[-5:]
        raise ValueError(
            f"feature_layer {name!r} is not a module of the model. The closest names are "
            f'{", ".join(closest)}; "auto" picks the last linear layer.'
        )
    return layers[name]


def _last_linear_layer(model: nn.Module, samples: Tensor) -> str:
    """The last to run, which need not be the last to be defined."""
    ran: list[str] = []
    hooks = [
        module.register_forward_pre_hook(lambda *_, name=name: ran.append(name))  # type: ignore[misc]
        for name, module in model.named_modules()
        if name and (isinstance(module, nn.Linear) or getattr(module, "is_linear", False))
    ]
    try:
        model(samples)
    finally:
        for hook in hooks:
            hook.remove()
    if not ran:
        raise ValueError(
            'feature_layer="auto" found no linear layer inside the model. Name the module whose '
            "input is the feature."
        )
    return ran[-1]
