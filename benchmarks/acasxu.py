"""Property 2 on one ACAS Xu network."""

import statistics

import torch
from torch import Tensor

from lightning_patchpro import check, read_vnnlib
from lightning_patchpro.properties.sampling import random_points

from .record import Row
from .subjects import acas_network, data, timed_fit

# The whole input domain, in the networks' normalised units.
DOMAIN = torch.tensor([[-0.328423, -0.5, -0.5, -0.5, -0.5], [0.679858, 0.5, 0.5, 0.5, 0.5]])
SAMPLES = 100_000


def unsafe(scores: Tensor) -> Tensor:
    return scores[:, 0] >= scores[:, 1:].amax(1)


@torch.no_grad()
def measure(name: str) -> Row:
    model, (box,) = acas_network(name), read_vnnlib(data("acasxu/prop_2.vnnlib"))
    module, seconds = timed_fit(model, box)
    large, large_seconds = timed_fit(model, box, patch_widths=[50] * 6)
    lower, upper = box.lower.expand(SAMPLES, -1), box.upper.expand(SAMPLES, -1)
    inside = random_points(lower, upper, 0)
    anywhere = random_points(*DOMAIN[:, None].expand(-1, SAMPLES, -1), 1)
    # Where violations are too rare to sample, they come from around the one that `check` finds.
    climbed = [
        x[unsafe(model(x))]
        for point in check(model, box, 60).counterexamples.values()
        for reach in (1e-2, 1e-3, 1e-4, 1e-5)
        for x in [
            (point + reach * (inside[:5000] - inside[5000:10_000])).clamp(box.lower, box.upper)
        ]
    ]
    was_unsafe = unsafe(model(inside))
    found = torch.cat([inside[was_unsafe], *climbed])[:5500]
    row = {
        "proved": module.certificate.by == large.certificate.by == ("patch",),
        "seconds": seconds,
        "large patch, seconds": large_seconds,
        "counterexamples": len(found),
    }
    repaired = module.repaired
    for repaired.dose in ("minimal", "full"):
        fixed = (~unsafe(repaired(found))).double()
        changed = [
            (repaired(x).argmin(1) != model(x).argmin(1)).double().mean()
            for x in (anywhere, inside[~was_unsafe])
        ]
        shares = {"RSR": fixed[::11].mean(), "RGR": fixed[torch.arange(len(fixed)) % 11 > 0].mean()}
        shares |= {"changed in the domain": changed[0], "changed among safe points": changed[1]}
        row |= {
            f"{key}, {repaired.dose}": None if share.isnan() else 100 * float(share)
            for key, share in shares.items()
        }
    return row


def summary(rows: list[Row]) -> dict[str, Row]:
    columns = {key: [row[key] for row in rows if row[key] is not None] for key in rows[0]}
    reductions = {"least": min, "median": statistics.median, "most": max}
    return {
        key: {name: float(reduce(values)) for name, reduce in reductions.items()}
        for key, values in columns.items()
    }
