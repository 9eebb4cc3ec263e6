"""The repaired network."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, NoReturn, Self

import torch
from torch import Tensor, nn

from ..base.copying import private_copy
from ..base.digest import digest, fingerprint, state_of
from ..base.frozen import freeze
from ..base.network import NO_FURTHER, Further
from ..bounds.capture import training_modules
from ..bounds.precision import full_precision
from ..guard.enforcer import Served, in_turns
from ..patches import allocation, proof
from ..patches.dose import Dose, PatchEnforcer, Patches, check_dose
from ..patches.remarks import remarks
from ..patches.repair import Derived, RegionPatches, Repair
from ..patches.verdicts import certify
from ..properties.arguments import Numbers, as_float64, check_count
from ..properties.regions import same_layout
from ..report.subject import Subject
from ..verification.certificate import Certificate, withdrawn
from ..verification.search import counterexamples
from ..verification.target import Target
from ..verification.verifier import Specification, Verifier
from .attaching import Correction, Handle, attach, changed_rows
from .explanation import Explanation, distance
from .export.onnx_file import export_onnx
from .record import RepairRecord, enforcer_of, is_cheap, judge_in_float64, serve
from .result import Result
from .shapes import as_given, narrowed
from .storage import folder, saved
from .storage.files import PathLike, write_file
from .tracing import NO_TRACING, is_dynamic, refuse_tracing
from .trials import trial_points

_allocating = threading.Lock()


class _Run(NamedTuple):
    """What `forward` returns; and, flat, the inputs and the outputs before and after."""

    output: Any
    points: Tensor
    plain: Tensor
    served: Served


class RepairedNetwork(Result, Derived):
    """A frozen base with its indicator, patches and dose. Outside every region it is the base.

    Get one from `PatchRepairModule.repaired` or from `load`. Gradients pass through to the input.
    It keeps no state between calls unless `allocate_automatically` is on, and threads may share
    it. It always computes in plain float32: autocast and TF32 are off inside it, and a cast to
    another type is refused. So is `torch.jit`; use `torch.export` or `export_onnx`.

    Raises:
        ValueError: For inputs of another shape; from `load`, for another model or a damaged folder.

    >>> import tempfile, torch, pytorch_lightning as pl
    >>> from lightning_patchpro import PatchRepairModule, Rule
    >>> model = torch.nn.Linear(1, 1)
    >>> module = PatchRepairModule(model, Rule(lambda x, y: y[0] > 3, [0], [1]))
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> pl.Trainer(max_epochs=-1, accelerator="cpu", **quiet).fit(module)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     module.repaired.save(folder)
    ...     repaired = RepairedNetwork.load(folder, model)
    >>> repaired.verify().status
    ('proved',)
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
        if record.certificate is None or not _anchors_hold(record.repair, record.certificate):
            self.verify()
        else:
            self._adopt(record.certificate)
            if search:
                self._find_counterexamples()

    @property
    def dose(self) -> Dose:
        """`"minimal"` or `"full"`. It may be set at any time, and every proof stays true.

        Regions that an anchor proves, or that fade, keep the minimal dose.
        """
        return self._dose

    @dose.setter
    def dose(self, dose: Dose) -> None:
        self._dose = check_dose(dose)

    @property
    def certificate(self) -> Certificate:
        """The verdicts. If any weight has changed since the proof, all are `"unproved"`."""
        return self._certificate if self._is_intact() else withdrawn(self._certificate)

    def forward(self, x: Tensor | None = None, *more: Any, **keywords: Any) -> Any:
        """`[batch, *input_shape]` to the base's output. Other float types are cast to float32.

        Further arguments reach the base, and every proof holds whatever they are. The inputs may
        also come under the base's own name for them, as in `repaired(**batch)`.
        """
        return self._run(x, Further(more, keywords)).output

    def explain(self, x: Tensor | None = None, *more: Any, **keywords: Any) -> Explanation:
        """Run the network, and say which region holds each row and how far its output moved."""
        output, points, plain, served = self._run(x, Further(more, keywords), explains=True)
        first, met = self._enforcer.examine(served.outputs, points, self._repair.regions)
        region = first.where(first < self._enforcer.count, -1)
        if self._allocated is not None and len(points):
            later = self._allocated.enforcer.indicator(points.detach(), True)[:, 0]
            region = (later + first).where((region < 0) & (later < len(self._allocated)), region)
        assert served.nearest is not None
        change = distance(plain.detach(), served.outputs.detach())
        return Explanation(region, change, output, met, served.nearest[:, 0] <= 0)

    def attach(self, model: nn.Module, method: str = "forward") -> Handle:
        """Make the model that was repaired serve the repair itself, until `remove()` is called on
        the result. Its class, signature, output type and `state_dict` stay as they were."""
        base = self.record().repair.base
        if not isinstance(model, nn.Module) or fingerprint(model) != base.fingerprint:
            raise ValueError(
                "This model has other weights than the one that was repaired. Load those, repair "
                "this one, or attach a Guard, which suits any weights."
            )
        return attach(model, method, Correction(_Attached(self)), base.key, None)

    def trial_inputs(self, count: int = 200) -> Tensor:
        """Inputs in every region, on corners and outside, for trying an export. See `meets`."""
        base, regions = self._repair.base, self._repair.regions
        points = trial_points(regions, max(count, 2 * len(regions)), base.takes_integers)
        return (points.long() if base.casts else points).view(-1, *regions.shape)

    def meets(self, y: Numbers, *, x: Numbers) -> Tensor:
        """For each row of outputs from anywhere, such as another runtime: whether it keeps the
        rules at its input."""
        repair = self._repair
        if repair.regions.domain:
            x = repair.regions.domain.matched((x, None), "x")[0]
        outputs, inputs = narrowed(as_given(y)), as_given(x)
        points = repair.base.flatten(inputs.to(repair.device))
        if outputs.numel() != len(points) * repair.base.outputs:
            raise ValueError(
                f"y has shape {list(outputs.shape)}, and must be "
                f"{[len(points), *repair.base.space.shape]}."
            )
        enforcer, outputs = self._enforcer, outputs.reshape(-1, repair.base.outputs)
        if outputs.dtype != torch.float64:
            return enforcer.examine(outputs.to(points), points, repair.regions)[1]
        # Numbers that float32 would round are judged as they are, by the same rules in float64.
        judge = judge_in_float64(repair)
        met = judge.examine(outputs.cpu(), points.cpu().double(), repair.regions)[1]
        return met.to(repair.device)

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

    def protect(
        self, x: Numbers, labels: Numbers | None = None, *, radius: Numbers | None = None
    ) -> None:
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

    @staticmethod
    def load(path: PathLike, model: nn.Module) -> "RepairedNetwork":
        """Read a saved repair onto the model that it was made for, which is copied."""
        stored = folder.read(path)
        return RepairedNetwork(
            saved.unpack(stored.manifest, stored.tensors, freeze(model), f"The repair in {path}")
        )

    def export_onnx(self, path: PathLike, static: bool | None = None) -> None:
        """Write the whole repaired function as one ONNX file, with the regions allocated so far.

        Args:
            static: True writes no control flow, so that the file runs everywhere. False skips the
                rows that need nothing. None is static wherever that is cheap.
        """
        write_file(path, export_onnx(self.record(), static))
        if unproved := self._certificate.status.count("unproved"):
            warnings.warn(
                f"Wrote {path}, but {unproved} of its {len(self._certificate)} properties are "
                "unproved. certificate.reason says why.",
                stacklevel=2,
            )

    def record(self) -> RepairRecord:
        """The network's parts, for the other packages of this library."""
        if not self._is_intact():
            raise ValueError("The network has changed since it was proved. Call verify() first.")
        return RepairRecord(
            self._repair, self.dose, self._certificate, self._allocated, self._capacity
        )

    def flat(self, x: Tensor) -> Tensor:
        """From flat inputs to flat outputs, for the other packages of this library."""
        return self._run(x).served.outputs

    def train(self, mode: bool = True) -> Self:
        """The base stays in eval mode, which is what was proved."""
        self.training = mode
        return self

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(NO_TRACING)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        dtype = fn(self._repair.regions.lower[:0]).dtype
        if dtype != torch.float32:
            raise TypeError(
                f"The proof is about float32, and would not hold in {dtype}. Keep the repaired "
                "network in float32, and cast its inputs and outputs."
            )
        super()._apply(fn, *args, **kwargs)
        self._prepare()
        return self

    def _remarks(self) -> list[str]:
        return remarks(self._repair, self.certificate, self.flat)

    def _content(self) -> folder.Content:
        record = self.record()
        attachments = saved.attachments(record.repair)
        return folder.Content(*saved.pack(record), attachments, lambda: export_onnx(record))

    def _subject(self) -> Subject:
        repair, certificate = self._repair, self.certificate
        anchored = repair.anchors.claimed[certificate.proved.to(repair.device)].all()
        plain, target = RepairedNetwork(replace(self.record(), capacity=0)), Target.of(repair.base)
        return Subject(
            certificate,
            repair.regions,
            Verifier(Specification([repair.regions], target), target),
            after=plain.flat,
            anchored=lambda points: plain.explain(points.view(-1, *repair.regions.shape)).anchored,
            dose=self.dose,
            rests_on_bound=self._enforcer.starts_from_patches(self.dose) or not anchored,
            allocated=len(self.allocated),
        )

    @cached_property
    def _enforcer(self) -> PatchEnforcer:
        return enforcer_of(self._repair, self._certificate)

    def _run(self, x: Any, further: Further = NO_FURTHER, *, explains: bool = False) -> _Run:
        base = self._repair.base
        if x is None:
            keywords = dict(further.keywords)
            x, further = (
                keywords.pop(base.first_argument, None),
                Further(further.arguments, keywords),
            )
        refuse_tracing(x)
        if not isinstance(x, Tensor):
            raise TypeError(f"Expected a tensor, but got {type(x).__name__}. Use torch.as_tensor.")
        alone = (
            x.ndim == len(base.input_shape)
            and x.shape == base.input_shape
            and not same_layout(x.shape[1:], base.input_shape)
        )
        points = base.flatten(x[None] if alone else x)
        if not torch.compiler.is_compiling() and points.shape[0] == 0:
            nothing = points.new_zeros(0, base.outputs)
            whole, some, _ = base.run(self._repair.regions.centre[:1])
            return _Run(
                base.with_output(whole, some, slice(0)),
                points,
                nothing,
                Served(nothing, nothing[:, :1]),
            )
        with base.computing(points.device):
            whole, plain, read = base.run(points, further)
            if self._capacity:
                self._allocate(points.detach(), plain)
            served = self._serve(
                points, plain, read, bool(further.arguments or further.keywords), explains
            )
        return _Run(
            base.with_output(whole, served.outputs, 0 if alone else None), points, plain, served
        )

    def _serve(
        self, points: Tensor, plain: Tensor, read: Tensor, has_further: bool, explains: bool
    ) -> Served:
        enforcer, allocated = self._enforcer, self._allocated
        is_plain = allocated is None and not enforcer.starts_from_patches(self._dose)
        if enforcer.is_bare and is_plain and not explains:
            return enforcer.serve(plain, points, False)
        repair = self._repair
        record = RepairRecord(repair, self._dose, None, allocated)
        dynamic = is_dynamic(
            points, is_cheap(record, enforcer) and not self._capacity, enforcer.size
        )

        def some(points: Tensor, plain: Tensor, read: Tensor) -> Served:
            def patches_of(patching: RegionPatches) -> Patches:
                def apply(points: Tensor, plain: Tensor, read: Tensor, region: Tensor) -> Tensor:
                    own = read if read.shape[1] == repair.base.inputs else repair.base(points)[1]
                    return patching(repair.base, plain, own, region)

                def bare(points: Tensor, plain: Tensor, read: Tensor, region: Tensor) -> Tensor:
                    return patching(repair.base, *repair.base(points), region)

                return Patches(apply, bare if has_further else apply, (points, plain, read))

            return serve(record, enforcer, points, plain, patches_of, dynamic, explains)

        return in_turns(some, enforcer.rows_at_a_time, points, plain, read)

    def _allocate(self, points: Tensor, outputs: Tensor) -> None:
        repair, enforcer = self._repair, self._enforcer
        served = (enforcer.indicator(points, True) < enforcer.count).any(1)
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
        self._certificate = replace(certificate, digest=digest(state_of(self._repair)))
        self.forget()
        self._prepare()

    def _prepare(self) -> None:
        """Make the plan now, as a compiler could not."""
        if self._repair.device.type != "meta":
            _ = self._enforcer, self._allocated and self._allocated.enforcer

    def _is_intact(self) -> bool:
        allocated = self._allocated
        return (
            not training_modules(self._repair.base.model)
            and digest(state_of(self._repair)) == self._certificate.digest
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


class _Attached:
    """Serves a repair on what the user's own model returned, on whichever device that is."""

    def __init__(self, network: RepairedNetwork) -> None:
        self.networks = {network._repair.device: network}

    def __getstate__(self) -> dict[str, Any]:
        return {"networks": dict(islice(self.networks.items(), 1))}

    def __call__(self, y: Tensor, x: Any) -> tuple[Tensor, Tensor]:
        network = self.networks.get(y.device)
        if network is None or network._repair.device != y.device:
            with torch.inference_mode(False):
                network = private_copy(next(iter(self.networks.values()))).to(y.device)
            self.networks[y.device] = network
        if not isinstance(x, Tensor):
            raise TypeError(
                f"The repair reads the method's first argument, which is a {type(x).__name__} "
                "and no tensor. Attach to forward."
            )
        base = network._repair.base
        points = base.flatten(
            x[None] if x.shape == base.input_shape and y.numel() == base.outputs else x
        ).to(y.device)
        plain = y.float().reshape(-1, base.outputs)
        if plain.shape[0] == 0:
            return y, plain[:, 0] > 0
        with base.computing(y.device):
            read = points if base.feature_layer is None else points[:, :0]  # found only if needed
            served = network._serve(points, plain, read, True, False).outputs
        return served.view(y.shape), changed_rows(plain, served)


def _anchors_hold(repair: Repair, certificate: Certificate) -> bool:
    """A stored verdict may have been about another release's plan."""
    margins = repair.anchor_proof(certificate.proved).margin.tolist()
    return all(margin > 0 for margin, by in zip(margins, certificate.by) if by == "anchor")


def _prove_what_was_loaded(network: RepairedNetwork, _: Any) -> None:
    if not network._is_intact():
        network.verify()
