"""Makes a model look like a function from one float tensor to one tensor."""

import copy
from bisect import bisect_left
from collections.abc import Mapping, MutableMapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..bounds.capture import USE_A_GUARD, rejection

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
    adapters, errors = [Adapter(model, output, casts) for casts in (False, True)], []
    for adapter in adapters:
        try:
            result = adapter.whole(samples.clone())
            break
        except Exception as error:
            errors.append(error)
    else:
        for adapter, fault in zip(adapters, errors):
            _blame_a_column(adapter, samples, fault)
        said = errors[isinstance(errors[1], IndexError)]  # an id out of range
        raise rejection(samples, said) from errors[0]
    if (dtype := picked(result, output).dtype) != torch.float32:
        raise ValueError(
            f"The model returns {dtype}, and a repair edits float32 outputs. Return the scores, "
            f"before any argmax or cast.\n{USE_A_GUARD}"
        )
    return adapter


def _blame_a_column(adapter: Adapter, samples: Tensor, error: Exception) -> None:
    """If the model takes zeros or ones, the shape is right, and one column's values are not."""
    flat = samples.flatten(1)

    def fails(count: int, filler: float) -> bool:
        try:
            adapter.whole(
                F.pad(flat[:, :count], (0, flat.shape[1] - count), value=filler).view_as(samples)
            )
        except Exception:
            return True
        return False

    for filler in (0.0, 1.0):
        if not fails(0, filler):
            k = bisect_left(range(flat.shape[1]), True, key=partial(fails, filler=filler)) - 1
            values = " or ".join(f"{value:.6g}" for value in flat[:, k].unique().tolist())
            raise ValueError(
                f"The model rejects the value {values} in column {k} of its flattened input. Limit "
                f"that column, with lower and upper, to values that it takes. It said: {error}"
            ) from error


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
        field = result._fields[output] if isinstance(output, int) else output
        return result._replace(**{field: tensor})
    if isinstance(result, tuple | list):
        parts = list(result)
        parts[int(output)] = tensor
        return type(result)(parts)
    if isinstance(result, MutableMapping):
        result = copy.copy(result)
        result[output] = tensor
        return result
    if isinstance(result, Mapping) and not is_dataclass(result):
        return type(result)({**result, output: tensor})  # type: ignore[call-arg]
    result = copy.copy(result)  # which, unlike its constructor, every dataclass allows
    object.__setattr__(result, str(output), tensor)
    return result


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
        items = list(result)
        return dict(enumerate(items)) | dict(zip(getattr(result, "_fields", ()), items))
    if isinstance(result, Mapping):
        return dict(result)
    return (
        {f.name: getattr(result, f.name, None) for f in fields(result)}
        if is_dataclass(result)
        else {}
    )
