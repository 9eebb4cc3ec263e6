"""Parses an ONNX file into one self-contained model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...extras import require
from ..files import PathLike, read_bytes
from .graph import graphs_in

MAX_BYTES = 2**31 - 2**20  # what one protobuf message can hold


def load_onnx(path: PathLike) -> Any:
    return parse_onnx(read_bytes(path, MAX_BYTES), Path(path).parent)


def parse_onnx(data: bytes, folder: Path | None = None) -> Any:
    """The model with its external data from `folder`, functions inlined, and each opset once."""
    onnx = require("onnx", "onnx")
    damaged = ValueError("it is truncated, or not an ONNX file")
    try:
        model = onnx.ModelProto.FromString(data)
    except require("google.protobuf.message", "onnx").DecodeError as error:
        raise damaged from error
    if not model.graph.output or not model.opset_import:
        raise damaged
    for tensor in _tensors(model.graph):
        if tensor.data_location == tensor.EXTERNAL:
            if folder is None:
                raise ValueError("it has external data, so it must be given by its path")
            _load_external(tensor, folder.expanduser().resolve())
    _list_opsets_once(model)
    _check_wiring(model.graph)
    if model.functions:
        try:
            model = require("onnx.inliner", "onnx").inline_local_functions(model)
        except Exception as error:  # onnx's errors share no narrower base
            raise ValueError(f"its local functions cannot be inlined: {error}") from error
    return model


def _list_opsets_once(model: Any) -> None:
    """The last entry of a domain counts, as in onnxruntime. `ai.onnx` is the default domain."""
    listed = [(entry.domain, entry.version) for entry in model.opset_import]
    versions = {"" if domain == "ai.onnx" else domain: version for domain, version in listed}
    if list(versions.items()) != listed:
        del model.opset_import[:]
        for domain, version in versions.items():
            model.opset_import.add(domain=domain, version=version)
    for graph in graphs_in(model.graph):
        for node in graph.node:
            if node.domain == "ai.onnx":
                node.domain = ""


def _check_wiring(graph: Any) -> None:
    known = {value.name for value in (*graph.input, *graph.initializer)}
    for position, node in enumerate(graph.node):
        if not any(node.output) or (node.op_type == "ZipMap" and not node.input):
            raise ValueError(f"its node number {position} lacks its inputs or outputs")
        for name in filter(None, node.output):
            if name in known:
                raise ValueError(f"two of its tensors are named {name!r}")
            known.add(name)


def _tensors(outer: Any) -> Iterator[Any]:
    for graph in graphs_in(outer):
        yield from graph.initializer
        for node in graph.node:
            for attribute in node.attribute:
                yield from (attribute.t, *attribute.tensors)


def _load_external(tensor: Any, folder: Path) -> None:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    file = (folder / location).resolve()
    if not file.is_relative_to(folder):
        raise ValueError(f"its external data {location!r} lies outside its own folder")
    if not file.is_file():
        raise ValueError(f"its external data {location!r} is missing from {folder}")
    offset, size = int(entries.get("offset", 0)), file.stat().st_size
    length = int(entries.get("length", size - offset))
    if not 0 <= offset <= offset + length <= size or length > MAX_BYTES:
        raise ValueError(f"its external data {location!r} is truncated or too large")
    with file.open("rb") as stream:
        stream.seek(offset)
        tensor.raw_data = stream.read(length)
    tensor.data_location = tensor.DEFAULT
    del tensor.external_data[:]
