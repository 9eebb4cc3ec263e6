"""Graph capture, the operators and their relaxations, and back-substitution."""
