"""What a repair is, and its proof."""
