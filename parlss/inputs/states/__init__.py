"""Finds the user's own states in a table of numbers, and checks them against the model."""
