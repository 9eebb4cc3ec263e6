"""The base against the repair: what `validate` and `test` measure."""
