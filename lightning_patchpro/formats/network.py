"""Reads a network file."""

from typing import Any

from torch import nn

from ..data.files import PathLike, read_bytes, read_text, suffix_of
from .nnet import parse_nnet
from .onnx.file import MAX_BYTES, parse_onnx
from .onnx.graph import chosen_outputs, identity_chain, producers
from .onnx.network import OnnxNetwork

SUFFIXES = (".onnx", ".nnet")


def read_network(path: PathLike, *, drop_softmax: bool = False) -> nn.Module:
    """Read `.onnx` or `.nnet`, gzipped or not, as a module that takes any batch size.

    A `.nnet` network takes normalised inputs, `(x - mean) / range`, and gives unscaled outputs,
    as its ONNX twin and the VNN-LIB properties do.

    Args:
        drop_softmax: Leave out a final Softmax or LogSoftmax, so that the module gives logits.

    Returns:
        A float32 module.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, too large, or has an operator that is not read.

    >>> import pathlib, tempfile, torch
    >>> lines = "1,1,1,1, 1,1, 0, 0, 1, 0,0, 1,1, 2, 0.5,"  # y = 2 x + 0.5
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "line.nnet")).write_text(lines.replace(" ", "\\n"))
    ...     read_network(path)(torch.ones(1, 1)).item()
    2.5
    """
    suffix = suffix_of(path)
    if suffix not in SUFFIXES:
        hint = " It is a property: are the arguments swapped?" if suffix == ".vnnlib" else ""
        raise ValueError(f"{path} is not a network: expected .onnx, .onnx.gz or .nnet.{hint}")
    content: Any = (read_text if suffix == ".nnet" else read_bytes)(path, MAX_BYTES)
    try:
        if suffix == ".nnet":
            model, domain = parse_nnet(content)
        else:
            model, domain = parse_onnx(content, path), None
        del content  # it is as large as the weights
        if drop_softmax:
            _drop_softmax(model.graph)
        network: Any = OnnxNetwork(model, dropped_softmax=drop_softmax, domain=domain)
        network.file_name = str(path).partition("?")[0].replace("\\", "/").rpartition("/")[2]
        return network
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _drop_softmax(graph: Any) -> None:
    made = producers(graph)
    ends = [made.get(identity_chain(graph, name)[-1]) for name in chosen_outputs(graph)]
    found = [node for node in ends if node and node.op_type in ("Softmax", "LogSoftmax")]
    if not found:
        raise ValueError("it does not end in a softmax, so there is none to drop")
    for node in found:
        node.op_type = "Identity"
        del node.attribute[:]
