"""Reads a `Rule`'s function as clauses."""
