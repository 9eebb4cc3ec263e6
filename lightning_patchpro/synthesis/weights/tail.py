"""Runs only the part of a model that may change, so that the frozen layers before it run once.

The model is cut at the call of one submodule, whose inputs are the *features*. Its `forward` may be
any code, so the tail is not taken out of it. The whole model runs on a stand-in row, the layers
before the cut return what they once returned for that row, and the features replace the cut's
inputs. Nothing is assumed of a cut: it is tried, with other weights too, and no proof rests on it.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ...base.adapter import picked
from ...bounds.precision import full_precision
from ...data.rows import Inputs, Rows, call, count_of, each, tensors_of
from ...verification.target import Target
from .layers import Run, with_weights
from .trainable import Trainable


class Miscut(Exception):
    """On some batch, the outputs depend on more than the features."""


class Tail:
    """A function from features to flat outputs. With no cut, the features are the inputs.

    Attributes:
        cut: The submodule.
        work: About the multiply-adds for one row.
    """

    def __init__(self, target: Target, runs: Sequence[Run], row: Inputs) -> None:
        self.target, self.row, self.work = target, row, sum(run.work for run in runs)
        self.cut: nn.Module | None = None
        self.known: list[tuple[nn.Module, Any]] = []
        self.expands = False
        """Whether the stand-in has a row for each row of features, as some code needs."""

    @staticmethod
    @torch.no_grad()
    def of(target: Target, trainable: Trainable, runs: Sequence[Run], rows: Rows) -> "Tail":
        """The latest cut that holds on some of `rows`. `runs` were recorded on their first."""
        whole = Tail(target, runs, rows.first())
        first = next(iter(with_weights(runs, trainable.names)), 0)
        some = next(rows[torch.arange(1, 4, device="cpu") % len(rows)].batches(3))[1]
        generator = torch.Generator().manual_seed(0)
        others = [
            w * (1 + torch.rand(w.shape, generator=generator, device="cpu").to(w)) + 0.01
            for w in trainable.values()
        ]
        # A cut at a lone linear layer spares no work, but lets the solver take its exact step.
        is_head = isinstance(runs[first].module, nn.Linear)
        is_head, expected = is_head and not any(run.work for run in runs[first + 1 :]), None
        for number in reversed((*runs[first].callers, first)):
            before = [run for k, run in enumerate(runs[:number]) if k not in runs[number].callers]
            if not any(run.work for run in before) and not (number == first and is_head):
                break
            if expected is None:
                expected = trainable.call(others, lambda _: whole(some))
            tail = Tail(target, runs[number:], whole.row)
            tail.cut, outer = runs[number].module, runs[number].callers
            tail.known = [(run.module, run.output) for run in before if run.callers[-1] in outer]
            for tail.expands in (False, True):
                with suppress(Exception):  # whatever the model's code makes of a stand-in
                    features = tail.split(some)[0]
                    if _agree(trainable.call(others, lambda _: tail(features)), expected):  # noqa: B023
                        return tail
        return whole

    @torch.no_grad()
    def split(self, inputs: Inputs) -> tuple[Inputs, Tensor]:
        """The features and the outputs, from one pass of the whole model."""
        if self.cut is None:
            return inputs, self.target.run(inputs)
        seen: list[tuple[Tensor, ...]] = []

        def note(_: nn.Module, arguments: Any, keywords: Any) -> None:
            given = (*arguments, *keywords.values())
            seen.append(tuple(part.clone() for part in given if isinstance(part, Tensor)))

        with self.cut.register_forward_pre_hook(note, prepend=True, with_kwargs=True):
            outputs = self.target.run(inputs)
        try:
            has_rows = len(seen) == 1 and all(len(part) == len(outputs) for part in seen[0])
            if has_rows and _agree(self(seen[0]), outputs):
                return seen[0], outputs
        except Exception as error:
            raise Miscut from error
        raise Miscut

    def __call__(self, features: Inputs) -> Tensor:
        if self.cut is None:
            return self.target.run(features)
        count, parts = count_of(features), iter(tensors_of(features))

        def swapped(part: Any) -> Any:
            return next(parts).clone() if isinstance(part, Tensor) else part

        def swap(_: nn.Module, arguments: Any, keywords: Any) -> Any:
            return tuple(map(swapped, arguments)), {k: swapped(v) for k, v in keywords.items()}

        row = each(lambda tensor: self._sized(tensor, count), self.row)
        with (
            self._skipping(count),
            self.cut.register_forward_pre_hook(swap, prepend=True, with_kwargs=True),
            full_precision(self.target.device, direct_convolutions=False),
        ):
            return picked(call(self.target.model, row, copies=False), self.target.key).reshape(
                count, -1
            )

    def to(self, device: torch.device) -> None:
        self.row = each(lambda tensor: tensor.to(device), self.row)
        self.known = [(module, _moved(output, device)) for module, output in self.known]

    def _sized(self, value: Any, count: int) -> Any:
        if type(value) is tuple:
            return tuple(self._sized(part, count) for part in value)
        if not isinstance(value, Tensor):
            return value
        is_row = self.expands and value.shape[:1] == (1,)
        return value.expand(count, *value.shape[1:]) if is_row else value.detach()

    @contextmanager
    def _skipping(self, count: int) -> Iterator[None]:
        """Meanwhile, each layer before the cut gives its known outputs in turn, and then runs."""
        outputs: dict[nn.Module, list[Any]] = {}
        for module, output in self.known:
            outputs.setdefault(module, []).append(self._sized(output, count))
        with ExitStack() as undo:
            for module, own in outputs.items():

                def forward(*a: Any, _own: Any = own, _run: Any = module.forward, **k: Any) -> Any:
                    return _own.pop(0) if _own else _run(*a, **k)

                if "forward" in vars(module):
                    undo.callback(vars(module).update, forward=module.forward)
                else:
                    undo.callback(vars(module).pop, "forward")
                vars(module)["forward"] = forward
            yield


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, dict):
        for key, part in list(value.items()):
            value[key] = _moved(part, device)
    return type(value)(_moved(p, device) for p in value) if type(value) in (tuple, list) else value


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    tolerance = 1e-4 * float(theirs.nan_to_num(0, 0, 0).abs().max())
    return ours.shape == theirs.shape and ours.allclose(theirs, 0, tolerance, equal_nan=True)
