"""Readers for ONNX, NNet and VNN-LIB files."""
