"""`python -m lightning_patchpro` is `patchpro`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
