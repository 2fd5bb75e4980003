"""Integrates a model's state and its tangents along a trajectory."""
