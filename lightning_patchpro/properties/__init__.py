"""Boxes on the input and conditions on the output."""
