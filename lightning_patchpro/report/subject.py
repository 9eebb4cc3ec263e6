"""What a report is about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..base.network import Base
from ..properties.regions import Regions
from ..verification.certificate import Certificate
from ..verification.findings import Findings
from ..verification.verifier import Verifier


@dataclass(frozen=True)
class Subject:
    """A network before and after its repair; a guard, which has none; or one that was checked.

    Attributes:
        regions: Of the properties that are conditions on regions.
        original: Checks the network as it was.
        after: The repaired network, from flat inputs to flat outputs.
        anchored: For flat inputs, where an anchor stands in for the nearest output.
        rests_on_bound: Whether a proof needs the bound of the base, and not just the last check.
        allocated: How many regions were opened after the repair.
        change: For new weights, what they cost, in words.
        findings: Of `check`, which has no certificate.
    """

    certificate: Certificate | None
    regions: Regions | None
    original: Verifier | None = None
    after: Callable[[Tensor], Tensor] | None = None
    anchored: Callable[[Tensor], Tensor] | None = None
    dose: str = "minimal"
    rests_on_bound: bool = False
    allocated: int = 0
    change: Sequence[str] = ()
    findings: Findings | None = None

    def comparison(self) -> "Comparison | None":
        if self.regions is None or self.original is None or self.after is None:
            return None
        return Comparison(self.original.target.base, self.after, self.regions, self.anchored)


@dataclass(frozen=True)
class Comparison:
    """The two networks on their regions."""

    base: Base
    after: Callable[[Tensor], Tensor]
    regions: Regions
    anchored: Callable[[Tensor], Tensor] | None

    def before(self, points: Tensor) -> Tensor:
        return self.base(points)[0]

    def change(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The Euclidean distance by which each output moves, and whether an anchor stood in."""
        old, new = self.before(points), self.after(points)
        moved = (new - old).where(new != old, 0).norm(dim=1)
        return moved, moved < 0 if self.anchored is None else self.anchored(points)
