"""The folder of a saved repair: a manifest, and the files that it names by their content.

The manifest is replaced last, in one step, and the files of the earlier save are removed only
then. So at every moment the folder holds one whole repair. Other files in it are left alone.

The export has a plain name too, and two renames cannot be one step. So the next manifest waits
beside the old one, and counts from the moment that the export is the one that it names.

New weights that are no plain ONNX file with regions have their manifest in `certificate.json`,
where programs read their verdict. For a PyTorch model, the export is `weights.safetensors`.
"""

import contextlib
import json
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from ...base.digest import content_hash
from .files import Directory, PathLike

MANIFEST, NEXT_MANIFEST = "repair.json", ".next.json"
TENSORS, EXPORT = "tensors.safetensors", "repaired.onnx"
VERDICT, WEIGHTS = "certificate.json", "weights.safetensors"
FORMAT_VERSION = 4

_ROLE = re.compile(r"tensors\.safetensors|network\.onnx|property_\d+\.vnnlib")
_OURS = re.compile(
    r"(tensors|network|property_\d+)-[0-9a-f]{16}\.(safetensors|onnx|vnnlib)"
    r"|\.[0-9a-f]{32}\.partial|\.next\.json"
)


@dataclass(frozen=True)
class Stored:
    """One save, as it was at one moment.

    Attributes:
        files: By role. Only with `whole`, which adds the export, as `EXPORT`, if there is one.
        changed: The names of the files that are not as they were saved.
    """

    manifest: dict[str, Any]
    tensors: dict[str, Tensor]
    files: dict[str, bytes]
    changed: list[str]

    def intact(self) -> "Stored":
        if self.changed:
            raise ValueError(
                f"{self.changed[0]} has changed since it was saved. Run patchpro verify."
            )
        return self


class Content(NamedTuple):
    """What a result saves.

    Attributes:
        attachments: By role.
        export: If it is a function, it is only called to replace an earlier export.
        names: Those of the manifest and the export.
    """

    manifest: dict[str, Any]
    tensors: Mapping[str, Tensor]
    attachments: Mapping[str, bytes]
    export: bytes | Callable[[], bytes]
    names: tuple[str, str] = (MANIFEST, EXPORT)


def write(path: PathLike, content: Content) -> None:
    """The one writer of a folder. It holds the lock, and removes what an earlier repair left."""
    manifest, tensors, attachments, export, (manifest_name, export_name) = content
    folder = Directory(path)
    folder.check_writable()
    # A copy each, as safetensors refuses tensors that share memory.
    files = {
        TENSORS: safetensors.torch.save({k: t.clone() for k, t in tensors.items()}),
        **attachments,
    }
    names = {role: _content_name(role, data) for role, data in files.items()}
    named = {names[role]: data for role, data in files.items()}
    with folder.locked():
        _settle(folder)  # an earlier save may have been cut short
        before, earlier = folder.names(), {}
        with contextlib.suppress(ValueError, OSError):
            earlier = _parse(folder, _current(folder)[1])["files"]
        if manifest_name == VERDICT and VERDICT in before and not _is_ours(folder, VERDICT):
            raise FileExistsError(f"{folder / VERDICT} is not a repair's. Choose another folder.")
        if not any(role.endswith(".vnnlib") for role in names):
            names |= {
                r: name for r, name in earlier.items() if r.endswith(".vnnlib") and name in before
            }
        exported = export if isinstance(export, bytes) else _renewed(folder, export)
        manifest = {**manifest, "files": names, "export": exported and content_hash(exported)}
        manifest |= {"own_names": [manifest_name, export_name]}
        text = json.dumps({**manifest, "seal": _seal(manifest)}, indent=1).encode()
        if exported is None:
            folder.write({**named, MANIFEST: text})
            _remove_others(folder, content.names)
        else:
            folder.write({**named, NEXT_MANIFEST: text, export_name: exported})
            _settle(folder)
        # With no lock, a file that no manifest lists may be another writer's.
        for name in earlier.values() if folder.remote else before:
            if _OURS.fullmatch(name) and name not in names.values():
                folder.remove(name)


def _settle(folder: Directory) -> None:
    """Give the waiting manifest its name, if it counts."""
    name, text = _current(folder)
    if name == NEXT_MANIFEST:
        names = _names_in(json.loads(text or b""))
        _remove_others(folder, names)
        folder.rename(NEXT_MANIFEST, names[0])


def _remove_others(folder: Directory, names: tuple[str, str]) -> None:
    """The manifest and export of an earlier repair, where they have other names than these."""
    for name in (MANIFEST, VERDICT):
        with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError):
            earlier = json.loads(folder.read(name) or b"")
            is_ours = name == MANIFEST or _is_ours(folder, name)
            # Before format 4, certificate.json did not say which export stood beside it.
            unsaid = EXPORT if name == MANIFEST or EXPORT in folder.names() else WEIGHTS
            for stale in (earlier.get("own_names", [name, unsaid])[1], name) if is_ours else ():
                if stale not in names and stale in (MANIFEST, VERDICT, EXPORT, WEIGHTS):
                    folder.remove(stale)


