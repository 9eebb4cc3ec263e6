"""Exported files agree with PyTorch, and keep their rules, in onnxruntime, OpenVINO and tract."""

import sys

import onnx
import onnxruntime
import pytest
import torch
import tract
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import inf, nan

from lightning_patchpro import Guard, LocalRobustness, Rule
from tests.guard import test_filters as filters
from tests.helpers import fit, linear
from tests.serving.test_static import (
    RULES,
    nodes_of,
    repaired_over,
    repairs,
    to_dynamic_int8,
    to_float16,
    to_static_int8,
)

# `import openvino` also imports the model converter if it can, and that sends telemetry.
sys.modules["openvino.tools.ovc"] = None
import openvino  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Without control flow")
ODD = torch.tensor([nan, inf, -inf, 0.0, 1e30, -3e38, 1e-40])


def in_onnxruntime(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(path, options)
    return lambda feed: session.run(None, feed)[0]


def in_openvino(path, precision="f32"):
    config = {"INFERENCE_PRECISION_HINT": precision, "INFERENCE_NUM_THREADS": 1}
    compiled = openvino.Core().compile_model(path, "CPU", config)
    return lambda feed: compiled(feed)[0]


def in_tract(path):
    runnable = tract.onnx().load(path).into_model().into_runnable()
    return lambda feed: runnable.run(list(feed.values()))[0].to_numpy().copy()


def sessions(exportable, forms=(True, False)):
    """Each form of the file in each runtime that should load it, as a function of named tensors."""
    for static in forms:
        exportable.export_onnx(path := f"{static}.onnx", static=static)
        names = [value.name for value in onnx.load(path).graph.input]
        for runtime in (in_onnxruntime, in_openvino, in_tract)[: 2 + static]:
            run = runtime(path)

            def call(run=run, names=names, **feed):
                return torch.tensor(run({name: feed[name].contiguous().numpy() for name in names}))

            yield f"{runtime.__name__}, static={static}", call


def spoiled(values, odd=ODD):
    flat = values.flatten().clone()
    flat[::5] = odd[torch.randint(len(odd), flat[::5].shape)]
    return flat.view(values.shape)


def agrees(found, wanted, tolerance):
    """For each row, within that share of its size."""
    assert found.shape == wanted.shape
    found, wanted = found.flatten(1), wanted.flatten(1)
    size = 1 + wanted.nan_to_num(0.0, 0.0, 0.0).abs().amax(1, keepdim=True)
    is_same = (found == wanted) | (found.isnan() & wanted.isnan())
    return (is_same | ((found - wanted).abs() <= tolerance * size)).all(1)


def check_guard(guard, y, x, forms=(True, False), tolerance=2e-3):
    """One session takes all the calls in turn. A stale answer shows only after another call, and
    lost memory only in a call with more rows than any before."""
    right = guard(y, x=x)
    nearly = right.nextafter(right + (y - right).sign() * (1 + right.abs()))
    calls = {
        "first": (y[3:5], x[3:5], tolerance),
        "right": (right, x, tolerance),
        "wrong": (y, x, tolerance),
        "one right": (right[1:2], x[1:2], tolerance),
        "one wrong": (y[2:3], x[2:3], tolerance),
        "one outside": (y[:1], x[:1], tolerance),
        "mixed": (torch.cat([y[:3], right[3:9]]), x[:9], tolerance),
        "missing inputs": (y, spoiled(x, ODD[:4]), None),
        # Here several outputs may be the nearest, or all is rounding. The rules still hold.
        "a bit wrong": (nearly, x, None),
        "small": (y * 1e-7, x, None),
        "ties": (y.round(), x.round(), None),
        "not finite": (spoiled(y), x, None),
        "right again": (right[:5], x[:5], tolerance),
        "more": (torch.cat([y, right, y]), x.repeat(3, 1), tolerance),
    }
    wanted = {kind: guard(y, x=x) for kind, (y, x, _) in calls.items()}
    faults = []
    for runtime, call in sessions(guard, forms):
        for kind, (y, x, tolerance) in calls.items():
            found = call(y=y, x=x)
            if (lost := guard.meets(wanted[kind], x=x) & ~guard.meets(found, x=x)).any():
                faults.append(f"{runtime}, {kind}: {int(lost.sum())} rows break a rule")
            if tolerance and not (close := agrees(found, wanted[kind], tolerance)).all():
                faults.append(f"{runtime}, {kind}: {int((~close).sum())} rows differ")
    assert not faults, "\n".join(faults)


def check_network(network, forms=(True, False)):
    x = network.trial_inputs(200)
    calls = [x[:1], x[:9], x, x[4:5], x + 100, x[-1:], spoiled(x, ODD[:4]), x.repeat(3, 1)]
    with torch.no_grad():
        wanted = [network(x) for x in calls]
    assert network.meets(wanted[2], x=x).all()
    faults = []
    for runtime, call in sessions(network, forms):
        for number, (x, expected) in enumerate(zip(calls, wanted)):
            found = call(input=x)
            if (lost := network.meets(expected, x=x) & ~network.meets(found, x=x)).any():
                faults.append(f"{runtime}, call {number}: {int(lost.sum())} rows break a rule")
            # What a ReLU makes of a NaN is up to the runtime.
            if (far := ~agrees(found, expected, 2e-3) & x.flatten(1).isfinite().all(1)).any():
                faults.append(f"{runtime}, call {number}: {int(far.sum())} rows differ")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("kind", RULES)
def test_a_guard_of_each_kind(kind):
    rule, outputs, inputs = RULES[kind]
    x = torch.randn(40, inputs).abs() * (torch.rand(40, inputs) > 0.2)
    x[::5] -= 1
    forms = [False] if kind == "sparse polytope" else [True, False]  # static is slow to load
    check_guard(Guard(rule, outputs, inputs), 2 * torch.randn(40, *outputs), x, forms)


FILTERS = {
    "barrier": Rule(
        lambda x, y: (x[:4].view(2, 2) @ y <= x[4:]) & (abs(y) <= 1), [-inf] * 4 + [0, 0]
    ),
    "cone": Rule(lambda x, y: (y[:1] - x[0]).norm() <= 0.5 * y[1], [-9] * 6, 9),
    "mask": [Rule(lambda x, y: x[:2] @ y == x[2], priority=1), Rule(lambda x, y: y.norm() <= 9)],
}


@pytest.mark.parametrize("kind", FILTERS)
def test_a_filter_of_each_kind(kind):
    x = torch.randn(40, 6)
    x[:, 4:] = x[:, 4:].abs()
    check_guard(Guard(FILTERS[kind], 2, 6), 2 * torch.randn(40, 2), x, tolerance=2e-2)


@settings(max_examples=8, phases=[Phase.generate])
@given(filters.drawn_rules, st.integers(0, 10**6))
def test_drawn_filters_hold_in_exact_arithmetic(drawn, seed):
    torch.manual_seed(seed)
    guard, (x, y) = filters.guard_of(drawn), filters.rows(30)
    y[15:] = filters.at_the_edge(guard, y, x)[15:]
    is_small = all(priority is None for _, _, priority, _ in drawn)  # or it is slow to load
    for runtime, call in sessions(guard, [False, True][: 1 + is_small]):
        served = call(y=y, **x)
        assert not filters.faults(drawn, x, served, guard.meets(served, x=x)), runtime


@pytest.mark.parametrize("kind", repairs())
def test_a_repair_of_each_kind(kind):
    model, properties, options = repairs()[kind]
    module = fit(model, properties, **options)
    assert module.certificate.proved.all()
    check_network(module.repaired)


@pytest.mark.parametrize("norm", [inf, 2])
@pytest.mark.parametrize(("origin", "spread"), [(0.0, 1.0), (50.0, 2e-3), (0.0, 1e-6)])
def test_hundreds_of_regions_are_found_by_their_index(norm, origin, spread):
    """Far from zero, a runtime that multiplies out `(x - origin) * scale` would lose boxes."""
    centres, labels = origin + spread * torch.rand(400, 12), 1 + torch.arange(400) % 2
    model = linear(torch.zeros(3, 12).tolist(), [1.0, 0.0, 0.0])
    regions = LocalRobustness(centres, labels, 0.03 * spread, norm=norm, domain=None)
    network = fit(model, regions).repaired
    check_network(network, [False])
    assert "NonZero" in {node.op_type for node in nodes_of(onnx.load("False.onnx").graph)}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("norm", [inf, 2])
@pytest.mark.parametrize("base", ["captured", "traced", "file"])
def test_a_base_in_lower_precision_keeps_its_rules_in_openvino(base, norm):
    network, x = repaired_over(base, norm)
    faults = []
    for static in (True, False):
        network.export_onnx("float.onnx", static=static)
        for convert in (to_dynamic_int8, to_static_int8, to_float16):
            convert("float.onnx", "lower.onnx", x)
            met = network.meets(in_openvino("lower.onnx")({"input": x.numpy()}), x=x)
            faults += [] if met.all() else [(static, convert.__name__, int((~met).sum()))]
    assert not faults


@st.composite
def drawn_rules(draw):
    """Rules that the output `inside` meets, so that they can be proved."""
    size = draw(st.integers(2, 5))
    scale = draw(st.sampled_from([1.0, 1.0, 1e-8, 1e4]))
    inside, parts = scale * torch.arange(size), []
    places = st.integers(0, size - 1)
    weights = st.lists(st.integers(-2, 2), min_size=size, max_size=size).filter(any)
    for kind in draw(st.lists(st.integers(0, 6), min_size=1, max_size=2, unique=True)):
        k, w = draw(places), torch.tensor(draw(weights)).float()
        room = scale * draw(st.sampled_from([0.5, 1.0, 3.0]))
        low, limit = float(inside[k]) - room, float(w @ inside) + room
        parts.append(
            [
                lambda x, y, room=room: (y >= -room) & (y <= size * scale + room),
                lambda x, y, k=k, low=low: y[k] > low,
                lambda x, y, k=k, low=low: (x[0] < 0) | (y[k] >= low - scale * x[0]),
                lambda x, y: y.diff() >= 0,
                lambda x, y, w=w, limit=limit: w @ y <= limit,
                lambda x, y, w=w, k=k, limit=limit: (w @ y < limit) | (y[k] > 9 * scale),
                lambda x, y: (x[1] > 0.5) | (y.argmax() == size - 1),
            ][kind]
        )
    box = draw(st.sampled_from([(), ([-1.0, -1.0], [1.0, 1.0])]))
    return Rule(lambda x, y: [part(x, y) for part in parts], *box), size, scale


@settings(max_examples=12)
@given(drawn_rules(), st.integers(0, 1000))
def test_drawn_rules(drawn, seed):
    rule, size, scale = drawn
    torch.manual_seed(seed)
    guard = Guard(rule, size, 2)
    guard.export_onnx("default.onnx")
    is_static = all(node.op_type != "If" for node in onnx.load("default.onnx").graph.node)
    y, x = 4 * scale * torch.randn(30, size), torch.randn(30, 2)
    check_guard(guard, y, x, [True, False] if is_static else [False], tolerance=2e-2)
