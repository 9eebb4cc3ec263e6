"""Small models, and checks that share no code with the product's own."""

import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import onnx
import pytorch_lightning as pl
import torch
from torch import nn

from benchmarks.subjects import quickly  # noqa: F401
from lightning_patchpro import LocalRobustness, PatchRepairModule, SafetyProperty
from lightning_patchpro.properties.clauses import Atom
from lightning_patchpro.properties.definitions import ClauseProperty

ROOT = Path(__file__).parent.parent
QUIET = {
    "accelerator": "cpu",
    "max_epochs": -1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class Apply(nn.Module):
    """`function(x, *layers)` as a module."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def linear(weight, bias=None):
    weight = torch.tensor(weight, dtype=torch.float32)
    layer = nn.Linear(*weight.shape[::-1])
    layer.load_state_dict({"weight": weight, "bias": torch.tensor(bias or [0.0] * len(weight))})
    return layer


def mlp(*sizes, seed=0):
    torch.manual_seed(seed)
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def robustness(count=6, inputs=8, classes=3, radius=0.05, seed=0):
    """Labels are arbitrary, so most regions need repair."""
    centres = torch.rand(count, inputs, generator=torch.Generator().manual_seed(seed))
    return LocalRobustness(centres, torch.arange(count) % classes, radius)


def wiggle():
    """|x| - 2 relu(x - 1) on [-1, 2], within 0.6 of 5. Its single-box bound is too loose."""
    model = nn.Sequential(
        linear([[1], [-1], [1]], [0.0, 0.0, -1.0]), nn.ReLU(), linear([[1, 1, -2]])
    )
    return model, SafetyProperty([-1.0], [2.0], [[1], [-1]], [5.6, -4.4])


def trainer(**options):
    return pl.Trainer(**{**QUIET, **options})


def fit(model, properties, **options):
    module = PatchRepairModule(model, properties, **options)
    trainer().fit(module)
    return module


def unboundable(model):
    return nn.Sequential(model, Apply(lambda y: y + 0 * y.atan()))


def patch_only(model, properties, **options):
    return fit(model, properties, fallback=False, **options)


def box_property(lower, upper, clauses):
    """From dense clauses (A, b), each of which needs a row with `A @ y < b`."""
    condition = [
        tuple(
            Atom(tuple((k, w) for k, w in enumerate(row) if w), (), limit)
            for row, limit in zip(A.tolist(), b.tolist())
        )
        for A, b in clauses
    ]
    return ClauseProperty(lower.double(), upper.double(), condition, clauses[0][0].shape[1])


def probes(lower, upper, count=200):
    """Corners, points on faces and inner points of one box."""
    share = torch.rand(count, *lower.shape)
    points = (lower + share * (upper - lower)).clamp(lower, upper)
    snapped = torch.where(share < 0.5, lower, upper)
    on_faces = torch.where(torch.rand_like(share) < 0.5, snapped, points)
    return torch.cat([lower[None], upper[None], snapped, on_faces, points])


def attack(network, lower, upper, score, count=60, steps=8):
    """The highest `score(outputs)` that probes and PGD reach in one box."""
    points, worst = probes(lower, upper, count), -torch.inf
    for step in range(steps):
        value = score(network(points := points.detach().requires_grad_()))
        assert not value.isnan().any()
        worst = max(worst, value.max().item())
        (gradient,) = torch.autograd.grad(value.sum(), points)
        points = (points + (upper - lower) / 2**step * gradient.sign()).clamp(lower, upper)
    return worst


def assert_robust(network, regions):
    for lower, upper, label in zip(regions.lower, regions.upper, regions.labels):

        def lead(outputs, label=label):
            return outputs.index_fill(1, label, -torch.inf).amax(1) - outputs[:, label]

        assert attack(network, lower, upper, lead) < 0


def clause_violation(box, outputs):
    """In float64, from the clauses as they were given."""
    outputs = outputs.reshape(len(outputs), -1).double()
    return torch.stack([(outputs @ A.T - b).amin(1) for A, b in box.clauses]).amax(0)


def assert_safe(network, box):
    assert attack(network, box.lower[0], box.upper[0], lambda y: clause_violation(box, y), 500) < 0


def write_onnx(path, nodes, shape, weights=None, opset=13):
    """`nodes` are (type, inputs, attributes). The input is x; node k's output is nk."""
    helper = onnx.helper
    made = [
        helper.make_node(kind, inputs.split(), [f"n{k}"], f"/{kind.lower()}{k}", **attributes)
        for k, (kind, inputs, attributes) in enumerate(nodes)
    ]
    tensors = [
        onnx.numpy_helper.from_array(torch.as_tensor(v).numpy(), k)
        for k, v in (weights or {}).items()
    ]
    ends = [
        [helper.make_tensor_value_info(n, 1, s)]
        for n, s in (("x", shape), (made[-1].output[0], None))
    ]
    model = helper.make_model(
        helper.make_graph(made, "test", *ends, tensors),
        opset_imports=[helper.make_opsetid("", opset)],
        ir_version=8,
    )
    onnx.save(onnx.shape_inference.infer_shapes(model), path)
    return path


def python(*arguments, check=True):
    """Run a new interpreter that can import the tests."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment(),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


def environment():
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    return {
        **os.environ,
        **loopback,
        "PYTHONPATH": str(ROOT),
        "OMP_NUM_THREADS": "1",
        "MPLBACKEND": "Agg",
    }
