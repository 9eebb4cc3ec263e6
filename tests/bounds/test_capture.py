import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from lightning_patchpro import DeepPoly, PatchRepairModule
from lightning_patchpro.bounds.capture import Unboundable, capture
from lightning_patchpro.bounds.cost import operations
from tests.helpers import Apply, assert_robust, fit, mlp, python, robustness


class Doubled(nn.Linear):
    def forward(self, x):
        return -2 * super().forward(x)


def hooked():
    model = mlp(8, 8, 3)
    model[0].register_forward_hook(lambda layer, inputs, output: 5 - 3 * output)
    model[2].register_forward_pre_hook(lambda layer, inputs: inputs[0].flip(1))
    return model


def pruned():
    model = mlp(8, 8, 3)
    prune.l1_unstructured(model[0], "weight", 0.5)
    parametrizations.weight_norm(model[2])
    return model


TRICKY = {
    "subclass": lambda: nn.Sequential(Doubled(8, 8), nn.ReLU(), Doubled(8, 3)),
    "hooks": hooked,
    "pruned and weight-normed": pruned,
    "a layer used twice": lambda: Apply(
        lambda x, a, b: b(a(a(x).relu()).relu()), nn.Linear(8, 8), nn.Linear(8, 3)
    ),
    "children out of order": lambda: Apply(
        lambda x, b, a: b(a(x).relu()), nn.Linear(4, 3), nn.Linear(8, 4)
    ),
    "writes into its input": lambda: Apply(lambda x, a: a(x.mul_(-9).add_(1)), nn.Linear(8, 3)),
    "fills part of its input": lambda: Apply(
        lambda x, a: (x[:, 0].fill_(1), a(x))[1], nn.Linear(8, 3)
    ),
    "detached": lambda: Apply(
        lambda x, a: a(x) + 5 * x.data[:, :3] + x.detach()[:, 3:6], nn.Linear(8, 3)
    ),
    "an unused branch": lambda: Apply(lambda x, a: (x.atan(), a(x))[1], nn.Linear(8, 3)),
}


@pytest.mark.parametrize("name", TRICKY)
@pytest.mark.parametrize("dose", ["minimal", "full"])
def test_what_forward_really_computes_is_proved(name, dose):
    model, regions = TRICKY[name](), robustness()
    expected = model(regions.inputs.clone())
    torch.testing.assert_close(
        DeepPoly(model)(regions.inputs, regions.inputs).upper, expected, atol=1e-4, rtol=1e-4
    )
    module = fit(model, regions, dose=dose)
    assert module.certificate.proved.all()
    assert_robust(module.repaired, regions)


def faults(model, start=None, shape=(8,)):
    with pytest.raises(Unboundable) as caught:
        capture(model, torch.rand(8, *shape), start)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.is_head == (start is not None)
    assert all(fault in str(error) for fault in error.faults)
    assert "feature_layer" not in str(error) and "drop_softmax" not in str(error)
    return error.faults


def test_every_layer_without_a_rule_is_listed():
    block = nn.Sequential(nn.LayerNorm(8), nn.Linear(8, 8), nn.Mish())
    assert faults(nn.Sequential(block, nn.Linear(8, 3), nn.Softmax(1))) == [
        "0.0 (LayerNorm) has no sound bound: native_layer_norm has no rule.",
        "0.2 (Mish) has no sound bound: mish has no rule.",
        "2 (Softmax) has no sound bound: softmax has no rule.",
    ]


class Outside(nn.Module):
    opaque = True

    def forward(self, x):
        return torch.stack([torch.from_numpy(row.detach().numpy() * 2) for row in x])


def test_an_opaque_layer_has_no_rule_and_later_layers_are_not_blamed():
    model = nn.Sequential(Outside(), nn.Conv1d(2, 2, 1), nn.Flatten(), nn.Linear(8, 2))
    assert faults(model, shape=(2, 4)) == ["0 (Outside) has no rule."]
    assert capture(model, torch.rand(8, 2, 4), model[3]).sizes == [8, 2]


