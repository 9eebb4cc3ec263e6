"""Data sets that are held in memory."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ..properties.arguments import as_labels

_NAMES = [("images", "labels"), ("inputs", "labels"), ("x", "y"), ("X", "y"), ("data", "labels")]


class Arrays(Dataset[tuple[Tensor, Tensor]]):
    """Bytes are images, which get their channels first and are scaled. Floats stay as they are."""

    def __init__(self, inputs: Any, labels: Any) -> None:
        inputs = torch.from_numpy(np.array(inputs))
        if inputs.dtype == torch.uint8 and inputs.ndim == 3:
            inputs = inputs[:, None]
        elif inputs.dtype == torch.uint8 and inputs.ndim == 4 and inputs.shape[1] not in (1, 3):
            inputs = inputs[..., :3].permute(0, 3, 1, 2).contiguous()
        self.inputs, self.labels = inputs, as_labels(labels, len(inputs))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: Any) -> tuple[Tensor, Tensor]:
        inputs = self.inputs[index]
        scale = 255 if inputs.dtype == torch.uint8 else 1
        return inputs.float() / scale, self.labels[index]


def read_npz(path: Path) -> Arrays:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            for inputs, labels in _NAMES:
                if inputs in arrays and labels in arrays:
                    return Arrays(arrays[inputs], arrays[labels])
            raise ValueError(
                f"it needs arrays named images and labels, or x and y, but has {arrays.files}"
            )
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
