"""Reads ONNX files as PyTorch modules."""
