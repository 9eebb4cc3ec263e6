"""What a report is about."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..base.network import Base
from ..properties.regions import Regions
from ..repair.certificate import Certificate


@dataclass(frozen=True)
class Subject:
    """A network before and after its repair.

    Attributes:
        after: The repaired network, from flat inputs to flat outputs.
        rests_on_bound: Whether a proof needs the bound of the base, and not just the last check.
        allocated: How many regions were opened after the repair.
        digest: A hash of the whole repair.
    """

    base: Base
    after: Callable[[Tensor], Tensor]
    regions: Regions
    certificate: Certificate
    dose: str
    rests_on_bound: bool
    allocated: int
    digest: str

    def before(self, points: Tensor) -> Tensor:
        return self.base(points)[0]

    def change(self, points: Tensor) -> Tensor:
        """The Euclidean distance by which each output moves."""
        old, new = self.before(points), self.after(points)
        return (new - old).where(new != old, 0).norm(dim=1)
