"""Plots ACAS Xu's advisories over a slice of property 2's box, before and after the repair.

python examples/acasxu_plot.py FOLDER [NETWORK] [PICTURE]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from pytorch_lightning import Trainer

from lightning_patchpro import PatchRepairModule, read_network, read_vnnlib

SOURCE = "benchmarks/acasxu of https://github.com/stanleybak/vnncomp2021"
COLOURS = {
    "clear of conflict": "#eef1f4",
    "weak left": "#9ecae1",
    "weak right": "#a1d99b",
    "strong left": "#2171b5",
    "strong right": "#238b45",
    "violates property 2": "#d7301f",
}


def regimes(scores):
    """The advisory is the lowest score. Property 2: clear of conflict is never the highest."""
    return scores.argmin(1).masked_fill(scores[:, 0] >= scores[:, 1:].amax(1), 5)


def main(folder="data/acasxu", name="2_1", picture="acasxu.png"):
    files = Path(folder, f"ACASXU_run2a_{name}_batch_2000.onnx"), Path(folder, "prop_2.vnnlib")
    if not all(file.is_file() for file in files):
        sys.exit(f"This needs {files[0]} and {files[1]}. Get them from {SOURCE}.")
    model, (box,) = read_network(files[0]), read_vnnlib(files[1])
    module = PatchRepairModule(model, box)
    Trainer(max_epochs=-1, logger=False, enable_checkpointing=False).fit(module)

    # The two angles vary. The range is the box's least, and both speeds are in its middle.
    bearing, heading = torch.linspace(-0.1, 0.1, 400), torch.linspace(-0.5, 0.5, 400)
    points = ((box.lower + box.upper) / 2).repeat(400 * 400, 1)
    points[:, 0], points[:, [2, 1]] = box.lower[0, 0], torch.cartesian_prod(heading, bearing)
    with torch.no_grad():
        panels = {"Before": model(points), "After, minimal dose (default)": module.repaired(points)}
        module.repaired.dose = "full"
        panels["After, full dose (the paper's)"] = module.repaired(points)

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
    style = {"cmap": ListedColormap(list(COLOURS.values())), "vmin": -0.5, "vmax": 5.5}
    for axis, (title, scores) in zip(axes, panels.items()):
        image = regimes(scores).view(400, 400)
        axis.imshow(
            image,
            origin="lower",
            extent=(-36, 36, -180, 180),
            aspect="auto",
            interpolation="none",
            **style,
        )
        axis.set(title=title, xlabel="bearing of the intruder (°)")
    axes[0].set(ylabel="its heading (°)", yticks=range(-180, 181, 90))
    handles = [
        Patch(facecolor=colour, edgecolor="grey", label=label) for label, colour in COLOURS.items()
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(picture, dpi=110)
    print(f"{module.certificate}\nWrote {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
