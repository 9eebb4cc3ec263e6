"""`check`: from the user's arguments to a verdict on the unrepaired network."""

import sys
import time
from typing import Any

import torch
from torch import nn

from ..base.frozen import freeze
from ..base.network import Base
from ..properties.arguments import as_amount
from ..properties.monotone import Monotone
from ..serving.sources import read_properties
from ..terminal import Bar
from ..verification.checker import Checker
from ..verification.checks import Checks
from ..verification.findings import Findings
from ..verification.monotonicity import Slope
from .fitting import base_for, regions_for


def check(
    model: nn.Module, properties: Any, timeout: float = 60, *, output: int | str | None = None
) -> Findings:
    """Whether a model meets its properties as it is, with no repair.

    It bisects with DeepPoly, worst box first, and searches by PGD in between. On a model with no
    bound it only searches. Boxes with many inputs often stay `"unknown"`.

    Args:
        properties, output: As for `PatchRepairModule`, and `Monotone` too.
        timeout: In seconds, for all properties together. Ctrl-C prints what is known.

    >>> from lightning_patchpro import Rule
    >>> check(nn.ReLU(), [Rule(lambda x, y: y < top, [0], [1]) for top in (2, 0.5)]).verdict
    ('holds', 'violated')
    """
    deadline = time.monotonic() + as_amount(timeout, "timeout")
    with torch.inference_mode(False):
        listed = read_properties(properties, monotone=True)
        checks = checks_for(base_for(freeze(model), listed, None, output), listed)
    try:
        checks.run(deadline, Bar(sys.stderr.isatty()))
    except KeyboardInterrupt:
        print(checks.findings())
        raise
    return checks.findings()


def checks_for(base: Base, listed: list[Any]) -> Checks:
    others = [one for one in listed if not isinstance(one, Monotone)]
    return Checks(
        base,
        regions_for(base, others) if others else None,
        [Slope(one, base) for one in listed if isinstance(one, Monotone)],
        [isinstance(one, Monotone) for one in listed for _ in range(len(one))],
    )


@torch.inference_mode(False)
def checker_for(model: nn.Module, properties: Any, output: int | str | None) -> Checker:
    listed = read_properties(properties)
    base = base_for(freeze(model), listed, None, output)
    return Checker(base, regions_for(base, listed))
