"""A verdict on a network. `verifier.py` is the door, and `kind.py` says what a property offers."""
