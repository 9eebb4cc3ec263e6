"""Captures a model's forward pass as a `Graph`, or says why it has no sound bound."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .backward import relax
from .builder import BYPASS, Builder, Misplaced, Unsupported
from .graph import Graph
from .operators import convolution, linear, lookups, pooling, products, quotients, upsampling  # noqa: F401
from .precision import forked_random_state, full_precision
from .trace import CONSTANT, Call, Recorder, Traced, leaves

TRACED_BATCH = 3

USE_A_GUARD = (
    "A Guard serves the same rules on a model with any arguments, in float32 or float64:\n"
    "  Guard(rules, output_shape, input_shape).attach(model, x=lambda *arguments: the_inputs)"
)


class Unboundable(ValueError):
    """The model runs, but has no sound bound.

    Attributes:
        faults: One sentence for each cause.
        is_head: Whether only the part from a feature layer on was to be bounded.
    """

    def __init__(self, faults: list[str], is_head: bool) -> None:
        super().__init__(faults, is_head)
        self.faults, self.is_head = list(dict.fromkeys(faults)), is_head

    def __str__(self) -> str:
        what = "The model from the feature layer on" if self.is_head else "The model"
        return "\n  ".join([f"{what} cannot be bounded:", *self.faults])


def capture(
    model: nn.Module, samples: Tensor, start: nn.Module | None = None, *, tried: bool = True
) -> Graph:
    """The graph from the model's input, or from the input of its submodule `start`, to its output.

    The model runs as in eval mode, and is left as it was. If gradients are enabled, the graph's
    constants stay attached to the model's parameters.

    Args:
        samples: From `sample_boxes`. The graph is checked against the model on them.
        tried: False skips that check, for a graph that only guides training.

    Raises:
        Unboundable: If the model has no bound.
        ValueError: If the model does not run, or does not call `start` once.
    """
    wants_grad = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(wants_grad),
        _eval_mode(model),
        full_precision(samples.device),
        forked_random_state(samples.device),
    ):
        recorder, is_head = Recorder(model), start is not None
        try:
            inputs = samples[:TRACED_BATCH].detach().clone()
            output, _ = _run(model, inputs, start, recorder)
            graph = _lower(recorder, output, is_head)
        except Exception as error:
            with torch.no_grad():  # raises if the fault is the model's own
                _run(model, samples[:TRACED_BATCH].clone(), start, None)
            if isinstance(error, Unboundable):
                raise
            raise Unboundable(recorder.faults or [recorder.blame(error)], is_head) from error
        with torch.no_grad():
            for batch in (1, len(samples)) if tried else ():
                expected, root = _run(model, samples[:batch].clone(), start, None)
                _compare(graph, root, expected, is_head)
    return graph


def output_tensor(output: Any) -> Tensor:
    """What a model returned, as a tensor. Hugging Face models wrap theirs as `logits`."""
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    if not isinstance(output, Tensor):
        raise ValueError(
            f"The model must return one tensor, but returned a {type(output).__name__}. "
            "Wrap it in a module that returns the tensor to repair."
        )
    return output


def rejection(inputs: Tensor, error: Exception) -> ValueError:
    return ValueError(
        f"The model rejects a batch of shape {list(inputs.shape)}. Give the properties the shape "
        "of one input, as in lower=[0] * 10 for ten inputs, and let the model take any batch "
        f"size. It said: {error}\n{USE_A_GUARD}"
    )


def run_checked(model: nn.Module, inputs: Tensor) -> Tensor:
    """The model's output, with any failure explained."""
    try:
        output = model(inputs)
    except Exception as error:
        raise rejection(inputs, error) from error
    output = output_tensor(output)
    if output.shape[:1] != inputs.shape[:1] and not (len(inputs) == 1 and output.ndim <= 1):
        raise ValueError(
            f"The model turns a batch of shape {list(inputs.shape)} into shape "
            f"{list(output.shape)}. Its output must have one row per input; check the shape of "
            "the properties."
        )
    return output


def training_modules(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if getattr(module, "training", False)]


