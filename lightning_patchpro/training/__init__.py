"""Training, refinement, evaluation and data, and their Lightning classes."""
