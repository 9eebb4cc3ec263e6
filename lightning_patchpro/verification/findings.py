"""What `check` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..terminal import printable

VERDICTS = ("holds", "violated", "unknown")
SHOWN = 10
UNKNOWN = (
    "Unknown: neither a proof nor a counterexample was found in time. A repair can prove it "
    "still; to confirm a repair, use verify."
)


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """One entry per property, in the order given. It prints as a short table.

    Attributes:
        verdict: `"holds"`, which is a proof about float32; `"violated"`; or `"unknown"`.
        counterexamples: For each violated property, by index: an input on which the model fails it.
            For a `Monotone`, two: the second should not give the lower output, and does.
        names: As in `Certificate`.
        pairs: Which properties are `Monotone`s.
    """

    verdict: tuple[str, ...]
    counterexamples: dict[int, Tensor]
    names: tuple[str, ...]
    pairs: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.verdict)

    def to_dict(self) -> dict[str, Any]:
        """The same, ready for JSON."""
        found = {k: point.tolist() for k, point in self.counterexamples.items()}
        rows = enumerate(zip(self.names, self.verdict))
        return {
            **{verdict: self.verdict.count(verdict) for verdict in VERDICTS},
            "properties": [
                {"name": n, "verdict": v, "counterexample": found.get(k)} for k, (n, v) in rows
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
            if (found := self.counterexamples.get(k)) is not None:
                line += " at " + " and ".join(map(_listed, found if k in self.pairs else [found]))
            lines.append(line)
        if len(shown) < len(self):
            lines.append(f"... and {len(self) - len(shown)} more")
        if "unknown" in self.verdict:
            lines.append(UNKNOWN)
        return "\n".join([*lines, ", ".join(f"{v} {self.verdict.count(v)}" for v in VERDICTS)])


def _listed(point: Tensor) -> str:
    values = point.flatten().tolist()
    shown = [f"{value:.6g}" for value in values[:6]] + ["..."] * (len(values) > 6)
    return f"[{', '.join(shown)}]"
