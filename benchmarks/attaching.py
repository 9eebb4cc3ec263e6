"""The time of each library's own predict with a guard attached, over the time without.

.venv-others/bin/python -m benchmarks.attaching
"""

import logging
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from .record import Row, hardware, markdown, medians

Job = tuple[str, Any, Callable[[Any], Any], Callable[[Any], Any], int]
"""A name, a model, how to attach to it, how to predict with it, and how often."""


def jobs() -> Iterator[Job]:
    # The main environment has none of these libraries.
    from examples.libraries import with_darts as darts
    from examples.libraries import with_physics as physics
    from examples.libraries import with_pytorch_forecasting as forecasting
    from examples.libraries import with_skorch as skorch
    from examples.libraries import with_stable_baselines3 as baselines
    from examples.libraries import with_transformers_hotfix as hotfix
    from examples.libraries import with_transformers_tags as tags

    for name in ("lightning.pytorch", "pytorch_lightning"):
        logging.getLogger(name).setLevel(logging.ERROR)

    data = forecasting.sales()
    model, predict = forecasting.train(data)[0], partial(forecasting.predict, data=data)
    yield "pytorch-forecasting", model, forecasting.attach, predict, 21

    series, totals = darts.tourism()
    attach, predict = partial(darts.attach, totals=totals), partial(darts.predict, series=series)
    yield f"darts, {series.width} series", darts.train(series), attach, predict, 51

    yield "transformers, hot-fix", hotfix.load(), hotfix.attach, lambda m: m(hotfix.TEXTS), 21
    yield "transformers, tags", tags.load(), tags.attach, lambda m: m(tags.TEXTS), 21

    model = baselines.train()
    for count in (1, 256):
        predict = partial(baselines.predict, observations=baselines.states(count))
        yield f"Stable-Baselines3, batch of {count}", model, baselines.attach, predict, 501

    model, points = physics.train(physics.Tube(), 20), physics.points(1000)
    yield "physics", model, physics.attach, torch.no_grad()(lambda m: m(*points)), 501

    x, paid = skorch.claims()
    yield "skorch", skorch.train(x, paid), skorch.attach, lambda m: m.predict(x), 101


def measure(
    model: Any, attach: Callable[[Any], Any], predict: Callable[[Any], Any], repeats: int
) -> Row:
    """One model serves both sides, as a copy's weights would lie elsewhere in memory. Taking the
    guard's one attribute off and putting it back spares a proof for each repeat."""
    with attach(model) as handle:
        predict(model)
        rows, changed, method = handle.rows, handle.changed, handle._method

        def without() -> None:
            del vars(method.owner)[method.name]
            predict(model)
            vars(method.owner)[method.name] = method

        plain, guarded = medians(without, lambda: predict(model), repeats=repeats)
    return {
        "rows": rows,
        "changed": changed,
        "without, ms": 1000 * plain,
        "with, ms": 1000 * guarded,
        "ratio": guarded / plain,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    rows = {name: measure(*job) for name, *job in jobs()}
    print(hardware(), markdown(rows), sep="\n\n")
