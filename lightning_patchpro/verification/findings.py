"""What `check` returns."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from torch import Tensor

from ..data.rows import Inputs, each, tensors_of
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
        names: As in `Certificate`.
        pairs: Which properties relate two inputs, as a `Monotone` does.
        reason: For an unknown one, why: what has no bound, or how near the bound came. Else `""`.
    """

    verdict: tuple[Verdict, ...]
    counterexamples: dict[int, Tensor]
    names: tuple[str, ...]
    pairs: tuple[int, ...] = ()
    reason: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return set(self.verdict) == {"holds"}

    def __len__(self) -> int:
        return len(self.verdict)

    def to_dict(self) -> dict[str, Any]:
        """The same, ready for JSON."""
        found = {k: as_lists(point) for k, point in self.counterexamples.items()}
        rows = enumerate(zip(self.names, self.verdict, self.reason))
        return {
            **{verdict: self.verdict.count(verdict) for verdict in VERDICTS},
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
            if (found := self.counterexamples.get(k)) is not None:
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
