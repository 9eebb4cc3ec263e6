import gzip
from pathlib import Path

import onnx
import pytest
import torch

from lightning_patchpro import DeepPoly, LocalRobustness, read_network
from lightning_patchpro.formats.onnx.operators import OPERATORS
from lightning_patchpro.formats.onnx.runner import run_onnx
from tests.helpers import fit, probes, write_onnx

IMAGE = [1, 4, 6, 7]
RANDOM = torch.Generator().manual_seed(0)


def normal(*shape):
    return torch.randn(*shape, generator=RANDOM)


def pool(kind, **attributes):
    return [(kind, "x", {"kernel_shape": [3, 2], **attributes})], {}


# Nodes and weights, on IMAGE; and an opset, where it matters.
GRAPHS = {
    "conv, uneven pads": (
        [("Conv", "x w b", {"pads": [0, 1, 2, 0], "strides": [2, 1]})],
        {"w": normal(2, 4, 3, 3), "b": normal(2)},
    ),
    "conv, same lower": (
        [("Conv", "x w", {"auto_pad": "SAME_LOWER", "group": 2})],
        {"w": normal(2, 2, 2, 2)},
    ),
    "conv 1-d": (
        [("Reshape", "x s", {}), ("Conv", "n0 w", {"dilations": [2]})],
        {"s": [0, 4, -1], "w": normal(2, 4, 3)},
    ),
    "max pool": pool("MaxPool", strides=[2, 2], ceil_mode=1),
    "max pool, uneven": pool("MaxPool", auto_pad="SAME_UPPER", strides=[1, 2]),
    "average pool": pool("AveragePool", pads=[1, 1, 1, 1]),
    "average pool, uneven": pool("AveragePool", pads=[2, 0, 0, 1], strides=[2, 1]),
    "average pool, counting pads": pool("AveragePool", pads=[2, 0, 0, 1], count_include_pad=1),
    "global pools": (
        [("GlobalAveragePool", "x", {}), ("GlobalMaxPool", "x", {}), ("Sub", "n0 n1", {})],
        {},
    ),
    "batch norm": (
        [("BatchNormalization", "x a b c v", {})],
        {"a": normal(4), "b": normal(4), "c": normal(4), "v": normal(4).abs()},
    ),
    "gemm": (
        [("Flatten", "x", {}), ("Gemm", "n0 w c", {"alpha": 0.5, "beta": -2.0, "transB": 1})],
        {"w": normal(3, 168), "c": normal(3)},
    ),
    "constant on the left": ([("MatMul", "w x", {}), ("Transpose", "n0", {})], {"w": normal(2, 6)}),
    "column vector": (
        [("Reshape", "x s", {}), ("Gemm", "w n0 c", {})],
        {"s": [-1, 1], "w": normal(3, 168), "c": normal(3, 1)},
    ),
    "slice": (
        [("Slice", "x s e a t", {})],
        {"s": [-1, 1], "e": [-99, 2**62], "a": [3, 1], "t": [-2, 2]},
    ),
    "old slice and pad": (
        [
            ("Slice", "x", {"starts": [1], "ends": [3], "axes": [2]}),
            ("Pad", "n0", {"pads": [0, 1, 0, 0, 0, 0, 2, 0], "value": 2.0}),
        ],
        {},
        9,
    ),
    "pad": ([("Pad", "x p", {"mode": "edge"})], {"p": [0, 0, 1, 0, 0, 0, 0, 2]}),
    "concat and split": (
        [("Relu", "x", {}), ("Concat", "n0 k x", {"axis": -1}), ("Split", "n1", {"axis": 1})],
        {"k": normal(1, 4, 6, 1)},
    ),
    "activations": (
        [
            ("LeakyRelu", "x", {"alpha": 0.2}),
            ("Clip", "n0 l h", {}),
            ("Tanh", "n1", {}),
            ("PRelu", "n2 p", {}),
            ("Sigmoid", "n3", {}),
        ],
        {"l": -0.1, "h": 0.9, "p": normal(4, 1, 1)},
    ),
    "old clip": (
        [("Clip", "x", {"min": 0.0, "max": 6.0}), ("Dropout", "n0", {"ratio": 0.5})],
        {},
        7,
    ),
    "computed shape": (
        [
            ("Shape", "x", {}),
            ("Gather", "n0 z", {}),
            ("Unsqueeze", "n1 a", {}),
            ("Concat", "n2 m", {"axis": 0}),
            ("Reshape", "x n3", {}),
        ],
        {"z": 0, "a": [0], "m": [-1]},
    ),
    "reduce": (
        [
            ("ReduceMean", "x", {"axes": [2], "keepdims": 0}),
            ("Squeeze", "n0", {}),
            ("Div", "n1 d", {}),
            ("Sum", "n2 n1 d", {}),
        ],
        {"d": 3.0},
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_an_operator_agrees_with_onnxruntime_and_is_bounded(name):
    nodes, *rest = GRAPHS[name]
    path = write_onnx("a.onnx", nodes, IMAGE, *rest)
    model, centre = read_network(path), torch.randn(IMAGE)
    points = probes(centre[0] - 0.3, centre[0] + 0.3, 5)
    expected = run_onnx(path, points)
    torch.testing.assert_close(model(points).flatten(1), expected, atol=1e-4, rtol=1e-4)
    assert (expected <= DeepPoly(model, rounding=True)(centre - 0.3, centre + 0.3).upper).all()


def classifier(*middle, last=(), opset=13, shape=(1, 4)):
    nodes = [("Gemm", "x a", {}), *middle, ("Gemm", f"n{len(middle)} b", {}), *last]
    return write_onnx(
        "net.onnx", nodes, shape, {"a": torch.randn(4, 4), "b": torch.randn(4, 3)}, opset
    )


def test_operators_without_a_rule_are_all_listed_and_can_be_repaired_behind():
    path = classifier(("Softsign", "n0", {}), ("Elu", "n1", {}), ("Atan", "n2", {}), shape=("N", 4))
    model, regions = read_network(path), LocalRobustness(torch.rand(3, 4), [0, 1, 2], 0.02)
    torch.testing.assert_close(model(regions.inputs), run_onnx(path, regions.inputs))
    with pytest.raises(ValueError, match=r"(?s)softsign1 \(Softsign\).*atan3 \(Atan\)"):
        DeepPoly(model)(regions.lower, regions.upper)
    repaired = fit(model, regions, feature_layer="auto").repaired
    repaired.export_onnx("out.onnx")
    assert repaired.certificate.proved.all()
    assert run_onnx("out.onnx", regions.upper).argmax(1).tolist() == [0, 1, 2]


def test_a_final_softmax_has_no_bound_and_can_be_dropped():
    path, points = classifier(last=[("Softmax", "n1", {})]), torch.rand(5, 4)
    with pytest.raises(ValueError, match=r"softmax2 \(Softmax\)"):
        DeepPoly(read_network(path))(points, points)
    torch.testing.assert_close(
        read_network(path, drop_softmax=True)(points).softmax(1), run_onnx(path, points)
    )


def test_a_network_that_was_changed_after_reading_exports_as_it_now_is():
    model, points = read_network(classifier()), 2 + torch.rand(5, 4)
    next(model.buffers()).mul_(-3)
    fit(model, LocalRobustness(torch.rand(1, 4), [0], 0.1)).repaired.export_onnx("out.onnx")
    torch.testing.assert_close(run_onnx("out.onnx", points), model(points))


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([("Conv", "x w", {"auto_pad": "SAME_UPPER", "strides": [4]})], "cannot be bounded"),
        (
            [("MaxPool", "x", {"auto_pad": "SAME_UPPER", "kernel_shape": [2], "dilations": [2]})],
            "cannot be bounded",
        ),
        ([("ReduceMean", "x", {"axes": [0]}), ("Sub", "x n0", {})], "affect each other"),
        ([("RandomNormal", "", {"shape": [1]}), ("Add", "x n0", {})], "random numbers"),
    ],
)
def test_what_onnxruntime_would_compute_differently_is_refused(nodes, message):
    path, points = (
        write_onnx("a.onnx", nodes, ["N", 1, 8], {"w": torch.ones(1, 1, 1)}),
        torch.rand(1, 1, 8),
    )
    with pytest.raises(ValueError, match=message):
        DeepPoly(read_network(path))(points, points)


