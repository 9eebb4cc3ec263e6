import warnings
from pathlib import Path

import onnx
import pytest
import torch

from lightning_patchpro import DeepPoly, read_network
from lightning_patchpro.base.digest import fingerprint
from lightning_patchpro.formats.onnx.runner import run_onnx
from tests.formats.graphs import assert_all_agree, write
from tests.formats.random_graphs import RandomGraph
from tests.helpers import python

IMAGE, STEPS = "1, 4, 2, 3", "3, 1, 2"
BOTH_WAYS = 'hidden_size = 2, direction = "bidirectional"'

# The input's shape, the nodes, and their weights.
TRANSLATED = [
    (
        IMAGE,
        "y = ConvTranspose<strides = [2, 2], pads = [0, 1, 2, 1], output_padding = [1, 0]>(x, w)",
        {"w": (4, 2, 3, 3)},
    ),
    ("1, 2, 3, 3, 2", "y = Conv<pads = [1, 0, 0, 1, 0, 1]>(x, w)", {"w": (2, 2, 2, 2, 2)}),
    (IMAGE, 'y = Resize<mode = "nearest">(x, , s)', {"s": [1.0, 1, 2, 1.5]}),
    (IMAGE, 'y = Resize<mode = "linear">(x, , , s)', {"s": [1, 4, 5, 2]}),
    ("1, 1, 2, 10", 'y = Resize<mode = "linear">(x, , s)', {"s": [1.0, 1, 1, 0.7]}),
    (STEPS, f"y = LSTM<{BOTH_WAYS}>(x, w, r, b)", {"w": (2, 8, 2), "r": (2, 8, 2), "b": (2, 16)}),
    (STEPS, "all, y = LSTM<hidden_size = 2>(x, w, r)", {"w": (1, 8, 2), "r": (1, 8, 2)}),
    (STEPS, f"y = GRU<{BOTH_WAYS}>(x, w, r, b)", {"w": (2, 6, 2), "r": (2, 6, 2), "b": (2, 12)}),
    (IMAGE, "s = Sin(x) c = Cos(x) y = Mul(s, c)", {}),
    ("N, 2", "y = ai.onnx.ml.Scaler<offset = [1.0, 2.0], scale = [3.0, -4.0]>(x)", {}),
    (IMAGE, "t = Tile(x, r) y = DepthToSpace<blocksize = 2>(t)", {"r": [1, 2, 1, 2]}),
    (IMAGE, "m = Max(x, low) y = Min(high, m)", {"low": (4, 1, 3), "high": 0.5}),
    (IMAGE, "y = Pow(x, two)", {"two": 2.0}),
]


@pytest.mark.parametrize(("shape", "nodes", "weights"), TRANSLATED)
def test_a_translated_node_has_gradients_and_bounds(shape, nodes, weights):
    path = write(f"(float[{shape}] x) => (float[] y) {{ {nodes} }}", **weights)
    network = read_network(path)
    centre = torch.randn(1, *network.input_shape)
    points = (centre + 0.2 * torch.rand(5, *network.input_shape) - 0.1).requires_grad_()
    assert not any(node.opaque for node in network.children())
    assert torch.autograd.grad(network(points).sum(), points)[0].any()
    assert_all_agree(network, path, points.detach())
    upper = DeepPoly(network, rounding=True)(centre - 0.1, centre + 0.1).upper
    assert (run_onnx(path, points) <= upper).all()


