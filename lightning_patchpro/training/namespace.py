"""Names the right import when a class of one Lightning package meets the other's Trainer."""

import sys
from typing import Any

_IMPORTS = {"pytorch_lightning": "lightning_patchpro", "lightning": "lightning_patchpro.unified"}


class Namespaced:
    """The other package rejects us in an `isinstance` check, before any hook of ours can run.

    A failing `isinstance` reads `__class__`, so that is the one place to say what went wrong.
    """

    _package: str

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        caller = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
        if caller in _IMPORTS and caller != self._package:
            raise TypeError(
                f"This {type(self).__name__} is for {self._package}, and the Trainer is from "
                f"{caller}. Import it from {_IMPORTS[caller]}."
            )
        return type(self)