def test_layers_behind_a_fault_are_not_blamed_for_its_layout():
    model = nn.Sequential(Apply(lambda x: x.T.cumsum(0).T), nn.Linear(8, 8), nn.ReLU())
    assert faults(model) == ["0 (Apply) has no sound bound: cumsum has no rule."]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, head: head(x.atan()) + x[:, :3],
        lambda x, head: head(x.atan()) + (x[:, :3] - 5).relu(),  # zero on every sample
        lambda x, head: torch.cat([head(x.atan()), x], 1),
    ],
)
def test_a_skip_connection_around_the_feature_layer_is_called_one(function):
    model = Apply(function, nn.Linear(8, 3))
    (fault,) = faults(model, model.layers[0])
    assert "skip connection" in fault


class Rounded(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.trunc()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.distributions.Normal(x, 1, validate_args=True).cdf(x),
        lambda x: torch.distributions.Categorical(logits=x).probs,
        lambda x: torch.vmap(torch.outer)(x, x.atan()).flatten(1),
        lambda x: torch.func.grad(lambda x: x.asinh().sum())(x),
        lambda x: x.to_sparse().to_dense(),
        lambda x: (torch.eye(8).to_sparse() @ x.T).T,
        lambda x: x.to_mkldnn().to_dense(),
        lambda x: torch.fft.fft(x).real,
        lambda x: torch.quantize_per_tensor(x, 0.1, 0, torch.quint8).dequantize(),
        lambda x: torch.nested.as_nested_tensor(list(x)).to_padded_tensor(0),
        lambda x: torch.jit.script(nn.Softmax(1))(x),
        Rounded.apply,
    ],
)
def test_whatever_runs_is_refused_and_does_not_crash(function):
    found = faults(nn.Sequential(Apply(function), nn.ReLU()))
    assert all("0 (Apply)" in fault for fault in found)


def test_a_model_that_does_not_run_and_a_bad_feature_layer_are_plain_errors():
    twice = Apply(lambda x, a: a(a(x.atan())), nn.Linear(8, 8))
    for model, start, message in [(mlp(7, 2), None, "rejects"), (twice, twice.layers[0], "once")]:
        with pytest.raises(ValueError, match=message) as caught:
            capture(model, torch.rand(8, 8), start)
        assert not isinstance(caught.value, Unboundable)


def test_a_long_pool_needs_no_square_matrix():
    graph = capture(nn.AvgPool1d(4), torch.rand(8, 1, 200_000))
    assert graph.sizes == [200_000, 50_000]


def test_the_cost_grows_with_depth_and_rows():
    shallow, deep = (capture(mlp(8, *[50] * n, 3), torch.rand(8, 8)) for n in (1, 4))
    assert operations(shallow, 1) < operations(shallow, 9) < operations(deep, 9) / 10


AS_ON_MPS = """
import sys, torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from lightning_patchpro import DeepPoly

model = nn.Sequential(nn.Conv2d(1, 2, 2), nn.MaxPool2d(2), nn.Linear(2, 3), nn.ReLU(), nn.Flatten())
lower = torch.rand(2, 1, 5, 5)

def run():
    upper = DeepPoly(model, rounding=True, memory=1)(lower, lower + 0.1).upper
    return upper, *torch.autograd.grad(upper.sum(), list(model.parameters()))

expected = run()
assert not {"torch._dynamo", "sympy"} & set(sys.modules)

aten, library = torch.ops.aten, torch.library.Library("aten", "IMPL")
library.impl("linear", lambda x, w, b=None: x @ w.t() + (0 if b is None else b), "CPU")
library.impl("max_pool2d", lambda *a, **k: aten.max_pool2d_with_indices(*a, **k)[0], "CPU")
library.impl(
    "linear_backward",
    lambda x, g, w, _: (g @ w, g.flatten(0, -2).t() @ x.flatten(0, -2), g.flatten(0, -2).sum(0)),
    "CPU",
)
seen = set()

class NoDoubles(TorchDispatchMode):
    _should_skip_dynamo = classmethod(lambda cls: False)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) != torch.float64, func
        seen.add(func)
        return result

with NoDoubles():
    got = run()
assert {aten.linear.default, aten.max_pool2d.default} <= seen
torch.testing.assert_close(got, expected)
print("same")
"""


