import copy
import pickle
import warnings

import numpy as np
import onnx
import pytest
import torch

from lightning_patchpro import read_network
from lightning_patchpro.formats.onnx import upgrade as onnx_upgrade
from lightning_patchpro.formats.onnx.graph import names_in
from lightning_patchpro.formats.onnx.runner import run_onnx
from tests.formats.graphs import assert_all_agree, hosted, run, write

ACTOR_CRITIC = """(float[N, 3] state, float[N, 1, 2] goal) => (
    float[N, 2] action, int64[N] best, float[N, 1] value) {
    flat = Flatten(goal)
    both = Concat<axis = 1>(state, flat)
    hidden = MatMul(both, a)
    features = Tanh(hidden)
    [actor] mean = MatMul(features, b)
    action = Identity(mean)
    best = ArgMax<axis = 1, keepdims = 0>(mean)
    value = MatMul(features, c)
}"""


def actor_critic():
    return write(ACTOR_CRITIC, 13, "policy.onnx", a=(5, 4), b=(4, 2), c=(4, 1))


def test_several_inputs_and_outputs_lie_flat_and_in_order():
    path, points = actor_critic(), torch.randn(6, 5)
    network, feed = read_network(path), {"state": points[:, :3], "goal": points[:, None, 3:]}
    action, best, value = run(path, **feed)
    assert (network.input_shape, network.output_sizes) == ((5,), [(2,), (1,)])
    np.testing.assert_allclose(network(points), np.hstack([action, value]), atol=1e-5)
    assert_all_agree(network, path, points)
    export = hosted(network, [-1, -1, 2])
    for found, expected in zip(run(export, **feed), (-action, 1 - best, 2 * value), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    before, after = onnx.load(path).graph, onnx.load_from_string(export).graph
    assert (before.input, before.output) == (after.input, after.output)


def test_what_is_computed_from_the_chosen_tensor_follows_it():
    path, points = actor_critic(), torch.randn(6, 5)
    network, feed = read_network(path), {"state": points[:, :3], "goal": points[:, None, 3:]}
    action, best, value = run(path, **feed)
    for name, sign in (("action", 1), ("mean", 1), ("features", -1)):
        chosen = network.with_output(name)
        assert (chosen.output_choice, chosen.onnx_source()) == (name, network.onnx_source())
        assert_all_agree(chosen, path, points)
        for found, expected in zip(
            run(hosted(chosen, -1), **feed), (-action, 1 - best, sign * value)
        ):
            np.testing.assert_allclose(found, expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"no tensor.*'action', 'best', 'value'.*'features'"):
        network.with_output("feature")
    with pytest.raises(ValueError, match="int64. Choose a float32 tensor"):
        network.with_output("best")


def test_a_host_names_flat_tensors_that_subgraphs_can_read():
    network, points = read_network(path := actor_critic()), torch.randn(6, 5)
    host = network.host("actor")
    assert not any(name.startswith(host.prefix) for name in names_in(onnx.load(path).graph))
    branch = onnx.parser.parse_graph("b () => (float[N, 3] z) { z = Neg(t) }")
    branch.node[0].input[0] = host.outputs
    yes = onnx.numpy_helper.from_array(np.array(True))
    host.model.graph.node.extend(
        [
            onnx.helper.make_node("Constant", [], ["yes"], value=yes),
            onnx.helper.make_node(
                "If", ["yes"], ["patchpro"], then_branch=branch, else_branch=branch
            ),
        ]
    )
    host.finish("patchpro")
    onnx.checker.check_model(host.model, full_check=True)
    onnx.save(host.model, "out.onnx")
    for name, expected in (
        (host.inputs, points),
        (host.features, network.with_output("features")(points)),
        (None, -network(points)),
    ):
        torch.testing.assert_close(
            run_onnx("out.onnx", points, output=name, batched=True), expected
        )
    again = read_network("out.onnx")
    assert again.host().prefix != host.prefix
    assert_all_agree(pickle.loads(pickle.dumps(copy.deepcopy(again))), "out.onnx", points)


@pytest.mark.parametrize(("spread", "batch"), [("Identity(s)", 1), ("Expand(s, size)", 0)])
def test_a_constant_output_is_an_output_too(spread, batch):
    text = "(float[N, 2] x) => (float[N, 2] y, float[M, 2] z) {y = Relu(x) size = Shape(x) z = %s}"
    network = read_network(path := write(text % spread, s=(1, 2)))
    assert_all_agree(network, path, torch.randn(3, 2))
    assert network.host().model.graph.input[0].type.tensor_type.shape.dim[0].dim_value == batch


def test_a_file_that_gives_only_a_label_is_repaired_inside():
    text = "(float[N, 2] x) => (int64[N, 1] y) { z = Relu(x) y = ArgMax<axis = 1>(z) }"
    network = read_network(write(text))
    with pytest.raises(ValueError, match="--repair-output"):
        network.host()
    assert run(hosted(network.with_output("z"), -1), x=np.float32([[1, 2]]))[0] == 0


def test_token_ids_are_rounded():
    text = "(int64[N, 3] ids) => (float[N, 6] y) { e = Gather(table, ids) y = Flatten(e) }"
    network = read_network(path := write(text, table=(9, 2)))
    points = torch.tensor([[0.2, 7.6, 3.0], [1, 2, 3]])
    assert network.takes_integers and not read_network(actor_critic()).takes_integers
    assert torch.equal(network(points), network(torch.tensor([[0, 8, 3], [1, 2, 3]])))
    assert_all_agree(network, path, points)
    assert torch.equal(
        run_onnx(hosted(network), points, output=network.host().inputs), points.round()
    )


def from_sklearn(kind, targets, **options):
    with warnings.catch_warnings(action="ignore"):
        skl2onnx = pytest.importorskip("skl2onnx")
        from sklearn import neural_network, pipeline, preprocessing

        rows = (3 * torch.randn(len(targets), 4) + 5).numpy()
        layers = getattr(neural_network, kind)(hidden_layer_sizes=[5], max_iter=3, random_state=0)
        model = pipeline.make_pipeline(preprocessing.StandardScaler(), layers).fit(rows, targets)
        onnx.save(skl2onnx.to_onnx(model, rows[:1], options=options or None), "sklearn.onnx")
    return model, rows


@pytest.mark.parametrize("zipmap", [True, False])
@pytest.mark.parametrize("classes", [[3, 7], ["a", "b", "c"]])
def test_a_scikit_learn_label_follows_its_probabilities(classes, zipmap):
    model, rows = from_sklearn("MLPClassifier", classes * 6, zipmap=zipmap)
    network, expected = read_network("sklearn.onnx"), model.predict_proba(rows)
    np.testing.assert_allclose(network(torch.tensor(rows)), expected, atol=1e-5)
    assert_all_agree(network, "sklearn.onnx", torch.tensor(rows))
    labels, found = run(hosted(network, -1), X=rows)
    found = [[row[key] for key in classes] for row in found] if zipmap else found
    np.testing.assert_allclose(found, -expected, atol=1e-5)
    assert labels.tolist() == model.classes_[expected.argmin(1)].tolist()
    if len(classes) > 2:
        logits = read_network("sklearn.onnx", drop_softmax=True)
        assert logits.dropped_softmax and not network.dropped_softmax
        np.testing.assert_allclose(logits(torch.tensor(rows)).softmax(1), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(12,), (12, 2)])
