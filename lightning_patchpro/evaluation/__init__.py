"""The base against the repair: measures and the report."""
