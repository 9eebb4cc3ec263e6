"""Parses an ONNX file into one self-contained model."""

import math
import os
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.files import (
    PathLike,
    check_size,
    is_file,
    locate,
    open_file,
    read_bytes,
    size_of,
    split,
)
from ...extras import require
from .graph import graphs_in, subgraphs
from .limits import MAX_NODES

MAX_BYTES = 2**31 - 2**20  # what one protobuf message can hold


class _Extent(NamedTuple):
    """Where a tensor's external data lies."""

    file: str
    offset: int
    length: int


def load_onnx(path: PathLike) -> Any:
    return parse_onnx(read_bytes(path, MAX_BYTES), path)


def parse_onnx(data: bytes, path: PathLike | None = None) -> Any:
    """The model with dense weights inside it, functions inlined, and each opset once.

    Args:
        path: Where `data` is from. External data lies beside it.
    """
    onnx = require("onnx", "onnx")
    damaged = ValueError("it is truncated, or not an ONNX file")
    try:
        model = onnx.ModelProto.FromString(data)
    except require("google.protobuf.message", "onnx").DecodeError as error:
        raise damaged from error
    if not model.graph.output or not model.opset_import:
        raise damaged
    _check_nodes(model)
    _load_weights(model, len(data), path)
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


def _check_nodes(model: Any) -> None:
    """Count them as they will be once inlined, which may multiply them."""
    functions = {(one.domain, one.name, one.overload): one for one in model.functions}
    counts: dict[tuple[str, str, str], int] = {}

    def count(body: Any) -> int:
        total = 0
        for node in body.node:
            key = node.domain, node.op_type, node.overload
            if key in functions and key not in counts:
                counts[key] = 1  # the inliner refuses a function that calls itself
                counts[key] = count(functions[key])
            total += counts.get(key, 1) + sum(map(count, subgraphs(node)))
        return total

    if functions and count(model.graph) > MAX_NODES:
        raise ValueError(f"with its functions inlined, it passes the limit of {MAX_NODES:,} nodes")


def _load_weights(model: Any, size: int, path: PathLike | None) -> None:
    """Bring in external data, and fill in sparse weights. All are sized before any is read."""
    graphs = [graph for body in (model.graph, *model.functions) for graph in graphs_in(body)]
    attributes = [one for graph in graphs for node in graph.node for one in node.attribute]
    constants = [one for one in attributes if one.name == "sparse_value"]
    sparse = [one for graph in graphs for one in getattr(graph, "sparse_initializer", ())]
    sparse += [one.sparse_tensor for one in constants]
    external = [
        (tensor, _extent(tensor, path))
        for tensor in _tensors(graphs, attributes, sparse)
        if tensor.data_location == tensor.EXTERNAL
    ]
    size += sum(extent.length for _, extent in external)
    check_size(size, MAX_BYTES, "with its external data, it")
    size += sum(math.prod(map(abs, one.dims)) * _blank(one, 0).itemsize for one in sparse)
    check_size(size, MAX_BYTES, "with its sparse weights filled in, it")
    for tensor, extent in external:
        with open_file(extent.file) as stream:
            stream.seek(extent.offset)
            tensor.raw_data = stream.read(extent.length)
        tensor.data_location = tensor.DEFAULT
        del tensor.external_data[:]
    for graph in graphs:
        if getattr(graph, "sparse_initializer", None):
            graph.initializer.extend(map(_dense, graph.sparse_initializer))
            del graph.sparse_initializer[:]
    for one in constants:
        one.CopyFrom(
            require("onnx", "onnx").helper.make_attribute("value", _dense(one.sparse_tensor))
        )


def _tensors(graphs: list[Any], attributes: list[Any], sparse: list[Any]) -> Iterator[Any]:
    for graph in graphs:
        yield from getattr(graph, "initializer", ())  # a function has none
    for attribute in attributes:
        yield from (attribute.t, *attribute.tensors)
    for one in sparse:
        yield from (one.values, one.indices)


def _blank(sparse: Any, size: int) -> np.ndarray:
    try:
        helper = require("onnx", "onnx").helper
        return np.zeros(size, helper.tensor_dtype_to_np_dtype(sparse.values.data_type))
    except KeyError as error:
        raise ValueError(f"its sparse weight {sparse.values.name!r} has no known type") from error


def _dense(sparse: Any) -> Any:
    """Its indices are flat positions, or one row of coordinates for each value."""
    convert, shape = require("onnx", "onnx").numpy_helper, tuple(sparse.dims)
    try:
        flat, indices = _blank(sparse, math.prod(shape)), convert.to_array(sparse.indices)
        places = np.ravel_multi_index(tuple(indices.T), shape) if indices.ndim == 2 else indices
        flat[places] = convert.to_array(sparse.values)
        return convert.from_array(flat.reshape(shape), sparse.values.name)
    except (ValueError, TypeError, LookupError) as error:
        raise ValueError(f"its sparse weight {sparse.values.name!r} is damaged: {error}") from error


def _extent(tensor: Any, path: PathLike | None) -> _Extent:
    if path is None:
        raise ValueError("it has external data, so it must be given by its path")
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    if (file := _beside(path, location)) is None:
        raise ValueError(f"its external data {location!r} lies outside its own folder")
    if not is_file(file):
        raise ValueError(f"its external data {location!r} is missing from {split(file)[0]}")
    offset, size = int(entries.get("offset", 0)), size_of(file)
    length = int(entries.get("length", size - offset))
    if not 0 <= offset <= offset + length <= size:
        raise ValueError(f"its external data {location!r} is truncated")
    return _Extent(file, offset, length)


def _beside(path: PathLike, location: str) -> str | None:
    """The file at `location`, if it is in the model's folder. A model that is a link, as in a
    Hugging Face cache, has two folders: the link's and its target's."""
    remote, place = locate(path)
    if remote:
        inner = posixpath.normpath(location)
        leaves = inner.split("/")[0] in ("", "..") or "::" in inner
        return None if leaves else posixpath.join(split(path)[0], inner)
    model = Path(place)
    file = (model.parent / location).resolve()
    is_inside = any(map(file.is_relative_to, (model.parent.resolve(), model.resolve().parent)))
    return os.fspath(file) if is_inside else None
