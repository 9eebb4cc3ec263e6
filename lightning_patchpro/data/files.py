"""The one place where users' files are read and decoded."""

import codecs
import gzip
import os
import tempfile
import zlib
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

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


def _is_http(path: PathLike) -> bool:
    return os.fspath(path).lower().startswith(("http://", "https://"))


def suffix_of(path: PathLike) -> str:
    """The suffix in lower case, less any `.gz` and a URL's query.

    >>> suffix_of("https://example.org/a.CSV.gz?key=b.c")
    '.csv'
    """
    path = urlsplit(os.fspath(path)).path if _is_http(path) else path
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def locate(path: PathLike) -> tuple[Any, str]:
    """The fsspec file system of a URL, or None for the local disk; and the path on it."""
    text = os.fspath(path).removeprefix("file://")
    if "://" not in text:
        return None, str(Path(text).expanduser())
    from fsspec.core import url_to_fs

    return url_to_fs(text)


def split(path: PathLike) -> tuple[str, str]:
    """The folder and the name of a file, at a URL too.

    >>> split("memory://x.onnx"), split("x.onnx")
    (('memory://', 'x.onnx'), ('.', 'x.onnx'))
    """
    scheme, mark, rest = os.fspath(path).removeprefix("file://").rpartition("://")
    if not mark:
        folder, name = os.path.split(rest)
        return folder or ".", name
    folder, _, name = rest.rpartition("/")
    return scheme + mark + folder, name


def is_file(path: PathLike) -> bool:
    remote, place = locate(path)
    return bool((remote or os.path).isfile(place))


def size_of(path: PathLike) -> int:
    remote, place = locate(path)
    if (size := remote.size(place) if remote else os.path.getsize(place)) is None:
        raise ValueError(f"The server does not tell the size of {path}. Download it first.")
    return int(size)


def open_file(path: PathLike, **options: Any) -> IO[bytes]:
    remote, place = locate(path)
    if not (remote or os.path).isfile(place):
        shown, hint = path if remote else place, ACAS_XU * ("acasxu" in place.lower())
        exists = (remote or os.path).exists(place)
        raise FileNotFoundError(
            f"{shown} is not a file." if exists else f"{shown} does not exist.{hint}"
        )
    return remote.open(place, "rb", **options) if remote else open(place, "rb")


def check_size(size: int, limit: int, what: object) -> None:
    if size > limit:
        raise ValueError(f"{what} is larger than the limit of {limit // 2**20} MiB.")


def _downloaded(path: PathLike, limit: int) -> IO[bytes]:
    """A copy on disk. A web server may stream or compress a file, and then it has no size, and no
    place in it can be sought."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with open_file(path, block_size=0) as stream:
            while piece := stream.read(2**20):
                check_size(copy.tell() + len(piece), limit, path)
                copy.write(piece)
    except BaseException:
        copy.close()
        raise
    return copy


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The file's content, unpacked if it is gzipped, and refused above `limit` bytes."""
    with _downloaded(path, limit) if _is_http(path) else open_file(path) as file:
        check_size(size := file.seek(0, os.SEEK_END), limit, path)
        file.seek(0)
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        data = _unpacked(file, limit, path) if packed else file.read(size)
    if data.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    if not data:
        raise ValueError(f"{path} is empty.")
    return data


def _unpacked(file: IO[bytes], limit: int, path: PathLike) -> bytes:
    """It is measured first, so that a refusal takes no memory."""
    packed = file.seek(0, os.SEEK_END)
    file.seek(max(packed - 4, 0))
    # Gzip ends in the unpacked size modulo 2**32, and packs 1,032 to 1 at best.
    if limit < int.from_bytes(file.read(4), "little") <= 1032 * packed:
        raise ValueError(
            f"{path} is larger than the limit of {limit // 2**20} MiB once unpacked, going by its "
            "last bytes. If that cannot be, it is truncated or damaged: copy it again."
        )
    file.seek(0)
    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as stream:
            while stream.read(2**20):
                check_size(stream.tell(), limit, path)
            size = stream.tell()
            stream.seek(0)
            return stream.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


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
