"""The default dose's change, against the least possible."""

import itertools

import numpy as np
import torch
from scipy.optimize import nnls
from torch import nn

from lightning_patchpro import Rule

from .subjects import quickly

CASES = ("range", "label", "or", "polytope")
OUTPUTS = 30


def distance(y: np.ndarray, A: np.ndarray, b: np.ndarray) -> float:
    """Exactly, to `A @ y <= b`: Lawson and Hanson's least distance programme."""
    stacked, last = np.vstack([-A.T, A @ y - b]), np.eye(len(y) + 1)[-1]
    residual = stacked @ nnls(stacked, last, maxiter=10_000)[0] - last
    return float(np.linalg.norm(residual[:-1] / residual[-1]))


def least_change(name: str, seed: int, points: int) -> float:
    """The mean change on violating outputs, as a multiple of the least possible."""
    generator, eye = np.random.default_rng(seed), np.eye(OUTPUTS)
    A, b = {
        "range": (np.vstack([eye, -eye]), generator.uniform(0.1, 2, 2 * OUTPUTS)),
        "label": (eye[1:] - eye[0], np.zeros(OUTPUTS - 1)),
        "or": (generator.normal(size=(5, OUTPUTS)), np.full(5, -20.0)),
        "polytope": (generator.normal(size=(60, OUTPUTS)), generator.uniform(0.5, 5, 60)),
    }[name]
    join = "any" if name == "or" else "all"
    rule = Rule(lambda x, y: getattr(A @ y < b, join)(), -99, [99] * OUTPUTS)
    repaired = quickly(nn.Identity(), rule, max_iterations=1)
    assert repaired.certificate.proved.all()
    outputs = torch.from_numpy(generator.normal(0, 2, (points, OUTPUTS))).float()
    parts = list(zip(A[:, None], b[:, None])) if name == "or" else [(A, b)]
    least = [
        min(itertools.starmap(distance, ((y, *part) for part in parts)))
        for y in outputs.double().numpy()
    ]
    return float((repaired(outputs) - outputs).norm(dim=1).sum() / sum(least))
