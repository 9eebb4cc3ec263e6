"""Reads a network file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import nn

from ..extras import require
from .files import PathLike, read_bytes, read_text, suffix_of
from .nnet import nnet_to_onnx
from .onnx_agreement import check_agreement
from .onnx_network import OnnxNetwork

SUFFIXES = (".onnx", ".nnet")
MAX_BYTES = 2**31 - 2**20  # what one protobuf message can hold


def read_network(path: PathLike, *, drop_softmax: bool = False) -> nn.Module:
    """Read `.onnx` or `.nnet`, gzipped or not, as a module that takes any batch size.

    A `.nnet` network takes normalised inputs, `(x - mean) / range`, and gives unscaled outputs,
    as its ONNX twin and the VNN-LIB properties do.

    Args:
        drop_softmax: Leave out a final Softmax or LogSoftmax, so that the module gives logits.
    """
    suffix = suffix_of(path)
    if suffix not in SUFFIXES:
        hint = " It is a property: are the arguments swapped?" if suffix == ".vnnlib" else ""
        raise ValueError(f"{path} is not a network: expected .onnx, .onnx.gz or .nnet.{hint}")
    content: Any = (read_text if suffix == ".nnet" else read_bytes)(path, MAX_BYTES)
    try:
        model = nnet_to_onnx(content) if suffix == ".nnet" else _parse(content, Path(path).parent)
        if drop_softmax:
            _drop_softmax(model.graph)
        network = OnnxNetwork(model)
        check_agreement(model, network)
        return network
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from error


def _parse(data: bytes, folder: Path) -> Any:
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
            _load_external(tensor, folder.expanduser().resolve())
    return model


def _tensors(graph: Any) -> Iterator[Any]:
    yield from graph.initializer
    for node in graph.node:
        for attribute in node.attribute:
            yield from (attribute.t, *attribute.tensors)
            for inner in (attribute.g, *attribute.graphs):
                if inner.node:
                    yield from _tensors(inner)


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


def _drop_softmax(graph: Any) -> None:
    last = next((node for node in graph.node if graph.output[0].name in node.output), None)
    if last is None or last.op_type not in ("Softmax", "LogSoftmax"):
        raise ValueError("it does not end in a softmax, so there is none to drop")
    last.op_type = "Identity"
    del last.attribute[:]
