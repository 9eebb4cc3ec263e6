"""The last check and the nearest output. This code also writes the ONNX export: see `portable`."""
