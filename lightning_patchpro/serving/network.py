"""The repaired network."""

import os
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..base.digest import digest, state_of
from ..base.frozen import freeze
from ..bounds.capture import training_modules
from ..bounds.precision import full_precision
from ..properties.arguments import as_float64, check_count
from ..properties.conditions import Conditions, take
from ..properties.regions import same_layout
from ..repair import allocation, proof
from ..repair.certificate import Certificate, withdrawn
from ..repair.dose import administer, check_dose
from ..repair.search import counterexamples
from . import folder, saved
from .export import export_onnx

_allocating = threading.Lock()


class RepairedNetwork(nn.Module):
    """A frozen base with its indicator, patches and dose. Outside every region it is the base.

    Get one from `PatchRepairModule.repaired` or from `load`. Gradients pass through to the input.
    It keeps no state between calls unless `allocate_automatically` is on, and threads may share
    it. It always computes in plain float32: autocast and TF32 are off inside it, and a cast to
    another type is refused.
    """

    _proved: Tensor

    def __init__(self, record: saved.RepairRecord, *, search: bool = False) -> None:
        super().__init__()
        self._repair = record.repair
        self._allocated = record.allocated
        self._capacity = record.capacity
        self.dose = record.dose
        self.train(False)
        if record.certificate is None:
            self.verify()
        else:
            self._adopt(record.certificate)
            if search:
                self._find_counterexamples()

    @property
    def dose(self) -> str:
        """`"minimal"` or `"full"`. It may be set at any time: one proof covers both."""
        return self._dose

    @dose.setter
    def dose(self, dose: str) -> None:
        self._dose = check_dose(dose)

    @property
    def certificate(self) -> Certificate:
        """The verdicts. If any weight has changed since the proof, all are `"unproved"`."""
        return self._certificate if self._is_intact() else withdrawn(self._certificate)

    def forward(self, x: Tensor) -> Tensor:
        """`[batch, *input_shape]` to the base's output. Other float types are cast to float32."""
        base = self._repair.base
        if not isinstance(x, Tensor):
            raise TypeError(f"Expected a tensor, but got {type(x).__name__}. Use torch.as_tensor.")
        if x.shape == base.input_shape and not same_layout(x.shape[1:], base.input_shape):
            return self.forward(x[None])[0]
        return self._forward_flat(self._repair.base.flatten(x)).view(len(x), *base.output_shape)

    def verify(self) -> Certificate:
        """Prove everything again from the present weights, allocated regions too."""
        with torch.inference_mode(False):
            repair = self._repair
            repair.recapture()
            self._adopt(proof.certify(repair, proof.violations(repair, repair.boxes)))
            if self._allocated is not None:
                self._allocated = self._allocated.checked(repair, self._proved)
            self._find_counterexamples()
        return self._certificate

    def protect(self, x: Any, labels: Any = None, *, radius: Any = None) -> None:
        """Open a region around each trusted input, served by the patches of its label.

        These regions never override the repair's own, and are unproved until `verify`.

        Args:
            x: `[batch, *input_shape]`.
            labels: By default, what the base predicts.
            radius: By default, that of the repair's regions.
        """
        repair = self._repair
        points = self._repair.base.flatten(as_float64(x, "x").float()).to(repair.device)
        if labels is None:
            with torch.no_grad(), full_precision(repair.device):
                labels = torch.cat([repair.base(part)[0].argmax(1) for part in points.split(256)])
        opened = allocation.open_regions(repair, points, labels, radius)
        with _allocating:
            self._allocated = allocation.extend(self._allocated, repair, opened)

    def allocate_automatically(self, capacity: int) -> None:
        """Protect every input that arrives outside all regions, until there are `capacity`.

        This is the paper's mode, and it trusts the base: an attacked input that arrives before
        its clean one locks in the wrong label for both. A capacity of 0 switches it off.
        """
        if check_count(capacity, "capacity", 0) and len(self._repair.regions.ball) == 0:
            raise ValueError(
                "Automatic allocation needs LocalRobustness regions that share a radius."
            )
        self._capacity = capacity

    def reset_allocation(self) -> None:
        """Forget all allocated regions."""
        with _allocating:
            self._allocated = None

    @property
    def allocated(self) -> Tensor:
        """One bool per allocated region, in order of arrival: whether `verify` has proved it."""
        allocated = self._allocated
        if allocated is None:
            return torch.zeros(0, dtype=torch.bool, device="cpu")
        return allocated.proved.cpu() & self._is_intact()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the repair into a folder. An earlier one there stays whole until this one is."""
        folder.write(path, *saved.pack(self.record()), saved.attachments(self._repair))

    @staticmethod
    def load(path: str | os.PathLike[str], model: nn.Module) -> "RepairedNetwork":
        """Read a saved repair onto the model that it was made for, which is copied."""
        manifest, tensors = folder.read(path)
        return RepairedNetwork(
            saved.unpack(manifest, tensors, freeze(model), f"The repair in {path}")
        )

    def export_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write the whole repaired function as one ONNX file, with the regions allocated so far."""
        folder.write_file(path, export_onnx(self.record()))

    def train(self, mode: bool = True) -> Self:
        """The base stays in eval mode, which is what was proved."""
        self.training = mode
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        dtype = fn(self._repair.regions.lower[:0]).dtype
        if dtype != torch.float32:
            raise TypeError(
                f"The proof is about float32, and would not hold in {dtype}. Keep the repaired "
                "network in float32, and cast its inputs and outputs."
            )
        self._proved = fn(self._proved)
        return super()._apply(fn, *args, **kwargs)

    def _adopt(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._proved = certificate.proved.to(self._repair.device)
        self._seal = digest(self._sealed())

    def _sealed(self) -> dict[str, Tensor]:
        repair = self._repair
        parts = {"base": repair.base, "regions": repair.regions, "patching": repair.patching}
        return {f"{p}.{k}": t for p, part in parts.items() for k, t in state_of(part).items()}

    def _is_intact(self) -> bool:
        in_eval_mode = not training_modules(self._repair.base.model)
        return in_eval_mode and digest(self._sealed()) == self._seal

    def record(self) -> saved.RepairRecord:
        if not self._is_intact():
            raise ValueError("The network has changed since it was proved. Call verify() first.")
        return saved.RepairRecord(
            self._repair, self.dose, self._certificate, self._allocated, self._capacity
        )

    def _find_counterexamples(self) -> None:
        regions = self._repair.regions
        wanted = [k for k, status in enumerate(self._certificate.status) if status == "unproved"]
        found = counterexamples(self._forward_flat, regions, regions.label.new_tensor(wanted))
        self._certificate = replace(self._certificate, counterexamples=found)

    def _forward_flat(self, x: Tensor) -> Tensor:
        repair, base = self._repair, self._repair.base
        if len(x) == 0:
            return x.new_zeros(0, base.outputs)
        with full_precision(x.device, direct_convolutions=base.feature_layer is None):
            plain, read = base(x)
            points = x.detach()

            def serve(
                outputs: Tensor,
                sample: Tensor,
                conditions: Conditions,
                proved: Tensor,
                patching: Any,
                region: Tensor,
            ) -> Tensor:
                def patched(rows: Tensor, pairs: Tensor) -> Tensor:
                    return patching(base, take(plain, rows), take(read, rows), take(region, pairs))

                return administer(self._dose, outputs, sample, conditions, proved, patched)

            outputs = plain
            served, region = repair.index.holding(points)
            if len(served):
                conditions = repair.regions.conditions[region]
                outputs = serve(
                    outputs, served, conditions, take(self._proved, region), repair.patching, region
                )
            allocated = self._allocate(points, plain, served) if self._capacity else self._allocated
            if allocated is not None:
                sample, region = allocated.first_holding(points, served)
                if len(sample):
                    label = allocated.label[region]
                    conditions = Conditions.for_labels(label, base.outputs)
                    outputs = serve(
                        outputs,
                        sample,
                        conditions,
                        allocated.proved[region],
                        allocated.patching,
                        label,
                    )
            return outputs

    def _allocate(
        self, points: Tensor, outputs: Tensor, served: Tensor
    ) -> allocation.Allocated | None:
        with _allocating:
            room = self._capacity - (0 if self._allocated is None else len(self._allocated))
            self._allocated = allocation.on_arrival(
                self._allocated, self._repair, points, outputs.argmax(1), served, room
            )
            return self._allocated
