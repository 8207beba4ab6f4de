"""Weights that make the arms comparable, and the diagnostics of how well they do."""
