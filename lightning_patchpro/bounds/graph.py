"""A network as a list of operators."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Tensor, nn

from .operators.base import Affine, OnnxWriter, Operator

T = TypeVar("T")
Image = tuple[int, int, int]
"""Channels, height and width."""


class Graph(nn.Module):
    """Node 0 is the input, node k + 1 is `operators[k]` of `sources[k]`, and the last the output.

    Every node is flat: `[batch, neurons]`. `images` tells how the model saw some of them, which
    only matters for speed.
    """

    def __init__(
        self,
        inputs: int,
        operators: Sequence[Operator],
        sources: Sequence[tuple[int, ...]],
        images: dict[int, Image] | None = None,
    ) -> None:
        super().__init__()
        self.layers = nn.ModuleList(operators)
        self.operators, self.sources = list(operators), list(sources)
        self.images = images or {}
        self.sizes = [inputs, *(operator.neurons for operator in operators)]
        readers = Counter(source for sources in self.sources for source in sources)
        self.most_readers = max(readers.values(), default=1)
        self.interval_suffices = self._where_intervals_suffice()

    def forward(self, inputs: Tensor) -> Tensor:
        return self._run(inputs, lambda operator, values: operator(*values))

    def to_onnx(self, write: OnnxWriter, inputs: str) -> str:
        return self._run(inputs, lambda operator, names: operator.to_onnx(write, *names))

    def _run(self, inputs: T, apply: Callable[[Operator, list[T]], T]) -> T:
        values = [inputs]
        for operator, sources in zip(self.operators, self.sources):
            values.append(apply(operator, [values[source] for source in sources]))
        return values[-1]

    def _where_intervals_suffice(self) -> list[bool]:
        """The nodes on which back-substitution would only repeat interval arithmetic."""
        plain, suffices = [True], [True]  # plain: the input, moved or scaled
        for operator, sources in zip(self.operators, self.sources):
            if isinstance(operator, Affine):
                direct = all(plain[source] for source in sources)
                plain.append(direct and operator.elementwise)
                kept = operator.elementwise and all(suffices[source] for source in sources)
                suffices.append(kept or (direct and len(sources) == 1))
            else:
                plain.append(False)
                suffices.append(operator.elementwise)  # its own input was tightened
        return suffices

    def digest(self, describe: Callable[[dict[str, Tensor]], str]) -> str:
        """A hash of the structure, the settings and, through `describe`, the constants."""
        parts = []
        for operator, sources in zip(self.operators, self.sources):
            settings = {k: v for k, v in vars(operator).items() if k[0] != "_" and k != "training"}
            constants = describe(dict(operator.named_buffers()))
            parts.append((type(operator).__name__, sources, sorted(settings.items()), constants))
        return hashlib.sha256(repr(parts).encode()).hexdigest()
