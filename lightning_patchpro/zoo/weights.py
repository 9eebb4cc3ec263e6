"""Loads a user's weights."""

import io
import pickle
from collections.abc import Mapping
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..data.files import split
from ..serving.storage.files import Directory, PathLike

_COMPILED = "_orig_mod."  # what torch.compile puts into the keys


def load_weights(model: nn.Module, path: PathLike) -> nn.Module:
    """Load a safetensors file, a saved state dict or a Lightning checkpoint, and return `model`.

    A prefix that a wrapper put on the keys, such as `module.` or `model.`, is dropped.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the weights do not fit, or only a pickle would load them.

    >>> import tempfile, torch
    >>> with tempfile.TemporaryDirectory() as root:
    ...     torch.save({"model.weight": torch.ones(1, 1)}, f"{root}/a.pt")
    ...     load_weights(torch.nn.Linear(1, 1, bias=False), f"{root}/a.pt").weight.item()
    1.0
    """
    wanted = model.state_dict()
    own = {key.replace(_COMPILED, ""): key for key in wanted}
    saved = {own.get(key.replace(_COMPILED, ""), key): value for key, value in _read(path).items()}
    needed = {key for key in wanted if not key.endswith("num_batches_tracked")}
    anchor = min(needed, default="")
    prefixes = ["", *(key.removesuffix(anchor) for key in saved if key.endswith(f".{anchor}"))]
    prefix = max(prefixes, key=lambda prefix: sum(prefix + key in saved for key in needed))
    state = {
        key.removeprefix(prefix): value for key, value in saved.items() if key.startswith(prefix)
    }
    faults = {
        "missing": sorted(needed - set(state)),
        "unexpected": sorted(set(state) - set(wanted)),
        "of another shape": [
            f"{key} ({list(state[key].shape)}, not {list(wanted[key].shape)})"
            for key in sorted(set(state) & set(wanted))
            if isinstance(state[key], Tensor) and state[key].shape != wanted[key].shape
        ],
    }
    if any(faults.values()):
        listed = "; ".join(
            f"{len(keys)} {kind}: {', '.join(keys[:5])}{', ...' * (len(keys) > 5)}"
            for kind, keys in faults.items()
            if keys
        )
        raise ValueError(
            f"The weights in {path} do not fit this {type(model).__name__}. Keys {listed}."
        )
    model.load_state_dict({**wanted, **state})
    return model


def _read(path: PathLike) -> Mapping[str, Tensor]:
    parent, name = split(path)
    folder = Directory(parent)
    if (data := folder.read(name)) is None:
        place = folder / name if folder.remote else Path(folder / name).absolute()
        raise FileNotFoundError(f"No weights found: looked for {place}.")
    try:
        if name.lower().endswith(".safetensors"):
            return safetensors.torch.load(data)
        saved = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except (
        safetensors.SafetensorError,
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        OSError,
    ) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors. Only weights are loaded: save "
            "model.state_dict() with torch.save."
        ) from error
    if not isinstance(saved, Mapping):
        raise ValueError(f"{path} holds a {type(saved).__name__}, not a state dict.")
    return next(
        (saved[k] for k in ("state_dict", "model", "net") if isinstance(saved.get(k), Mapping)),
        saved,
    )
