"""Makes a model look like a function from one float tensor to one tensor."""

import copy
from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..bounds.capture import rejection

Key = int | str | None


class Adapter(nn.Module):
    """Feeds whole numbers to a model that needs them, and picks the tensor to repair."""

    def __init__(self, model: nn.Module, output: Key, casts: bool) -> None:
        super().__init__()
        self.model, self.output, self.casts = model, output, casts

    def whole(self, x: Tensor) -> Any:
        """All that the model returns."""
        return self.model(x.round().long() if self.casts else x)

    def forward(self, x: Tensor) -> Tensor:
        return picked(self.whole(x), self.output)


def adapt(model: nn.Module, output: Key, samples: Tensor) -> Adapter:
    """The adapter that makes the model run on `samples`, or an error that says why none does."""
    try:
        adapter, result = Adapter(model, output, False), model(samples.clone())
    except Exception as error:
        adapter = Adapter(model, output, True)
        try:
            result = adapter.whole(samples)
        except Exception as second:
            said = second if isinstance(second, IndexError) else error  # an id out of range
            raise rejection(samples, said) from error
    if (dtype := picked(result, output).dtype) != torch.float32:
        raise ValueError(
            f"The model returns {dtype}, and a repair edits float32 outputs. Return the scores, "
            "before any argmax or cast."
        )
    return adapter


def picked(result: Any, output: Key) -> Tensor:
    """The tensor to repair. By default, Hugging Face models are read at their `logits`."""
    if output is None and isinstance(result, Tensor):
        return result
    parts = _parts(result)
    key = "logits" if output is None else output
    if isinstance(key, int) and key < 0 and isinstance(result, tuple | list):
        key += len(result)
    if isinstance(parts.get(key), Tensor):
        return parts[key]
    choices = [f"output={k!r}" for k, part in parts.items() if isinstance(part, Tensor)]
    if isinstance(result, Tensor):
        raise ValueError(f"The model returns one tensor, so leave out output={output!r}.")
    raise ValueError(
        f"The model returns a {type(result).__name__}"
        + ("" if output is None else f" with no tensor at {output!r}")
        + (
            f". Pick the tensor to repair with {' or '.join(choices)}."
            if choices
            else ". Wrap it in a module that returns the tensor to repair."
        )
    )


def replaced(result: Any, output: int | str, tensor: Tensor) -> Any:
    """What the model returned, with the repaired tensor in its place."""
    if hasattr(result, "_replace"):
        return result._replace(
            **{result._fields[output] if isinstance(output, int) else output: tensor}
        )
    if isinstance(result, tuple | list):
        parts = list(result)
        parts[int(output)] = tensor
        return type(result)(parts)
    if isinstance(result, Mapping):
        result = copy.copy(result)
        result[output] = tensor
        return result
    return replace(result, **{str(output): tensor})


def others(result: Any, output: int | str) -> dict[Any, Tensor]:
    """The other tensors that the model returned, each once, by key."""
    chosen = picked(result, output)
    found = {
        id(t): (k, t)
        for k, t in _parts(result).items()
        if isinstance(t, Tensor) and t is not chosen
    }
    return dict(found.values())


def _parts(result: Any) -> dict[Any, Any]:
    if isinstance(result, tuple | list):
        return dict(enumerate(result)) | dict(zip(getattr(result, "_fields", ()), result))
    if isinstance(result, Mapping):
        return dict(result)
    return vars(result) if is_dataclass(result) else {}
