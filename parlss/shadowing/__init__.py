"""Least squares shadowing. `trajectory.py` takes one trajectory through the whole method."""
