"""A file for each kind of constraint: see `base.ConstraintKind`, and the list in `choosing`."""
