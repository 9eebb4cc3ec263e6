"""The folder of a saved repair."""
