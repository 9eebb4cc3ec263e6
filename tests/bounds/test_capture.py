import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from lightning_patchpro import DeepPoly, PatchRepairModule
from tests.helpers import Apply, assert_robust, fit, mlp, robustness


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
    "detached": lambda: Apply(
        lambda x, a: a(x) + 5 * x.data[:, :3] + x.detach()[:, 3:6], nn.Linear(8, 3)
    ),
    "an unused branch": lambda: Apply(lambda x, a: (x.exp(), a(x))[1], nn.Linear(8, 3)),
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


def test_every_layer_without_a_rule_is_listed():
    block = nn.Sequential(nn.LayerNorm(8), nn.Linear(8, 8), nn.GELU())
    with pytest.raises(
        ValueError,
        match=r"(?s)0.0 \(LayerNorm\).*0.2 \(GELU\).*2 \(Softmax\).*logits.*feature_layer",
    ):
        PatchRepairModule(nn.Sequential(block, nn.Linear(8, 3), nn.Softmax(1)), robustness())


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
        (Apply(lambda x: x * x), "multiplies two tensors"),
        (Apply(lambda x: x / 0), "divides by zero"),
        (Apply(lambda x: x - x.mean(0)), "reduces over the batch"),
        (Apply(lambda x: x.flip(0)), "mixes the samples"),
        (Apply(lambda x: x + torch.arange(len(x))[:, None]), "mixes the samples"),
        (Apply(lambda x: x * len(x)), "depends on the batch size"),
        (Apply(lambda x: x.half().float()), "to_copy has no rule"),
        (Apply(lambda x: x.view(torch.int32).clone().view(torch.float32)), "reinterprets"),
        (Apply(lambda x: nn.functional.dropout(x, 0.5)), "random numbers"),
        (nn.BatchNorm1d(8, track_running_stats=False), "statistics of the input"),
        (Counting(), "changes a weight, a buffer"),
    ],
)
def test_a_forward_pass_that_cannot_be_bounded_is_refused(layer, message):
    with pytest.raises(ValueError, match=message):
        PatchRepairModule(nn.Sequential(layer, nn.Linear(8, 3)), robustness())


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
