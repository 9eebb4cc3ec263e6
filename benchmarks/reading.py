"""How fast VNN-LIB is read."""

import random
import tempfile
from pathlib import Path

from lightning_patchpro import read_vnnlib

from .record import Row, medians

SHAPES = ("inputs", "boxes", "arithmetic")


def text(shape: str, count: int) -> str:
    """One box of many inputs, many boxes of two, or bounds that are written as sums."""
    draw, inputs = random.Random(0).random, 2 if shape == "boxes" else count
    lines = [f"(declare-const X_{k} Real)" for k in range(inputs)] + ["(declare-const Y_0 Real)"]
    if shape == "boxes":
        boxes = (
            " ".join(f"(>= X_{k} {draw()}) (<= X_{k} {1 + draw()})" for k in (0, 1))
            for _ in range(count)
        )
        return "\n".join(
            [*lines, "(assert (or", *(f"(and {b} (>= Y_0 {draw()}))" for b in boxes), "))"]
        )
    form = "(- {} 0.1)" if shape == "arithmetic" else "{}"
    for k in range(count):
        lines += [
            f"(assert ({sign} X_{k} {form.format(end + draw())}))"
            for sign, end in ((">=", 0), ("<=", 1))
        ]
    return "\n".join([*lines, "(assert (>= Y_0 1))"])


def measure(shape: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{count}.vnnlib") for count in (3000, 30_000)]
        sizes = [path.write_text(text(shape, int(path.stem))) / 1e6 for path in paths]
        small, large = medians(*(lambda p=path: read_vnnlib(p) for path in paths))
    return {"MB": sizes[1], "MB/s": sizes[1] / large, "time for ten times the text": large / small}
