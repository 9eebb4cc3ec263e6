"""Questions about an ONNX graph's structure, and small edits to it. Nothing here runs it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ...extras import require

FLOAT = 1
LARGE = 2**16
"""Weights with more values than this stay outside a `skeleton`."""


def opset_of(model: Any) -> int:
    return next((entry.version for entry in model.opset_import if entry.domain == ""), 1)


def inputs_of(graph: Any) -> list[Any]:
    """The inputs that a caller must give: old files list their weights as inputs too."""
    weights = {tensor.name for tensor in graph.initializer}
    return [value for value in graph.input if value.name not in weights]


def sizes_of(value: Any) -> list[int]:
    """The declared shape, with 0 for a free axis."""
    return [max(axis.dim_value, 0) for axis in value.type.tensor_type.shape.dim]


def dtype_of(value: Any) -> np.dtype:
    return require("onnx", "onnx").helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type)


def subgraphs(node: Any) -> Iterator[Any]:
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def graphs_in(graph: Any) -> Iterator[Any]:
    """The graph, and every graph nested in it."""
    yield graph
    for node in graph.node:
        for inner in subgraphs(node):
            yield from graphs_in(inner)


def names_in(graph: Any) -> set[str]:
    """The names of all tensors and nodes, at any depth."""
    names = set()
    for inner in graphs_in(graph):
        names |= {part.name for part in (*inner.input, *inner.initializer, *inner.node)}
        names |= {name for node in inner.node for name in node.output}
    return names


def reads(node: Any) -> list[str]:
    """The node's inputs, then the outer tensors that its subgraphs use."""
    names = list(node.input)
    for inner in subgraphs(node):
        own = {value.name for value in (*inner.input, *inner.initializer)}
        own |= {name for part in inner.node for name in part.output}
        used = [name for part in inner.node for name in reads(part)]
        used += [value.name for value in inner.output]
        names += [name for name in dict.fromkeys(used) if name not in own and name not in names]
    return names


def producers(graph: Any) -> dict[str, Any]:
    return {name: node for node in graph.node for name in node.output if name}


def needed_for(graph: Any, tensors: Iterable[str]) -> list[int]:
    """The positions of the nodes that these tensors depend on."""
    wanted, positions = set(tensors), []
    for position in reversed(range(len(graph.node))):
        node = graph.node[position]
        if any(name and name in wanted for name in node.output):
            positions.append(position)
            wanted.update(reads(node))
    return positions[::-1]


def keep_only(field: Any, positions: Collection[int]) -> None:
    """Delete the other entries of a repeated field, without copying those that stay."""
    for position in sorted(set(range(len(field))) - set(positions), reverse=True):
        del field[position]


def identity_chain(graph: Any, name: str) -> list[str]:
    """`name`, then the computed tensors that it is a mere copy of, back to the first."""
    made, chain = producers(graph), [name]
    while (node := made.get(chain[-1])) is not None and node.op_type == "Identity":
        if not node.input or node.input[0] not in made or node.input[0] in chain:
            break
        chain.append(node.input[0])
    return chain


def chosen_outputs(graph: Any, choice: str | None = None) -> list[str]:
    """The tensors to repair: `choice`, or the float32 outputs. A ZipMap's input stands for it.

    A file with no float32 output gives what it has, so that an inner tensor can still be chosen.
    """
    maps = {node.output[0]: node.input[0] for node in graph.node if node.op_type == "ZipMap"}
    for value in graph.output:
        if (source := identity_chain(graph, value.name)[-1]) in maps:
            maps[value.name] = maps[source]
    if choice is not None:
        return [maps.get(choice, choice)]
    floats = [
        maps.get(value.name, value.name)
        for value in graph.output
        if value.name in maps
        or value.type.tensor_type.elem_type == FLOAT
        or value.type.WhichOneof("value") is None
    ]
    return list(dict.fromkeys(floats or [value.name for value in graph.output]))


def rename(nodes: Iterable[Any], new: Mapping[str, str]) -> None:
    for node in nodes:
        for names in (node.input, node.output):
            names[:] = [new.get(name, name) for name in names]
        for inner in subgraphs(node):
            rename(inner.node, new)
            for value in (*inner.input, *inner.initializer, *inner.output, *inner.value_info):
                value.name = new.get(value.name, value.name)


def set_outputs(graph: Any, names: Iterable[str]) -> None:
    """Make these the outputs, with no declared type."""
    del graph.output[:]
    for name in names:
        graph.output.add(name=name)


def make_model(graph: Any, imports: Any) -> Any:
    """In the oldest format that suits the opsets, which the most runtimes can load."""
    helper = require("onnx", "onnx").helper
    oldest = helper.find_min_ir_version_for(list(imports), ignore_unknown=True)
    return helper.make_model(graph, opset_imports=imports, ir_version=max(oldest, 8))


def is_large(tensor: Any) -> bool:
    return tensor.data_type == FLOAT and np.prod(tensor.dims, dtype=float) > LARGE


def skeleton(model: Any) -> Any:
    """A cheap copy: large weights have become its last inputs, and inner shapes are left out."""
    helper, graph = require("onnx", "onnx").helper, model.graph
    large = [
        helper.make_tensor_value_info(tensor.name, FLOAT, tensor.dims)
        for tensor in graph.initializer
        if is_large(tensor)
    ]
    small = [tensor for tensor in graph.initializer if not is_large(tensor)]
    copy = helper.make_graph(graph.node, "skeleton", inputs_of(graph) + large, graph.output, small)
    return make_model(copy, model.opset_import)
