"""The private copy shares nothing with the user's model, however a function holds it."""

import collections
import functools
import logging
import threading
import types
import weakref

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from lightning_patchpro.base.frozen import freeze
from tests.helpers import assert_robust, fit, robustness


class Calls(nn.Module):
    def __init__(self, held, call=lambda held, x: held(x)):
        super().__init__()
        self.held, self.call = held, call

    def forward(self, x):
        return self.call(self.held, x)


def closing(held, call):
    return Calls(lambda x: call(held, x))


def recursive(layer):
    def run(x, depth=1):
        return run(x, depth - 1) if depth else layer(x)

    return Calls(run)


def through(layer):
    return lambda x: layer(x)


def with_attribute(layer):
    def run(x):
        return run.layer(x)

    run.layer = layer
    return Calls(run)


Pair = collections.namedtuple("Pair", "first second")
HOLDERS = {
    "closure": lambda m: Calls(through(m)),
    "list": lambda m: closing([m], lambda h, x: h[0](x)),
    "dict": lambda m: closing({"m": m}, lambda h, x: h["m"](x)),
    "object": lambda m: closing(types.SimpleNamespace(m=m), lambda h, x: h.m(x)),
    "method": lambda m: Calls(through(m.forward)),
    "method of a closure": lambda m: Calls(types.MethodType(lambda _, x: m(x), 1)),
    "tensor's method": lambda m: Calls(m.bias.add),
    "array": lambda m: closing(m.bias.detach().numpy(), lambda h, x: x + torch.from_numpy(h)),
    "default": lambda m: Calls(lambda x, m=m: m(x)),
    "keyword default": lambda m: Calls(lambda x, *, m=m: m(x)),
    "partial": lambda m: Calls(functools.partial(through(m))),
    "partial's argument": lambda m: Calls(functools.partial(lambda f, x: f(x), through(m))),
    "partial's keyword": lambda m: Calls(functools.partial(lambda x, f: f(x), f=through(m))),
    "closures in a list": lambda m: closing([through(m)], lambda h, x: h[0](x)),
    "named tuple": lambda m: Calls(Pair(through(m), 0), lambda h, x: h.first(x)),
    "object's closure": lambda m: Calls(types.SimpleNamespace(f=through(m)), lambda h, x: h.f(x)),
    "weak reference": lambda m: Calls([weakref.ref(m), m], lambda h, x: h[0]()(x)),
    "decorated": lambda m: Calls(torch.no_grad()(through(m))),
    "recursive": recursive,
    "dict's method": lambda m: closing({"m": m}.get, lambda h, x: h("m")(x)),
    "list's method": lambda m: closing([m].__getitem__, lambda h, x: h(0)(x)),
    "function's attribute": with_attribute,
}


@pytest.mark.parametrize("registered", [False, True])
@pytest.mark.parametrize("holder", HOLDERS)
def test_changing_the_model_leaves_the_copy(holder, registered):
    layer, x = nn.Linear(3, 3), torch.rand(2, 3)
    model = HOLDERS[holder](layer)
    if registered:
        model.layer = layer
    before, frozen = model(x), freeze(model)
    layer.bias.data += 1
    assert torch.equal(frozen(x), before)
    assert torch.allclose(model(x), before + 1, atol=1e-6)
    if registered:  # the function calls the very layer that moves and is hashed with the copy
        frozen.layer.bias.data += 2
        assert holder == "array" or torch.allclose(frozen(x), before + 2, atol=1e-6)


def test_a_proof_outlives_a_change_to_a_default_argument():
    layer, regions = nn.Linear(8, 3), robustness()
    repaired = fit(HOLDERS["default"](layer), regions).repaired
    layer.bias.data[0] += 1e3
    assert repaired.certificate.proved.all()
    assert_robust(repaired, regions)


def test_a_closure_follows_the_repaired_network_to_another_device():
    layer = nn.Linear(8, 3)
    model = Calls(through(layer))
    model.layer = layer
    module = fit(model, robustness())
    moved = module.repaired.to("meta")._repair.base.model
    assert moved.held.__closure__[0].cell_contents is moved.layer
    assert moved.layer.weight.is_meta and not layer.weight.is_meta


def test_a_change_that_no_copy_can_shut_out_still_gives_no_violation():
    layer, regions = nn.Linear(8, 3), robustness()

    class Outside(nn.Module):
        def forward(self, x):
            return layer(x)

    repaired = fit(Outside(), regions).repaired
    layer.bias.data[0] += 1e3
    assert_robust(repaired, regions)
    assert repaired.verify().by == ("patch", "anchor", "anchor") * 2


def test_variables_are_copied_and_python_modules_shared():
    scale, library = 2, torch
    frozen = freeze(Calls(lambda x: library.relu(x) * scale))
    scale = 3
    assert frozen(torch.ones(1)) == 2


@pytest.mark.parametrize("function", [nn.functional.relu, nn.functional.max_pool2d])
def test_library_functions_keep_their_identity(function):
    assert freeze(Calls(function)).held is function


def test_the_users_own_objects_are_left_as_they_were(monkeypatch):
    logger, inner = logging.getLogger(__name__), through(nn.Linear(3, 3))
    monkeypatch.setattr(logger, "note", inner, raising=False)
    outer = torch.no_grad()(inner)
    model = Calls([logger, inner, types.MethodType(outer, 1)])
    freeze(model)
    assert logger.note is model.held[1] is outer.__wrapped__ is inner


def test_a_pruned_layer_in_a_closure():
    layer, x = prune.l1_unstructured(nn.Linear(3, 3), "weight", 0.5), torch.rand(2, 3)
    assert torch.equal(freeze(Calls(through(layer)))(x), layer(x))


def test_what_cannot_be_copied_is_shared_unless_it_holds_a_layer():
    lock = threading.Lock()
    assert freeze(closing(lock, lambda held, x: held))(None) is lock
    with pytest.raises(ValueError, match="cannot be copied: its attribute held holds layers"):
        freeze(closing(types.SimpleNamespace(lock=lock, layer=nn.ReLU()), lambda _, x: x))
