"""The export without control flow, and the export with a base in lower precision."""

import warnings
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnxruntime import quantization
from onnxruntime.transformers.float16 import convert_float_to_float16
from torch import inf, nn

from lightning_patchpro import Guard, LocalRobustness, Rule, read_network
from lightning_patchpro.cli import main
from lightning_patchpro.serving import tracing
from lightning_patchpro.serving.export import writer
from tests.helpers import fit, mlp, unboundable

pytestmark = pytest.mark.filterwarnings("ignore:Without control flow")

# Each is listed as supported in onnx-tensorrt's docs/operators.md (TensorRT 10.0) and in onnx2tf's
# README. Look a new one up in both before adding it.
PORTABLE = {
    *("Abs", "Add", "And", "ArgMax", "ArgMin", "Cast", "Clip", "Concat", "CumSum", "Div", "Equal"),
    *("Expand", "Flatten", "Gather", "GatherElements", "Greater", "GreaterOrEqual", "Identity"),
    *("Less", "LessOrEqual", "MatMul", "Max", "Min", "Mul", "Neg", "Not", "Or", "Pad"),
    *("ReduceMax", "ReduceMin", "ReduceSum", "Relu", "Reshape", "ScatterElements", "Shape", "Sign"),
    *("Slice", "Sqrt", "Squeeze", "Sub", "TopK", "Transpose", "Unsqueeze", "Where"),
}

