"""The nearest output, with a file for each kind of rule. None is trusted: all results are checked.

A method takes finite `outputs [rows, size]` and their `Room`s, and returns the nearest that pass.
"""
