import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

from lightning_patchpro import LocalRobustness, SafetyProperty
from lightning_patchpro.formats.onnx.runner import run_onnx
from tests.helpers import assert_robust, fit, linear, mlp, probes, python, quickly, robustness


@pytest.fixture
def repaired():
    return fit(mlp(8, 64, 64, 3), robustness()).repaired


def test_the_minimal_dose_keeps_right_outputs_bit_for_bit():
    model, regions = linear([[1, 0], [0, 1]]), LocalRobustness([[0.5, 0.5]], [0], 0.25)
    repaired, points = fit(model, regions).repaired, torch.rand(5000, 2)
    inside = ((points - 0.5).abs() <= 0.25).all(1)
    wrong = inside & (points[:, 0] - points[:, 1] < 1e-6)
    outputs = repaired(points)
    assert torch.equal(outputs[~wrong], model(points)[~wrong])
    lead = outputs[wrong, 0] - outputs[wrong, 1]
    assert wrong.sum() > 100 and (lead > 0).all() and (lead < 1e-4).all()


def test_the_users_model_is_left_as_it_was_and_cannot_reach_the_repair():
    model = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))
    model[0].bias.requires_grad_(False)
    before, regions = copy.deepcopy(model.state_dict()), robustness()
    repaired = fit(model, regions).repaired.train()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(module.training for module in model.modules())
    assert [p.requires_grad for p in model.parameters()] == [True, False, True, True, True, True]
    assert all(p.grad is None for p in model.parameters())
    assert torch.equal(repaired(regions.inputs + 2), model.eval()(regions.inputs + 2))
    model.half()[3].weight.data *= -50
    assert repaired.certificate.proved.all()
    assert_robust(repaired, regions)


@pytest.mark.parametrize("cast", [nn.Module.half, nn.Module.double, lambda m: m.to(torch.bfloat16)])
def test_a_cast_is_refused(repaired, cast):
    with pytest.raises(TypeError, match="proof is about float32"):
        cast(nn.Sequential(repaired))
    assert repaired.certificate.proved.all()


def test_a_changed_copy_is_not_proved_until_verified(repaired):
    assert not copy.deepcopy(repaired).to("meta").certificate.proved.any()
    list(repaired.parameters())[-1].data[0] = torch.tensor([0, 1e3, 0])
    assert not repaired.certificate.proved.any()
    with pytest.raises(ValueError, match="verify"):
        repaired.save("out")
    assert repaired.verify().by == ("anchor",) + ("patch",) * 5


def test_autocast_and_reduced_products_do_not_reach_inside(repaired):
    points = robustness().inputs.repeat(50, 1)
    expected = repaired(points)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert torch.equal(repaired(points), expected)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_input_forms(repaired):
    points = robustness().inputs
    assert torch.equal(repaired(points.double()), repaired(points))
    assert repaired(points[0]).shape == (3,) and repaired(points[:0]).shape == (0, 3)
    assert repaired(points * torch.nan).isnan().all()
    with pytest.raises(ValueError, match=r"shape \[batch, 8\]"):
        repaired(points.view(2, 3, 8))


def test_an_output_without_a_class_axis_keeps_its_shape():
    model = nn.Sequential(nn.Linear(2, 1), nn.Flatten(0))
    outputs = fit(model, SafetyProperty([0, 0], [1, 1], [1], -3)).repaired(torch.rand(5, 2))
    assert outputs.shape == (5,) and (outputs < -3).all()


@pytest.mark.parametrize("dose", ["minimal", "full"])
def test_gradients_pass_through(repaired, dose):
    repaired.dose = dose
    points, step = robustness().inputs.requires_grad_(), 1e-3 * torch.randn(6, 8)
    (gradient,) = torch.autograd.grad(repaired(points)[:, 0].sum(), points)
    difference = (repaired(points + step) - repaired(points - step))[:, 0] / 2
    assert gradient.abs().sum(1).min() > 0
    torch.testing.assert_close((gradient * step).sum(1), difference, atol=5e-6, rtol=0.05)


