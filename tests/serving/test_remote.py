"""URLs work as local paths do."""

import gzip
import os
from pathlib import Path

import fsspec
import onnx
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from lightning_patchpro.cli import main
from lightning_patchpro.serving.storage.files import Directory, write_file
from tests.cli.test_files import LIMIT, write_inputs


class Folders(MemoryFileSystem):
    """Like SFTP: a file needs its folder."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix(f"{cls.protocol}://"))

    def pipe_file(self, path, value, **options):
        if not self.isdir(self._parent(path)):
            raise FileNotFoundError(path)
        super().pipe_file(path, value, **options)


class Buckets(MemoryFileSystem):
    """Like S3: a file needs only its bucket, and `makedirs` creates that."""

    protocol, root_marker = "buckets", ""

    @classmethod
    def _strip_protocol(cls, path):
        return path.removeprefix("buckets://").strip("/")

    def makedirs(self, path, exist_ok=False):
        self.pseudo_dirs.append(path.split("/")[0])

    def pipe_file(self, path, value, **options):
        if path.split("/")[0] not in self.pseudo_dirs:
            raise FileNotFoundError(path)
        super().pipe_file(path, value, **options)


@pytest.fixture(autouse=True)
def _empty_stores(monkeypatch):
    for kind in (MemoryFileSystem, Folders, Buckets):
        monkeypatch.setattr(kind, "store", {})
        monkeypatch.setattr(kind, "pseudo_dirs", ["", "models"] if kind is Buckets else [""])
        kind.clear_instance_cache()
    for kind in (Folders, Buckets):
        fsspec.register_implementation(kind.protocol, kind, clobber=True)
    yield
    for kind in (MemoryFileSystem, Folders, Buckets):
        kind.clear_instance_cache()


@pytest.mark.parametrize("root", ["memory://", "folders://a/b/", "buckets://models/a/"])
@pytest.mark.parametrize("name", ["x.onnx", "widths=[50]/x.onnx", "a*/[x].onnx"])
def test_a_name_is_never_a_pattern_or_a_local_path(root, name):
    for content in (b"old", b"new"):
        write_file(root + name, content)
    remote, path = fsspec.core.url_to_fs(root + name)
    assert list(remote.store) == [path] and remote.cat_file(path) == b"new" and not os.listdir()


def test_a_mistyped_bucket_is_not_created():
    with pytest.raises(FileNotFoundError, match="bucket 'modles' does not exist"):
        Directory("buckets://modles/run").check_writable()
    with pytest.raises(FileNotFoundError, match="bucket 'modles' does not exist"):
        write_file("buckets://modles/run/x.onnx", b"x")
    assert "modles" not in Buckets.pseudo_dirs and not Buckets.store


def test_the_commands_read_and_write_urls(capsys):
    write_inputs()
    model = onnx.load("my net.onnx")
    onnx.save(model, "n.onnx", save_as_external_data=True, size_threshold=0, location="n.data")
    for name in ("n.onnx", "n.data"):
        write_file(f"memory://in/{name}", Path(name).read_bytes())
    write_file("memory://p.vnnlib.gz", gzip.compress(LIMIT.encode()))
    before, out = os.listdir(), "buckets://models/widths=[50]"
    assert main(["repair", "memory://in/n.onnx", "memory://p.vnnlib.gz", "-o", out]) == 0
    assert main(["verify", out]) == 0
    assert main(["check", "n.onnx", out, "--result", "memory://r.txt"]) == 1
    assert Directory("memory://").read("r.txt").startswith(b"sat\n")
    assert main(["check", "n.onnx", "memory://q.vnnlib", "--result", "memory://r.txt"]) == 2
    assert "memory://q.vnnlib does not exist" in capsys.readouterr().err
    assert Directory("memory://").read("r.txt") is None and os.listdir() == before
