"""The frozen copy of the user's model."""
