"""The boxes on which patches are proved, and the check that they leave nothing out."""

from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

END = -1


@dataclass(frozen=True)
class Boxes:
    """On box k, the patch of `region[k]` must meet the condition of property `target[k]`.

    Such a pair is a *goal*. A box is stored as the bisections that lead to it from its goal's
    whole box: each step of `path [boxes, depth]` is `2 * axis`, plus 1 for the upper half, and
    `END` fills the rest.
    """

    region: Tensor
    target: Tensor
    path: Tensor

    @staticmethod
    def whole(region: Tensor, target: Tensor) -> "Boxes":
        return Boxes(region, target, region.new_zeros(len(region), 0))

    def __len__(self) -> int:
        return len(self.region)

    def __getitem__(self, rows: Tensor | slice) -> "Boxes":
        return Boxes(self.region[rows], self.target[rows], self.path[rows])

    def __add__(self, other: "Boxes") -> "Boxes":
        depth = max(self.path.shape[1], other.path.shape[1])
        paths = [F.pad(p, (0, depth - p.shape[1]), value=END) for p in (self.path, other.path)]
        return Boxes(
            torch.cat([self.region, other.region]),
            torch.cat([self.target, other.target]),
            torch.cat(paths),
        )

    def narrow(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Follow each path, in place, from the goal's box `[boxes, inputs]`.

        Both halves keep the cut, so they cover their parent however the cut is rounded.
        """
        for step in self.path.t():
            rows = (step != END).nonzero()[:, 0]
            axis, is_upper = step[rows] // 2, step[rows] % 2 == 1
            low, high = lower[rows, axis], upper[rows, axis]
            cut = (low / 2 + high / 2).clamp(low, high)
            lower[rows, axis] = torch.where(is_upper, cut, low)
            upper[rows, axis] = torch.where(is_upper, high, cut)
        return lower, upper

    def bisect(self, rows: Tensor, axis: Tensor) -> "Boxes":
        """Replace these boxes by their lower halves, and append their upper halves."""
        depth = (self.path[rows] != END).sum(1)
        deepest = max(self.path.shape[1], int(depth.max()) + 1)
        path = F.pad(self.path, (0, 1), value=END)[:, :deepest].clone()
        path[rows, depth] = 2 * axis + 1
        halves = Boxes(self.region[rows], self.target[rows], path[rows])
        path[rows, depth] = 2 * axis
        return Boxes(self.region, self.target, path) + halves

    def covers(self, goals: "Boxes") -> Tensor:
        """Which goals these boxes cover: those whose halves merge back into the whole."""
        width = 1 + int(torch.cat([self.target, goals.target, self.target.new_zeros(1)]).max())
        asked = torch.isin(goals.region * width + goals.target, self.region * width + self.target)
        goals = goals[asked]
        paths: dict[tuple[int, int], set[tuple[int, ...]]] = defaultdict(set)
        for region, target, path in zip(
            *(t.tolist() for t in (self.region, self.target, self.path))
        ):
            paths[region, target].add(tuple(step for step in path if step != END))
        covered = []
        for goal in zip(goals.region.tolist(), goals.target.tolist()):
            known = paths[goal]
            for depth in range(max(map(len, known), default=0), 0, -1):
                known |= {
                    p[:-1] for p in known if len(p) == depth and (*p[:-1], p[-1] ^ 1) in known
                }
            covered.append(() in known)
        return asked.masked_scatter(asked, asked.new_tensor(covered))
