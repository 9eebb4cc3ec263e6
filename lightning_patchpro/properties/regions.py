"""The one internal form of all properties."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..terminal import printable
from .arguments import LARGEST
from .clauses import ALWAYS, NEVER, Clause, shape_of
from .conditions import Conditions, take
from .definitions import BoxProperty, ClauseProperty, LocalRobustness, Property
from .domain import Domain, domain_of
from .lattice import snapped
from .outputs import OutputSpace
from .rounding import round_down, round_up
from .rule import Rule
from .sampling import UNBOUNDED, sample_boxes, tame_part
from .statement import Statement, decoded, encoded
from .table import ConditionTable, Part

NO_LABEL = -1

FARTHEST_NAMED = 2.0**100
"""Where the box ends along an unbounded input that an output is compared with. Near the largest
float32 numbers, no float32 output could stay on the right side of that input."""

CUT_SHORT = "An unbounded input that an output is compared with is covered up to 1e30."


class Regions(nn.Module):
    """One region and one condition per property, in the user's order, with inputs flattened.

    Attributes:
        lower, upper: `[regions, inputs]`. An infinite bound is the largest float32.
        centre: `[regions, inputs]`: the clean input, if there is one.
        label: `[regions]`; `NO_LABEL` unless the property asks for one class.
        radius: `[regions]`. A region is the part of its box within this Euclidean distance of
            its centre; infinite for a plain box.
        fade: `[regions, inputs]`, or no rows if no region fades.
        ball: `[3, inputs]` in float64: the radius and the domain's ends that all labelled boxes
            share. No rows if they share none.
        kinds: `[regions, inputs]`, as in `lattice.py`. No rows if all inputs are real.
        table: Every region's condition. For a `Rule`, it is the strict form of its statement.
        statements: Those of the regions that are `Rule`s. `stated` holds them as bytes.
    """

    of_probabilities: bool | None = None
    """For the regions of a saved repair: whether its model gave probabilities."""

    holds_ids = False
    """Whether the model looks inputs up. A search then stays tame along the unbounded ones."""

    domain: Domain | None = None
    """That of the first property that has one, which names the columns."""

    parts: Mapping[str, tuple[int, ...]] | None = None
    """The name and shape of each part of the inputs, if they have names."""

    FIELDS = ("lower", "upper", "centre", "label", "radius", "fade", "ball")

    lower: Tensor
    upper: Tensor
    centre: Tensor
    label: Tensor
    radius: Tensor
    fade: Tensor
    stated: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        names: Sequence[str],
        table: ConditionTable,
        statements: Mapping[int, Statement] | None = None,
        **tensors: Tensor,
    ) -> None:
        super().__init__()
        self.shape, self.names, self.table = tuple(shape), list(names), table
        lower = tensors["lower"]
        tensors.setdefault("radius", lower.new_full((len(lower),), math.inf))
        tensors.setdefault("fade", lower[:0])
        self.ball = tensors.get("ball", lower[:0]).cpu().double()  # some devices have no float64
        self.kinds = tensors.get("kinds", lower[:0]).long()
        for name in self.FIELDS[:-1]:
            self.register_buffer(name, tensors[name].contiguous())
        self.statements = dict(statements or {})
        self.register_buffer(
            "stated", tensors.get("stated", encoded(self.statements)).to(lower.device)
        )
        if "stated" in tensors:
            self.refresh()

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self.kinds = fn(self.kinds)  # which is no buffer, as most regions are stored without it
        return super()._apply(fn, *args, **kwargs)

    def refresh(self) -> None:
        """Derive again what follows from the tensors."""
        self.table.refresh()
        vars(self).pop("rests", None)
        self.statements = decoded(self.stated, len(self), self.table.outputs, self.lower.shape[1])
        pairs = {(int(self.table.kind[k]), one): k for k, one in self.statements.items()}
        for (_, statement), region in pairs.items():  # a bound's proof is about the strict form
            form = _tabulate([statement.strict_form], self.table.outputs)
            if (
                form.clauses(0) != self.table.clauses(region)
                or form.condition(0).terms > self.table.condition(region).terms
            ):
                raise ValueError(
                    "A stored rule differs from its strict form. Save the repair anew."
                )

    @staticmethod
    def of(properties: Sequence[Any], shape: Sequence[int], space: OutputSpace) -> "Regions":
        """From the result of `flatten_properties`."""
        properties = [one if has_shape(one) else one.over(tuple(shape)) for one in properties]
        for one in properties:
            if one.shape != shape and not same_layout(one.shape, shape):
                raise ValueError(
                    f"{getattr(one, 'name', '') or 'A property'} has inputs of shape "
                    f"{list(one.shape)}, but the network and the other properties take "
                    f"{list(shape)}."
                )
        parts = []
        for are_boxes, run in groupby(properties, lambda one: isinstance(one, BoxProperty)):
            if are_boxes:
                parts.append(_from_boxes(list(run), shape, space))
            else:
                parts += [_resolved(one, shape, space) for one in run]
        regions = Regions.cat(parts)
        regions.domain = domain_of(properties)
        return regions

    @staticmethod
    def boxes(properties: Sequence[Any], shape: Sequence[int]) -> "Regions":
        """The boxes of `BoxProperty`s, with a condition that always holds."""
        plain = [
            ClauseProperty(p.corners[0], p.corners[1], [ALWAYS], 1, p.name) for p in properties
        ]
        for box, given in zip(plain, properties):
            box.domain = given.domain
        return Regions.of(plain, shape, OutputSpace((1,)))

    @staticmethod
    def cat(parts: Sequence["Regions"]) -> "Regions":
        if len(parts) == 1:
            return parts[0]
        balls = [part.ball for part in parts if (part.label != NO_LABEL).any()] or [parts[0].ball]
        names: list[str] = []
        conditions: list[Part] = []
        statements: dict[int, Statement] = {}
        for part in parts:
            statements |= {len(names) + k: one for k, one in part.statements.items()}
            conditions += part.table.parts(len(names))
            names += part.names
        fades = [parts[0].fade]
        if any(len(part.fade) for part in parts):
            fades = [p.fade if len(p.fade) else torch.zeros_like(p.lower) for p in parts]
        kinds = [parts[0].kinds]
        if any(len(part.kinds) for part in parts):
            kinds = [p.kinds if len(p.kinds) else torch.zeros_like(p.lower).long() for p in parts]
        whole = Regions(
            parts[0].shape,
            names,
            ConditionTable.of(conditions, parts[0].table.outputs),
            statements,
            **{key: torch.cat([getattr(p, key) for p in parts]) for key in Regions.FIELDS[:5]},
            fade=torch.cat(fades),
            ball=balls[0] if all(torch.equal(b, balls[0]) for b in balls) else balls[0][:0],
            kinds=torch.cat(kinds),
        )
        whole.domain = domain_of(parts)
        return whole

    def __len__(self) -> int:
        return len(self.lower)

    def samples(self) -> Tensor:
        """A few points of the regions, in the shape of an input."""
        some = torch.arange(8, device=self.lower.device) * len(self) // 8
        points = sample_boxes(self.lower[some], self.upper[some])
        return self.nearest_inside(points, some).view(-1, *self.shape)

    def searched(self, region: Tensor) -> tuple[Tensor, Tensor]:
        """The boxes in which the model may be tried."""
        ends = take(self.lower, region), take(self.upper, region)
        return tame_part(*ends) if self.holds_ids else ends

    def nearest_inside(self, points: Tensor, region: Tensor) -> Tensor:
        """Flat `points`, each moved into its region."""
        radius = take(self.radius, region)[:, None]
        points = points.clamp(*self.searched(region))
        if len(self.kinds):
            ends = take(self.lower, region), take(self.upper, region)
            points = snapped(points, *ends, take(self.kinds, region))
        if radius.isinf().all():
            return points
        centre = take(self.centre, region)
        share = 0.9999 * radius / (points - centre).norm(dim=1, keepdim=True)
        shrunk = (centre + share * (points - centre)).clamp(
            points.minimum(centre), points.maximum(centre)
        )
        return torch.where(share < 1, shrunk, points)

    def violation(self, region: Tensor, outputs: Tensor, inputs: Tensor) -> Tensor:
        """Row by row, for flat outputs and inputs: negative where the region's condition holds."""
        result = self.table.violation(region, outputs, inputs)
        rows: dict[Statement | None, list[int]] = defaultdict(list)
        for row, k in enumerate(region.tolist() if self.statements else ()):
            rows[self.statements.get(k)].append(row)
        for statement, listed in rows.items():
            if statement is not None:
                run = region.new_tensor(listed)
                own = statement.violation(take(outputs, run), take(inputs, run))
                result = result.index_copy(0, run, own)
        return result

    def clauses(self, region: int) -> tuple[Clause, ...]:
        """One region's condition, as it was stated."""
        stated = self.statements.get(region)
        return self.table.clauses(region) if stated is None else stated.clauses

    def identities(self) -> Tensor:
        """`[regions]`: a number that is equal where the conditions are."""
        numbers: dict[tuple[Clause, ...], int] = {}
        own = {
            one: numbers.setdefault(one.clauses, len(numbers))
            for one in dict.fromkeys(self.statements.values())
        }
        identity, first = self.table.kind.clone(), self.table.starts[-1]
        if own:
            stated = [first + own[one] for one in self.statements.values()]
            identity[list(self.statements)] = identity.new_tensor(stated)
        return identity

    def ranked(self) -> list[int]:
        """The regions whose rules have a priority."""
        return [k for k, one in self.statements.items() if one.priority is not None]

    def are_plain(self) -> bool:
        """Whether all rules are linear, and have no priority."""
        return not (self.ranked() or any(one.is_curved for one in self.statements.values()))

    @cached_property
    def rests(self) -> bool:
        """Whether some `y + x <= limit` has a box that ends at the limit, so that only `y = 0` may
        meet it there. The check then takes the time to let that tie pass."""
        ends = self.lower.cpu(), self.upper.cpu()
        return any(
            sign * ends[sign > 0][region, k].item() == atom.limit
            for region, one in self.statements.items()
            for atom in one.resting
            for k, sign in atom.inputs
        )

    def input_name(self, k: int) -> str:
        """How the user would write flat input k."""
        if self.domain is not None:
            return printable(self.domain.columns[k])
        for name, shape in (self.parts or {}).items():
            if k < math.prod(shape):
                place = (
                    [int(at) for at in torch.unravel_index(torch.tensor(k, device="cpu"), shape)]
                    if shape
                    else []
                )
                return printable(name) + (str(place) if place else "")
            k -= math.prod(shape)
        return f"x[{k}]"

    def decisive(self) -> Tensor:
        """`[regions, inputs]`: the inputs that a region bounds or its condition names. Only in
        those does a NaN or an infinity keep an input out."""
        named = _named(self.table, self.statements, self.lower.shape[1], beside_outputs=False)
        bounded = (self.lower > -LARGEST) | (self.upper < LARGEST)
        return named | bounded | self.radius.isfinite()[:, None]

    def leave_unguarded(self, points: Tensor) -> Tensor:
        """Which flat points lie outside a region only by a value that is missing, or too large."""
        lower, upper, decisive = self.lower.cpu(), self.upper.cpu(), self.decisive().cpu()
        points = points[:, None]
        is_inside = (points >= lower) & (points <= upper)
        is_lost = (
            points.isnan()
            | ((points < lower) & (lower <= -FARTHEST_NAMED))
            | ((points > upper) & (upper >= FARTHEST_NAMED))
        )
        return ((is_inside | is_lost).all(2) & (is_lost & decisive).any(2)).any(1)

    def named_outputs(self) -> Tensor:
        index = self.table.named()[1]
        stated = [
            k for one in set(self.statements.values()) for a in one.atoms for k in a.named_outputs()
        ]
        return torch.cat([index[index < self.table.outputs], index.new_tensor(stated)]).unique()

    def only_compares_outputs(self) -> bool:
        """Whether every atom on outputs is `y[i] < y[j]`, which a softmax does not change."""
        return self.table.only_compares_outputs() and not self.beyond_bounds().any()

    def beyond_bounds(self) -> Tensor:
        """Which regions have a condition that no bound can prove, such as an equality."""
        beyond = torch.zeros_like(self.label, dtype=torch.bool)
        beyond[[k for k, one in self.statements.items() if one.strict_form[0] == (NEVER,)]] = True
        return beyond

    def unbounded(self) -> Tensor:
        """Which regions have no end along some input."""
        return (self.lower.amin(1) <= -UNBOUNDED) | (self.upper.amax(1) >= UNBOUNDED)

    def cut_short(self, region: int | slice = slice(None)) -> bool:
        """Whether any of these regions ends at `FARTHEST_NAMED` along some input."""
        lower, upper = self.lower[region], self.upper[region]
        return bool(((lower == -FARTHEST_NAMED) | (upper == FARTHEST_NAMED)).any())

    def tensors(self) -> dict[str, Tensor]:
        return {**self.state_dict(), "ball": self.ball} | (
            {"kinds": self.kinds} if len(self.kinds) else {}
        )

    def starts_with(self, other: "Regions") -> bool:
        """Whether the first regions here state `other`'s properties."""
        count, is_ball = len(other), other.radius.isfinite().cpu()
        return (
            all(
                getattr(self, name)[:count].cpu().equal(getattr(other, name).cpu())
                for name in ("lower", "upper", "radius")
            )
            and self.centre[:count].cpu()[is_ball].equal(other.centre.cpu()[is_ball])
            and (
                self.fade[:count].cpu().equal(other.fade.cpu())
                if len(other.fade)
                else not self.fade[:count].any()
            )
            and self.table.starts_with(
                other.table, roughly=self.statements.keys() != other.statements.keys()
            )
            and all(
                one.clauses == other.statements[k].clauses
                for k, one in self.statements.items()
                if k in other.statements
            )
        )

    def same_as(self, other: "Regions") -> bool:
        return len(self) == len(other) and self.starts_with(other)

    def title(self, region: int) -> str:
        """How messages refer to a property."""
        return printable(self.names[region]) or f"property {region}"


