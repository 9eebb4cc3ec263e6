"""Files that are written whole or not at all, on the local disk or at an fsspec URL."""

import contextlib
import errno
import glob
import os
import posixpath
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ...data.files import locate, split

PathLike = str | os.PathLike[str]
LOCK = ".lock"


class Directory:
    """A folder, which need not exist yet. A path with `://` goes through fsspec."""

    def __init__(self, path: PathLike) -> None:
        self.remote, self.root = locate(path)
        self.path = os.fspath(path) if self.remote else self.root

    def __truediv__(self, name: str) -> str:
        return posixpath.join(self.path, name) if self.remote else str(Path(self.path, name))

    def check_writable(self, *, overwrite: bool = True) -> None:
        """Refuse a path that cannot become a folder, before any work is spent on its content."""
        if not overwrite and self.names():
            raise ValueError(
                f"{self.path} is not empty. Choose another folder, or pass --overwrite."
            )
        if self.remote:
            self._check_bucket()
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
        source, target = self._at(old), self._at(new)
        if not self.remote:
            Path(source).replace(target)
            return
        if glob.has_magic(source + target):  # fsspec's own `mv` would read `[1]` as a pattern
            with contextlib.suppress(NotImplementedError):  # then `mv` is the server's rename
                self.remote.cp_file(source, target)
                self.remote.rm_file(source)
                return
        self.remote.mv(source, target)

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

    def _check_bucket(self) -> None:
        """An object store's paths start with the bucket, and other file systems' with a slash."""
        bucket = self.root.partition("/")[0]
        if not bucket or self.remote.exists(bucket):
            return
        try:
            self.remote.ls(bucket)
        except PermissionError:  # one may have rights to a part of it only
            return
        except FileNotFoundError as error:
            raise FileNotFoundError(
                errno.ENOENT, f"The bucket {bucket!r} does not exist. Check its name, or create it."
            ) from error

    def _store(self, name: str, data: bytes) -> None:
        if self.remote:
            try:  # an object store needs no folders, and its `makedirs` creates the bucket
                self.remote.pipe_file(self._at(name), data)
            except PermissionError:
                raise
            except Exception:  # each file system has its own error for a missing folder
                self._check_bucket()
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
    folder, name = split(path)
    Directory(folder).write({name: data})
