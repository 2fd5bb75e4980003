"""The back end for large models, whose graph has a node for each whole array."""