def flatten_properties(properties: Any) -> list[Any]:
    """A property, the `Regions` of a saved repair, or nested lists of these, as one list."""

    def walk(item: Any) -> Iterator[Any]:
        if isinstance(item, Property | Regions):
            yield item
        elif isinstance(item, Iterable) and not isinstance(item, str | bytes | Tensor):
            for part in item:
                yield from walk(part)
        else:
            raise TypeError(
                "properties must be Rule, Examples, LocalRobustness, SafetyProperty, the result of "
                f"read_vnnlib or a list of these, but got {type(item).__name__}."
            )

    found = list(walk(properties))
    if not found:
        raise ValueError("There are no properties to repair. Pass at least one.")
    return found


def has_shape(one: Any) -> bool:
    """Whether a property says what shape the inputs have."""
    return getattr(one, "has_shape", True)


def same_layout(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether one shape is the other, flattened or with axes of size 1 added."""
    left, right = ([size for size in shape if size != 1] for shape in (first, second))
    flat = min(len(left), len(right)) <= 1
    return left == right or (flat and torch.Size(left).numel() == torch.Size(right).numel())


def _resolved(one: LocalRobustness | Regions, shape: Sequence[int], space: OutputSpace) -> Regions:
    if isinstance(one, Regions):
        if one.table.outputs != space.size:
            raise ValueError(
                f"The saved properties are about {one.table.outputs} outputs, but the model has "
                f"{space.size}."
            )
        differs = one.of_probabilities not in (None, space.are_probabilities)
        if differs and not one.only_compares_outputs():
            was, now = ("scores", "probabilities")[:: 1 if space.are_probabilities else -1]
            raise ValueError(
                f"The saved properties put limits on {was}, and this model gives {now}. Keep the "
                "model's last layer as it was, or state the properties anew."
            )
        tensors = {name: getattr(one, name) for name in one.FIELDS}
        return Regions(shape, one.names, one.table, one.statements, kinds=one.kinds, **tensors)
    tensors = {"centre": one.inputs.flatten(1), "radius": one.distance}
    parts = (one.radius, *one.domain)
    if one.norm != 2 and all((part == part[:1]).all() for part in parts):
        tensors["ball"] = torch.stack([part[0].expand(one.shape).flatten() for part in parts])
    lower, upper = one.lower.flatten(1), one.upper.flatten(1)
    return labelled(shape, space, one.labels, one.margin, lower=lower, upper=upper, **tensors)


def labelled(
    shape: Sequence[int], space: OutputSpace, labels: Tensor, margin: float, **tensors: Tensor
) -> Regions:
    """Regions in which the outputs must give `labels`."""
    found = labels.cpu().unique(dim=0 if labels.ndim > 1 else None, return_inverse=True)
    distinct, which = (part.to(labels.device) for part in found)  # MPS has no such kernel
    table = ConditionTable([space.giving(distinct, margin)], which, space.size)
    label = labels if labels.ndim == 1 else torch.full_like(which, NO_LABEL)
    return Regions(shape, [""] * len(labels), table, None, label=label, **tensors)


def _from_boxes(boxes: list[BoxProperty], shape: Sequence[int], space: OutputSpace) -> Regions:
    lower, upper = (
        outward(torch.stack([torch.as_tensor(b.corners[k], device="cpu").flatten() for b in boxes]))
        for k, outward in enumerate((round_down, round_up))
    )
    known: dict[tuple[Clause, ...], Statement] = {}
    statements, forms = {}, []
    for region, box in enumerate(boxes):
        condition = box.condition_on(space)
        if isinstance(box, Rule):
            statements[region] = known.get(condition) or known.setdefault(
                condition, Statement(condition)
            )
        forms.append(statements[region].strict_form if region in statements else (condition, 1))
    table = _tabulate(forms, space.size)
    named = _named(table, statements, lower.shape[1], beside_outputs=True)
    lower = torch.where(named & lower.isinf(), upper.clamp(max=-FARTHEST_NAMED), lower)
    upper = torch.where(named & upper.isinf(), lower.clamp(min=FARTHEST_NAMED), upper)
    lower, upper = lower.clamp(min=-LARGEST), upper.clamp(max=LARGEST)
    fade = lower[:0]
    if any(box.fade is not None for box in boxes):
        none = torch.zeros_like(lower[0])
        fade = torch.stack([none if box.fade is None else box.fade.flatten() for box in boxes])
    first, last = tame_part(lower, upper)
    kinds, real = lower[:0], torch.zeros_like(lower[0]).long()
    if any(box.domain and box.domain.kinds.any() for box in boxes):
        kinds = torch.stack([box.domain.kinds if box.domain else real for box in boxes])
    return Regions(
        shape,
        [box.name for box in boxes],
        table,
        statements,
        lower=lower,
        upper=upper,
        centre=(first / 2 + last / 2).clamp(lower, upper),
        label=torch.full_like(table.kind, NO_LABEL),
        fade=fade,
        kinds=kinds,
    )


def _named(
    table: ConditionTable, statements: Mapping[int, Statement], inputs: int, *, beside_outputs: bool
) -> Tensor:
    """`[regions, inputs]`: the inputs that conditions name, or compare an output with."""
    named = table.kind.new_zeros(table.starts[-1], table.outputs + inputs, dtype=torch.bool)
    if table.reads_inputs:
        named[table.named(beside_outputs=beside_outputs)] = True
    named = named[:, table.outputs :][table.kind]
    for region, one in statements.items():
        if columns := one.compared_inputs if beside_outputs else one.named_inputs:
            named[region, columns] = True
    return named


def _tabulate(forms: list[tuple[tuple[Clause, ...], int]], outputs: int) -> ConditionTable:
    """From each region's clauses, and the number of terms to pad them to."""
    by_shape: dict[tuple[int, ...], dict[tuple[Clause, ...], list[int]]] = defaultdict(dict)
    for region, (condition, terms) in enumerate(forms):
        by_shape[*shape_of(condition), terms].setdefault(condition, []).append(region)
    parts = []
    for shape, group in by_shape.items():
        pairs = [(region, k) for k, regions in enumerate(group.values()) for region in regions]
        regions, which = torch.tensor(pairs, device="cpu").unbind(1)
        parts.append((Conditions.from_clauses(list(group), outputs, shape[-1]), regions, which))
    return ConditionTable.of(parts, outputs)
