"""Chooses the scale on which each variable is measured, so that its units do not matter."""