def test_a_wrong_translation_is_caught_on_reading(monkeypatch):
    monkeypatch.setitem(OPERATORS, "Relu", torch.abs)
    with pytest.raises(ValueError, match=r"node relu1 \(Relu\) differently"):
        read_network(classifier(("Relu", "n0", {})))


def test_gzip_upper_case_and_spaces():
    path, points = Path(classifier()), torch.rand(2, 4)
    Path("my net.ONNX.GZ").write_bytes(gzip.compress(path.read_bytes()))
    assert torch.equal(read_network("my net.ONNX.GZ")(points), read_network(path)(points))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-20], "truncated"),
        (lambda data: gzip.compress(data)[:-20], "truncated"),
        (lambda data: b"", "empty"),
        (lambda data: b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_a_damaged_file_is_named(damage, message):
    Path("bad.onnx").write_bytes(damage(Path(classifier()).read_bytes()))
    with pytest.raises(ValueError, match=f"bad.onnx.*{message}"):
        read_network("bad.onnx")


def test_external_data_comes_from_the_files_own_folder_only():
    path, points = classifier(), torch.rand(2, 4)
    Path("inner").mkdir()
    onnx.save(
        onnx.load(path),
        "inner/a.onnx",
        save_as_external_data=True,
        location="w.bin",
        size_threshold=0,
    )
    assert torch.equal(read_network("inner/a.onnx")(points), read_network(path)(points))
    Path("inner/w.bin").rename("w.bin")
    Path("inner/link.bin").symlink_to(Path("w.bin").absolute())
    for location in ("../w.bin", str(Path("w.bin").absolute()), "link.bin"):
        model = onnx.load("inner/a.onnx", load_external_data=False)
        model.graph.initializer[0].external_data[0].value = location
        Path("inner/b.onnx").write_bytes(model.SerializeToString())
        with pytest.raises(ValueError, match="outside its own folder"):
            read_network("inner/b.onnx")


NNET = (
    "// two layers\n2,2,1,2,\n2,2,1,\n0,\n0,0,\n1,1,\n5,5,5,\n9,9,9,\n"
    "1,-1,\n2,0,\n0.5,\n-1,\n1,10,\n3,\n"
)


def test_nnet_by_hand():
    Path("a.nnet").write_bytes(NNET.replace("\n", "\r\n\r\n").encode("utf-16"))
    assert read_network("a.nnet")(torch.tensor([[1.0, 0.0], [0.0, 1.0]])).tolist() == [
        [14.5],
        [3.0],
    ]
    for text, message in (
        (NNET[:-3], "truncated"),
        (NNET.replace("2,0,", "2,"), "line 10: expected 2 numbers"),
    ):
        Path("a.nnet").write_text(text)
        with pytest.raises(ValueError, match=message):
            read_network("a.nnet")


def test_every_public_network_agrees_with_onnxruntime(data):
    paths = sorted(data.glob("*/*.onnx"))
    assert len(paths) > 50
    for path in paths:
        model = read_network(path)
        points = torch.rand(4, *model.input_shape)
        torch.testing.assert_close(model(points), run_onnx(path, points), atol=1e-4, rtol=1e-4)


def test_the_public_nnet_equals_its_twin(data):
    twins = [
        read_network(data / f"acasxu/ACASXU_run2a_1_1_batch_2000.{kind}")
        for kind in ("nnet", "onnx")
    ]
    points = torch.rand(1000, 5) - 0.5
    torch.testing.assert_close(twins[0](points), twins[1](points), atol=2e-5, rtol=0)