FOLLOWS = torch.tensor([[1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 1, 1], [1, 0, 0, 1]]).bool()
FACES = torch.randn(6, 4, generator=torch.Generator().manual_seed(0))
TOTALS = torch.tensor([[1.0, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])


def signs(x, y):
    return [(y[0] < 0) | (y[1] > 0), (y[1] < 0) | (y[2] < 0) | (y[3] > 0), (y[0] > 0) | (y[2] > 0)]


RULES = {  # with the shape of y, and the size of x
    "range": (Rule(lambda x, y: abs(y) <= 1), (7,), 1),
    "ranges": (Rule(lambda x, y: (y >= -1) & (y <= torch.arange(3.0))), (3,), 1),
    "strict": (Rule(lambda x, y: y > 0), (7,), 1),
    "tiny range": (Rule(lambda x, y: (y >= 1e-9) & (y < 3e-8)), (3,), 1),
    "following": (Rule(lambda x, y: (y >= 0) & (y <= x), 0), (3,), 3),
    "premise": (Rule(lambda x, y: (x[0] > x[1]) | ((y >= x[0]) & (y <= x[1]))), (3,), 2),
    "switch": (Rule(lambda x, y: ((x <= 0.5) | (y == 0)) & ((x > 0.5) | (y >= 1))), (4,), 4),
    "sum": (Rule(lambda x, y: y.sum() == x[:3].sum()), (5,), 4),
    "tiny sum": (Rule(lambda x, y: y.sum() <= -2e-8), (3,), 1),
    "budget": (Rule(lambda x, y: (y.sum() <= x[0]) & (y >= 0), 0), (5,), 1),
    "simplex": (Rule(lambda x, y: (y >= 0) & (y.sum() == 1)), (10, 10), 1),
    "orders": (Rule(lambda x, y: (y.diff() >= 0).all() & (y >= 0)), (3, 9), 1),
    "strict order": (Rule(lambda x, y: (y.diff() > 0).all() & (y > 0) & (y < 1)), (14,), 1),
    "mask": (Rule(lambda x, y: (x <= 0.5).all() | (x > 0.5)[y.argmax()]), (6,), 6),
    "label": (Rule(lambda x, y: (x[0] > 0.5) | (y.argmax() == 2)), (5,), 1),
    "tags": (Rule(lambda x, y: FOLLOWS[y[:-1].argmax(1), y[1:].argmax(1)]), (5, 4), 1),
    "hierarchy": (Rule(lambda x, y: y[:3] == TOTALS @ y[3:]), (7, 2), 1),
    "polytope": (Rule(lambda x, y: FACES @ y <= 1), (4,), 1),
    "sparse polytope": (Rule(lambda x, y: y[:-2] + y[1:-1] - 2 * y[2:] <= 1), (300,), 1),
    "signs": (Rule(signs), (4,), 1),
    "or": (Rule(lambda x, y: (FACES[:3] @ y < -3).any()), (4,), 1),
    "gap": (Rule(lambda x, y: abs(y) > 1), (6,), 1),
}


def repairs():
    """By kind: a model, its properties, and the module's options."""
    centres = torch.rand(8, 6, generator=torch.Generator().manual_seed(0))
    labels, ones = torch.arange(8) % 3, torch.ones(6)
    boxes, balls = (LocalRobustness(centres, labels, 0.05, norm=norm) for norm in (inf, 2))
    several = [
        Rule(lambda x, y: y[0] >= 1, 0 * ones, ones),
        Rule(lambda x, y: y[1] <= x[0] - 1, 0.5 * ones, 2 * ones),
        Rule(lambda x, y: y[2] > 0.5, [1.0] + [-inf] * 5, inf),
    ]
    kinds = {
        "range": (Rule(lambda x, y: abs(y) <= 0.1, -inf, inf * ones), {}),
        "boxes": (boxes, {}),
        "balls": (balls, {}),
        "boxes and balls": (
            [boxes, LocalRobustness(-centres, labels, 0.1, norm=2, domain=None)],
            {},
        ),
        "fade": (Rule(lambda x, y: y[0] >= 1, 0 * ones, ones, fade=2.0), {}),
        "full dose": (boxes, {"dose": "full", "fallback": False}),
        "patches alone": (balls, {"fallback": False}),
        "several": (several, {}),
    }
    wide = torch.rand(40, 150, generator=torch.Generator().manual_seed(0))
    dozens = {
        f"dozens of {name}": (
            mlp(150, 8, 3),
            LocalRobustness(wide, torch.arange(40) % 3, 0.05, norm=norm),
            {},
        )
        for name, norm in (("boxes", inf), ("balls", 2))
    }
    return {kind: (mlp(6, 8, 3), *rest) for kind, rest in kinds.items()} | dozens


def nodes_of(graph):
    for node in graph.node:
        yield node
        yield from (inner for a in node.attribute if a.HasField("g") for inner in nodes_of(a.g))


def operators(path):
    return {node.op_type for node in nodes_of(onnx.load(path).graph)}


def run(path, **feed):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    arrays = {name: value.numpy() for name, value in feed.items()}
    return torch.tensor(onnxruntime.InferenceSession(path, options).run(None, arrays)[0])


def repaired(kind):
    model, properties, options = repairs()[kind]
    return fit(model, properties, **options).repaired


def assert_plain_control_flow(path):
    """No wide integer, no loop that may make no trip, and no NonZero outside a branch."""
    graph = onnx.load(path).graph
    constants = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    assert all((abs(v) < 2**31).all() for v in constants.values() if v.dtype == np.int64)
    for node in nodes_of(graph):
        if node.op_type == "Loop":
            assert constants[node.input[0]] > 0 and constants[node.input[1]]
    assert "NonZero" not in {node.op_type for node in graph.node}


@pytest.mark.parametrize("kind", RULES)
def test_a_guard_uses_portable_operators_and_takes_a_batch_of_no_rows(kind):
    rule, outputs, inputs = RULES[kind]
    guard = Guard(rule, outputs, inputs)
    empty = {name: value[:0] for name, value in guard.trial_inputs(1).items()}
    for static in (True, False):
        guard.export_onnx(path := f"{static}.onnx", static=static)
        assert run(path, **empty).shape == (0, *outputs)
    assert operators("True.onnx") <= PORTABLE
    assert_plain_control_flow("False.onnx")


@pytest.mark.parametrize("kind", repairs())
def test_a_repair_uses_portable_operators_and_takes_a_batch_of_no_rows(kind):
    network = repaired(kind)
    for static in (True, False):
        network.export_onnx(path := f"{static}.onnx", static=static)
        assert run(path, input=network.trial_inputs(1)[:0]).shape == (0, 3)
        names = [node.name for node in nodes_of(onnx.load(path).graph)]
        assert {name.partition("/")[0] for name in names} == {"base", "patchpro"}
    assert operators("True.onnx") <= PORTABLE
    assert_plain_control_flow("False.onnx")


def test_a_range_adds_at_most_20_nodes():
    repaired("range").export_onnx("a.onnx")
    assert sum(n.name.startswith("patchpro") for n in nodes_of(onnx.load("a.onnx").graph)) <= 20
    for kind in ("range", "ranges", "strict"):
        Guard(*RULES[kind]).export_onnx("a.onnx")
        assert len(list(nodes_of(onnx.load("a.onnx").graph))) <= 20


@pytest.mark.parametrize(
    "kind", ["following", "orders", "sum", "simplex", "mask", "dozens of boxes", "dozens of balls"]
)
def test_what_is_cheap_is_static_by_default(kind):
    (Guard(*RULES[kind]) if kind in RULES else repaired(kind)).export_onnx("a.onnx")
    assert operators("a.onnx") <= PORTABLE


def test_a_polytope_loops_by_default_and_says_what_static_costs():
    guard = Guard(*RULES["polytope"])
    guard.export_onnx("a.onnx")
    assert "Loop" in operators("a.onnx")
    with pytest.warns(UserWarning, match=r"has [\d,]+ nodes and holds about [\d,]+ values"):
        guard.export_onnx("a.onnx", static=True)


def test_past_the_size_limit_static_is_refused_before_anything_is_written(monkeypatch):
    guard = Guard(Rule(lambda x, y: y.diff() >= 0), 2100)
    with pytest.raises(ValueError, match=r"hold 17,[\d,]+ values .* limit is 16,777,216"):
        guard.export_onnx("a.onnx", static=True)
    network = repaired("boxes")
    monkeypatch.setattr(tracing, "MOST_STATIC", 10)
    with pytest.raises(ValueError, match=r"hold [\d,]+ values .* limit is 10\."):
        network.export_onnx("a.onnx", static=True)
    monkeypatch.setattr(writer, "MOST_NODES", 10)
    with pytest.raises(ValueError, match="over 10 nodes"):
        network.export_onnx("a.onnx")
    assert not list(Path().iterdir())


@pytest.mark.parametrize("static", [True, False])
def test_float64_and_named_inputs_keep_their_types_and_names(static):
    rule = Rule(lambda x, y: (y.sum() == x["total"]) & (y[0] >= x["floor"][1]))
    guard = Guard(rule, 3, {"total": (), "floor": (2,)}).double()
    guard.export_onnx("a.onnx", static=static)
    graph = onnx.load("a.onnx").graph
    ends = [
        (value.name, value.type.tensor_type.elem_type) for value in (*graph.input, *graph.output)
    ]
    assert ends == [(name, onnx.TensorProto.DOUBLE) for name in ("y", "total", "floor", "guarded")]
    y, x = torch.randn(9, 3).double(), {"total": torch.randn(9), "floor": torch.randn(9, 2)}
    x = {name: value.double() for name, value in x.items()}
    found = run("a.onnx", y=y, **x)
    assert guard.meets(found, x=x).all()
    torch.testing.assert_close(found, guard(y, x=x), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", [kind for kind in RULES if "polytope" not in kind])
def test_each_kind_exports_in_float64(kind):
    guard = Guard(*RULES[kind])
    guard.export_onnx("a.onnx", dtype=torch.float64)
    feed = {name: value.double() for name, value in guard.trial_inputs(8).items()}
    assert run("a.onnx", **feed).dtype == torch.float64


def write_base(model, sample, path):
    axes = {"input": {0: "batch"}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            model, (sample,), path, input_names=["input"], dynamic_axes=axes, dynamo=False
        )


def write_property(inputs, outputs, low, high, unsafe):
    names = [*(f"X_{k}" for k in range(inputs)), *(f"Y_{k}" for k in range(outputs))]
    lines = [f"(declare-const {name} Real)" for name in names]
    lines += [f"(assert (>= X_{k} {low})) (assert (<= X_{k} {high}))" for k in range(inputs)]
    Path("p.vnnlib").write_text("\n".join([*lines, f"(assert {unsafe})"]))


def test_the_command_line_writes_a_static_file_on_request():
    write_base(mlp(2, 4, 3), torch.zeros(1, 2), "net.onnx")
    write_property(2, 3, 0, 1, "(or (>= (+ Y_0 Y_1) -1) (>= (- Y_1 Y_2) -1) (>= (+ Y_0 Y_2) -1))")
    for folder, flags in (("default", []), ("static", ["--static"])):
        assert main(["repair", "net.onnx", "p.vnnlib", "--output", folder, *flags]) == 0
    assert "If" in operators("default/repaired.onnx")
    assert operators("static/repaired.onnx") <= PORTABLE | operators("net.onnx")


class Lookup(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(20, 2)

    def forward(self, x):
        return self.table(x.long()).sum(1)


def test_a_file_that_looks_ids_up_in_a_table_exports():
    write_base(Lookup(), torch.ones(1, 3), "net.onnx")
    write_property(3, 2, 2, 18, "(<= Y_0 Y_1)")
    assert main(["repair", "net.onnx", "p.vnnlib", "--output", "out"]) == 0
    y = run("out/repaired.onnx", input=torch.randint(2, 19, (50, 3)).float())
    assert (y[:, 0] > y[:, 1]).all()


def test_a_model_that_takes_ids_exports():
    model = nn.Sequential(nn.Embedding(20, 2), nn.Flatten(), nn.Linear(6, 2))
    network = fit(model, Rule(lambda x, y: y[0] > y[1], [0] * 3, [19] * 3)).repaired
    network.export_onnx("a.onnx")
    x = network.trial_inputs()
    assert network.meets(run("a.onnx", input=x), x=x).all()


def ours_in(model):
    return [node.name for node in model.graph.node if node.name.startswith("patchpro")]


def to_dynamic_int8(source, target, x):
    quantization.quantize_dynamic(source, target, nodes_to_exclude=ours_in(onnx.load(source)))


def to_static_int8(source, target, x, **options):
    class Batches(quantization.CalibrationDataReader):
        left = iter([{"input": x.numpy()}])

        def get_next(self):
            return next(self.left, None)

    ours = ours_in(onnx.load(source))
    options |= {"nodes_to_exclude": ours, "op_types_to_quantize": ["Conv", "Gemm", "MatMul"]}
    quantization.quantize_static(source, target, Batches(), **options)


def to_int8_operators(source, target, x):
    options = {"activation_type": quantization.QuantType.QUInt8}
    to_static_int8(source, target, x, quant_format=quantization.QuantFormat.QOperator, **options)


def to_float16(source, target, x):
    """The recipe of docs/export.md."""
    model = onnx.shape_inference.infer_shapes(onnx.load(source))
    theirs = [value for value in model.graph.value_info if not value.name.startswith("patchpro")]
    del model.graph.value_info[:]
    model.graph.value_info.extend(theirs)
    half = convert_float_to_float16(
        model, keep_io_types=True, disable_shape_infer=True, node_block_list=ours_in(model)
    )
    casts = [node for node in half.graph.node if node.op_type == "Cast"]
    before = {
        n.output[0]: n.input[0] for n in casts if n.attribute[0].i == onnx.TensorProto.FLOAT16
    }
    for node in casts:
        node.input[0] = before.get(node.input[0], node.input[0])
    once = list({tuple(node.output): node for node in half.graph.node}.values())
    del half.graph.node[:]
    half.graph.node.extend(once)
    onnx.save(half, target)


CONVERSIONS = [to_dynamic_int8, to_static_int8, to_int8_operators, to_float16]


def repaired_over(base, norm):
    """With more regions than are tried one by one, so that control flow uses the index."""
    model, centres = mlp(100, 16, 3), torch.rand(50, 100)
    if base == "file":
        write_base(model, centres[:2], "net.onnx")
        model = read_network("net.onnx")
    model = unboundable(model) if base == "traced" else model
    network = fit(model, LocalRobustness(centres, torch.arange(50) % 3, 0.03, norm=norm)).repaired
    return network, network.trial_inputs(400)


@pytest.mark.parametrize("norm", [inf, 2])
@pytest.mark.parametrize("base", ["captured", "traced", "file"])
def test_a_base_in_lower_precision_keeps_its_rules(base, norm):
    network, x = repaired_over(base, norm)
    for static in (True, False):
        network.export_onnx("float.onnx", static=static)
        exact = run("float.onnx", input=x)
        for convert in CONVERSIONS:
            convert("float.onnx", "lower.onnx", x)
            y = run("lower.onnx", input=x)
            assert network.meets(y, x=x).all(), (static, convert.__name__)
            assert 0 < (y - exact).abs().max() < 0.1, (static, convert.__name__)
