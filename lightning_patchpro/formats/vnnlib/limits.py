"""Limits on a whole VNN-LIB file, which bound the time and memory that reading it takes."""

MAX_STEPS = 8_000_000
MAX_BITS = 4096
MAX_CLAUSES = 250_000
MAX_TERMS = 10_000_000
MAX_VALUES = 10_000_000

KEEP = 4
"""The steps charged for a variable, an inequality or an alternative, which stay in memory."""


def too_many(limit: int, things: str) -> ValueError:
    return ValueError(f"it passes the limit of {limit:,} {things}. Split it into several files")


class Budget:
    """Counts work in steps, not seconds, so that every machine accepts the same files."""

    def __init__(self) -> None:
        self._left = MAX_STEPS

    def spend(self, steps: int) -> None:
        self._left -= steps
        if self._left < 0:
            raise too_many(MAX_STEPS, "steps of reading")
