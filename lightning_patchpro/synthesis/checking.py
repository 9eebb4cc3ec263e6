"""`check`: from the user's arguments to a verdict on the unrepaired network."""

import sys
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from ..base.frozen import freeze
from ..properties.arguments import as_amount
from ..report.subject import Subject
from ..serving.capturing import specify
from ..serving.result import write_report
from ..serving.sources import Properties, read_properties
from ..terminal import Bar
from ..verification.findings import Findings
from ..verification.verifier import Verifier


def check(
    model: nn.Module,
    properties: Properties,
    timeout: float = 60,
    *,
    output: int | str | None = None,
) -> Findings:
    """Whether a model meets its properties as it is, with no repair.

    It proves by branch and bound, and searches for counterexamples in between. On a model with no
    bound it only searches.

    Args:
        properties, output: As for `WeightRepairModule`.
        timeout: In seconds, for all properties together, once the model is read. Ctrl-C prints what
            is known.

    Returns:
        The verdicts, which are true only if all hold: `assert check(...)` is a test. Their
        `report(path)` writes a page for an auditor.

    Raises:
        ValueError: If the properties do not fit the model, or the model does not run on them.

    >>> from lightning_patchpro import Rule
    >>> check(nn.ReLU(), [Rule(lambda x, y: y < top, [0], [1]) for top in (2, 0.5)]).verdict
    ('holds', 'violated')
    """
    seconds, verifier = as_amount(timeout, "timeout"), verifier_for(model, properties, output)
    try:
        verifier.run(seconds, Bar(sys.stderr.isatty()))
    except KeyboardInterrupt:
        print(verifier.findings())
        raise
    findings = verifier.findings()
    subject = Subject(None, verifier.specification.regions, verifier, findings=findings)
    return replace(findings, _page=partial(write_report, subject))


@torch.inference_mode(False)
def verifier_for(model: nn.Module, properties: Any, output: int | str | None) -> Verifier:
    return Verifier(*specify(freeze(model), read_properties(properties, any_kind=True), output))
