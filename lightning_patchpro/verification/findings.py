"""What `check` returns."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from torch import Tensor

from ..data.rows import Inputs, each, tensors_of
from ..data.sources import Source
from ..terminal import printable

Verdict = Literal["holds", "violated", "unknown"]

VERDICTS: tuple[Verdict, ...] = ("holds", "violated", "unknown")
SHOWN = 10
UNKNOWN = "A repair can still prove what is unknown. To confirm a repair, use verify."


class Unknown(NamedTuple):
    """Why a property is undecided.

    Attributes:
        cause: No bound applies; the work or the memory ran out; or what the user runs is not what
            was bounded.
        text: The same for the user.
    """

    cause: Literal["no bound", "open", "delivery"]
    text: str


class Outcome(NamedTuple):
    """What is known of one property. It holds if it has neither a counterexample nor a doubt.

    Attributes:
        boxes: How many subproblems of it were bounded.
    """

    counterexample: Any = None
    unknown: Unknown | None = None
    boxes: int = 0

    @property
    def verdict(self) -> Verdict:
        if self.counterexample is not None:
            return "violated"
        return "holds" if self.unknown is None else "unknown"


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """One entry per property, in the order given. It prints as a short table, and is true only if
    all hold.

    Attributes:
        verdict: `"holds"`, which is a proof about float32; `"violated"`; or `"unknown"`.
        counterexamples: For each violated property, by index: an input on which the model fails it.
            For a `Monotone`, two: the second should not give the lower output, and does.
            For a `Sensitivity`, two whose outputs differ too much.
        names: As in `Certificate`.
        pairs: Which properties relate two inputs, as a `Monotone` does.
        reason: For an unknown one, why: what has no bound, or how near the bound came. Else `""`.
        columns: The names of the inputs, if a property has a `Domain`.

    >>> import torch
    >>> from lightning_patchpro import Rule, check
    >>> findings = check(torch.nn.ReLU(), Rule(lambda x, y: y < 0.5, [0], [1]))
    >>> bool(findings), findings.verdict, bool(findings.counterexamples[0] >= 0.5)
    (False, ('violated',), True)
    """

    verdict: tuple[Verdict, ...]
    counterexamples: dict[int, Tensor]
    names: tuple[str, ...]
    pairs: tuple[int, ...] = ()
    reason: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    _page: Callable[[Any, Any], None] | None = None

    def __bool__(self) -> bool:
        return set(self.verdict) == {"holds"}

    def __len__(self) -> int:
        return len(self.verdict)

    def report(self, path: str | os.PathLike, data: Source | None = None) -> None:
        """Write one HTML page on the model, each property, and each counterexample.

        Args:
            data: Rows that the model was not trained on. With labels, the page gives the accuracy.
        """
        if self._page is None:
            raise ValueError(
                "A copy of the findings has no model. Call report on what check returned."
            )
        self._page(path, data)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_page": None}

    def to_dict(self) -> dict[str, Any]:
        """The same, ready for JSON."""
        found = {k: as_lists(point) for k, point in self.counterexamples.items()}
        rows = enumerate(zip(self.names, self.verdict, self.reason))
        return {
            **{verdict: self.verdict.count(verdict) for verdict in VERDICTS},
            **({"columns": list(self.columns)} if self.columns else {}),
            "properties": [
                {"name": n, "verdict": v, "counterexample": found.get(k), "reason": why}
                for k, (n, v, why) in rows
            ],
        }

    def __repr__(self) -> str:
        shown = list(range(len(self)))
        if len(self) > SHOWN:
            shown = sorted(
                shown, key=lambda k: (k not in self.counterexamples, self.verdict[k] == "holds")
            )[:SHOWN]
        labels = [printable(self.names[k]) or str(k) for k in shown]
        width = max(len("property"), *map(len, labels))
        lines = [f"{'property':<{width}}  verdict"]
        for k, label in zip(shown, labels):
            line = f"{label:<{width}}  {self.verdict[k]}"
            if (found := self.counterexamples.get(k)) is not None and self.columns:
                line += " at " + _by_name(self.columns, found)
            elif found is not None:
                line += " at " + " and ".join(map(_listed, found if k in self.pairs else [found]))
            lines += [line, *[f"  {printable(why)}" for why in self.reason[k : k + 1] if why]]
        if len(shown) < len(self):
            lines.append(f"... and {len(self) - len(shown)} more")
        if "unknown" in self.verdict:
            lines.append(UNKNOWN)
        return "\n".join([*lines, ", ".join(f"{v} {self.verdict.count(v)}" for v in VERDICTS)])


def as_lists(inputs: Inputs) -> Any:
    """For JSON."""
    return each(Tensor.tolist, inputs)  # type: ignore[arg-type]


def _listed(point: Inputs) -> str:
    values = tensors_of(point)[0].flatten().tolist()
    shown = [f"{value:.6g}" for value in values[:6]] + ["..."] * (len(values) > 6)
    return f"[{', '.join(shown)}]"


def _by_name(columns: tuple[str, ...], found: Tensor) -> str:
    """Of a pair, the columns that differ come first."""
    rows = tensors_of(found)[0].reshape(-1, len(columns)).T.tolist()
    cells = sorted(zip(columns, rows), key=lambda cell: len(set(cell[1])) == 1)
    each = [
        f"{printable(name)} = {' or '.join(f'{v:.6g}' for v in dict.fromkeys(own))}"
        for name, own in cells
    ]
    return ", ".join(each[: 2 * SHOWN] + ["..."] * (len(each) > 2 * SHOWN))