def test_a_scikit_learn_regressor(shape):
    model, rows = from_sklearn("MLPRegressor", torch.randn(shape).numpy())
    network = read_network("sklearn.onnx")
    found = network(torch.tensor(rows)).reshape(shape)
    np.testing.assert_allclose(found, model.predict(rows), atol=1e-5)
    assert_all_agree(network, "sklearn.onnx", torch.tensor(rows))


@pytest.mark.parametrize("kind", [onnx.TensorProto.INT8, onnx.TensorProto.INT4])
def test_quantised_weights_are_exported_as_the_floats_that_we_read(kind):
    text = "(float[N, 32] x) => (float[N, 2] y) { w = DequantizeLinear(q, s) y = MatMul(x, w) }"
    model = onnx.load(write(text, 21, s=0.3))
    values = torch.randint(-8, 8, (64,)).tolist()
    model.graph.initializer.append(onnx.helper.make_tensor("q", kind, [32, 2], values))
    onnx.save(model, "net.onnx")
    assert_all_agree(read_network("net.onnx"), "net.onnx", torch.rand(20, 32), 1e-5)


def test_an_opset_listed_twice():
    model = onnx.load(
        write("(float[1, 2] x) => (float[1, 2] y) { y = MatMul(x, w) }", 11, w=(2, 2))
    )
    model.opset_import.add(domain="", version=11)
    onnx.save(model, "net.onnx")
    assert_all_agree(read_network("net.onnx"), "net.onnx", torch.rand(2, 2))


