"""One repair from its inputs to its result, across fits and checkpoints."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..base.fitting import regions_for
from ..base.frozen import device_of, freeze, tell_device
from ..serving.capturing import UnknownShape
from ..serving.network import RepairedNetwork
from ..serving.record import RepairRecord
from ..serving.sources import read_properties
from ..serving.storage import folder, saved
from .adversarial import AdversarialRegions
from .conclusion import conclude
from .layout import lay_out, ready_to_train
from .options import Options
from .patches.training import PatchTraining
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
        self._waiting: tuple[list[Any], UnknownShape] | None = None
        if properties is not None and self.search is None:
            listed = read_properties(properties)
            try:
                self._lay_out(listed)
            except UnknownShape as error:  # the project's batches may yet show it
                self._waiting = listed, error.with_traceback(None)

    def prepare(
        self,
        ranks: Ranks,
        device: torch.device,
        search: AdversarialRegions | None = None,
        batch: Callable[[], Any] = lambda: None,
    ) -> PatchTraining:
        """Find the regions if need be. With none to add, an earlier repair is trained further.

        `batch` gives some of the project's inputs, for rules that state no shape.
        """
        self.to(device)
        search = self.search or search
        if self.run is None and self._waiting is not None:
            if (inputs := batch()) is None:
                raise self._waiting[1]
            self._lay_out(self._waiting[0], tuple(inputs.shape[1:]) or (1,))
        elif self.run is None and search is not None:
            self._lay_out(search.find(self.model, ranks, self.options.output))
        elif self.run is None and self.earlier is not None:
            self._lay_out(None)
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
                self.earlier.allocated if self.earlier else None,
            ):
                if part is not None:
                    part.to(device)
            tell_device(self.model, device)

    def repaired(self) -> RepairedNetwork:
        """The result. After a fit that was cut short, the weights are checked as they stand."""
        if self.result is None:
            with torch.inference_mode(False):
                if self.run is not None and self.run.initialised:
                    self.result = conclude(self.run, alone=True)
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
        return {"manifest": json.dumps(manifest), "tensors": tensors, "progress": run.progress()}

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
        with torch.inference_mode(False):
            ready_to_train(record, self.options)
        self.run = PatchTraining(
            record.repair, self.options, self.earlier, state["progress"]["first_new"]
        )
        self.run.carried = record
        self.run.resume(state["progress"])

    def _lay_out(self, given: Any, batch_shape: tuple[int, ...] | None = None) -> None:
        """With no properties, or those of the earlier repair, that one is trained further."""
        properties, earlier = [] if given is None else read_properties(given), self.earlier
        if (
            earlier
            and properties
            and regions_for(earlier.repair.base, properties).same_as(earlier.repair.regions)
        ):
            properties = []
        with torch.inference_mode(False):
            repair = lay_out(self.model, properties, self.options, earlier, batch_shape).to(
                self.device
            )
        first_new = len(earlier.repair.regions) if earlier and properties else 0
        self.run, self.result = PatchTraining(repair, self.options, earlier, first_new), None
        self.run.initialised = (
            earlier is not None and not properties and len(earlier.repair.boxes) > 0
        )

    def _open(self, start_from: Any) -> RepairRecord:
        if isinstance(start_from, RepairedNetwork):
            return saved.unpack(*saved.pack(start_from.record()), self.model, "The earlier repair")
        stored = folder.read(start_from)
        return saved.unpack(
            stored.manifest, stored.tensors, self.model, f"The repair in {start_from}"
        )


def _check_same_task(run: PatchTraining, record: RepairRecord) -> None:
    mine, theirs = run.repair, record.repair
    if not mine.regions.same_as(theirs.regions):
        raise ValueError(
            f"The checkpoint was made for other properties ({len(theirs.regions)} there, "
            f"{len(mine.regions)} here). Pass the same ones, or none; to add some, use start_from."
        )
    if mine.style.scale not in (None, theirs.style.scale):
        raise ValueError("The checkpoint was made with another scale. Pass the same one, or none.")
    there, here = (
        (r.base.feature_layer, r.patching.clamps, len(r.patching.patches), r.patching.patches.sizes)
        for r in (theirs, mine)
    )
    if there != here and len(mine.boxes):
        raise ValueError(
            "The checkpoint was made with other settings: its feature layer, clamp, number of "
            f"patches and their sizes are {there}, and here they are {here}."
        )
