"""A network with new weights, and its verdict."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from ..base.copying import private_copy
from ..base.digest import digest, state_of
from ..base.frozen import device_of, freeze, tell_device
from ..base.network import with_chosen_output
from ..bounds.capture import training_modules
from ..report.subject import Subject
from ..verification.certificate import Certificate, withdrawn
from ..verification.findings import Outcome
from ..verification.target import Target
from ..verification.verifier import SURE_EFFORT, Specification, Verifier
from .capturing import specify
from .change import Change, HeldBack
from .result import Result
from .storage import folder, saved
from .storage.files import PathLike


class RepairedWeights(Result):
    """What `WeightRepairModule.load` returns, with the module's own members for a result.

    The model to serve is its `repaired`.

    Attributes:
        change: How far the outputs on the data have moved.
        held_back: The same for decisions on rows that the repair never saw, or None.

    >>> import tempfile, torch, pytorch_lightning as pl
    >>> from lightning_patchpro import Rule, WeightRepairModule
    >>> model, low = torch.nn.Linear(1, 1), Rule(lambda x, y: y[0] < 3, [0], [1])
    >>> module = WeightRepairModule(model, low, torch.rand(9, 1))
    >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    >>> pl.Trainer(max_epochs=-1, accelerator="cpu", **quiet).fit(module)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     module.save(folder)
    ...     loaded = WeightRepairModule.load(folder, model)
    >>> bool(loaded.certificate), type(loaded.repaired).__name__
    (True, 'Linear')
    """

    has_spare_layers = False

    def __init__(
        self,
        model: nn.Module,
        original: Target,
        specification: Specification,
        certificate: Certificate | None,
        change: Change,
        held_back: HeldBack | None,
    ) -> None:
        """`model` is frozen and has the new weights. With no certificate, it is checked here."""
        self._model, self._original, self._specification = model, original, specification
        self.change, self.held_back = change, held_back
        self._home, self._trained = device_of(model), None
        self._served: nn.Module | None = None
        self._certificate = self._checked(model) if certificate is None else certificate

    def hand_over(self, home: torch.device, trained: Collection[str]) -> None:
        """`repaired` is to be on that device, with gradients for those parameters."""
        self._home, self._trained = home, trained  # type: ignore[assignment]

    @property
    def repaired(self) -> nn.Module:
        """A copy of the model with the new weights, in eval mode, which the proof is about."""
        if self._served is None:
            with torch.inference_mode(False):
                self._served = model = private_copy(self._model).to(self._home)
            tell_device(model, self._home)
            for name, parameter in model.named_parameters():
                parameter.requires_grad_(name in (self._trained or ()))
        return self._served

    @property
    def certificate(self) -> Certificate:
        """The verdicts. If `repaired` is changed, or in train mode, all are `"unproved"`."""
        return self._certificate if self._is_intact() else withdrawn(self._certificate)

    def verify(self) -> Certificate:
        """Check `repaired` as it is now, in eval mode, from nothing."""
        if self._served is not None:
            self._model = freeze(self._served.eval())
            if digest(state_of(self._model)) != self._certificate.digest:
                self.held_back = None  # it was measured on other weights
        self._certificate = self._checked(self._model)
        return self._certificate

    def warn_if_costly(self) -> None:
        account = self.held_back or self.change
        if account.is_costly:
            ways = "More data or more layers" if self.has_spare_layers else "More data"
            warnings.warn(
                f"The new weights cost much. {account} {ways} may cost less, and "
                "PatchRepairModule changes nothing outside the regions.",
                stacklevel=3,
            )

    @staticmethod
    def open(path: PathLike, stored: folder.Stored, model: nn.Module | None) -> "RepairedWeights":
        """From a folder that was read whole. Nothing in it is trusted: it is checked again."""
        manifest, what = stored.manifest, f"The repair in {path}"
        if "weights" not in manifest:
            raise ValueError(f"{what} has no new weights. Call RepairedNetwork.load or Guard.load.")
        about, output = manifest["weights"], manifest.get("output")
        if saved.NETWORK in stored.files:
            old, new = (saved.network_in(stored, role) for role in (saved.NETWORK, folder.EXPORT))
        elif model is None:
            raise ValueError(
                f"{what} has weights for a PyTorch model, which it does not contain. In Python, "
                "call WeightRepairModule.load(folder, model)."
            )
        else:
            old, new = freeze(model), _loaded(freeze(model), stored, what)
        listed = saved.unpack_properties(manifest, stored.tensors, what)
        specification, target = specify(
            old, listed, output, runs_points=False, places=about.get("places")
        )
        held_back = about.get("held_back") and HeldBack(**about["held_back"])
        new, change = with_chosen_output(new, output), Change(**about["change"])
        change.typical = about.get("typical")
        result = RepairedWeights(new, target, specification, None, change, held_back)
        if model is not None:
            trained = [name for name, p in model.named_parameters() if p.requires_grad]
            result.hand_over(device_of(model), trained)
        return result

    def _is_intact(self) -> bool:
        served = self._served
        return served is None or (
            not training_modules(served) and digest(state_of(served)) == self._certificate.digest
        )

    def _target_of(self, model: nn.Module) -> Target:
        return self._original.again(private_copy(model).to(self._original.device))

    @torch.inference_mode(False)
    def _checked(self, model: nn.Module) -> Certificate:
        verifier = Verifier(self._specification, self._target_of(model)).spend(SURE_EFFORT)
        return replace(verifier.certificate(_why), digest=digest(state_of(model)))

    def _remarks(self) -> list[str]:
        return [str(one) for one in (self.change, self.held_back) if one is not None]

    def _content(self) -> folder.Content:
        if not self._is_intact():
            raise ValueError("The network has changed since it was proved. Call verify() first.")
        model, original, certificate = self._model, self._original, self._certificate
        held_back = self.held_back and self.held_back._asdict()
        about = {
            "change": self.change._asdict(),
            "typical": self.change.typical,
            "held_back": held_back,
        }
        output = getattr(model, "output_choice", original.key)
        manifest, tensors = saved.pack_weights(self._specification, certificate, output, about)
        old, new = (getattr(one, "onnx_source", bytes)() for one in (original.model, model))
        if old and new and not manifest["weights"]["others"]:
            return folder.Content(manifest, tensors, {saved.NETWORK: old}, new)
        manifest = {**manifest.pop("certificate"), **about, **manifest}
        if old and new:
            names = folder.VERDICT, folder.EXPORT
            return folder.Content(manifest, tensors, {saved.NETWORK: old}, new, names)
        state = model.state_dict()  # a module's extra state may be anything; no repair changes it
        state = {k: t.cpu().contiguous().clone() for k, t in state.items() if isinstance(t, Tensor)}
        names = folder.VERDICT, folder.WEIGHTS
        return folder.Content(manifest, tensors, {}, safetensors.torch.save(state), names)

    def _subject(self) -> Subject:
        specification = self._specification
        after = self._target_of(self._model).flat if self._original.has_base else None
        original = Verifier(specification, self._original)
        return Subject(
            self.certificate, specification.regions, original, after, change=self._remarks()
        )


def _why(outcome: Outcome) -> str:
    return "an input violates it." if outcome.unknown is None else outcome.unknown.text


def _loaded(model: nn.Module, stored: folder.Stored, what: str) -> nn.Module:
    if folder.EXPORT not in stored.files:
        raise FileNotFoundError(f"{what} has no {folder.WEIGHTS}. Copy the whole folder again.")
    try:
        state: Any = safetensors.torch.load(stored.files[folder.EXPORT])
        extra = {k: v for k, v in model.state_dict().items() if not isinstance(v, Tensor)}
        model.load_state_dict(extra | state)
    except (RuntimeError, safetensors.SafetensorError) as error:
        raise ValueError(f"{what} has weights that do not fit this model: {error}") from error
    return model
