"""Simulation studies. `python -m validation` runs them and rewrites docs/validation.md."""
