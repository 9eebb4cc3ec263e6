"""The network under repair."""

import difflib
import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..bounds.capture import Unboundable, capture, run_checked, training_modules
from ..bounds.graph import Graph
from ..bounds.precision import full_precision, seeded
from ..properties.regions import same_layout
from .adapter import Adapter, Key, adapt, others, picked, replaced
from .digest import digest, fingerprint
from .ending import examine
from .frozen import device_of, tell_device

PROBES = 2

_features: ContextVar[list[Tensor] | None] = ContextVar("features", default=None)


class Further(NamedTuple):
    """What a call hands the model beside its inputs, such as an attention mask."""

    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]


NO_FURTHER = Further((), {})


class Base(nn.Module):
    """A frozen model and, if it has a bound, the graph of all of it or of its head.

    Args:
        model: From `freeze`.
        samples: Inputs on which to capture it, from `sample_boxes`.
        output: Which of the tensors that the model returns is repaired.
        bounded: False does not try for a graph.

    Attributes:
        refusal: Why there is no graph. Without one, there is no feature layer either.
        inputs: How many values the graph reads.
        looks_up: Whether inputs may be ids, so that the model cannot take every number.
    """

    def __init__(
        self,
        model: nn.Module,
        samples: Tensor,
        feature_layer: str | None = None,
        output: Key = None,
        *,
        bounded: bool = True,
    ) -> None:
        super().__init__()
        self.model = model = with_chosen_output(model, output)
        for module in training_modules(model):
            module.training = False
        samples = samples.to(device_of(model))
        self.input_shape, self.output = tuple(samples.shape[1:]), output
        self.samples = samples.cpu()
        self.key = None if hasattr(model, "with_output") else output
        self.graph: Graph | None = None
        self.bounds_convolutions = False
        self.refusal: Unboundable | None = None
        self.feature_layer: str | None = None
        self.is_recurrent = any(isinstance(module, nn.RNNBase) for module in model.modules())
        self.first_argument = _first_argument(model)
        with torch.no_grad(), full_precision(samples.device), seeded(samples.device):
            adapter = adapt(model, self.key, samples[:2])
            self.casts = adapter.casts
            plain = self.plain
            shape = tuple(run_checked(plain, samples[:2].clone()).shape[1:])
            self.outputs, self.inputs = math.prod(shape), samples[0].numel()
            parts = getattr(model, "output_sizes", [shape])
            self.space, makes_ids = examine(lambda x: self(x)[0], samples.flatten(1), shape, parts)
            if bounded:
                self._capture(plain, samples, feature_layer)
        self.takes_integers = self.casts or getattr(model, "takes_integers", False)
        self.looks_up = self.takes_integers or makes_ids
        self.bounds_convolutions = self.graph is not None and self.feature_layer is None

    def _capture(self, plain: nn.Module, samples: Tensor, layer: str | None) -> None:
        if layer == "auto":
            layer = _last_linear_layer(self.model, lambda: plain(samples[:2].clone()))
        start = None if layer is None else _find_layer(self.model, layer)
        try:
            self.graph = capture(plain, samples, start)
        except Unboundable as refusal:
            self.refusal = Unboundable(refusal.faults, refusal.is_head)  # without its traceback
            return
        self.feature_layer, self.inputs = layer, self.graph.sizes[0]
        if start is not None and _note_features not in start._forward_pre_hooks.values():
            start.register_forward_pre_hook(_note_features, prepend=True)

    def again(self, samples: Tensor) -> "Base":
        """Captured anew, in case the weights or hooks have changed."""
        base = Base(
            self.model, samples, self.feature_layer, self.output, bounded=self.graph is not None
        )
        base.space = self.space
        return base

    def computing(self, device: torch.device) -> full_precision:
        """The arithmetic that the bound is about. In eval mode, cuDNN's recurrent layers have no
        gradient, so they too do without it where one may be wanted."""
        direct = self.bounds_convolutions or (self.is_recurrent and torch.is_grad_enabled())
        return full_precision(device, direct_convolutions=direct)

    @property
    def plain(self) -> nn.Module:
        """The model as a function from one float tensor to one tensor."""
        is_plain = self.key is None and not self.casts
        return self.model if is_plain else Adapter(self.model, self.key, self.casts)

    def as_given(self, inputs: Tensor) -> Tensor:
        """Flat inputs as the model takes them. It is a copy, as a model may write into its own."""
        shaped = _rows(inputs, self.input_shape)
        return shaped.round().long() if self.casts else shaped.clone()

    def run(self, inputs: Tensor, further: Further = NO_FURTHER) -> tuple[Any, Tensor, Tensor]:
        """All that the model returns; and, flat, the outputs to repair and what the graph reads."""
        seen: list[Tensor] = []
        token = None if self.feature_layer is None else _features.set(seen)  # it breaks a graph
        try:
            whole = self.model(self.as_given(inputs), *further.arguments, **further.keywords)
        finally:
            if token is not None:
                _features.reset(token)
        read = inputs if self.feature_layer is None else seen[0].reshape(-1, self.inputs)
        return whole, _rows(picked(whole, self.key), (self.outputs,)), read

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and what the graph reads: the inputs or the features. All are flat."""
        with self.computing(inputs.device):
            return self.run(inputs)[1:]

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        super()._apply(fn, *args, **kwargs)
        tell_device(self.model, fn(torch.empty(0, device=device_of(self.model))).device)
        return self

    def with_output(self, whole: Any, repaired: Tensor, rows: int | slice | None = None) -> Any:
        """What the repaired network returns, given what the model returned; or just those rows."""
        repaired = _rows(repaired, self.space.shape)
        if rows is not None:
            repaired = repaired[rows]
            for key, tensor in self.other_outputs(whole).items():
                whole = replaced(whole, key, tensor[rows] if tensor.ndim else tensor)
        return repaired if self.key is None else replaced(whole, self.key, repaired)

    def other_outputs(self, whole: Any) -> dict[Any, Tensor]:
        """The tensors that the model returned beside the one to repair."""
        return {} if self.key is None else others(whole, self.key)

    def flatten(self, x: Tensor) -> Tensor:
        """A batch of inputs as float32 rows."""
        shape = self.input_shape
        if x.dtype == torch.float32 and x.ndim > 1 and x.shape[1:] == shape:
            return x.flatten(1)
        fits = x.shape[1:] == shape or (x.ndim > 0 and same_layout(x.shape[1:], shape))
        if not (fits and (x.is_floating_point() or self.takes_integers)):
            raise ValueError(
                f"Expected floats of shape [batch, {', '.join(map(str, shape))}], as in the "
                f"properties, but got {x.dtype} of shape {list(x.shape)}. Give the model's inputs "
                "alone, with no column of row numbers or targets."
            )
        if not (x.is_floating_point() or torch.compiler.is_compiling()) and (x.abs() > 2**24).any():
            raise ValueError(
                "Whole numbers above 2**24 do not fit float32. Number the ids densely."
            )
        return x.float().reshape(x.shape[0], math.prod(shape))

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
        return "" if self.graph is None else self.graph.digest(digest)

    @torch.no_grad()
    def probe(self, centres: Tensor) -> Tensor:
        """The outputs at the first centres, which tell models with equal weights apart."""
        with full_precision(centres.device), seeded(centres.device):
            return self(centres[:PROBES])[0].cpu()


def with_chosen_output(model: Any, output: Key) -> nn.Module:
    """A network from a file has its tensors by name, and is cut down to the one to repair."""
    if output is None or not hasattr(model, "with_output") or model.output_choice == output:
        return model
    return model.with_output(output).to(device_of(model))


def _rows(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Of that shape each. At batch 1, even a reshape that does nothing shows in the time."""
    is_ready = values.ndim == 2 and (values.shape[1],) == shape
    return values if is_ready else values.reshape(-1, *shape)


def _first_argument(model: nn.Module) -> str:
    with suppress(ValueError, TypeError, StopIteration):  # TorchScript has no signature
        return next(iter(inspect.signature(model.forward).parameters))
    return "x"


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


def _last_linear_layer(model: nn.Module, run: Callable[[], Any]) -> str:
    """The last to run, which need not be the last to be defined."""
    ran: list[str] = []
    hooks = [
        module.register_forward_pre_hook(lambda *_, name=name: ran.append(name))  # type: ignore[misc]
        for name, module in model.named_modules()
        if name and (isinstance(module, nn.Linear) or getattr(module, "is_linear", False))
    ]
    try:
        run()
    finally:
        for hook in hooks:
            hook.remove()
    if not ran:
        raise ValueError(
            'feature_layer="auto" found no linear layer inside the model. Name the module whose '
            "input is the feature."
        )
    return ran[-1]
