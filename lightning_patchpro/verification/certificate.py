"""The verdict on each property."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from ..terminal import printable
from .findings import as_lists

Status = Literal["proved", "unproved", "sampled", "checked"]
Proof = Literal["patch", "anchor", "weights", ""]

SHOWN = 10
CHANGED = "the network has changed since it was proved. Call verify()."
NO_REASON = "no patch proves it. Repair anew with the default dose and fallback."


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """One entry per property, in the order given. It prints as a short table, and is true only if
    all are proved.

    Attributes:
        status: `"proved"`, `"unproved"`, or `"sampled"` if the bound holds on a sampled feature
            box that inputs may leave. A rule with a priority is `"checked"`, row by row.
        margin: By how much the fully patched output, the anchor or the new network is bound to meet
            the property, rounding included. Negative if the bound falls short. It is not the room
            in served outputs, which the default dose moves only as far as the limit.
        boxes: How many boxes the property was split into.
        names: Each rule's name, or the file that the property came from, or `""`.
        counterexamples: For unproved properties, by index: an input on which the repaired network
            violates it, if the search found one.
        by: What carries the proof: `"patch"`, `"anchor"`, `"weights"`, or `""` if there is none.
        reason: `""` if proved. Else a sentence on why not and what would help, which begins with
            "impossible" if no output can meet the property.
        notes: What the proofs leave out, if anything, in words.
        digest: A hash of what the verdicts are about: the weights, or a guard's rules and anchors.

    >>> from lightning_patchpro import Guard, Rule
    >>> certificate = Guard(Rule(lambda x, y: y >= 0), (1,)).certificate
    >>> bool(certificate), certificate.status, certificate.by
    (True, ('proved',), ('anchor',))
    """

    status: tuple[Status, ...]
    margin: Tensor
    boxes: Tensor
    names: tuple[str, ...]
    counterexamples: dict[int, Tensor] = field(default_factory=dict)
    by: tuple[Proof, ...] = ()
    reason: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    digest: str = ""

    @staticmethod
    def of(
        names: Sequence[str],
        by: Sequence[Proof],
        reason: Callable[[int], str],
        sampled: Collection[int] = (),
        checked: Collection[int] = (),
        **fields: Any,
    ) -> "Certificate":
        """How this library makes each one: a property is proved if something carries its proof,
        and `reason` is asked for the others."""
        by = ["" if k in checked else how for k, how in enumerate(by)]
        status: list[Status] = [
            "proved"
            if how
            else "checked"
            if k in checked
            else "sampled"
            if k in sampled
            else "unproved"
            for k, how in enumerate(by)
        ]
        reasons = tuple("" if how or k in checked else reason(k) for k, how in enumerate(by))
        return Certificate(
            tuple(status), names=tuple(names), by=tuple(by), reason=reasons, **fields
        )

    def __post_init__(self) -> None:
        if not self.by:
            object.__setattr__(self, "by", tuple("patch" * (s == "proved") for s in self.status))
        if not self.reason:
            object.__setattr__(self, "reason", tuple("" if by else NO_REASON for by in self.by))

    @property
    def proved(self) -> Tensor:
        """A bool tensor, `[properties]`."""
        return torch.tensor([s == "proved" for s in self.status], dtype=torch.bool, device="cpu")

    def __len__(self) -> int:
        return len(self.status)

    def __bool__(self) -> bool:
        return set(self.status) == {"proved"}

    def to_dict(self) -> dict[str, Any]:
        """The same, ready for JSON. A margin that is not finite becomes None."""
        columns = zip(self.names, self.status, self.margin.tolist(), self.boxes.tolist())
        return {
            "proved": self.status.count("proved"),
            "total": len(self),
            **({"notes": list(self.notes)} if self.notes else {}),
            **({"digest": self.digest} if self.digest else {}),
            "properties": [
                {
                    "name": name,
                    "status": status,
                    "by": self.by[k],
                    "reason": self.reason[k],
                    "margin": margin if math.isfinite(margin) else None,
                    "boxes": boxes,
                    "counterexample": as_lists(self.counterexamples[k])
                    if k in self.counterexamples
                    else None,
                }
                for k, (name, status, margin, boxes) in enumerate(columns)
            ],
        }

    def __repr__(self) -> str:
        margins, boxes = self.margin.tolist(), self.boxes.tolist()
        shown = list(range(len(self)))
        if len(self) > SHOWN:
            shown = sorted(shown, key=lambda k: (bool(self.by[k]), margins[k]))[: SHOWN // 2]
        labels = [printable(self.names[k]) or str(k) for k in shown]
        width, by = max(len("property"), *map(len, labels)), max(6, *map(len, self.by))
        lines = [
            f"{'property':<{width}}  {'status':<8}  {'by':<{by}}  {'margin':>10}  {'boxes':>5}"
        ]
        for k, label in zip(shown, labels):
            note = "  counterexample found" if k in self.counterexamples else ""
            cells = f"{self.status[k]:<8}  {self.by[k]:<{by}}  {margins[k]:>10.3g}  {boxes[k]:>5}"
            lines.append(f"{label:<{width}}  {cells}{note}")
            if self.reason[k]:
                lines.append(f"  {printable(self.reason[k])}")
        if len(shown) < len(self):
            lines.append(f"... and {len(self) - len(shown)} more, with larger margins")
        lines += [f"Note: {printable(note)}" for note in self.notes]
        others = [
            f", {n} {s}" for s in ("checked", "sampled", "unproved") if (n := self.status.count(s))
        ]
        return "\n".join(
            [*lines, f"proved {self.status.count('proved')}/{len(self)}{''.join(others)}"]
        )


def from_dict(data: dict[str, Any]) -> Certificate:
    rows = data["properties"]
    margins = [-math.inf if row["margin"] is None else row["margin"] for row in rows]
    return Certificate(
        status=tuple(row["status"] for row in rows),
        margin=torch.tensor(margins, dtype=torch.float32, device="cpu"),
        boxes=torch.tensor([row["boxes"] for row in rows], device="cpu"),
        names=tuple(row["name"] for row in rows),
        counterexamples={
            k: torch.tensor(row["counterexample"], dtype=torch.float32, device="cpu")
            for k, row in enumerate(rows)
            if isinstance(row["counterexample"], list | float)
        },
        by=tuple(row["by"] for row in rows if "by" in row),
        reason=tuple(str(row["reason"]) for row in rows if "reason" in row),
        notes=tuple(map(str, data.get("notes", ()))),
        digest=str(data.get("digest", "")),
    )


def withdrawn(certificate: Certificate, why: str = CHANGED) -> Certificate:
    """The same with nothing proved, as what the user has is not what the verdicts are about."""
    return Certificate.of(
        certificate.names,
        by=[""] * len(certificate),
        reason=lambda _: why,
        margin=torch.full_like(certificate.margin, -torch.inf),
        boxes=certificate.boxes,
        notes=certificate.notes,
        digest=certificate.digest,
    )
