"""Finding patches and anchors, and checking the base. Nothing here needs Lightning."""
