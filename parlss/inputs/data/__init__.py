"""Finds the observed statistics of a fit, and their noise, in a file or a table."""