@pytest.mark.parametrize("kind", [torch.nn.LSTM, torch.nn.GRU])
def test_a_recurrent_layer_from_pytorch_keeps_its_free_batch(kind):
    class Last(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = kind(2, 3, num_layers=2, batch_first=True)

        def forward(self, x):
            return self.layer(x)[0][:, -1]

    model, points = Last().eval(), torch.randn(5, 4, 2)
    with warnings.catch_warnings(action="ignore"):
        names = {"input_names": ["x"], "dynamic_axes": {"x": {0: "N"}}}
        torch.onnx.export(model, (points[:1],), "net.onnx", dynamo=False, **names)
    network = read_network("net.onnx")
    torch.testing.assert_close(network(points), model(points))
    assert network.host().model.graph.input[0].type.tensor_type.shape.dim[0].dim_param == "N"
    assert_all_agree(network, "net.onnx", points)


@pytest.mark.parametrize(
    ("nodes", "opaque"),
    [
        ("v, i = TopK(x, two) f = Cast<to = 1>(i) y = Add(v, f)", {"TopK"}),
        ("a, y = Split<axis = 1, num_outputs = 2>(x)", set()),
        ("y, mask = Dropout(x)", set()),
        ("n, y = LayerNormalization(x, w)", {"LayerNormalization"}),
        ("r = Round(x) u = Unique(r) s = Shape(u) y = Cast<to = 1>(s)", {"Round", "Unique"}),
        (
            "f = ArgMax<axis = 1, keepdims = 0>(x) c = Slice(x, f, end, one) y = ReduceSum(c)",
            {"Slice"},
        ),
    ],
)
def test_nodes_with_several_outputs_or_computed_sizes(nodes, opaque):
    text = f"(float[1, 4] x) => (float[] y) {{ {nodes} }}"
    network = read_network(write(text, two=[2], one=[1], end=[4], w=(4,)))
    assert {node.op_type for node in network.children() if node.opaque} == opaque
    assert_all_agree(network, "net.onnx", 2 * torch.randn(8, 4))


@pytest.mark.parametrize(
    ("shape", "nodes", "message"),
    [
        ("1, 4", "y = Unique(x)", "size of its output 'y' depends on the values"),
        ("1, 4", "s = SequenceConstruct(x) y = ConcatFromSequence<axis = 0>(s)", "a sequence"),
        ("1, 4", "y = Add(x, unknown)", "no earlier node gives its input 'unknown'"),
        ("1, 4", "y = Relu(x) y = Neg(x)", "two of its tensors are named 'y'"),
        ("1, 1", "c = Concat<axis = 0>(x, x) y = Gemm(x, x, c)", "bias is larger"),
        ("1, 4", "y = Cast<to = 1>(huge)", "does not depend on its input"),
        ("1, 1", "e = Expand(x, huge) y = ReduceMean(e)", "Expand.*limit of 1 GiB"),
        ("1, 1", "c = ConstantOfShape(huge) y = Relu(x)", "ConstantOfShape.*limit of 1 GiB"),
        ("1, 1000000", "t = Transpose(x) y = Add(x, t)", "Add.*limit of 1 GiB"),
        ("1, 1000000000000", "y = Relu(x)", "limit of 16,777,216"),
        ("N, M", "y = Relu(x)", "fixed size on every axis but the first"),
    ],
)
def test_a_refusal_gives_its_cause(shape, nodes, message):
    with pytest.raises(ValueError, match=message):
        read_network(write(f"(float[{shape}] x) => (float[] y) {{ {nodes} }}", huge=[10**12, 2]))


def test_the_limit_is_on_the_whole_file(monkeypatch):
    monkeypatch.setattr("lightning_patchpro.formats.onnx.network.MAX_COMPUTED", 10**6)
    fills = " ".join(f"c{k} = ConstantOfShape(s)" for k in range(9))
    path = write(f"(float[1, 2] x) => (float[] y) {{ {fills} y = Relu(x) }}", s=[10**5])
    with pytest.raises(ValueError, match="ConstantOfShape_2.*limit"):
        read_network(path)


def test_a_size_that_only_some_inputs_change_is_refused_when_they_come():
    text = "(float[1, 2] x) => (float[] y) { g = Less(x, far) y = Compress<axis = 1>(x, f) }"
    network = read_network(write(text.replace("y = ", "f = Squeeze(g) y = "), far=1000.0))
    assert network(torch.ones(3, 2)).shape == (3, 2)
    with pytest.raises(ValueError, match="depends on the values of the input"):
        network(torch.tensor([[1.0, 2000.0]]))


@pytest.mark.parametrize("name", ["output_shape", "forward", "host", "domain"])
def test_a_node_may_have_the_name_of_an_attribute(name):
    network = read_network(write(f"(float[1, 2] x) => (float[] y) {{ [{name}] y = Relu(x) }}"))
    assert_all_agree(network, "net.onnx", torch.randn(2, 2))


def test_a_local_function_is_read_as_its_nodes():
    model = onnx.parser.parse_model("""
        <ir_version: 10, opset_import: ["" : 18, "mine" : 1]>
        test (float[N, 2] x) => (float[N, 2] y) { y = mine.Twice(x) }
        <domain: "mine", opset_import: ["" : 18]> Twice (a) => (b) { b = Add(a, a) }""")
    onnx.save(model, "net.onnx")
    network = read_network("net.onnx")
    assert [node.op_type for node in network.children()] == ["Add"]
    assert_all_agree(network, "net.onnx", torch.randn(2, 2))


def test_the_fingerprint_has_unused_weights_and_onnxruntimes_bits():
    text = "(float[1, 99] x) => (float[] y) { s = Sin(w) unused = Add(x, v) y = Mul(x, s) }"
    network, weights = read_network(write(text, w=(99,), v=(99,))), torch.nn.Module()
    weights.register_buffer("s", run_onnx("net.onnx", torch.ones(1, 99), optimise=False)[0])
    weights.register_buffer("v", network.Add_1.input_1)
    assert fingerprint(network) == fingerprint(weights)


def test_the_range_in_an_nnet_header_is_normalised():
    text = "1,1,1,1,\n1,1,\n0,\n0,\n60000,\n15000,0,\n%s,1,\n-1,\n0,\n"
    Path("a.nnet").write_text(text % 60000)
    assert [end.item() for end in read_network("a.nnet").domain] == [-0.25, 0.75]
    Path("a.nnet").write_text(text % 0)
    assert read_network("a.nnet").domain is None


def test_points_of_the_wrong_size_and_no_points():
    path = write("(float[N, 2] x) => (float[N, 2] y) { y = Relu(x) }")
    assert run_onnx(path, torch.zeros(0, 2), batched=True).shape == (0, 2)
    with pytest.raises(ValueError, match="3 values each"):
        run_onnx(path, torch.zeros(1, 3))


def test_reading_and_hosting_import_no_compiler():
    text = "(float[1, 1, 2] x) => (float[1, 2] y) { f = Flatten(x) m = MatMul(f, w) y = Relu(m) }"
    code = (
        "import sys; from lightning_patchpro import read_network;"
        f"read_network({write(text, 8, w=(2, 2))!r}).host();"
        "print([name for name in ('torch._dynamo', 'sympy', 'onnxscript') if name in sys.modules])"
    )
    assert python("-c", code).stdout.strip() == "[]"


def test_whatever_is_read_is_hosted_and_agrees_with_onnxruntime():
    agreed = 0
    for seed in [*range(60), 2491]:  # the last has a pool whose padding is negative
        graph = RandomGraph(seed)
        if not graph.outputs:
            continue
        onnx.save(graph.model(), "net.onnx")
        try:
            network = read_network("net.onnx")
        except ValueError as error:
            assert "affect each other" in str(error), seed
            continue
        assert_all_agree(network, "net.onnx", torch.randn(3, *network.input_shape), 1e-3)
        agreed += 1
    assert agreed > 50


def test_the_public_families_are_read_and_hosted(data):
    paths = [path for path in data.glob("families/*.onnx.gz") if "tllBench" not in path.name]
    assert len(paths) == 11  # the twelfth is a plain ReLU network of 270 MB
    for path in paths:
        network = read_network(path)
        points = torch.rand(2, *network.input_shape)
        assert_all_agree(network, path, points, 1e-3)
