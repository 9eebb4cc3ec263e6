"""The Trainer, PyTorch's switches and the random state stay as they were."""

import contextlib

import pytest
import pytorch_lightning as pl
import torch

from lightning_patchpro import AdversarialRegions, PatchRepairModule, Rule, read_network
from lightning_patchpro.bounds import precision
from lightning_patchpro.bounds.precision import full_precision
from tests.helpers import fit, mlp, python, quickly, robustness, trainer, write_onnx
from tests.training.test_projects import DATA, Classifier


def world(fitter):
    bar = fitter.progress_bar_callback.is_enabled
    settings = fitter.max_epochs, fitter.limit_val_batches, list(fitter.callbacks), bar
    return settings, torch.get_rng_state().tolist(), torch.get_default_dtype()


@pytest.mark.parametrize("error", [None, KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("hook", ["setup", "on_fit_start", "on_train_epoch_end", "on_train_end"])
def test_however_a_fit_ends(hook, error, monkeypatch):
    def stop(self, fitter, module, *_, **__):
        if error and isinstance(module, PatchRepairModule) and fitter.state.fn == "fit":
            raise error

    monkeypatch.setattr("signal.signal", lambda *_: None)  # Lightning would ignore Ctrl-C for good
    stopper = type("Stopper", (pl.Callback,), {hook: stop})()
    module = PatchRepairModule(mlp(8, 3), robustness())
    options = {"enable_progress_bar": True, "enable_model_summary": True, "max_epochs": 50}
    fitter = trainer(callbacks=[stopper], limit_val_batches=3, **options)
    before = world(fitter)
    with contextlib.suppress(SystemExit, ZeroDivisionError):
        fitter.fit(module)
    assert world(fitter) == before
    if hook.startswith("on_train"):
        assert "val/proved" in fitter.validate(module, verbose=False)[0]
        assert world(fitter) == before
    assert fitter.validate(Classifier(), torch.utils.data.DataLoader(DATA, 100), verbose=False)


SWITCHES = """
import itertools, torch
from lightning_patchpro.bounds.precision import full_precision
b = torch.backends
def read(get):
    try:
        return get()
    except RuntimeError:
        return "mixed"
def older():
    gets = lambda: b.cudnn.allow_tf32, lambda: b.cuda.matmul.allow_tf32
    return [*map(read, gets), read(torch.get_float32_matmul_precision)]
def state():
    each = b.mkldnn.matmul, b.mkldnn.conv, b.cuda.matmul, b.cudnn.conv, b.cudnn.rnn
    seen, parent = [older(), b.cudnn.enabled], b.fp32_precision
    for b.fp32_precision in ("ieee", "bf16", "tf32", parent):
        seen.append([one.fp32_precision for one in each])
    return seen
for setting in ["pass", "b.fp32_precision = 'bf16'", "b.fp32_precision = 'tf32'",
        "b.fp32_precision = 'none'; b.cuda.matmul.allow_tf32 = True",
        "torch.set_float32_matmul_precision('medium')"]:
    exec(setting)
    for kind, matmul in (("cpu", b.mkldnn.matmul), ("cuda", b.cuda.matmul)):
        before = state()
        with full_precision(torch.device(kind)):
            assert matmul.fp32_precision in ("ieee", "none")
            assert older().count("mixed") <= before[0].count("mixed"), (setting, kind, older())
        assert state() == before, (setting, kind, before, state())
print("as before")
"""


def test_both_interfaces_to_tf32_read_as_before():
    assert "as before" in python("-c", SWITCHES).stdout


def test_gradients_pass_through_a_recurrent_layer_without_cudnn(monkeypatch):
    with_cudnn = []

    class Recurrent(torch.nn.GRU):
        def forward(self, x):
            with_cudnn.append(x.requires_grad and torch.backends.cudnn.enabled)
            return super().forward(x)[0][:, -1].atan()

    enter = precision._overrides.enter
    monkeypatch.setattr(precision._overrides, "enter", lambda _, direct: enter("cuda", direct))
    model, x = Recurrent(3, 2, batch_first=True), torch.rand(40, 2, 3)
    repaired = quickly(model, AdversarialRegions((x, model(x).argmax(1)), 1.0, 1))
    repaired(x.requires_grad_()).sum().backward()
    assert with_cudnn and not any(with_cudnn) and torch.backends.cudnn.enabled


def test_an_error_puts_the_switches_back():
    with pytest.raises(ZeroDivisionError), full_precision(torch.device("cuda")):
        raise ZeroDivisionError
    assert torch.backends.cudnn.enabled


def test_a_rule_with_no_box_takes_its_shape_from_what_is_known():
    rule, inputs = Rule(lambda x, y: y >= 2), torch.randn(9, 5)
    with pytest.raises(ValueError, match="example_input_array"):
        fit(mlp(5, 2), rule)
    described = mlp(5, 2)
    described.example_input_array = inputs[:1]
    write_onnx("a.onnx", [("MatMul", "x w", {})], ["batch", 5], {"w": torch.randn(5, 2)})
    for model, properties in (
        (described, rule),
        (read_network("a.onnx"), rule),
        (mlp(5, 2), [rule, Rule(lambda x, y: y < 9, [0] * 5, 1)]),
    ):
        assert (fit(model, properties).repaired(inputs) >= 2).all()