@contextmanager
def _eval_mode(model: nn.Module) -> Iterator[None]:
    training = training_modules(model)
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def _run(
    model: nn.Module, inputs: Tensor, start: nn.Module | None, recorder: Recorder | None
) -> tuple[Tensor, Tensor]:
    """The output, and the tensor at which the graph starts."""
    roots: list[Tensor] = []

    def note(_: nn.Module, arguments: tuple[Any, ...]) -> None:
        if arguments and isinstance(arguments[0], Tensor):
            roots.append(arguments[0].detach().clone())
            if recorder is not None and len(roots) == 1:
                recorder.start(arguments[0])

    hook = None if start is None else start.register_forward_pre_hook(note, prepend=True)
    try:
        if start is None:
            note(model, (inputs,))
        if recorder is None:
            output = run_checked(model, inputs)
        else:
            with recorder.recording(inputs):
                output = run_checked(model, inputs)
    finally:
        if hook is not None:
            hook.remove()
    if len(roots) != 1 or roots[0].shape[:1] != inputs.shape[:1] or roots[0].dtype != inputs.dtype:
        raise ValueError(
            "feature_layer must be called once per forward pass, on a float32 tensor with one row "
            f"per input, but it got {[list(root.shape) for root in roots]}. Choose another layer."
        )
    return output, roots[0]


def _lower(recorder: Recorder, result: Tensor, is_head: bool) -> Graph:
    builder = Builder(recorder.calls[0], TRACED_BATCH, recorder.count, result.device, is_head)
    output, faults = recorder.read(result), list(recorder.faults)

    def note(place: str, reason: Unsupported, read: Any) -> None:
        if not isinstance(reason, Misplaced):
            faults.append(f"{place} has no sound bound: {reason}.")
        # Behind a fault, nobody knows where the samples are.
        elif not recorder.faults and not builder.is_guessed(read):
            faults.append(f"At or before {place}, {reason}.")

    for call in _needed(recorder, output):
        if call.name == "input":
            builder.skip(call)
            continue
        try:
            builder.lower(call)
        except Unsupported as reason:
            note(call.layer, reason, call.arguments)
            builder.skip(call)
    if output is None:
        source = "the feature layer's input" if is_head else "the input"
        faults = faults or [f"The output does not depend on {source}."]
    elif recorder.bypasses(result):
        faults.append(f"The output has no sound bound: {BYPASS}.")
    elif not faults:
        try:
            return builder.graph(builder.node(output))
        except Unsupported as reason:
            note("the output", reason, output)
    raise Unboundable(faults, is_head)


def _needed(recorder: Recorder, output: Traced | None) -> list[Call]:
    """The calls that the output depends on; all of them if the record is broken."""
    if output is None or recorder.faults:
        return recorder.calls[1:]
    used = torch.zeros(recorder.count, dtype=torch.bool, device=output.ids.device)
    used[output.ids[output.ids != CONSTANT]] = True
    needed = []
    for call in reversed(recorder.calls[1:]):
        if used[call.first : call.first + call.shape.numel()].any():
            needed.append(call)
            for value in leaves(call.arguments):
                if isinstance(value, Traced):
                    used[value.ids[value.ids != CONSTANT]] = True
    return needed[::-1]


def _compare(graph: Graph, root: Tensor, expected: Tensor, is_head: bool) -> None:
    expected = expected.reshape(len(root), -1)
    got = graph(root.reshape(len(root), -1)) if root[0].numel() == graph.sizes[0] else None
    if got is not None and got.shape == expected.shape:
        if not expected.isfinite().all() and not got.isfinite().all():
            return  # overflow: the bounds will be infinite, and nothing proved
        difference = (got - expected).abs()
        if (difference <= 1e-5 * expected.abs().max()).all():
            return
        # Cancellation can make honest rounding large, so ask the bounds how large.
        flat = root.reshape(len(root), -1)
        reach = relax(graph, flat, flat, rounding=True).ranges[-1]
        if ((reach.lower <= expected) & (expected <= reach.upper)).all():
            return
    causes = "a skip connection around the feature layer, " if is_head else ""
    fault = (
        f"On a batch of {len(root)}, the model does not compute what was captured: it depends on "
        f"{causes}the batch size or hidden state."
    )
    raise Unboundable([fault], is_head)