def test_kernels_that_are_whole_on_mps_and_no_float64_or_compiler():
    assert python("-c", AS_ON_MPS).stdout == "same\n"


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(8, 8)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        return super().forward(x) + self.calls.add_(1)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (Apply(lambda x: x if x.sum() > -99 else -x), "branches on data"),
        (Apply(lambda x: x * x[0, 0].item()), "branches on data"),
        (Apply(lambda x: x if x.tolist()[0][0] > -99 else -x), "outside PyTorch"),
        (Apply(lambda x: torch.from_numpy(x.numpy() * 2)), "outside PyTorch"),
        (Apply(lambda x: torch.where(x > 0.5, x, -x)), "gt has no rule"),
        (Apply(lambda x: x + len(x[x[:, 0] > 2])), "branches on data"),
        (Apply(lambda x: -x if len(torch.where(x > 2)[0]) else x), "branches on data"),
        (Apply(lambda x: (x[:, None] @ x[..., None])[:, 0] + x), "multiplies two matrices"),
        (Apply(lambda x: x**2.5), "only the powers"),
        (Apply(lambda x: x.clamp(-x, x + 1)), "two limits"),
        (Apply(lambda x: x.clamp(1, 0)), "no number lies between"),
        (Apply(lambda x: x * x.flip(0)), "mixes the samples"),
        (nn.Softplus(threshold=1), "threshold of at least"),
        (nn.CELU(-1), "grows below zero"),
        (Apply(lambda x: x / 0), "divides by zero"),
        (Apply(lambda x: x - x.mean(0)), "reduces over the batch"),
        (Apply(lambda x: x.flip(0)), "mixes the samples"),
        (Apply(lambda x: x + torch.arange(len(x))[:, None]), "mixes the samples"),
        (Apply(lambda x: x * len(x)), "the batch size"),
        (Apply(lambda x: x.half().float()), "computes in torch.float16"),
        (Apply(lambda x: x.view(torch.int32).clone().view(torch.float32)), "reinterprets"),
        (Apply(lambda x: nn.functional.dropout(x, 0.5)), "random numbers"),
        (nn.BatchNorm1d(8, track_running_stats=False), "statistics of the input"),
        (Counting(), "changes a weight, a buffer"),
    ],
)
def test_a_forward_pass_that_cannot_be_bounded_is_refused(layer, message):
    assert message in " ".join(faults(nn.Sequential(layer, nn.Linear(8, 3))))


class Closing(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.norm = nn.Linear(8, 3), nn.BatchNorm1d(3)
        inner = lambda x: self.norm(x)  # noqa: E731
        self.steps = [lambda x: inner(self.layer(x))]

    def forward(self, x):
        return self.steps[0](x)


def test_a_closure_does_not_tie_the_repair_to_the_users_model():
    model, regions = Closing(), robustness()
    repaired = fit(model, regions).repaired
    assert model.norm.num_batches_tracked == 0
    model.layer.weight.data *= -99
    assert repaired.certificate.proved.all()
    assert_robust(repaired, regions)


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("frozen", [False, True])
def test_torchscript(frozen):
    model, regions = torch.jit.script(mlp(8, 8, 3).eval()), robustness()
    repaired = fit(torch.jit.freeze(model) if frozen else model, regions).repaired
    assert repaired.certificate.proved.all()
    assert_robust(repaired, regions)


def test_bad_weights_are_refused():
    model = mlp(8, 3)
    with pytest.raises(ValueError, match=r"model.float\(\)"):
        PatchRepairModule(mlp(8, 3).double(), robustness())
    model[0].bias.data[1] = torch.inf
    with pytest.raises(ValueError, match="0.bias holds NaN or infinity"):
        PatchRepairModule(model, robustness())
