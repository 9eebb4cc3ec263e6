"""An attached guard under the tools that wrap, copy and convert a model."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import MethodType

import pytest
import torch
from pytorch_lightning.strategies import FSDPStrategy
from torch import nn

from lightning_patchpro import Guard, RepairAfterFit, Rule
from tests.helpers import Apply, mlp, quickly

X = torch.randn(50, 4, generator=torch.Generator().manual_seed(0))


def guarded(layer=""):
    model = nn.Sequential(nn.Linear(4, 3))
    assert model(X).min() < 0
    return model, Guard(Rule(lambda x, y: y >= 0), 3).attach(model.get_submodule(layer))


def test_x_is_what_the_caller_passed():
    rule = Rule(lambda x, y: y < 0, [60], [100])
    for attach in (Guard(rule, 1).attach, quickly(Apply(lambda x: x.sub_(50)), rule).attach):
        attach(model := Apply(lambda x: x.sub_(50)))
        assert model(torch.tensor([[70.0]])) < 0
    named = Guard(Rule(lambda x, y: y <= x["top"]), 1, {"top": 1})
    named.attach(model := Apply(lambda batch: batch.pop("top").add_(5)))
    assert model({"top": torch.ones(1)}) == 1


@pytest.mark.parametrize(
    "twin_of", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_replica_runs_its_own_weights(twin_of):
    model = twin_of(guarded("0")[0])[0]
    replica = model._replicate_for_data_parallel()  # as `torch.nn.parallel.replicate` does
    replica.weight, replica.bias = torch.zeros(3, 4), torch.tensor([7.0, -7, 7])
    assert replica(X[:1]).tolist() == [[7, 0, 7]] and model(X).max() < 7


def test_a_guard_that_is_replaced_comes_back():
    model, handle = guarded()
    model.forward = MethodType(nn.Sequential.forward, model)
    assert model(X).min() == model.forward(X).min() == 0 and handle.rows == 100
    inner = model.forward
    model.forward = lambda x: inner(x) - 1  # one that still runs the guard is the user's business
    assert model(X).min() == -1 and handle.rows == 150
    model.forward = MethodType(inner, model)
    assert model(X).min() == 0 and handle.rows == 200
    Guard(Rule(lambda x, y: y <= x), 4, 4).attach(other := nn.Identity())
    del other.forward
    with pytest.warns(UserWarning, match="now back"):
        other(X)


def test_a_wrapper_that_runs_the_guard_gets_no_second_one():
    model, _ = guarded()
    inner = model.forward
    model.forward = lambda x: inner(x) - 1
    assert copy.deepcopy(model)(X).min() == -1
    model.forward = torch.compile(model.forward, backend="eager")
    assert model(X).min() == model(X).min() == -1


def test_a_guard_that_was_replaced_is_compiled_and_exported_all_the_same():
    model, _ = guarded()
    model.forward = MethodType(nn.Sequential.forward, model)
    assert torch.compile(model, backend="eager")(X).min() == 0
    assert torch.export.export(model, (X,)).module()(X).min() == 0
    assert torch.fx.symbolic_trace(guarded("0")[0])(X).min() == 0


@pytest.mark.filterwarnings("ignore")
def test_converters_keep_the_rule_or_refuse():
    assert torch.ao.quantization.quantize_dynamic(guarded("0")[0])(X).min() == 0
    assert torch.fx.symbolic_trace(guarded("0")[0])(X).min() == 0
    for convert in (torch.fx.symbolic_trace, torch.jit.script):
        model, handle = guarded()
        with pytest.raises(RuntimeError, match="cannot be traced"):
            convert(model)
        handle.remove()
        assert convert(model)(X).min() < 0


def test_no_output_of_a_compiled_graph_is_fed_back():
    """Under CUDA graphs, it would die as the graph runs again."""
    earlier = []

    def backend(graph, _):
        def run(*inputs):
            assert not any(given is old for given in inputs for old in earlier)
            earlier[:] = outputs = graph(*inputs)
            return outputs

        return run

    model, handle = guarded()
    compiled = torch.compile(model.__call__, backend=backend, fullgraph=True)
    with torch.no_grad():
        assert all(compiled(X).min() == 0 for _ in range(3))
    assert handle.rows == 150 and handle.changed == 3 * int(handle.latest.sum()) > 0


def test_threads_share_a_guard_and_its_count():
    model, handle = guarded()
    with ThreadPoolExecutor(8) as pool:
        assert all(y.min() == 0 for y in pool.map(model, [X] * 200))
    assert handle.rows == 200 * 50 and handle.changed == 200 * int(handle.latest.sum())


def test_a_strategy_that_shards_the_weights_is_refused():
    fitter = type("Trainer", (), {"strategy": FSDPStrategy(), "world_size": 1})
    with pytest.raises(ValueError, match="whole repair"):
        RepairAfterFit(Rule(lambda x, y: y >= 0)).setup(fitter, mlp(2, 2), "fit")
