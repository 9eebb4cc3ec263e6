"""The guard on its own: rules on any tensor, with no model and no training."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from ..base.digest import digest
from ..bounds.precision import full_precision
from ..guard.anchors.anchors import Anchors
from ..guard.anchors.cover import AnchorProver
from ..guard.enforcer import Enforcer, Proofs, Served, in_turns
from ..guard.plan import Style
from ..guard.planner import Planner
from ..portable import moved
from ..properties.arguments import Numbers, as_scale
from ..properties.outputs import OutputSpace
from ..properties.overlaps import Overlaps
from ..properties.reading.reader import EXPANDS, without_collection
from ..properties.regions import CUT_SHORT, Regions, has_shape
from ..properties.rule import Rule
from ..report.subject import Subject
from ..verification.certificate import Certificate
from .attaching import Correction, Handle, attach, changed_rows
from .explanation import Explanation, distance
from .export.onnx_file import export_guard
from .result import Result
from .shapes import Shapes, as_given
from .sources import Properties, read_properties
from .storage import folder, saved
from .storage.files import PathLike, write_file
from .tracing import NO_TRACING, is_dynamic, refuse_tracing
from .trials import trial_outputs, trial_points

CPU = torch.device("cpu")
SHORT_SUM = 3
"""A sum of more `abs` values is served faster as one norm than multiplied out."""

FLOAT64_ALONE = "It is proved for float64 alone."
RANK_IT = " If it cannot always be met, give it a priority: it is then kept wherever it can be."
STALE = "its anchors do not meet it. If it was saved, make it anew with Guard(folder, ...)."


class Guard(Result, nn.Module):
    """Moves outputs to the nearest that keep the rules. An output that keeps them keeps its bits.

    It is proved as it is made, and a property that cannot be raises with the reason. It has no
    state, and gradients are those of the projection, so a network can be trained through it.

    Args:
        properties: As for `PatchRepairModule`.
        output_shape: Of one y. Those are the last axes of what it is given, and all others are
            rows.
        input_shape: Of one x, or a dict with the shape of each named part. It is needed if a rule
            reads x and has no box to show its shape.
        scale: For each output, the size of a change that counts as 1.

    Raises:
        ValueError: If a rule cannot be read, does not fit the shapes, or cannot be proved.

    >>> guard = Guard(Rule(lambda x, y: (y >= 0) & (y.sum() == 1)), (3,))
    >>> guard(torch.tensor([[1.0, 0.5, -1.0]]))
    tensor([[0.7500, 0.2500, 0.0000]])
    """

    def __init__(
        self,
        properties: Properties,
        output_shape: int | Sequence[int],
        input_shape: int | Sequence[int] | Mapping[str, int | Sequence[int]] | None = None,
        scale: Numbers | None = None,
    ) -> None:
        super().__init__()
        listed = read_properties(properties)
        if input_shape is None:
            input_shape = max(
                (one.shape for one in listed if has_shape(one)), key=len, default=None
            )
        shapes = Shapes.of(output_shape, input_shape)
        sizes = None if scale is None else as_scale(scale, shapes.outputs)

        def regions_of(expands: int) -> Regions:
            own = [
                one.over(shapes.inputs, expands) if isinstance(one, Rule) else one for one in listed
            ]
            with torch.inference_mode(False):
                return Regions.of(own, shapes.flat_inputs, OutputSpace(shapes.outputs))

        with without_collection():
            regions = regions_of(SHORT_SUM)
            try:
                self._begin(regions, shapes, sizes, {})
            except ValueError as error:
                # A sum of abs is a norm, or many linear atoms. Either can have anchors that the
                # other lacks.
                whole = regions_of(1)
                atoms = (atom for one in whole.statements.values() for atom in one.atoms)
                sums = [len(n.members) for atom in atoms for n in atom.norms if n.order == 1]
                if not sums or max(sums) > EXPANDS:
                    raise
                if max(sums) > SHORT_SUM:
                    self._begin(regions_of(EXPANDS), shapes, sizes, {})
                    return
                try:
                    self._begin(whole, shapes, sizes, {})
                except ValueError:
                    raise error from None

    def _begin(
        self,
        regions: Regions,
        shapes: Shapes,
        scale: list[float] | None,
        anchors: dict[torch.dtype, Anchors],
    ) -> None:
        # In a tuple, so that they are no submodules: the model that holds us gains no state.
        self._proof = (regions, anchors)
        columns = regions.domain.columns if regions.domain else ()
        self._shapes, self._scale = replace(shapes, columns=columns), scale
        regions.parts = shapes.inputs if isinstance(shapes.inputs, dict) else None
        self._enforcers: dict[tuple[torch.dtype, torch.device], Enforcer] = {}
        self._planners: dict[torch.dtype, Planner] = {}
        self._certificates: dict[torch.dtype, Certificate] = {}
        self._proofs: dict[torch.dtype, Proofs] = {}
        dtype = torch.float32
        if not self._serves(dtype):
            causes = {why.cause for why in anchors[dtype].reasons.values()}
            dtype = (
                torch.float64
                if "impossible" not in causes and self._serves(torch.float64)
                else dtype
            )
        self._dtype = dtype
        self._enforcer(dtype, CPU)
        for note in self._certified(dtype).notes:
            warnings.warn(note, stacklevel=4)
        if dtype == torch.float64:
            why = next(filter(None, self._certified(torch.float32).reason), "")
            warnings.warn(f"This guard can serve only float64. In float32, {why}", stacklevel=4)

    @property
    def certificate(self) -> Certificate:
        """The verdicts: `"checked"` for a rule with a priority, and else `"proved"`."""
        certificate = self._certified(self._dtype)
        notes = list(certificate.notes)
        if not self._serves(torch.float32):
            notes.append(FLOAT64_ALONE)
        if self._proof[0].cut_short():
            notes.append(CUT_SHORT)
        return replace(certificate, notes=tuple(notes))

    def forward(self, y: Tensor, *, x: Numbers | Mapping[str, Numbers] | None = None) -> Tensor:
        """In the type of `y`; half types come back as float32.

        Args:
            y: `[*rows, *output_shape]`.
            x: `[*rows, *input_shape]`, or a dict of such parts. Its rows may be just the first of
                those axes, as one input may have an output for each step of a horizon.
        """
        return self._run(y, x, explains=False)[2].outputs.reshape(y.shape)

    def explain(
        self, y: Tensor, *, x: Numbers | Mapping[str, Numbers] | None = None
    ) -> Explanation:
        """The same, with what was done to each row."""
        outputs, inputs, served = self._run(y, x, explains=True)
        enforcer, rows = self._enforcer(outputs.dtype, outputs.device), self._shapes.rows(y)
        first, met = enforcer.examine(served.outputs, inputs, self._proof[0])
        assert served.nearest is not None
        change = distance(outputs.detach(), served.outputs.detach())
        region, anchored = first.where(first < enforcer.count, -1), served.nearest[:, 0] <= 0
        return Explanation(
            region.view(rows),
            change.view(rows),
            served.outputs.reshape(y.shape),
            met.view(rows),
            anchored.view(rows),
        )

    def attach(
        self,
        model: Any,
        method: str = "forward",
        output: int | str | None = None,
        x: Callable[..., Any] | None = None,
    ) -> Handle:
        """Make one of the model's methods keep the rules, until `remove()` is called on the result.

        Args:
            output: The tensor to guard, if the method returns several: an index or a key.
            x: Gets the call's own arguments, and returns what the rules read as x. It runs before
                the method. By default x is the first argument.
        """
        stated = self._proof[0].statements.values()
        correction = Correction(
            self._corrected,
            reads=not self._enforcer(self._dtype, CPU).indicator.is_constant
            and tuple(self._shapes.parts),
            mends_most=any(atom.relation == "==" for one in stated for atom in one.atoms),
        )
        return attach(model, method, correction, output, x)

    def trial_inputs(self, count: int = 200) -> dict[str, Tensor]:
        """Inputs for the exported file, by name, that exercise every rule. See `meets`."""
        regions = self._proof[0]
        points = trial_points(regions, max(count, 2 * len(regions))).to(self._dtype)
        parts = (
            {}
            if self._enforcer(self._dtype, CPU).indicator.is_constant
            else self._shapes.split(points)
        )
        return {"y": trial_outputs(len(points), self._shapes.outputs).to(self._dtype), **parts}

    def meets(self, y: Numbers, *, x: Numbers | Mapping[str, Numbers] | None = None) -> Tensor:
        """For each row of outputs from anywhere, such as another runtime: whether it keeps the
        rules as it is."""
        outputs = self._shapes.flat_y(given := as_given(y))
        enforcer = self._enforcer(outputs.dtype, outputs.device)
        inputs = self._shapes.flat_x(x, given, outputs, is_read=not enforcer.indicator.is_constant)
        return enforcer.examine(outputs, inputs, self._proof[0])[1].view(self._shapes.rows(given))

    def verify(self) -> Certificate:
        """Prove the stored anchors again, for plans that are made anew."""
        regions, anchors = self._proof
        self._begin(regions, self._shapes, self._scale, anchors)
        return self.certificate

    @staticmethod
    def load(path: PathLike) -> "Guard":
        """Read a saved guard, and prove it again."""
        stored, guard = folder.read(path), Guard.__new__(Guard)
        nn.Module.__init__(guard)
        guard._begin(*saved.unpack_guard(stored.manifest, stored.tensors, f"The guard in {path}"))
        return guard

    def export_onnx(
        self, path: PathLike, static: bool | None = None, dtype: torch.dtype | None = None
    ) -> None:
        """Write an ONNX file from `y`, and `x` or its named parts, to `guarded`.

        Args:
            static: As for `RepairedNetwork.export_onnx`.
            dtype: Of all those. By default float32, or float64 after `.double()`.
        """
        write_file(path, self._exported(static, dtype))

    def extra_repr(self) -> str:
        return f"{len(self._proof[0])} properties, output_shape={self._shapes.outputs}"

    def __getstate__(self) -> dict[str, Any]:
        on_cpu = {key: one for key, one in self._enforcers.items() if key[1] == CPU}
        return {**super().__getstate__(), "_enforcers": on_cpu}

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(NO_TRACING)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        """There is nothing to move. But the plan is made now, as a compiler could not make it."""
        like = fn(torch.zeros(0, dtype=self._dtype, device=CPU))
        dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
        if like.device.type != "meta" and self._serves(dtype):
            self._dtype = dtype
            self._enforcer(dtype, like.device)
        return self

    def _content(self) -> folder.Content:
        packed = saved.pack_guard(*self._proof, self._shapes, self._scale)
        return folder.Content(*packed, {}, lambda: self._exported(None, None))

    def _subject(self) -> Subject:
        return Subject(self.certificate, self._proof[0])

    def _run(self, y: Tensor, x: Any, *, explains: bool) -> tuple[Tensor, Tensor, Served]:
        """The flat outputs and inputs, and what is served."""
        refuse_tracing(y)
        outputs = self._shapes.flat_y(y)
        enforcer = self._enforcer(outputs.dtype, outputs.device)
        if enforcer.is_bare and not explains:
            return outputs, outputs, enforcer.serve(outputs, outputs, False)
        inputs = self._shapes.flat_x(x, y, outputs, is_read=not enforcer.indicator.is_constant)
        if not torch.compiler.is_compiling() and outputs.shape[0] == 0:
            return outputs, inputs, Served(outputs, outputs[:, :1])
        dynamic = is_dynamic(outputs, enforcer.is_cheap, enforcer.size)

        def some(outputs: Tensor, inputs: Tensor) -> Served:
            return enforcer.serve(outputs, inputs, dynamic, explains=explains)

        with full_precision(outputs.device, direct_convolutions=False):
            return outputs, inputs, in_turns(some, enforcer.rows_at_a_time, outputs, inputs)

    def _corrected(self, y: Tensor, x: Any) -> tuple[Tensor, Tensor]:
        outputs, _, served = self._run(y, x, explains=False)
        return served.outputs.reshape(y.shape), changed_rows(outputs, served.outputs)

    def _exported(self, static: bool | None, dtype: torch.dtype | None) -> bytes:
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"A guard works in float32 or float64, and not in {dtype}.")
        return export_guard(
            self._enforcer(dtype or self._dtype, CPU), self._proof[0], self._shapes, static
        )

    def _enforcer(self, dtype: torch.dtype, device: torch.device) -> Enforcer:
        if (dtype, device) not in self._enforcers:
            if torch.compiler.is_compiling():
                _refuse_to_plan(dtype, device)
            with torch.inference_mode(False):
                made = (
                    self._planned(dtype)
                    if device == CPU
                    else moved(self._enforcer(dtype, CPU), device)
                )
            self._enforcers[dtype, device] = made
        return self._enforcers[dtype, device]

    def _serves(self, dtype: torch.dtype) -> bool:
        self._certified(dtype)
        return bool(self._proofs[dtype].proved.all())

    def _planned(self, dtype: torch.dtype) -> Enforcer:
        regions, anchors = self._proof
        if not self._serves(dtype):
            reasons = self._certified(dtype).reason
            failing = (~self._proofs[dtype].proved).nonzero()[:, 0].tolist()
            region = next((k for k in failing if reasons[k]), failing[0])
            advice = RANK_IT * (region in anchors[dtype].reasons and region in regions.statements)
            raise ValueError(
                f"Cannot prove {regions.title(region)}: {reasons[region] or STALE}{advice}"
            )
        return Enforcer(self._planners[dtype], anchors[dtype], self._proofs[dtype])

    @torch.inference_mode(False)
    def _certified(self, dtype: torch.dtype) -> Certificate:
        if dtype not in self._certificates:
            (regions, anchors), space = self._proof, OutputSpace(self._shapes.outputs)
            style = Style(dtype, inside=False, scale=self._scale)
            planner = self._planners[dtype] = Planner(regions, Overlaps.of(regions), space, style)
            every = torch.ones_like(regions.label, dtype=torch.bool)
            if dtype not in anchors:
                from ..guard.anchors.finding import find_anchors  # a server needs no solver

                anchors[dtype] = find_anchors(planner, settled=~every)
            own = anchors[dtype]
            margin, notes = AnchorProver(planner, own)(own.claimed)
            self._proofs[dtype] = Proofs(margin > 0, margin > 0, has_gaps=bool(notes))
            margin[regions.ranked()] = 0
            scale = {"scale": torch.tensor(self._scale or [], device=CPU)}
            self._certificates[dtype] = Certificate.of(
                regions.names,
                by=["anchor" if one else "" for one in (margin > 0).tolist()],
                reason=lambda k: own.reasons[k].text if k in own.reasons else STALE,
                checked=regions.ranked(),
                margin=margin,
                boxes=torch.zeros_like(regions.label),
                notes=notes,
                digest=digest(regions.tensors() | own.state_dict() | scale),
            )
        return self._certificates[dtype]


def _refuse_to_plan(dtype: torch.dtype, device: torch.device) -> NoReturn:
    raise RuntimeError(
        f"Before compiling or exporting a guard, call its .to({str(device)!r}, {dtype})."
    )
