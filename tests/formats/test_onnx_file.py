"""Weights that lie outside the file, or are sparse; and files that ask for too much."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnx.numpy_helper import from_array

from lightning_patchpro import read_network
from lightning_patchpro.data.files import read_bytes

HEAD = '<ir_version: 8, opset_import: ["" : 18, "f" : 1]>'
WEIGHT = np.float32([[0, 2], [3, 0]])


def product():
    return onnx.parser.parse_model(HEAD + "g (float[1,2] x) => (float[1,2] y) { y = MatMul(x, w) }")


def assert_reads(path):
    assert read_network(path)(torch.eye(2)).tolist() == WEIGHT.tolist()


def assert_refused_in_little_memory(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read()
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_a_model_and_its_data_may_be_links_into_one_folder():
    model = product()
    model.graph.initializer.append(from_array(WEIGHT, "w"))
    Path("blobs").mkdir(), Path("snapshot").mkdir()
    onnx.save(model, "blobs/m.onnx", save_as_external_data=True, size_threshold=0, location="data")
    for name, blob in (("m.onnx", "1f"), ("data", "2e")):
        Path("blobs", name).rename(f"blobs/{blob}")
        Path("snapshot", name).symlink_to(f"../blobs/{blob}")
    assert_reads("snapshot/m.onnx")
    Path("blobs/2e").rename("elsewhere")
    Path("blobs/2e").symlink_to("../elsewhere")
    with pytest.raises(ValueError, match="outside its own folder"):
        read_network("snapshot/m.onnx")


@pytest.mark.parametrize("indices", [[1, 2], [[0, 1], [1, 0]]])
@pytest.mark.parametrize("as_node", [False, True])
def test_sparse_weights(indices, as_node):
    model = product()
    weight = onnx.helper.make_sparse_tensor(
        from_array(np.float32([2, 3]), "w"), from_array(np.int64(indices)), [2, 2]
    )
    if as_node:
        model.graph.node.insert(0, onnx.helper.make_node("Constant", [], "w", sparse_value=weight))
    else:
        model.graph.sparse_initializer.append(weight)
    onnx.save(model, "m.onnx")
    assert_reads("m.onnx")


@pytest.mark.parametrize(("shape", "message"), [([2**20, 2**20], "limit"), ([1, 2], "damaged")])
def test_a_sparse_weight_that_cannot_be_filled_in(shape, message):
    model = product()
    model.graph.sparse_initializer.add(
        values=from_array(np.float32([2]), "w"), indices=from_array(np.int64([3])), dims=shape
    )
    onnx.save(model, "m.onnx")
    assert_refused_in_little_memory(lambda: read_network("m.onnx"), message)


def test_external_data_counts_in_all():
    model = product()
    with open("data", "wb") as file:
        file.truncate(2**25)
    for k in range(65):
        weight = model.graph.initializer.add(name=f"w{k}", data_type=1, data_location=1)
        weight.external_data.add(key="location", value="data")
    Path("m.onnx").write_bytes(model.SerializeToString())
    assert_refused_in_little_memory(lambda: read_network("m.onnx"), "external data.*limit")


def test_nodes_are_counted_before_functions_are_inlined():
    head = '<domain: "f", opset_import: ["" : 18, "f" : 1]>'
    text = HEAD + "g (float[1] x) => (float[1] y) { y = f.F17(x) }"
    text += head + "F0 (x) => (y) { y = Relu(x) }"
    for k in range(17):
        text += head + f"F{k + 1} (x) => (y) {{ t = f.F{k}(x)  y = f.F{k}(t) }}"
    onnx.save(onnx.parser.parse_model(text), "m.onnx")
    with pytest.raises(ValueError, match="inlined, it passes the limit of 100,000 nodes"):
        read_network("m.onnx")


def test_a_packed_file_is_measured_before_it_is_held():
    Path("a.gz").write_bytes(gzip.compress(bytes(2**20)) * 65)
    assert_refused_in_little_memory(lambda: read_bytes("a.gz", 2**26), "limit of 64 MiB")


def test_a_packed_file_that_states_too_large_a_size_is_not_unpacked():
    Path("a.gz").write_bytes(gzip.compress(bytes(2**21), 1))
    with pytest.raises(ValueError, match="limit of 1 MiB once unpacked"):
        read_bytes("a.gz", 2**20)
