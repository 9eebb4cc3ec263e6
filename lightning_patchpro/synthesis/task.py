"""One repair from its inputs to its result, across fits and checkpoints."""

import json
import os
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..base.frozen import device_of, freeze
from ..formats.vnnlib import read_vnnlib
from ..properties.regions import Regions, flatten_properties
from ..serving import folder, saved
from ..serving.network import RepairedNetwork
from ..serving.saved import RepairRecord
from .adversarial import AdversarialRegions
from .layout import lay_out
from .options import Options
from .patch_training import PatchTraining
from .ranks import Ranks


class RepairTask:
    """Holds the frozen model, and as they come to exist, the run and its result.

    Attributes:
        home: The device of the user's model, where results are returned.
    """

    def __init__(
        self, model: nn.Module, properties: Any, options: Options, start_from: Any = None
    ) -> None:
        self.model, self.options = freeze(model), options
        self.home = self.device = device_of(self.model)
        self.earlier = None if start_from is None else self._open(start_from)
        self.search = properties if isinstance(properties, AdversarialRegions) else None
        self.run: PatchTraining | None = None
        self.result: RepairedNetwork | None = None
        if properties is not None and self.search is None:
            self._lay_out(properties)

    def prepare(
        self, ranks: Ranks, device: torch.device, search: AdversarialRegions | None = None
    ) -> PatchTraining:
        """Find the regions if need be. With none to add, an earlier repair is trained further."""
        self.to(device)
        search = self.search or search
        if self.run is None and search is not None:
            self._lay_out(search._find(self.model, ranks))
        elif self.run is None and self.earlier is not None:
            self._train_on(self.earlier)
        if self.run is None:
            raise ValueError(
                "There are no properties to repair. Pass some to PatchRepairModule, or fit with a "
                "RepairDataModule. To find them in your own data, pass "
                "AdversarialRegions(data, radius)."
            )
        return self.run

    def to(self, device: torch.device) -> None:
        self.device = device
        with torch.inference_mode(False):
            for part in (
                self.model,
                self.result,
                *(o.repair for o in (self.run, self.earlier) if o),
            ):
                if part is not None:
                    part.to(device)

    def repaired(self) -> RepairedNetwork:
        """The result. After a fit that was cut short, the weights are checked as they stand."""
        if self.result is None:
            with torch.inference_mode(False):
                if self.run is not None and self.run.initialised:
                    self.result = self.run.conclude(alone=True)
                elif self.earlier is not None:
                    self.result = RepairedNetwork(replace(self.earlier, dose=self.options.dose))
                else:
                    raise RuntimeError(
                        "There is no repair yet. Call Trainer.fit first, or give a checkpoint "
                        "(ckpt_path) or a saved repair (start_from, or --repair)."
                    )
        return self.result

    def state(self) -> dict[str, Any]:
        """Tensors and plain values only, so that checkpoints load with `weights_only`."""
        run = self.run
        if run is None:
            return {}
        record = RepairRecord(run.repair, self.options.dose, None)
        if self.result is not None:
            record = self.result.record()
        elif run.carried is not None:
            record = replace(record, allocated=run.carried.allocated, capacity=run.carried.capacity)
        manifest, tensors = saved.pack(record)
        progress = {
            name: getattr(run, name) for name in ("first_new", "initialised", "iteration", "epoch")
        }
        return {"manifest": json.dumps(manifest), "tensors": tensors, "progress": progress}

    def restore(self, state: dict[str, Any]) -> None:
        if not state:
            return
        manifest = json.loads(state["manifest"])
        record = saved.unpack(manifest, state["tensors"], self.model, "The checkpoint")
        if self.run is not None:
            _check_same_task(self.run, record)
        self.result = None
        if record.certificate is not None:
            self.result = RepairedNetwork(
                replace(record, dose=self.options.dose, repair=record.repair.snapshot())
            )
        self.run = PatchTraining(
            record.repair, self.options, self.earlier, state["progress"]["first_new"]
        )
        self.run.carried = record
        for name in ("initialised", "iteration", "epoch"):
            setattr(self.run, name, state["progress"][name])

    def _lay_out(self, properties: Any) -> None:
        properties = flatten_properties(_read_paths(properties))
        earlier = None
        if self.earlier is not None:
            old = self.earlier.repair
            if Regions.of(properties, old.base.input_shape, old.base.outputs).same_as(old.regions):
                self._train_on(self.earlier)
                return
            earlier = old.snapshot()
        with torch.inference_mode(False):
            repair = lay_out(self.model, properties, self.options, earlier).to(self.device)
        self.run = PatchTraining(
            repair, self.options, self.earlier, 0 if earlier is None else len(earlier.regions)
        )
        self.result = None

    def _train_on(self, earlier: RepairRecord) -> None:
        self.run, self.result = (
            PatchTraining(earlier.repair.snapshot(), self.options, earlier),
            None,
        )
        self.run.initialised = True

    def _open(self, start_from: Any) -> RepairRecord:
        if isinstance(start_from, RepairedNetwork):
            return saved.unpack(*saved.pack(start_from.record()), self.model, "The earlier repair")
        return saved.unpack(*folder.read(start_from), self.model, f"The repair in {start_from}")


def _read_paths(properties: Any) -> Any:
    if isinstance(properties, str | os.PathLike):
        return read_vnnlib(properties)
    return (
        [_read_paths(part) for part in properties]
        if isinstance(properties, list | tuple)
        else properties
    )


def _check_same_task(run: PatchTraining, record: RepairRecord) -> None:
    mine, theirs = run.repair, record.repair
    if not mine.regions.same_as(theirs.regions):
        raise ValueError(
            f"The checkpoint was made for other properties ({len(theirs.regions)} there, "
            f"{len(mine.regions)} here). Pass the same ones, or none; to add some, use start_from."
        )
    there, here = (
        (r.base.feature_layer, r.patching.clamps, len(r.patching.patches), r.patching.patches.sizes)
        for r in (theirs, mine)
    )
    if there != here:
        raise ValueError(
            "The checkpoint was made with other settings: its feature layer, clamp, number of "
            f"patches and their sizes are {there}, and here they are {here}."
        )
