"""The repaired network."""

import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from ..base.digest import digest, state_of
from ..base.frozen import freeze
from ..base.network import NO_FURTHER, Further
from ..bounds.capture import training_modules
from ..bounds.precision import full_precision
from ..guard import check_dose
from ..guard.guard import Guard, Patched
from ..properties.arguments import as_float64, check_count
from ..properties.conditions import take
from ..properties.regions import same_layout
from ..repair import allocation, proof
from ..repair.certificate import Certificate, withdrawn
from ..repair.repair import Derived, RegionPatches
from ..repair.search import counterexamples
from ..repair.verdicts import certify
from .export.onnx_file import export_onnx
from .record import RepairRecord, guard_of, serve
from .storage import folder, saved
from .storage.files import PathLike, write_file

_allocating = threading.Lock()


@dataclass(frozen=True)
class Explanation:
    """What the repair did to each row of a batch.

    Attributes:
        region: The first property whose region holds the row, or -1. Allocated regions are
            numbered on from the last property.
        change: The Euclidean distance of the served output from the base's.
        output: What the network returns for the batch, so that logging costs no second pass.
    """

    region: Tensor
    change: Tensor
    output: Any


class RepairedNetwork(Derived):
    """A frozen base with its indicator, patches and dose. Outside every region it is the base.

    Get one from `PatchRepairModule.repaired` or from `load`. Gradients pass through to the input.
    It keeps no state between calls unless `allocate_automatically` is on, and threads may share
    it. It always computes in plain float32: autocast and TF32 are off inside it, and a cast to
    another type is refused. So is tracing; use `export_onnx`.
    """

    def __init__(self, record: RepairRecord, *, search: bool = False) -> None:
        super().__init__()
        self._repair = record.repair
        self._allocated = record.allocated
        self._capacity = record.capacity
        self.dose = record.dose
        self.train(False)
        self.register_load_state_dict_pre_hook(saved.accept_older_keys)
        self.register_load_state_dict_post_hook(_prove_what_was_loaded)
        if record.certificate is None:
            self.verify()
        else:
            self._adopt(record.certificate)
            if search:
                self._find_counterexamples()

    @property
    def dose(self) -> str:
        """`"minimal"` or `"full"`. It may be set at any time, and every proof stays true.

        Regions that an anchor proves, or that fade, keep the minimal dose.
        """
        return self._dose

    @dose.setter
    def dose(self, dose: str) -> None:
        self._dose = check_dose(dose)

    @property
    def certificate(self) -> Certificate:
        """The verdicts. If any weight has changed since the proof, all are `"unproved"`."""
        return self._certificate if self._is_intact() else withdrawn(self._certificate)

    def forward(self, x: Any = None, *more: Any, **keywords: Any) -> Any:
        """`[batch, *input_shape]` to the base's output. Other float types are cast to float32.

        Further arguments reach the base, and every proof holds whatever they are. The inputs may
        also come under the base's own name for them, as in `repaired(**batch)`.
        """
        return self._run(x, Further(more, keywords))[0]

    def explain(self, x: Any = None, *more: Any, **keywords: Any) -> Explanation:
        """Run the network, and say which region holds each row and how far its output moved."""
        output, points, plain, served = self._run(x, Further(more, keywords))
        with torch.no_grad():
            change = (served - plain).where(served != plain, 0).norm(dim=1)
            region, known = torch.full_like(change, -1, dtype=torch.long), 0
            guards = [self._guard] + ([] if self._allocated is None else [self._allocated.guard])
            for guard in guards if len(points) else ():
                first = torch.cat(
                    list(map(guard.first_holding, points.split(guard.rows_at_a_time)))
                )
                region = (first + known).where((region < 0) & (first < guard.count), region)
                known += guard.count
        return Explanation(region, change, output)

    def verify(self) -> Certificate:
        """Prove everything again from the present weights, allocated regions too."""
        with torch.inference_mode(False):
            repair = self._repair
            repair.refresh()
            certificate = certify(repair, proof.violations(repair, repair.boxes))
            if self._allocated is not None:
                proved = certificate.proved.to(repair.device)
                self._allocated = self._allocated.checked(repair, proved)
            self._adopt(certificate)
            self._find_counterexamples()
        return self._certificate

    def protect(self, x: Any, labels: Any = None, *, radius: Any = None) -> None:
        """Open a box around each trusted input, in which it keeps its label.

        These regions never override the repair's own, and are unproved until `verify`.

        Args:
            x: `[batch, *input_shape]`.
            labels: By default, what the base predicts.
            radius: By default, that of the repair's regions.
        """
        repair, base = self._repair, self._repair.base
        points = base.flatten(as_float64(x, "x").float()).to(repair.device)
        if labels is None:
            with torch.no_grad(), full_precision(repair.device):
                outputs = torch.cat([base(part)[0] for part in points.split(256)])
            labels = base.space.scores(outputs).argmax(1)
        opened = allocation.open_regions(repair, points, labels, radius)
        self._reallocate(lambda: allocation.extend(self._allocated, repair, opened))

    def allocate_automatically(self, capacity: int) -> None:
        """Protect every input that arrives outside all regions, until there are `capacity`.

        This is the paper's mode, and it trusts the base: an attacked input that arrives before
        its clean one locks in the wrong label for both. A capacity of 0 switches it off.
        """
        if check_count(capacity, "capacity", 0) and len(self._repair.regions.ball) == 0:
            raise ValueError(
                "Automatic allocation needs LocalRobustness boxes that share a radius."
            )
        self._capacity = capacity

    def reset_allocation(self) -> None:
        """Forget all allocated regions."""
        self._reallocate(lambda: None)

    @property
    def allocated(self) -> Tensor:
        """One bool per allocated region, in order of arrival: whether `verify` has proved it."""
        allocated = self._allocated
        if allocated is None:
            return torch.zeros(0, dtype=torch.bool, device="cpu")
        return allocated.proved.cpu() & self._is_intact()

    def save(self, path: PathLike) -> None:
        """Write the repair into a folder, local or remote.

        An earlier repair there stays whole until this one is. Its property files are kept, and
        its `repaired.onnx` is written anew.
        """
        record = self.record()
        folder.write(
            path, *saved.pack(record), saved.attachments(record.repair), lambda: export_onnx(record)
        )

    @staticmethod
    def load(path: PathLike, model: nn.Module) -> "RepairedNetwork":
        """Read a saved repair onto the model that it was made for, which is copied."""
        stored = folder.read(path)
        return RepairedNetwork(
            saved.unpack(stored.manifest, stored.tensors, freeze(model), f"The repair in {path}")
        )

    def export_onnx(self, path: PathLike) -> None:
        """Write the whole repaired function as one ONNX file, with the regions allocated so far."""
        write_file(path, export_onnx(self.record()))
        if unproved := self._certificate.status.count("unproved"):
            warnings.warn(
                f"Wrote {path}, but {unproved} of its {len(self._certificate)} properties are "
                "unproved. certificate.reason says why.",
                stacklevel=2,
            )

    def report(self, path: PathLike, data: Any = None) -> None:
        """Write one HTML page on what was wrong, how it is proved and how far outputs move.

        Args:
            data: Your own inputs, to count how many of them change: a tensor, an array, a
                `Dataset` or a `DataLoader`.
        """
        from ..report.page import render  # a server needs none of what the report imports
        from ..report.subject import Subject

        repair, certificate = self._repair, self.certificate
        anchored = repair.anchors.claimed[certificate.proved.to(repair.device)].all()
        subject = Subject(
            base=repair.base,
            after=RepairedNetwork(replace(self.record(), capacity=0)).flat,
            regions=repair.regions,
            certificate=certificate,
            dose=self.dose,
            rests_on_bound=self.dose == "full" or not repair.projects or not anchored,
            allocated=len(self.allocated),
            digest=self._seal,
        )
        write_file(path, render(subject, data).encode())

    def record(self) -> RepairRecord:
        """The network's parts, for the other packages of this library."""
        if not self._is_intact():
            raise ValueError("The network has changed since it was proved. Call verify() first.")
        return RepairRecord(
            self._repair, self.dose, self._certificate, self._allocated, self._capacity
        )

    def flat(self, x: Tensor) -> Tensor:
        """From flat inputs to flat outputs, for the other packages of this library."""
        return self._run(x)[3]

    def train(self, mode: bool = True) -> Self:
        """The base stays in eval mode, which is what was proved."""
        self.training = mode
        return self

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(_NO_TRACING)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        dtype = fn(self._repair.regions.lower[:0]).dtype
        if dtype != torch.float32:
            raise TypeError(
                f"The proof is about float32, and would not hold in {dtype}. Keep the repaired "
                "network in float32, and cast its inputs and outputs."
            )
        return super()._apply(fn, *args, **kwargs)

    @cached_property
    def _guard(self) -> Guard:
        return guard_of(self._repair, self._certificate)

    def _run(self, x: Any, further: Further = NO_FURTHER) -> tuple[Any, Tensor, Tensor, Tensor]:
        """What `forward` returns; and, flat, the inputs and the outputs before and after."""
        if x is None:
            keywords = dict(further.keywords)
            x = keywords.pop(self._repair.base.first_argument, None)
            further = further._replace(keywords=keywords)
        if _is_traced(x):
            raise RuntimeError(_NO_TRACING)
        if not isinstance(x, Tensor):
            raise TypeError(f"Expected a tensor, but got {type(x).__name__}. Use torch.as_tensor.")
        repair = self._repair
        base, guard = repair.base, self._guard
        alone = x.shape == base.input_shape and not same_layout(x.shape[1:], base.input_shape)
        points = base.flatten(x[None] if alone else x)
        if points.shape[0] == 0:
            nothing = points.new_zeros(0, base.outputs)
            whole, some, _ = base.run(repair.regions.centre[:1])
            return base.with_output(whole, some, slice(0)), points, nothing, nothing
        with base.computing(points.device):
            whole, plain, read = base.run(points, further)
            if self._capacity:
                self._allocate(points.detach(), plain)
            if points.shape[0] <= guard.rows_at_a_time:
                served = self._serve(points, plain, read)
            else:
                pieces = (part.split(guard.rows_at_a_time) for part in (points, plain, read))
                served = torch.cat(list(map(self._serve, *pieces)))
        return base.with_output(whole, served, 0 if alone else None), points, plain, served

    def _serve(self, points: Tensor, plain: Tensor, read: Tensor) -> Tensor:
        repair = self._repair

        def patched_by(patching: RegionPatches) -> Patched:
            return lambda rows, region: patching(
                repair.base, take(plain, rows), take(read, rows), region
            )

        return serve(repair, self._guard, self._allocated, self._dose, points, plain, patched_by)

    def _allocate(self, points: Tensor, outputs: Tensor) -> None:
        repair, served = self._repair, self._guard.index.holding(points)[0]
        labels = repair.base.space.scores(outputs).argmax(1)
        self._reallocate(
            lambda: allocation.on_arrival(
                self._allocated, repair, points, labels, served, self._capacity
            )
        )

    def _reallocate(self, change: Callable[[], allocation.Allocated | None]) -> None:
        with _allocating:
            self._allocated = change()

    def _adopt(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._seal = digest(state_of(self._repair))
        self.forget()

    def _is_intact(self) -> bool:
        allocated = self._allocated
        return (
            not training_modules(self._repair.base.model)
            and digest(state_of(self._repair)) == self._seal
            and (allocated is None or allocated.is_intact())
        )

    def _find_counterexamples(self) -> None:
        regions = self._repair.regions
        wanted = [k for k, status in enumerate(self._certificate.status) if status == "unproved"]
        capacity, self._capacity = self._capacity, 0
        found = counterexamples(
            self.flat, regions, regions.label.new_tensor(wanted), self._repair.anchors.witnesses()
        )
        self._certificate = replace(self._certificate, counterexamples=found)
        self._capacity = capacity


_NO_TRACING = (
    "A RepairedNetwork cannot be traced or scripted: it branches on its input, and a trace would "
    "keep one branch and drop the repair. Use repaired.export_onnx(path), or save and load it."
)


def _is_traced(x: Any) -> bool:
    """Whether a graph is being recorded. `torch.compile` breaks its graphs, and so is no risk."""
    # Under `torch.compile`, PyTorch 2.9 and 2.10 take `is_exporting()` to be true, not its flag.
    exports = getattr(torch.compiler, "_is_exporting_flag", torch.compiler.is_exporting())
    if torch.jit.is_tracing() or exports or isinstance(x, torch.fx.Proxy):
        return True
    if torch.compiler.is_compiling():
        return False
    recorder = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return recorder is not None and recorder.get_proxy_mode() is not None


def _prove_what_was_loaded(network: RepairedNetwork, _: Any) -> None:
    if not network._is_intact():
        network.verify()