@pytest.mark.parametrize("feature_layer", [None, "auto"])
def test_threads_and_copies_agree(feature_layer):
    regions = robustness()
    repaired = fit(mlp(8, 16, 3), regions, feature_layer=feature_layer).repaired
    batches = [probes(regions.lower[k % 6], regions.upper[k % 6], k + 1) for k in range(60)]
    expected = [repaired(batch) for batch in batches]
    for network in (repaired, copy.deepcopy(repaired), pickle.loads(pickle.dumps(repaired))):
        with ThreadPoolExecutor(6) as pool:
            assert all(map(torch.equal, pool.map(network, batches), expected))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "trace",
    [
        lambda m, x: torch.jit.trace(m.repaired, x),
        lambda m, x: torch.jit.script(m.repaired),
        lambda m, x: m.to_torchscript(),
        lambda m, x: m.to_torchscript(method="trace", example_inputs=x),
        lambda m, x: torch.onnx.export(nn.Sequential(m.repaired), (x,), "a.onnx", dynamo=False),
        lambda m, x: torch.fx.symbolic_trace(m.repaired),
        lambda m, x: make_fx(m.repaired)(x),
    ],
)
def test_tracing_is_refused_with_the_way_out(trace):
    with pytest.raises(Exception, match="export_onnx"):
        trace(fit(mlp(8, 3), robustness()), torch.zeros(2, 8))


@pytest.mark.filterwarnings("ignore")
def test_torch_export_and_a_whole_compiled_graph_keep_the_repair():
    regions = robustness()
    repaired, right = fit(mlp(8, 3), regions).repaired, torch.full_like(regions.inputs, 9)
    program = torch.export.export(repaired, (right,))  # traced where the guard does nothing
    compiled = torch.compile(repaired, backend="eager", fullgraph=True)
    compiled(right)
    for network in (program.module(), compiled):
        assert torch.equal(network(regions.inputs).argmax(1), regions.labels)


@pytest.mark.filterwarnings("ignore")
def test_compiling_and_to_onnx_keep_the_repair():
    regions, buffer = robustness(), io.BytesIO()
    module = fit(mlp(8, 3), regions)
    compiled = torch.compile(module.repaired, backend="eager")
    compiled(regions.inputs + 2)
    module.to_onnx("a.onnx"), module.to_onnx(buffer, regions.inputs)
    for outputs in (
        compiled(regions.inputs),
        *(run_onnx(f, regions.inputs) for f in ("a.onnx", buffer.getvalue())),
    ):
        assert torch.equal(outputs.argmax(1), regions.labels)


def test_load_state_dict_serves_and_proves_what_it_loaded():
    ours, theirs = (quickly(mlp(8, 3), robustness(seed=seed)) for seed in (0, 1))
    trusted = LocalRobustness(torch.ones(1, 8), [2], 0.05)
    ours.protect(torch.zeros(1, 8), [2]), theirs.protect(trusted.inputs, [2]), theirs.verify()
    ours(trusted.inputs)  # builds the index
    nn.Sequential(ours).load_state_dict(nn.Sequential(theirs).state_dict())
    assert ours.certificate.proved.all() and ours.allocated.all()
    assert_robust(ours, robustness(seed=1)), assert_robust(ours, trusted)
    ours.record().allocated.lower.sub_(0.5)
    assert not ours.allocated.any()


MEMORY = """
import resource, torch
from lightning_patchpro import LocalRobustness, SafetyProperty
from tests.helpers import mlp, quickly
model, x, peak = mlp(64, 32, 1000), torch.rand(100, 64), lambda: resource.getrusage(0).ru_maxrss
before = peak()
dense = SafetyProperty([2] * 64, [2.1] * 64, torch.ones(1000), 1e4)
assert quickly(model, [LocalRobustness(x, torch.arange(100), 0.01), dense]).certificate.proved.all()
served = quickly(model, LocalRobustness(x / 1000, [0] * 100, 0.01))(x[:1].expand(256, -1) / 1000)
assert not served.argmax(1).any()
print((peak() - before) / 2**20)
"""


def test_a_dense_row_and_a_hundred_overlaps_need_little_memory():
    assert float(python("-c", MEMORY).stdout) < 1
