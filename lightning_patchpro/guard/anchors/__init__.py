"""Finding and proving anchors."""
