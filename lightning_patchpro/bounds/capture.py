"""Captures a model's forward pass as a `Graph`, or says why it has no sound bound."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .backward import relax
from .builder import Builder, Unsupported
from .graph import Graph
from .operators import activations, arithmetic, convolution, linear, pooling  # noqa: F401
from .precision import full_precision
from .trace import CONSTANT, Call, Recorder, Traced, leaves

TRACED_BATCH = 3


def capture(model: nn.Module, samples: Tensor, start: nn.Module | None = None) -> Graph:
    """The graph from the model's input, or from the input of its submodule `start`, to its output.

    The model runs as in eval mode, and is left as it was. If gradients are enabled, the graph's
    constants stay attached to the model's parameters.

    Args:
        samples: From `sample_boxes`. The graph is checked against the model on them.
    """
    wants_grad = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(wants_grad),
        _eval_mode(model),
        full_precision(samples.device),
        torch.random.fork_rng([]),
    ):
        recorder = Recorder(model)
        inputs = samples[:TRACED_BATCH].detach().clone()
        output, _ = _run(model, inputs, start, recorder)
        graph = _lower(recorder, recorder.read(output), inputs.device, start is not None)
        with torch.no_grad():
            for batch in (1, len(samples)):
                expected, root = _run(model, samples[:batch].clone(), start, None)
                _compare(graph, root, expected, start is not None)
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


def run_checked(model: nn.Module, inputs: Tensor) -> Tensor:
    """The model's output, with any failure explained."""
    try:
        output = model(inputs)
    except Exception as error:
        raise ValueError(
            f"The model rejects a batch of shape {list(inputs.shape)}. Give the properties the "
            f"shape that it takes, and let it take any batch size. It said: {error}"
        ) from error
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
            with recorder.recording():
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


def _lower(recorder: Recorder, output: Traced | None, device: torch.device, is_head: bool) -> Graph:
    builder = Builder(recorder.calls[0], TRACED_BATCH, recorder.count, device)
    faults = list(recorder.faults)
    node = 0
    for call in _needed(recorder, output):
        try:
            if call.name == "input":
                builder.skip(call)
            else:
                builder.lower(call)
        except Unsupported as reason:
            faults.append(f"{call.layer} has no sound bound: {reason}.")
            builder.skip(call)
    if output is None:
        faults = faults or [
            "The output does not depend on it."
            if is_head
            else "The output does not depend on the input."
        ]
    elif not faults:
        try:
            node = builder.node(output)
        except Unsupported as reason:
            faults.append(f"The output has no sound bound: {reason}.")
    if faults:
        raise ValueError(_refusal(list(dict.fromkeys(faults)), is_head))
    return builder.graph(node)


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


_BYPASS = (
    "The output must depend on the input of feature_layer alone, with no skip connection around "
    "it, and every layer from there on needs a rule. Choose another layer."
)


def _refusal(faults: list[str], is_head: bool) -> str:
    remedies = []
    if any("softmax" in fault for fault in faults):
        remedies.append(
            "If the softmax is last, repair the logits and apply it afterwards: the label is the "
            "same. For a file, use read_network(path, drop_softmax=True) or --drop-softmax."
        )
    remedies.append(
        _BYPASS
        if is_head
        else 'Repair behind such layers with feature_layer="auto" or a layer\'s name '
        "(--feature-layer on the command line)."
    )
    what = "The model from feature_layer on" if is_head else "The model"
    return "\n".join([f"{what} cannot be bounded:", *(f"  {fault}" for fault in faults), *remedies])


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
    raise ValueError(
        _BYPASS
        if is_head
        else f"On a batch of {len(root)}, the model does not compute what was captured: its "
        "forward pass depends on the batch size or on hidden state. Make it a plain function of "
        'each input, or repair with feature_layer="auto".'
    )
