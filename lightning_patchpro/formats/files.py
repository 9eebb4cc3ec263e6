"""The one place where users' files are read and decoded."""

import codecs
import gzip
import os
import zlib
from pathlib import Path

PathLike = str | os.PathLike[str]

ACAS_XU = (
    " The ACAS Xu networks and properties are in benchmarks/acasxu of "
    "https://github.com/stanleybak/vnncomp2021."
)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def suffix_of(path: PathLike) -> str:
    """The suffix in lower case, less any `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The file's content, unpacked if it is gzipped, and refused above `limit` bytes."""
    path = Path(path).expanduser()
    if not path.is_file():
        hint = ACAS_XU if "acasxu" in str(path).lower() else ""
        raise FileNotFoundError(
            f"{path} is not a file." if path.exists() else f"{path} does not exist.{hint}"
        )
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    too_large = ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    if path.stat().st_size > limit:
        raise too_large
    data = bytearray()
    try:
        with gzip.open(path) if packed else path.open("rb") as file:
            while len(data) <= limit and (block := file.read(2**24)):
                data += block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    if len(data) > limit:
        raise too_large
    if data.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    if not data:
        raise ValueError(f"{path} is empty.")
    return bytes(data)


def read_text(path: PathLike, limit: int) -> str:
    """The file's text with `\\n` line ends, from UTF-8, UTF-16 or UTF-32, marked or not.

    Bytes that are not valid become U+FFFD, so a comment in a legacy code page does no harm.
    """
    data = read_bytes(path, limit)
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
