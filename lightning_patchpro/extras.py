"""Imports of optional packages."""

from importlib import import_module
from typing import Any


def require(package: str, extra: str) -> Any:
    """Import `package`, or say which extra brings it."""
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}, which did not import ({error}). "
            f'In a clone of lightning_patchpro, run: pip install ".[{extra}]"'
        ) from error
