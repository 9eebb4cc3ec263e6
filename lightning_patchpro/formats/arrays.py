"""Where scripts for earlier releases look for `read_inputs`."""

from ..data.arrays import read_inputs

__all__ = ["read_inputs"]
