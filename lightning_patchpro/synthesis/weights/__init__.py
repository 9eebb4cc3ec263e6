"""New weights for a network, with a proof."""
