"""Lightning's hooks and classes."""
