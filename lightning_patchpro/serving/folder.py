"""The folder of a saved repair: a manifest, and the files that it names by their content.

The manifest is replaced last, in one step, and the files of the earlier save are removed only
then. So at every moment the folder holds one whole repair. Other files in it are left alone.
"""

import contextlib
import hashlib
import json
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

MANIFEST = "repair.json"
TENSORS = "tensors.safetensors"
FORMAT_VERSION = 1

PathLike = str | os.PathLike[str]
_OURS = re.compile(
    r"(tensors|network|property_\d+)-[0-9a-f]{16}\.(safetensors|onnx|vnnlib)|\.[0-9a-f]{32}\.partial"
)


def write_file(path: PathLike, data: bytes) -> None:
    """Write a file whole or not at all."""
    _write_files({Path(path).expanduser(): data})


def _write_files(files: Mapping[Path, bytes]) -> None:
    """Put every file on the disk under a temporary name; only then rename them, in order."""
    partials = {path: path.with_name(f".{uuid.uuid4().hex}.partial") for path in files}
    try:
        for path, data in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with partials[path].open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for path, partial in partials.items():
            partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror or error}") from error
    finally:
        for partial in partials.values():
            with contextlib.suppress(OSError):
                partial.unlink()


def check_target(folder: Path) -> None:
    """Refuse a path that cannot become a folder, before any work is spent on its content."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file, and a repair is saved as a folder.")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"{existing} cannot be written to. Choose another folder.")


def write(
    path: PathLike,
    manifest: dict[str, Any],
    tensors: Mapping[str, Tensor],
    attachments: Mapping[str, bytes],
    beside: Mapping[str, bytes] | None = None,
) -> None:
    """Save a repair. The manifest lists `attachments`; files `beside` it keep their plain names."""
    folder = Path(path).expanduser()
    check_target(folder)
    # A copy each, as safetensors refuses tensors that share memory.
    files = {
        TENSORS: safetensors.torch.save({k: t.clone() for k, t in tensors.items()}),
        **attachments,
    }
    names = {role: _content_name(role, data) for role, data in files.items()}
    manifest = {**manifest, "files": names}
    manifest["seal"] = _seal(manifest)
    named = {names[role]: data for role, data in files.items()}
    named |= {MANIFEST: json.dumps(manifest, indent=1).encode(), **(beside or {})}
    _write_files({folder / name: data for name, data in named.items()})
    for file in folder.iterdir():
        if _OURS.fullmatch(file.name) and file.name not in named:
            file.unlink(missing_ok=True)


def read(path: PathLike, *, sealed: bool = True) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The manifest and the tensors. With `sealed`, any change since they were saved is an error."""
    folder = Path(path).expanduser()
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(f"{folder} is not a saved repair: it has no {MANIFEST}.")
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        version = manifest["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(folder / MANIFEST) from error
    check_version(version, f"The repair in {folder}")
    if sealed and manifest.get("seal") != _seal(manifest):
        raise _damaged(folder / MANIFEST)
    file = attached(folder, manifest, TENSORS)
    data = file.read_bytes()
    if sealed and file.name != _content_name(TENSORS, data):
        raise _damaged(file)
    try:
        return manifest, safetensors.torch.load(data)
    except safetensors.SafetensorError as error:
        raise _damaged(file) from error


def attached(path: PathLike, manifest: dict[str, Any], role: str) -> Path:
    """The file that the manifest lists under `role`."""
    folder = Path(path).expanduser()
    files = manifest.get("files")
    name = files.get(role) if isinstance(files, dict) else None
    if not isinstance(name, str) or not _OURS.fullmatch(name):
        raise _damaged(folder / MANIFEST)
    if not (folder / name).is_file():
        raise FileNotFoundError(f"{folder / name} is missing. Copy the whole folder again.")
    return folder / name


def changed_files(path: PathLike, manifest: dict[str, Any]) -> list[str]:
    """The files that are not as they were saved."""
    files = {role: attached(path, manifest, role) for role in manifest["files"]}
    changed = [f.name for role, f in files.items() if f.name != _content_name(role, f.read_bytes())]
    return changed if manifest.get("seal") == _seal(manifest) else [MANIFEST, *changed]


def check_version(version: Any, what: str) -> None:
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "If it is newer, upgrade lightning_patchpro."
        )


def _content_name(role: str, data: bytes) -> str:
    stem, _, suffix = role.rpartition(".")
    return f"{stem}-{hashlib.sha256(data).hexdigest()[:16]}.{suffix}"


def _seal(manifest: dict[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "seal"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _damaged(file: Path) -> ValueError:
    return ValueError(
        f"{file} is truncated, damaged or edited. Copy it again, or save the repair anew."
    )
