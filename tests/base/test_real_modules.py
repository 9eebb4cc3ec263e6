"""What real modules hold, take and return."""

import dataclasses
import threading
import types
from collections import UserDict, namedtuple

import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from hypothesis import given
from hypothesis import strategies as st
from torch import inf, nn
from torch.nn.utils import parametrizations, prune
from torch.utils.data import DataLoader, TensorDataset

from lightning_patchpro import LocalRobustness, RepairedNetwork, Rule, check
from lightning_patchpro.base.frozen import freeze
from lightning_patchpro.report import page
from tests.helpers import Apply, assert_robust, linear, mlp, quickly, robustness, trainer

pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute")  # from the compiler


class Project(pl.LightningModule):
    def __init__(self, width=8):
        super().__init__()
        self.save_hyperparameters()
        self.first, self.second, self.last = mlp(8, 8)[0], nn.Linear(8, 8), nn.Linear(8, 3)
        self.steps = []

    def forward(self, x):
        x = self.second(self.first(x).relu()) + torch.zeros(1, device=self.device)
        for step in self.steps:
            x = step(x)
        return self.last(x)


def counting(model):
    model.seen = []
    model.first.register_forward_hook(lambda *_: model.seen.append(1))


def lazy(model):
    model.extra = nn.LazyLinear(8)
    model.extra(torch.zeros(1, 8))
    model.steps.append(model.extra)


def closure(model):
    layer = nn.Sequential(nn.Linear(8, 8), nn.ReLU())
    model.steps.append(lambda x: layer(x))


def accuracy():
    return torchmetrics.Accuracy("multiclass", num_classes=3)


def holding(name, make):
    return lambda model: setattr(model, name, make(model))


HOLDINGS = {
    "metric": holding("accuracy", lambda _: accuracy()),
    "collection": holding("all", lambda _: torchmetrics.MetricCollection([accuracy()])),
    "composed metric": holding("error", lambda _: 1 - accuracy()),
    "logger": holding("board", lambda _: pl.loggers.TensorBoardLogger("logs")),
    "trainer": holding("trainer", lambda _: trainer()),
    "second trainer": holding("teacher", lambda _: trainer()),
    "loader": holding("data", lambda _: DataLoader(TensorDataset(torch.rand(9, 8)))),
    "iterator": holding("stream", lambda _: (k for k in range(9))),
    "lock": holding("locks", lambda _: {"write": threading.Lock()}),
    "optimiser": holding("own", lambda model: torch.optim.SGD(model.last.parameters(), 0.1)),
    "last loss": holding("loss", lambda model: model.last.weight.sum()),
    "parent": lambda model: vars(model.last).update(parent=model),
    "tied weights": lambda model: setattr(model.second, "weight", model.first.weight),
    "parametrisation": lambda model: parametrizations.weight_norm(model.last),
    "pruning": lambda model: prune.l1_unstructured(model.last, "bias", 1),
    "compiled": lambda model: model.steps.append(torch.compile(nn.Tanh(), backend="eager").eval()),
    "compiled layer": holding("second", lambda model: torch.compile(model.second, backend="eager")),
    "hook": counting,
    "lazy": lazy,
    "closure": closure,
    "unrun lazy": holding("unrun", lambda _: nn.LazyLinear(2)),
    "locked layer": holding(
        "average", lambda model: types.SimpleNamespace(lock=threading.Lock(), of=model.last)
    ),
}
REFUSED = {"unrun lazy": "unrun.weight has no values", "locked layer": "attribute average holds"}


def snapshot(model):
    held = [
        (name, key, id(value), len(value) if isinstance(value, list | dict) else None)
        for name, module in model.named_modules()
        for key, value in vars(module).items()
    ]
    weights = [p for p in model.parameters() if not nn.parameter.is_lazy(p)]
    return held, [(p.tolist(), p.requires_grad) for p in weights], torch.get_rng_state().tolist()


def repaired_or_refused(names):
    model = Project()
    for name in HOLDINGS:
        if name in names:
            HOLDINGS[name](model)
    before = snapshot(model)
    if refused := [message for name, message in REFUSED.items() if name in names]:
        with pytest.raises(ValueError, match=refused[0]):
            quickly(model, robustness())
        assert snapshot(model) == before
        return
    repaired, outside = quickly(model, robustness()), 2 + torch.ones(4, 8)
    served = repaired(outside)
    assert snapshot(model) == before and repaired.certificate.proved.all()
    with torch.no_grad():
        assert torch.equal(served, model(outside))
    for parameter in model.parameters():
        parameter.data += 1
    assert torch.equal(repaired(outside), served)
    assert_robust(repaired, robustness())


