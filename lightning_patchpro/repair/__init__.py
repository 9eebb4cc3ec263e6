"""Patches, their proof, and the repaired network with its saved forms."""
