"""Where a Trainer's files go."""

from typing import Any


def log_folder(trainer: Any) -> str:
    """A path or a URL. A logger may have no folder of its own. Every rank must ask."""
    return str(trainer.log_dir or trainer.default_root_dir)
