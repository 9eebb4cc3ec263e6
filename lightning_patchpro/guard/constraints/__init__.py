"""The nearest output, with a file for each kind of rule. None is trusted: all results are checked.

Each takes finite `outputs [rows, size]` and their `RightSide`s, and gives the nearest that pass.
"""
