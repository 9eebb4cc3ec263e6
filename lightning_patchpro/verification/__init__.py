"""A verdict on a network as it is."""
