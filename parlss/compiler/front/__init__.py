"""Runs a user's functions on symbols, which records what they compute as a graph."""
