"""The processes that share the work."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """Piece k of any work belongs to rank `k % size`.

    Pieces, and their random seeds, never depend on the number of ranks. So results do not
    either, nothing is padded or counted twice, and a rank may well have no piece.
    """

    rank: int = 0
    size: int = 1

    @staticmethod
    def of(trainer: Any) -> "Ranks":
        return Ranks(trainer.global_rank, trainer.world_size)

    def owns(self, piece: int) -> bool:
        return piece % self.size == self.rank

    @property
    def share(self) -> slice:
        return slice(self.rank, None, self.size)

    def sum(self, tensor: Tensor) -> Tensor:
        """Add up `tensor` over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def agree(self, item: Any) -> bool:
        return all(other == item for other in self.gather(item))

    def gather(self, item: T) -> list[T]:
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, item)
        return items
