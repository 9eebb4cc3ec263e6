"""A property's whole region and its counterexample as a table, and outputs along a column."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..data.sources import batches_of
from ..properties.lattice import FIRST_GROUP, REAL
from ..properties.regions import Regions
from ..properties.sampling import UNBOUNDED, finite_part
from ..verification.search import random_starts
from ..verification.target import Target
from .pictures import encoded, new_figure

MOST_COLUMNS, MOST_PANELS, LINES = 256, 12, 6

Networks = Mapping[str, Callable[[Tensor], Tensor]]
"""By the title of each: before the repair and after it, or just the one that was checked."""


@torch.no_grad()
def region_table(
    regions: Regions, k: int, found: Tensor | None, networks: Networks, output: int | None
) -> dict[str, Any] | None:
    """A row for each input, and then one for each network's output. None for an image or the
    like."""
    if (inputs := regions.lower.shape[1]) > MOST_COLUMNS:
        return None
    points = regions.lower[:0] if found is None else found.view(-1, inputs).to(regions.lower)
    kinds = regions.kinds[k].tolist() if len(regions.kinds) else [REAL] * inputs
    cells = zip(regions.lower[k].tolist(), regions.upper[k].tolist(), kinds, points.T.tolist())
    rows = [
        {
            "name": regions.input_name(column),
            "ends": ["any" if abs(end) >= UNBOUNDED else f"{end:.6g}" for end in (low, high)],
            "kind": f"one-hot {kind - FIRST_GROUP + 1}" if kind >= FIRST_GROUP else "whole" * kind,
            "values": [f"{value:.7g}" for value in values],
        }
        for column, (low, high, kind, values) in enumerate(cells)
    ]
    for title, network in networks.items() if len(points) else ():
        outputs = network(points)
        for j in range(min(8, outputs.shape[1])) if output is None else [output]:
            values = [f"{value:.6g}" for value in outputs[:, j].tolist()]
            name = f"y[{j}]{f', {title.lower()}' * (len(networks) > 1)}"
            rows.append({"name": name, "ends": ["", ""], "kind": "output", "values": values})
    return {
        "rows": rows,
        "heads": [[], ["Counterexample"], ["One input", "The other"]][len(points)],
    }


@torch.no_grad()
def sweeps(
    regions: Regions, k: int, monotone: Any, found: Tensor | None, networks: Networks
) -> tuple[str, str]:
    """A picture of the output along each column that a `Monotone` names, and its caption."""
    region = regions.label.new_full((LINES,), k)
    starts = random_starts(regions, region, 0)
    if found is not None:
        starts[0] = found[0].flatten()
    lower, upper = (end[0] for end in finite_part(*regions.searched(region[:1]), 3.0))
    columns = list(monotone.directions)[:MOST_PANELS]
    figure = new_figure(0.5 + 1.7 * len(columns))
    grid = figure.subplots(len(columns), len(networks), sharey="row", squeeze=False)
    for column, panels in zip(columns, grid):
        ticks = torch.linspace(float(lower[column]), float(upper[column]), 200, device="cpu")
        points = starts[:, None].repeat(1, len(ticks), 1)
        points[:, :, column] = ticks.to(points)
        for panel, (title, network) in zip(panels, networks.items()):
            values = network(points.flatten(0, 1))[:, monotone.output].view(LINES, -1).cpu()
            panel.plot(ticks.numpy(), values.T.numpy(), color="#8a94a6", linewidth=0.9)
            if found is not None:
                panel.plot(ticks.numpy(), values[0].numpy(), color="#b2182b", linewidth=2)
            way = "fall" if monotone.directions[column] > 0 else "rise"
            panel.set_xlabel(f"{regions.input_name(column)} (must not {way})", parse_math=False)
            panel.set_title(title if column == columns[0] else "", fontsize=10)
        panels[0].set_ylabel(f"y[{monotone.output}]")
    caption = f"The output along each column, from {LINES} points of the region."
    return encoded(figure), caption + " The thick line goes through the counterexample." * (
        found is not None
    )


@torch.no_grad()
def accuracies(target: Target, networks: Networks, data: Any) -> str:
    """In words, if the data has labels: the share of classes that are right, or else the error."""
    if not target.has_base:
        return ""
    space, rows, are_classes = target.base.space, 0, target.base.space.classes > 1
    are_classes &= space.size > 1 or space.threshold is not None
    right, squares = dict.fromkeys(networks, 0), dict.fromkeys(networks, 0.0)
    for inputs, given in batches_of(data, "data", torch.zeros(0, device="cpu")):
        try:
            labels = torch.as_tensor(given.copy() if hasattr(given, "astype") else given).cpu()
        except (TypeError, ValueError, RuntimeError):
            return ""
        points = target.base.flatten(inputs.to(target.device))  # type: ignore[union-attr]
        labels, rows = labels.reshape(len(points), -1), rows + len(points)
        classes = torch.arange(space.classes, device="cpu")
        are_classes &= labels.shape[1] == 1 and bool(torch.isin(labels, classes).all())
        if not are_classes and labels.shape[1] != space.size:
            return ""
        for title, network in networks.items():
            outputs = network(points)
            if are_classes:
                right[title] += int((space.scores(outputs).argmax(1).cpu() == labels[:, 0]).sum())
            squares[title] += float((outputs.cpu().double() - labels).square().mean(1).sum())
    each = [
        (f"{right[k] / rows:.2%}" if are_classes else f"{(squares[k] / rows) ** 0.5:.4g}")
        + f" {k.lower()}" * (len(networks) > 1)
        for k in (networks if rows else ())
    ]
    what = "" if are_classes else "A root mean square error of "
    return (
        f"{what}{' and '.join(each)}, on the {rows:,} rows that were given for this report."
        * bool(rows)
    )