@pytest.mark.parametrize("name", HOLDINGS)
def test_each_thing_that_a_module_holds(name):
    repaired_or_refused({name})


@given(st.sets(st.sampled_from(list(HOLDINGS)), min_size=2, max_size=8))
def test_any_mix_of_them(names):
    repaired_or_refused(names)


def test_an_object_that_makes_closures_as_it_is_copied_causes_no_hang():
    class Breeding:
        def __setstate__(self, state):
            child = Breeding()
            child.note, self.run = 1, lambda: child

    model = mlp(2, 2)
    model.held = Breeding()
    model.held.__setstate__({})
    assert freeze(model).held.run() is not model.held.run()


@dataclasses.dataclass(slots=True, frozen=True)
class Slots:
    scores: torch.Tensor
    other: torch.Tensor = dataclasses.field(init=False, default=None)


@pytest.mark.parametrize(
    "pack",
    [
        Slots,
        namedtuple("One", "scores"),
        lambda scores: UserDict(scores=scores),
        lambda scores: types.MappingProxyType({"scores": scores}),
    ],
)
def test_any_container_of_outputs(pack):
    model = Apply(lambda x, net: pack(net(x)), mlp(2, 1))
    served = quickly(model, Rule(lambda x, y: y > 5, 0, [1, 1]), output="scores")(torch.rand(3, 2))
    assert type(served) is type(pack(None))
    assert ((served["scores"] if hasattr(served, "keys") else served.scores) > 5).all()


class Shifted(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = mlp(8, 8, 3)

    def forward(self, features, shift=0, *, factor=1):
        return (self.net(features) + shift) * factor


@pytest.mark.parametrize(
    "options", [{}, {"dose": "full"}, {"fallback": False}, {"feature_layer": "auto"}]
)
def test_further_arguments_reach_the_base_and_break_no_proof(options):
    model, regions, shift = Shifted(), robustness(), torch.tensor([50.0, 0, -50])
    repaired, outside = quickly(model, regions, **options), 2 + torch.rand(4, 8)
    assert torch.equal(repaired(outside, shift, factor=-3), model(outside, shift, factor=-3))
    assert torch.equal(repaired(factor=2, features=outside), model(outside, factor=2))
    assert torch.equal(repaired(x=outside), model(outside))
    assert repaired.certificate.by == ("patch",) * 6
    assert_robust(lambda x: repaired(x, shift, factor=-3), regions)


def scorer():
    return Apply(lambda x, table: x[:, :1] + table(x[:, 2].round().long()), nn.Embedding(4, 1))


def test_an_unbounded_column_may_be_a_category(monkeypatch):
    monkeypatch.setattr(page, "CHECK_SECONDS", 0.2)
    model, rule = scorer(), Rule(lambda x, y: y[0] < -30, -inf, [17, inf, inf])
    quickly(model, rule).save("out")
    repaired = RepairedNetwork.load("out", model)
    repaired.report("report.html")
    assert repaired(torch.tensor([[16.0, 5e4, 2]])) < -30
    assert check(model, rule).verdict == ("violated",)


def test_a_column_that_the_model_rejects_is_named():
    with pytest.raises(ValueError, match="in column 2 .* Limit that column"):
        quickly(scorer(), Rule(lambda x, y: y[0] < 0, [0, 0, 7], [1, 1, 9]))


SURE = [12.0, -12, -12]


@pytest.mark.parametrize(
    ("last", "sums_to_one"),
    [
        (lambda z: z.sigmoid(), False),
        (lambda z: (z + z.sigmoid()).clamp(0, 1), False),
        (lambda z: (z + z.softmax(1)).clamp(0, 1), False),
        (lambda z: z.softmax(1), True),
        (lambda z: (z.softmax(1) + (2 * z).softmax(1)) / 2, True),
        (lambda z: z.sigmoid() / z.sigmoid().sum(1, keepdim=True), True),
    ],
)
def test_outputs_are_tied_by_their_construction_and_not_by_their_values(last, sums_to_one):
    model = nn.Sequential(linear([[0], [1], [0]], SURE), Apply(last))
    served = quickly(model, Rule(lambda x, y: y[1] > 0.8, [0], [1]))(torch.tensor([[0.5]]))[0]
    assert served[0].item() == pytest.approx(0.2 if sums_to_one else 1, abs=1e-3)


def test_a_hidden_sigmoid_makes_no_probability():
    model = nn.Sequential(nn.Linear(1, 20_000), nn.Sigmoid(), Apply(lambda z: z.mean(1, True) ** 2))
    with pytest.raises(ValueError, match="logits or probabilities"):
        quickly(model, LocalRobustness([[0.1]], [1], 0.1))
