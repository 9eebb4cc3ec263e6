"""The one internal form of all properties."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .box_index import BoxIndex
from .conditions import Conditions, take
from .definitions import LocalRobustness, Property
from .sampling import sample_boxes

NO_LABEL = -1


class Regions(nn.Module):
    """One box and one condition per property, in the user's order, with inputs flattened.

    Attributes:
        lower, upper, centre: `[regions, inputs]`. The centre is the clean input, if there is one.
        label: `[regions]`; `NO_LABEL` unless the property is local robustness.
        index, weight, limit: The `Conditions`.
        ball: `[3, inputs]` in float64: the radius and the domain's ends that all robustness
            properties share. Empty if they share none.
    """

    FIELDS = ("lower", "upper", "centre", "label", "index", "weight", "limit", "ball")

    lower: Tensor
    upper: Tensor
    centre: Tensor
    label: Tensor
    index: Tensor
    weight: Tensor
    limit: Tensor

    def __init__(self, shape: Sequence[int], names: Sequence[str], **tensors: Tensor) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.names = list(names)
        self.ball = tensors["ball"].cpu()  # not a buffer: some devices have no float64
        for name in self.FIELDS[:-1]:
            self.register_buffer(name, tensors[name].contiguous())

    @staticmethod
    def of(properties: Sequence[Property], shape: Sequence[int], outputs: int) -> "Regions":
        return Regions.cat([_resolve(one, shape, outputs) for one in properties])

    @staticmethod
    def cat(parts: Sequence["Regions"]) -> "Regions":
        if len(parts) == 1:
            return parts[0]
        balls = [part.ball for part in parts if (part.label != NO_LABEL).any()] or [parts[0].ball]
        return Regions(
            parts[0].shape,
            [name for part in parts for name in part.names],
            **{key: torch.cat([getattr(p, key) for p in parts]) for key in Regions.FIELDS[:4]},
            **vars(Conditions.cat([part.conditions for part in parts])),
            ball=balls[0] if all(torch.equal(b, balls[0]) for b in balls) else balls[0][:0],
        )

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def conditions(self) -> Conditions:
        return Conditions(self.index, self.weight, self.limit)

    def samples(self) -> Tensor:
        """A few points of the regions, in the shape of an input."""
        return sample_boxes(self.lower, self.upper).view(-1, *self.shape)

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.FIELDS}

    def same_as(self, other: "Regions") -> bool:
        """Whether both state the same properties."""
        return all(
            torch.equal(getattr(self, name).cpu(), getattr(other, name).cpu())
            for name in ("lower", "upper", "index", "weight", "limit")
        )

    def overlaps(self, index: BoxIndex) -> tuple[Tensor, Tensor]:
        """The pairs (earlier, later) that overlap. Pairs with different labels are refused."""
        earlier, later = index.meeting(self.lower, self.upper)
        earlier, later = earlier[earlier < later], later[earlier < later]
        first, second = self.label[earlier], self.label[later]
        clash = (first != second) & (first != NO_LABEL) & (second != NO_LABEL)
        if clash.any():
            raise ValueError(self._describe_clash(earlier[clash], later[clash]))
        return earlier, later

    def _describe_clash(self, earlier: Tensor, later: Tensor) -> str:
        distance = torch.cat(
            [
                (take(self.centre, first) - take(self.centre, second)).abs().amax(1)
                for first, second in zip(earlier.split(256), later.split(256))
            ]
        )
        closest = distance.argmin()
        first, second = int(earlier[closest]), int(later[closest])
        more = f" ({len(earlier) - 1} more pairs clash too)" if len(earlier) > 1 else ""
        remedy = (
            f"Use a radius below {distance[closest] / 2:.6g}, or drop one of them."
            if distance[closest] > 0
            else "They have the same centre, so no radius separates them: drop one of them."
        )
        return (
            f"Regions {first} (label {int(self.label[first])}) and {second} (label "
            f"{int(self.label[second])}) overlap, and no input can have both labels{more}. {remedy}"
        )


def flatten_properties(properties: Any) -> list[Property]:
    """A property, or nested lists of them, as one list."""

    def walk(item: Any) -> Iterator[Property]:
        if isinstance(item, Property):
            yield item
        elif isinstance(item, Iterable) and not isinstance(item, str | bytes | Tensor):
            for part in item:
                yield from walk(part)
        else:
            raise TypeError(
                "properties must be LocalRobustness, SafetyProperty, the result of read_vnnlib or "
                f"a list of these, but got {type(item).__name__}."
            )

    found = list(walk(properties))
    if not found:
        raise ValueError("There are no properties to repair. Pass at least one.")
    return found


def same_layout(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether one shape is the other, flattened or with axes of size 1 added."""
    left, right = ([size for size in shape if size != 1] for shape in (first, second))
    flat = min(len(left), len(right)) <= 1
    return left == right or (flat and torch.Size(left).numel() == torch.Size(right).numel())


def _resolve(one: Property, shape: Sequence[int], outputs: int) -> Regions:
    if not same_layout(one.lower.shape[1:], shape):
        raise ValueError(
            f"{one.name or 'A property'} has inputs of shape {list(one.lower.shape[1:])}, but the "
            f"network and the other properties take {list(shape)}."
        )
    lower, upper = one.lower.flatten(1), one.upper.flatten(1)
    centre = (lower / 2 + upper / 2).clamp(lower, upper)
    label = lower.new_full((len(one),), NO_LABEL, dtype=torch.long)
    ball = lower.new_zeros(0, lower.shape[1], dtype=torch.float64)
    if isinstance(one, LocalRobustness):
        centre, label = one.inputs.flatten(1), one.labels
        parts = (one.radius, *one.domain)
        if all((part == part[:1]).all() for part in parts):
            ball = torch.stack([part[0].expand(one.lower.shape[1:]).flatten() for part in parts])
    return Regions(
        shape,
        [one.name] * len(one),
        lower=lower,
        upper=upper,
        centre=centre,
        label=label,
        ball=ball,
        **vars(one.conditions(outputs)),
    )
