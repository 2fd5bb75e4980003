"""Learns a model's step, scales and doubts from a short run, before the real work starts."""