@pytest.mark.parametrize("kind", ["MaxPool", "AveragePool"])
def test_a_ceil_mode_pool_whose_last_window_starts_past_the_input(kind):
    text = f"""(float[1, 1, 2, 5] x) => (float[1, 3] y) {{
        p = {kind}<kernel_shape = [1, 2], strides = [2, 2], ceil_mode = 1>(x) y = Flatten(p) }}"""
    assert_all_agree(read_network(write(text, 17)), "net.onnx", torch.randn(2, 10))


UPSAMPLE = '(float[1, 1, 4, 4] x) => (float[1, 1, 8, 8] y) { y = Upsample<mode = "linear">(x, s) }'


def test_old_upsampling_keeps_its_results():
    path = write(UPSAMPLE, 9, s=[1.0, 1, 2, 2])
    assert_all_agree(read_network(path), path, torch.randn(2, 16))


def test_old_resizing_rounds_up_where_it_shrinks():
    text = "(float[1, 1, 3, 3] x) => (float[1, 1, 4, 2] y) { y = Resize(x, s) }"
    path = write(text, 10, s=[1, 1, 1.5, 0.7])
    assert_all_agree(read_network(path), path, torch.randn(2, 9))


def test_a_conversion_that_changes_results_is_refused(monkeypatch):
    def new_defaults(graph):
        onnx_upgrade._set_attributes(graph.node[-1], {"mode": "linear"})

    monkeypatch.setattr(onnx_upgrade, "_keep_old_resizing", new_defaults)
    with pytest.raises(ValueError, match="'y' gets other values"):
        read_network(write(UPSAMPLE, 9, s=[1.0, 1, 2, 2])).host()


@pytest.mark.parametrize(
    "mixing",
    [
        "m = ReduceMean<axes = [0]>(r) y = Sub(r, m)",
        "y = CumSum(r, zero)",
        "i = Cast<to = 7>(r) q = Div(i, many) c = CumSum(q, zero) y = Cast<to = 1>(c)",
        "m = Softmax<axis = 0>(r) y = Mul(m, r)",
        "s = Shape(r) n = Gather(s, zero) f = Cast<to = 1>(n) y = Div(r, f)",
        "t = Transpose(r) s = Shape(r) m = Reshape(t, s) y = MatMul(m, w)",
    ],
)
def test_samples_that_affect_each_other_only_far_from_zero_are_refused(mixing):
    text = "(float[N, 2] x) => (float[N, 2] y) { d = Sub(x, far) r = Relu(d) %s }"
    with pytest.raises(ValueError, match="affect each other"):
        read_network(write(text % mixing, 13, far=1e6, zero=0, many=999, w=(2, 2)))


@pytest.mark.parametrize(
    ("nodes", "batch"),
    [
        ("t = Transpose<perm = [1, 0, 2]>(x) r = Reshape(t, rows) m = MatMul(r, w) "
         "b = Reshape(m, back) y = Transpose<perm = [1, 0, 2]>(b)", 0),
        ("y = Transpose<perm = [1, 0, 2]>(x)", 1),
        ("y = Reshape(x, single)", 1),
    ],
)  # fmt: skip
def test_the_batch_stays_free_only_where_each_sample_gets_its_own_row(nodes, batch):
    text = f"(float[N, 3, 2] x) => (float[A, B, 2] y) {{ {nodes} }}"
    network = read_network(write(text, rows=[-1, 2], back=[3, -1, 2], single=[1, 3, 2], w=(2, 2)))
    assert network.host().model.graph.input[0].type.tensor_type.shape.dim[0].dim_value == batch
    assert_all_agree(network, "net.onnx", torch.randn(4, 6))


def test_a_baked_in_batch_is_kept_in_the_export_alone():
    text = "(float[4, 2, 3] x) => (float[4, 5] y) { f = Reshape(x, s) y = Gemm(f, w) }"
    network, points = read_network(write(text, s=[4, 6], w=(6, 5))), torch.randn(7, 2, 3)
    assert network(points).shape == (7, 5)
    assert_all_agree(network, "net.onnx", points)
    torch.testing.assert_close(network(points[None, :4]), network(points[:4])[None])


def test_a_first_axis_whose_rows_interact_is_part_of_one_sample():
    network = read_network(write("(float[4, 2] x) => (float[4, 2] y) { y = Softmax<axis = 0>(x) }"))
    assert network.input_shape == (4, 2)
    assert_all_agree(network, "net.onnx", torch.randn(3, 8))
