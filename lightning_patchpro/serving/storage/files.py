"""Files that are written whole or not at all, on the local disk or at an fsspec URL."""

import contextlib
import os
import posixpath
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
LOCK = ".lock"


class Directory:
    """A folder, which need not exist yet. A path with `://` goes through fsspec."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.remote = os.fspath(path).removeprefix("file://"), None
        if "://" in self.path:
            from fsspec.core import url_to_fs

            self.remote, self.root = url_to_fs(self.path)
        else:
            self.path = self.root = str(Path(self.path).expanduser())

    def __truediv__(self, name: str) -> str:
        return posixpath.join(self.path, name) if self.remote else str(Path(self.path, name))

    def check_writable(self, *, overwrite: bool = True) -> None:
        """Refuse a path that cannot become a folder, before any work is spent on its content."""
        if not overwrite and self.names():
            raise ValueError(
                f"{self.path} is not empty. Choose another folder, or pass --overwrite."
            )
        if self.remote:
            return
        folder = Path(self.root)
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise NotADirectoryError(f"{existing} is a file, and a repair is saved as a folder.")
        if not os.access(existing, os.W_OK):
            raise PermissionError(f"{existing} cannot be written to. Choose another folder.")

    def names(self) -> list[str]:
        """The entries, but for the lock."""
        try:
            if self.remote:
                self.remote.invalidate_cache(self.root)
                found = [
                    posixpath.basename(p.rstrip("/"))
                    for p in self.remote.ls(self.root, detail=False)
                ]
            else:
                found = os.listdir(self.root)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [name for name in found if name != LOCK]

    def read(self, name: str) -> bytes | None:
        try:
            return (
                self.remote.cat_file(self._at(name))
                if self.remote
                else Path(self._at(name)).read_bytes()
            )
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, files: Mapping[str, bytes]) -> None:
        """Store every file under a temporary name; only then rename them, in order."""
        partials = {name: f".{uuid.uuid4().hex}.partial" for name in files}
        try:
            for name, data in files.items():
                self._store(partials[name], data)
            for name, partial in partials.items():
                self.rename(partial, name)
        except OSError as error:
            for partial in partials.values():
                self.remove(partial)
            raise OSError(
                error.errno, f"Cannot write {self / name}: {error.strerror or error}"
            ) from error

    def rename(self, old: str, new: str) -> None:
        if self.remote:
            self.remote.mv(self._at(old), self._at(new))
        else:
            Path(self._at(old)).replace(self._at(new))

    def remove(self, name: str) -> None:
        with contextlib.suppress(OSError):
            (self.remote.rm_file if self.remote else os.unlink)(self._at(name))

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. Object stores have no locks."""
        lock: Any = contextlib.nullcontext()
        if not self.remote:
            from filelock import FileLock

            Path(self.root).mkdir(parents=True, exist_ok=True)
            lock = FileLock(self._at(LOCK))
        with lock:
            yield

    def _at(self, name: str) -> str:
        return posixpath.join(self.root, name)

    def _store(self, name: str, data: bytes) -> None:
        if self.remote:
            self.remote.makedirs(self.root, exist_ok=True)
            self.remote.pipe_file(self._at(name), data)
            return
        Path(self.root).mkdir(parents=True, exist_ok=True)
        with open(self._at(name), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())


def write_file(path: PathLike, data: bytes) -> None:
    """Write a file whole or not at all."""
    folder, name = os.path.split(os.fspath(path))
    Directory(folder or ".").write({name: data})
