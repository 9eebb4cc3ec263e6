"""The HTML page on a repair."""
