"""The public bound layer."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..properties.arguments import Numbers, check_count
from ..properties.rounding import gamma, round_down, round_up
from ..properties.sampling import sample_boxes
from .backward import MEMORY, centre_and_radius, chunks, relax, weigh
from .capture import capture
from .graph import Graph
from .precision import full_precision
from .recompute import recomputed


@dataclass(frozen=True)
class Bound:
    """`C @ model(x) <= coefficients @ x.flatten() + bias <= upper` on each box."""

    upper: Tensor  # [boxes, rows]
    coefficients: Tensor  # [boxes, rows, inputs]: the paper's alpha
    bias: Tensor  # [boxes, rows]: the paper's beta


class DeepPoly(nn.Module):
    """Upper bounds on linear functions of a model's output, by back-substitution to the input.

    The model is captured anew at each call, as in eval mode, so the bounds follow its current
    weights and are differentiable in them. For lower bounds, negate `C` and the result.

    Args:
        model: Any module whose operators all have a rule.
        rounding: Make `upper` hold for the float32 forward pass, as certificates do. By default
            it is the bound of real arithmetic, which rounding can cross by a few ulps.
        memory: Roughly how many bytes to use at a time.

    Raises:
        ValueError: When called, for an operator with no rule, or boxes that do not fit the model.

    >>> model = nn.Sequential(nn.ReLU())
    >>> DeepPoly(model)([[-1.0, 1.0]], [[3.0, 2.0]], [[[1.0, -1.0]]]).upper
    tensor([[2.0000]])
    """

    def __init__(self, model: nn.Module, *, rounding: bool = False, memory: int = MEMORY) -> None:
        super().__init__()
        self.model, self.rounding = model, rounding
        self.memory = check_count(memory, "memory", 1)

    def forward(self, lower: Numbers, upper: Numbers, C: Numbers | None = None) -> Bound:
        """Bound `C @ model(x)` on boxes `[boxes, *input_shape]`.

        `C` is `[boxes, rows, outputs]`, or `[rows, outputs]` for all boxes. None is the identity.
        """
        lower, upper = self._boxes(lower, upper)
        graph = capture(self.model, sample_boxes(lower, upper))
        matrix = _matrix(C, lower, graph.sizes[-1])
        lower, upper = lower.flatten(1), upper.flatten(1)
        differentiable = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (lower, upper, matrix, *graph.buffers())
        )
        # With gradients, every row is kept until the backward pass, so a chunk is far smaller,
        # and is computed again then.
        rows = matrix.shape[1] + differentiable * sum(graph.sizes[1:])
        runs = list(chunks(graph, len(lower), rows, self.memory))
        parts = []
        with torch.set_grad_enabled(differentiable):
            for run in runs:
                arguments = (graph, lower[run], upper[run], matrix[run])
                if differentiable and len(runs) > 1:
                    parts.append(recomputed(self._bound, *arguments))
                else:
                    parts.append(self._bound(*arguments))
        return Bound(*(torch.cat(part) if len(part) > 1 else part[0] for part in zip(*parts)))

    def _bound(
        self, graph: Graph, lower: Tensor, upper: Tensor, matrix: Tensor
    ) -> tuple[Tensor, ...]:
        with full_precision(lower.device):
            relaxed = relax(graph, lower, upper, rounding=self.rounding, memory=self.memory)
            bound = relaxed.bound(matrix)
            centre, radius = centre_and_radius(lower, upper)
            spread = weigh(bound.coefficients.abs(), radius)
            highest = bound.offset + spread
            if self.rounding:
                highest = (
                    highest + gamma(lower.shape[1] + 4) * spread + gamma(4) * bound.offset.abs()
                )
            highest = torch.where(highest.isfinite(), highest, torch.inf)
            return highest, bound.coefficients, bound.offset - weigh(bound.coefficients, centre)

    def _boxes(self, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
        lower, upper = (
            end if isinstance(end, Tensor) else torch.tensor(end, dtype=torch.float64, device="cpu")
            for end in (lower, upper)
        )
        if lower.shape != upper.shape or lower.ndim < 2 or lower.numel() == 0:
            raise ValueError(
                "lower and upper must both have shape [boxes, *input_shape], but have "
                f"{list(lower.shape)} and {list(upper.shape)}."
            )
        state = (*self.model.parameters(), *self.model.buffers())
        like = next((tensor for tensor in state if tensor.is_floating_point()), None)
        dtype = torch.float32 if like is None else like.dtype
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"The model is in {dtype}. Bounds need model.float().")
        if dtype == torch.float32:  # without a cast to float64, which some devices lack
            lower = round_down(lower) if lower.dtype == torch.float64 else lower
            upper = round_up(upper) if upper.dtype == torch.float64 else upper
        lower, upper = (
            end.to(end.device if like is None else like.device, dtype) for end in (lower, upper)
        )
        if not (upper - lower).amin() >= 0 or not (upper - lower).amax() < torch.inf:
            raise ValueError("Boxes must be finite, with lower at most upper.")
        return lower, upper


def _matrix(C: Any, lower: Tensor, outputs: int) -> Tensor:
    if C is None:
        C = torch.eye(outputs, device=lower.device)
    matrix = torch.as_tensor(C, dtype=lower.dtype, device=lower.device)
    if matrix.shape[:-2] not in [(), (1,), (len(lower),)] or matrix.shape[1:][-1:] != (outputs,):
        raise ValueError(
            f"C must have shape [{len(lower)}, rows, {outputs}], but has {list(matrix.shape)}."
        )
    return matrix.expand(len(lower), -1, -1)
