"""What a report is about."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..base.network import Base
from ..properties.regions import Regions
from ..verification.certificate import Certificate


@dataclass(frozen=True)
class NewWeights:
    """
    Attributes:
        change: On the data, in words.
        monotone: By its place in the certificate, each `Monotone`'s verdict before, and its words.
    """

    change: str
    monotone: dict[int, tuple[str, str]]


@dataclass(frozen=True)
class Subject:
    """A network before and after its repair.

    Attributes:
        after: The repaired network, from flat inputs to flat outputs.
        rests_on_bound: Whether a proof needs the bound of the base, and not just the last check.
        allocated: How many regions were opened after the repair.
        digest: A hash of the whole repair.
        anchored: For flat inputs, where an anchor stands in for the nearest output.
        weights: For a repair of the weights. With `Monotone`s alone, `regions` is None.
    """

    base: Base
    after: Callable[[Tensor], Tensor]
    regions: Regions
    certificate: Certificate
    dose: str
    rests_on_bound: bool
    allocated: int
    digest: str
    anchored: Callable[[Tensor], Tensor] | None = None
    weights: NewWeights | None = None

    def before(self, points: Tensor) -> Tensor:
        return self.base(points)[0]

    def change(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The Euclidean distance by which each output moves, and whether an anchor stood in."""
        old, new = self.before(points), self.after(points)
        moved = (new - old).where(new != old, 0).norm(dim=1)
        return moved, moved < 0 if self.anchored is None else self.anchored(points)
