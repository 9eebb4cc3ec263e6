"""The network that a verdict is about, and the forms in which the user will run it."""

from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..base.adapter import Key, picked
from ..base.frozen import device_of
from ..base.network import Base
from ..bounds.backward import relax, weigh
from ..bounds.precision import full_precision
from ..data.rows import Inputs, call, count_of

ENCLOSED = 2
"""Of the trial inputs, this many get an enclosure: those on which the outputs differ most."""

MOST_OUTPUTS = 16
"""And of their outputs, this many."""


class Delivery(NamedTuple):
    """One way in which the user runs the network.

    Attributes:
        run: From inputs as the model takes them to flat outputs.
        blame: For inputs on which it differs from what was bounded: where, and the way on.
    """

    name: str
    run: Callable[[Inputs], Tensor]
    blame: Callable[[Inputs], str]


class Target:
    """
    Args:
        model: Frozen, and cut down to the chosen output if it is from a file.
        base: The same model as a function of one tensor, unless only `Examples` are about it.
        key: Which of the tensors that the model returns the properties are about.
        loaded: The user's own model with the weights loaded into it, if that is another object.
    """

    def __init__(
        self, model: nn.Module, base: Base | None, key: Key, loaded: Delivery | None = None
    ) -> None:
        self.model, self._base, self.key, self.loaded = model, base, key, loaded

    @staticmethod
    def of(base: Base) -> "Target":
        return Target(base.model, base, base.key)

    def again(self, model: nn.Module, loaded: Delivery | None = None) -> "Target":
        """The same for a model with other weights, which is captured anew."""
        if (old := self._base) is None:
            return Target(model, None, self.key, loaded)
        base = Base(model, old.samples, None, old.output, bounded=old.graph is not None)
        return Target(base.model, base, base.key, loaded)

    def to(self, device: torch.device) -> None:
        (self._base or self.model).to(device)

    @property
    def has_base(self) -> bool:
        return self._base is not None

    @property
    def base(self) -> Base:
        assert self._base is not None, "properties with boxes bring one"
        return self._base

    @property
    def device(self) -> torch.device:
        return device_of(self.model)

    def flat(self, points: Tensor) -> Tensor:
        return self.base(points)[0]

    def run(self, inputs: Inputs) -> Tensor:
        return outputs_of(self.model, inputs, self.key)

    @cached_property
    def deliveries(self) -> list[Delivery]:
        """The model itself; and for a file, a default session of onnxruntime too."""
        own = Delivery("the model", self.run, lambda _: "Does it branch on hidden state?")
        found, source = [self.loaded or own], getattr(self.model, "onnx_source", bytes)()
        if source and find_spec("onnxruntime"):
            found += _in_onnxruntime(source, getattr(self.model, "output_choice", None))
        return found

    @torch.no_grad()
    def mismatch(self, points: Tensor) -> str | None:
        """Why a bound says nothing of what the user runs, if those flat inputs show it.

        At a single input, the bound encloses every float32 result of the graph. So an output
        outside that enclosure was computed by something else.
        """
        base, graph = self.base, self.base.graph
        assert graph is not None
        points = points.round() if base.takes_integers else points
        with base.computing(points.device):
            expected = graph(points)
            for delivery in self.deliveries:
                got = delivery.run(base.as_given(points)).to(expected)
                gap = (got - expected).abs().nan_to_num(torch.inf).where(expected.isfinite(), 0)
                worst = gap.amax(1).topk(min(ENCLOSED, len(gap)))
                for row in worst.indices[worst.values > 0].tolist():
                    output = gap[row].topk(min(MOST_OUTPUTS, gap.shape[1])).indices
                    lower, upper = self._enclosure(points[row, None], output)
                    value = got[row, output]
                    if (
                        (value < lower) | (value > upper) | (value.isnan() & upper.isfinite())
                    ).any():
                        return (
                            f"{delivery.name} gives outputs that differ by {gap[row].max():.2g} "
                            "from those that were bounded, which is more than rounding. "
                            + delivery.blame(base.as_given(points[row, None]))
                        )
        return None

    def _enclosure(self, point: Tensor, output: Tensor) -> tuple[Tensor, Tensor]:
        assert self.base.graph is not None
        relaxed = relax(self.base.graph, point, point, rounding=True)
        rows = (output[:, None] == torch.arange(self.base.outputs, device=point.device)).float()
        bound = relaxed.bound(torch.cat([-rows, rows])[None])
        below, above = (bound.offset + weigh(bound.coefficients.abs(), relaxed.radius)).view(2, -1)
        return -below, above

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "deliveries"}


def outputs_of(model: nn.Module, inputs: Inputs, key: Key) -> Tensor:
    """Flat, and in plain float32."""
    with full_precision(device_of(model), direct_convolutions=False):
        return picked(call(model, inputs), key).reshape(count_of(inputs), -1)


def _in_onnxruntime(source: bytes, output: str | None) -> list[Delivery]:
    from ..formats.onnx.runner import Runner, rewritten_node  # it needs NumPy

    try:
        runner = Runner(source, optimise=True, output=output)
    except Exception:  # nobody can run it there, so our reading is the only one
        return []

    def blame(inputs: Any) -> str:
        node = rewritten_node(source, inputs) or "a node"
        return f"Its default session rewrites {node}. Export the network with float32 weights."

    def run(inputs: Any) -> Tensor:
        return runner(inputs, batched=True).to(inputs.device)

    return [Delivery("onnxruntime", run, blame)]
