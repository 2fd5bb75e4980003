"""Reads what users bring: their own states, and observed statistics."""
