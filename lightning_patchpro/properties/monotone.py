"""Where configs and pickles of earlier releases look for `Monotone`."""

from .relations import Monotone

__all__ = ["Monotone"]
