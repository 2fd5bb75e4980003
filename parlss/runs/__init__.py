"""Plain runs of a model, and the slopes that differences of their means give."""
