"""Reads VNN-LIB files as properties."""
