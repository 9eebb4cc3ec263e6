"""Images in folders."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import Dataset

from ..data.files import PathLike, read_text
from ..data.tables import MAX_HEAD, SEPARATORS, Row, rows_of

SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
MAX_LIST_BYTES = 2**28
_NUMBER = re.compile(r"\d+(\.\d*)?([eE]\+?\d+)?")


class ImageFiles(Dataset[tuple[Tensor, int]]):
    def __init__(
        self, items: Sequence[tuple[Path, int]], size: int | None = None, channels: int = 3
    ) -> None:
        if channels not in (1, 3):
            raise ValueError(f"channels must be 1 or 3, but got {channels}.")
        self.items, self.size, self.mode = list(items), size, "RGB" if channels == 3 else "L"
        self._shape = self._open(self.items[0][0]).shape

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        path, label = self.items[index]
        image = self._open(path)
        if image.shape != self._shape:
            raise ValueError(
                f"{path} has shape {list(image.shape)}, and {self.items[0][0].name} has "
                f"{list(self._shape)}. Pass size= to resize them all."
            )
        return image, label

    def _open(self, path: Path) -> Tensor:
        try:
            with Image.open(path) as file:
                image = ImageOps.exif_transpose(file)
                if image.mode.startswith("I;16"):  # `convert` would clip it to white
                    image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
                image = (image.convert("RGBA") if image.mode == "P" else image).convert(self.mode)
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            raise ValueError(f"Cannot read the image {path}: {error}") from error
        if self.size is not None:
            image = ImageOps.fit(image, (self.size, self.size))
        return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1).float() / 255


class ImageFolder(ImageFiles):
    """Images with a `labels.csv` of columns `file` and `label`, or one subfolder per class.

    Subfolders are numbered in sorted order. Transparency is dropped.

    Args:
        size: Resize and centre-crop each image to this side.
        channels: 3 for colour, 1 for grey.

    Raises:
        FileNotFoundError: If there is no such folder.
        ValueError: If it holds no images, or a label cannot be read.

    >>> import os, tempfile, PIL.Image
    >>> with tempfile.TemporaryDirectory() as root:
    ...     os.mkdir(f"{root}/cat")
    ...     PIL.Image.new("RGB", (9, 9)).save(f"{root}/cat/a.png")
    ...     ImageFolder(root, size=4)[0][0].shape
    torch.Size([3, 4, 4])
    """

    def __init__(self, root: PathLike, size: int | None = None, channels: int = 3) -> None:
        root = Path(root).expanduser()
        listed = root / "labels.csv"
        items = _listed(listed) if listed.is_file() else by_class(root)
        if not items:
            raise FileNotFoundError(
                f"No images found: looked for {listed} and for {root}/CLASS/*.png, *.jpg."
            )
        super().__init__(items, size, channels)


def by_class(root: Path) -> list[tuple[Path, int]]:
    classes = sorted(path for path in root.glob("[!._]*") if path.is_dir())
    return [
        (path, label)
        for label, folder in enumerate(classes)
        for path in sorted(folder.rglob("[!.]*"))
        if path.suffix.lower() in SUFFIXES
    ]


def _below_header(path: Path) -> tuple[list[str], Iterator[Row]]:
    """The first row that has both names, with whichever separator; and the rows after it."""
    text = read_text(path, MAX_LIST_BYTES)
    for separator in SEPARATORS:
        rows = rows_of(text, separator)
        for row in islice(rows, MAX_HEAD):
            if {"file", "label"} <= set(header := [name.lower() for name in row.cells]):
                return header, rows
    first = text.strip().partition("\n")[0][:80]
    raise ValueError(f"{path} needs a header that has file and label, but starts with {first!r}.")


def _listed(path: Path) -> list[tuple[Path, int]]:
    header, rows = _below_header(path)
    items = []
    for line, row in rows:
        if [cell.lower() for cell in row] == header:  # lists that were joined
            continue
        cells = dict(zip(header, row))
        file, label = path.parent / cells.get("file", "").replace("\\", "/"), cells.get("label", "")
        if not (_NUMBER.fullmatch(label) and float(label).is_integer() and file.is_file()):
            raise ValueError(f"{path}, line {line}: expected an image and a class, but got {row}.")
        items.append((file, int(float(label))))
    return items