def _is_ours(folder: Directory, name: str) -> bool:
    with contextlib.suppress(ValueError, AttributeError):
        return {"proved", "change"} <= json.loads(folder.read(name) or b"").keys()
    return False


def _names_in(manifest: dict[str, Any]) -> tuple[str, str]:
    names = manifest.get("own_names", ())
    return VERDICT if VERDICT in names else MANIFEST, WEIGHTS if WEIGHTS in names else EXPORT


def _renewed(folder: Directory, export: Callable[[], bytes]) -> bytes | None:
    """What replaces an earlier export. If nothing can, that one must not pass for this repair's."""
    try:
        return export() if EXPORT in folder.names() else None
    except (ValueError, ImportError) as error:
        folder.rename(EXPORT, f"earlier-{EXPORT}")
        warnings.warn(
            f"{folder / EXPORT} is now earlier-{EXPORT}, as it cannot be renewed: {error}",
            stacklevel=4,
        )
        return None


def read(path: PathLike, *, whole: bool = False) -> Stored:
    """Read the manifest and the tensors, and refuse any change since they were saved.

    With `whole`, read every file, and only note the changes.

    This takes no lock, so the folder may be read-only. Files are named by their content, so a
    save that comes between can only make one go missing; then the new save is read instead.
    """
    folder = Directory(path)
    while True:
        text = _current(folder)[1]
        manifest = _parse(folder, text)
        names = manifest["files"] if whole else {TENSORS: manifest["files"][TENSORS]}
        found = {role: folder.read(name) for role, name in names.items()}
        exported = folder.read(_names_in(manifest)[1]) if whole else None
        if _current(folder)[1] == text:
            break
    files = {role: data for role, data in found.items() if data is not None}
    changed = [MANIFEST] * (manifest.get("seal") != _seal(manifest))
    for role in found.keys() - files.keys():
        if changed:
            raise _damaged(folder / MANIFEST)
        raise FileNotFoundError(f"{folder / names[role]} is missing. Copy the whole folder again.")
    changed += [
        names[role] for role, data in files.items() if names[role] != _content_name(role, data)
    ]
    if changed and not whole:
        raise _damaged(folder / changed[0])
    try:
        with torch.device("cpu"):
            tensors = safetensors.torch.load(files.pop(TENSORS))
    except safetensors.SafetensorError as error:
        raise _damaged(folder / names[TENSORS]) from error
    return Stored(
        manifest, tensors, files | ({} if exported is None else {EXPORT: exported}), changed
    )


def is_export(stored: Stored) -> bool:
    """Whether the export is the one that was saved."""
    return content_hash(stored.files.get(EXPORT, b"")) == stored.manifest.get("export")


def check_version(version: Any, what: str) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{what} has format version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}. If it is newer, upgrade lightning_patchpro."
        )


def _current(folder: Directory) -> tuple[str, bytes | None]:
    """The name and the text of the manifest that counts."""
    waiting = folder.read(NEXT_MANIFEST)
    for export in (EXPORT, WEIGHTS) if waiting is not None else ():
        if content_hash(folder.read(export) or b"").encode() in (waiting or b""):
            return NEXT_MANIFEST, waiting
    text, verdict = folder.read(MANIFEST), None
    if text is None and b'"format_version"' in (verdict := folder.read(VERDICT) or b""):
        return VERDICT, verdict
    return MANIFEST, text


def _parse(folder: Directory, text: bytes | None) -> dict[str, Any]:
    if text is None:
        older = (
            " Before format 4, such weights were saved without their properties: open "
            f"{EXPORT} with read_network or {WEIGHTS} with zoo.load_weights, and call check."
        ) * (VERDICT in folder.names())
        raise FileNotFoundError(
            f"{folder.path} is not a saved repair: it has no {MANIFEST}.{older}"
        )
    try:
        manifest = json.loads(text)
        version = manifest["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise _damaged(folder / MANIFEST) from error
    check_version(version, f"The repair in {folder.path}")
    files = manifest.get("files")
    if not (
        isinstance(files, dict)
        and TENSORS in files
        and all(
            _ROLE.fullmatch(role) and _OURS.fullmatch(str(name)) for role, name in files.items()
        )
    ):
        raise _damaged(folder / MANIFEST)
    return manifest


def _content_name(role: str, data: bytes) -> str:
    stem, _, suffix = role.rpartition(".")
    return f"{stem}-{content_hash(data)[:16]}.{suffix}"


def _seal(manifest: dict[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "seal"}
    return content_hash(json.dumps(content, sort_keys=True).encode())


def _damaged(file: str) -> ValueError:
    return ValueError(
        f"{file} is truncated, damaged or edited. Copy it again, or save the repair anew."
    )
